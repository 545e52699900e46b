"""Follow a side branch, which need not be an isolated curve.

In a linear system its orbits all exist at one parameter value, so it is vertical. Where several eigenvalues were
critical together, it may be one curve on a surface of orbits, as with a rotational symmetry or with linear copies.
"""

import numpy as np

from twistjax._bifurcations.continuation import TOLERANCE, Follower
from twistjax._bifurcations.family import RTOL
from twistjax._bifurcations.step import Solution, correct, sizes_at
from twistjax._solvers.linalg import largest_entry, zero_unless_finite

_UNRESOLVED = 1e3 * RTOL  # of the range: the corrector does not place the parameter more finely
_ON_SURFACE = 1e-6  # a singular value this small belongs to a direction in which the orbits go on


class SideFollower(Follower):
    """Moves away from the bifurcation at `origin`, where `multiplicity` eigenvalues were critical.

    For each direction in which the orbits go on at a fixed parameter, an eigenvalue stays at 1. It is made exactly
    that, since the integrator's error would give it a side of the unit circle, and so false folds and false stability.
    """

    def __init__(self, follower: Follower, origin: np.ndarray, multiplicity: int) -> None:
        super().__init__(follower.equations, follower.scale, follower.index, follower.range, follower.longest)
        self.origin = origin
        self.multiplicity = multiplicity

    def is_vertical(self, solution: Solution) -> bool:
        """Whether the solution's state would also be an orbit at the bifurcation's own value."""
        away = solution.point - self.origin
        moved = max(abs(away[-1]) - _UNRESOLVED, 0.0)
        misfit = largest_entry(solution.jacobian[:, -1]) * moved / self.scale[0]
        return bool(misfit <= TOLERANCE * largest_entry(away[:-1]) + 100 * RTOL * self.size(solution))

    def correct(
        self, predicted: np.ndarray, normal: np.ndarray, heading: np.ndarray, tries: int = 8, rough_first: bool = False
    ) -> Solution:
        sideways = 0

        def pinned(jacobian: np.ndarray) -> np.ndarray:
            nonlocal sideways
            jacobian, sideways = self._pinned(jacobian, predicted, heading)
            return jacobian

        solution = correct(self.equations, self.scale, predicted, normal, heading, RTOL, tries, pinned, rough_first)
        if solution.converged and self.multiplicity > 1 and tries > 1:
            # A surface shows only at a point that is on it to round-off, so take the corrector's last step too.
            step = np.linalg.lstsq(solution.jacobian, solution.residual, rcond=None)[0]
            solution = correct(self.equations, self.scale, solution.point - step, normal, heading, RTOL, tries, pinned)
        if not solution.converged:
            return solution
        neutral = sideways + self.is_vertical(solution)
        if not neutral:
            return solution
        return solution._replace(eigenvalues=_with_ones(solution.eigenvalues, neutral), neutral=neutral)

    def _pinned(self, jacobian: np.ndarray, point: np.ndarray, heading: np.ndarray) -> tuple[np.ndarray, int]:
        """The Jacobian, made to resist each move along a surface of orbits but `heading`; and how many those are."""
        if self.multiplicity == 1:
            return jacobian, 0
        units = self.scale[0] * np.append(np.ones(self.family.n), sizes_at(point, self.family.n)[0])
        left, sizes, right = np.linalg.svd(zero_unless_finite(jacobian / units))
        count = min(int(np.sum(sizes < _ON_SURFACE)), self.multiplicity - 1)
        if not count:
            return jacobian, 0
        surface = right[-1 - count :]
        sideways = np.linalg.svd((surface @ (heading * units))[None])[2][1:] @ surface
        candidates = (jacobian + left[:, -count:] * signs @ sideways * units for signs in _both_orientations(count))
        return max(candidates, key=lambda pinned: np.linalg.det(np.vstack([pinned, heading]))), count


def _both_orientations(count: int) -> list[np.ndarray]:
    """Singular vectors have arbitrary signs, and the orientation must not change with them."""
    return [np.append(sign, np.ones(count - 1)) for sign in (1, -1)]


def _with_ones(eigenvalues: np.ndarray, count: int) -> np.ndarray:
    """With the `count` nearest to 1 made exactly that."""
    eigenvalues = eigenvalues.copy()
    order = np.argsort(abs(eigenvalues - 1))
    ones = order[:count]
    partners = order[count : 2 * count]
    # Without damping each has a partner at 1, and only the product of them all is accurate.
    partners = partners[abs(eigenvalues[partners] - 1) < np.sqrt(_ON_SURFACE)]
    if len(partners):
        eigenvalues[partners] = abs(eigenvalues[[*ones, *partners]].prod()) ** (1 / len(partners))
    eigenvalues[ones] = 1
    return eigenvalues
