"""Whether a step along a branch could hide two zeros of a test function, as when it spans a narrow tongue.

A function that has one sign at both ends of a step has no zero in it if it bends little enough. Its bend is measured
from the last three points. So the steps shorten wherever a test function dips toward zero, however narrow the dip.
"""

from collections.abc import Callable

import numpy as np

from twistjax._bifurcations.indicators import orientation
from twistjax._bifurcations.step import Solution

_SAFETY = 4.0  # on the measured bend
_NOISE = 1e-9  # of each factor of a test function
_ALWAYS_TRUSTED = 3e-7  # step, so that a jump in a test function does not stop the walk

Test = Callable[[Solution], tuple[float, np.ndarray]]  # a sign, and the factors of a product


def unresolved(older: Solution, old: Solution, new: Solution) -> float:
    """The step from `old` to `new`, as a multiple of the longest that can hide no pair of bifurcations."""
    before, length = np.linalg.norm(old.point - older.point), np.linalg.norm(new.point - old.point)
    worst = 0.0
    for test in (_branching, _folding, _flipping, _pairing):
        (first, a, b), noise = _values(test, [older, old, new])
        if a * b > 0:
            bend = abs((b - a) / length - (a - first) / before) / (before + length)
            # The parabola through a and b with the leading coefficient c touches zero if √c · length = √a + √b.
            room = np.sqrt(abs(a) + noise) + np.sqrt(abs(b) + noise)
            worst = np.fmax(worst, np.sqrt(_SAFETY * bend) * length / room)
    return float(min(worst, length / _ALWAYS_TRUSTED))


def _values(test: Test, solutions: list[Solution]) -> tuple[np.ndarray, float]:
    """Its values and their noise, in a unit that keeps a product of many factors in range."""
    signs, factors = map(np.array, zip(*map(test, solutions), strict=True))
    logs, noisy = np.log(abs(factors) + 1e-300).sum(axis=1), np.log(abs(factors) + _NOISE).sum(axis=1)
    sizes = np.exp(logs - noisy.max())
    return signs * sizes, (np.exp(noisy - noisy.max()) - sizes)[1:].max()


def _branching(solution: Solution) -> tuple[float, np.ndarray]:
    return np.sign(orientation(solution)), np.linalg.svd(solution.jacobian, compute_uv=False)


def _folding(solution: Solution) -> tuple[float, np.ndarray]:
    return np.sign(solution.tangent[-1]), solution.tangent[-1:]


def _flipping(solution: Solution) -> tuple[float, np.ndarray]:
    return _product(solution.eigenvalues + 1)


def _pairing(solution: Solution) -> tuple[float, np.ndarray]:
    """Zero where two multipliers have the product 1, as in a Neimark-Sacker bifurcation."""
    i, j = np.triu_indices(len(solution.eigenvalues), 1)
    return _product(solution.eigenvalues[i] * solution.eigenvalues[j] - 1)


def _product(factors: np.ndarray) -> tuple[float, np.ndarray]:
    """Of complex factors in conjugate pairs. Those that are far from zero count as constant."""
    return np.sign(np.cos(np.angle(factors).sum())), np.minimum(abs(factors), 1.0)
