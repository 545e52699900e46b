"""Where a curve of solutions goes, from Hermite's polynomial through those that are known nearby.

On a smooth stretch that is as accurate as the corrector must be, so that a point takes one integration.
"""

from collections.abc import Sequence

import numpy as np

from twistjax._bifurcations.family import RTOL
from twistjax._bifurcations.step import Solution

_NODES = 4  # more would magnify their errors by more than they gain
# A node's error spoils its tangent, and so the next prediction, which the corrector may accept as it is. That builds up
# where the points are sensitive, as on the way to another branch. So it must stop while they are still well determined.
_MOST_NOISE = 25 * RTOL
_MOST_ERROR = 500 * RTOL  # the corrector allows more only where the states have grown far beyond their scale
_LEAST_GAP = 0.15  # between two nodes, as a share of their distance from the plane
_MOST_SHIFT = 0.01  # as a share of the furthest node's distance. More is the sign of a corner among the nodes


def refined(predicted: np.ndarray, normal: np.ndarray, known: Sequence[Solution]) -> np.ndarray:
    """Where the curve through the `known` solutions meets the plane through `predicted` with this unit `normal`.

    If they cannot show that, it is `predicted` itself.
    """
    if len(known) < 2 or not all(map(_is_well_determined, known)):
        return predicted
    offsets = np.array([solution.point + solution.correction for solution in known]) - predicted
    tangents = np.array([solution.tangent for solution in known])
    places, rates = (offsets @ normal).tolist(), (tangents @ normal).tolist()
    nodes: list[int] = []
    for i in sorted(range(len(known)), key=lambda i: abs(places[i])):
        if len(nodes) < _NODES and all(abs(places[i] - places[j]) > _LEAST_GAP * abs(places[i]) for j in nodes):
            nodes.append(i)

    of_offsets, of_tangents = np.zeros((2, len(known)))
    for i in nodes:
        lagrange, slope = 1.0, 0.0  # of Lagrange's basis: its value in the plane, and its slope at its own node
        for j in nodes:
            if j != i:
                lagrange *= places[j] / (places[j] - places[i])
                slope += 1 / (places[i] - places[j])
        of_offsets[i] = (1 + 2 * slope * places[i]) * lagrange**2
        of_tangents[i] = -places[i] * lagrange**2
    shift = of_offsets @ offsets + of_tangents / rates @ tangents
    return predicted + shift if shift @ shift <= (_MOST_SHIFT * places[nodes[-1]]) ** 2 else predicted


def _is_well_determined(solution: Solution) -> bool:
    return solution.noise <= _MOST_NOISE and solution.error <= _MOST_ERROR
