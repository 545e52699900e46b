"""The symmetries that a system has, whether or not it declares them.

They are sought among the permutations of the states with changes of sign, each with a shift in time. The search
assigns one state's image after another, and drops an assignment as soon as the field contradicts it.
"""

from typing import NamedTuple

import numpy as np

from twistjax._core.system import is_angle
from twistjax._flow.sampling import at_points
from twistjax._flow.validity import limits
from twistjax._tracing.model import Model

_SHIFTS = (0.0, 1 / 2, 1 / 3, 1 / 4)  # in periods
_PHASES = (0.1372, 0.8161)  # at which the field is compared
_MOST = 256  # assignments that are kept at each stage
_EQUAL = 1e-9  # relative


class Symmetry(NamedTuple):
    """If z(t) is a solution, so is `matrix` z(t + `shift` periods), in the system's own units."""

    matrix: np.ndarray
    shift: float


def symmetries(model: Model) -> list[Symmetry]:
    """Those that hold at two random states. The identity is among them."""
    n = len(model.state_names)
    if model.equations.has_impacts:  # which may lack any symmetry of the field
        return [Symmetry(np.eye(n), 0.0)]
    probes = model.restored(np.random.default_rng(0).uniform(0.3, 1.0, (len(_PHASES), n)))
    angles, found = is_angle(model), []
    for shift in _SHIFTS:
        matrices = np.zeros((1, n, n))
        for state in range(n):
            matrices = _extended(matrices, state, angles == angles[state])
            matrices = matrices[_are_consistent(model, matrices, shift, probes * (np.arange(n) <= state))][:_MOST]
            if not len(matrices):
                break
        found += [Symmetry(matrix, shift) for matrix in matrices]
    return found


def _extended(matrices: np.ndarray, state: int, allowed: np.ndarray) -> np.ndarray:
    """Each matrix with each choice of this state's image, among the `allowed` states that are still free."""
    parents, images = np.nonzero(~matrices.any(axis=2) & allowed)
    longer = np.repeat(matrices[parents], 2, axis=0)
    longer[np.arange(len(longer)), np.repeat(images, 2), state] = np.tile([1, -1], len(images))
    return longer


def _are_consistent(model: Model, matrices: np.ndarray, shift: float, probes: np.ndarray) -> np.ndarray:
    """Whether the assigned states' rates map as the states do, at probes whose other states are zero.

    The other rates must agree too, up to their order and signs. A rate that is not finite is no evidence.
    """
    period, consistent = limits(model).period, np.ones(len(matrices), bool)
    for phase, probe in zip(_PHASES, probes, strict=True):
        times = period * np.append(phase, np.full(len(matrices), phase - shift))
        rates = at_points(model, "field", times, model.scaled(np.vstack([probe, matrices @ probe])))
        own, theirs = rates[0], rates[1:]
        misses = (theirs - matrices @ own) * matrices.any(axis=2), np.sort(abs(theirs)) - np.sort(abs(own))
        consistent &= ~(abs(np.hstack(misses)) > _EQUAL * abs(own).max()).any(axis=1)
    return consistent
