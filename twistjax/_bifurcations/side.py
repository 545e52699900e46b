"""Follow a side branch. In a linear system its orbits all exist at one parameter value, so it is vertical."""

import numpy as np

from twistjax._bifurcations.continuation import TOLERANCE, Follower
from twistjax._bifurcations.family import RTOL
from twistjax._bifurcations.step import Solution
from twistjax._solvers.linalg import largest_entry

_UNRESOLVED = 1e3 * RTOL  # of the range: the corrector does not place the parameter more finely


class SideFollower(Follower):
    """Moves away from the bifurcation at `origin`.

    While the branch is vertical, an eigenvalue stays at 1. It is made exactly that, since the integrator's error would
    give it a side of the unit circle, and so false folds and false stable stretches.
    """

    def __init__(self, follower: Follower, origin: np.ndarray) -> None:
        super().__init__(follower.equations, follower.scale, follower.index, follower.range, follower.longest)
        self.origin = origin

    def is_vertical(self, solution: Solution) -> bool:
        """Whether the solution's state would also be an orbit at the bifurcation's own value."""
        away = solution.point - self.origin
        moved = max(abs(away[-1]) - _UNRESOLVED, 0.0)
        misfit = largest_entry(solution.jacobian[:, -1]) * moved / self.scale[0]
        return bool(misfit <= TOLERANCE * largest_entry(away[:-1]) + 100 * RTOL * self.size(solution))

    def correct(self, predicted: np.ndarray, normal: np.ndarray, heading: np.ndarray, tries: int = 8) -> Solution:
        solution = super().correct(predicted, normal, heading, tries)
        if not (solution.converged and self.is_vertical(solution)):
            return solution
        eigenvalues = solution.eigenvalues[np.argsort(abs(solution.eigenvalues - 1))]
        eigenvalues[1:2] *= eigenvalues[0]  # without damping two are at 1, and only their product is accurate
        eigenvalues[0] = 1
        return solution._replace(eigenvalues=eigenvalues)
