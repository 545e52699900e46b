"""Whether a step along a branch could hide two zeros of a test function, as when it spans a narrow tongue.

A function that has one sign at both ends of a step has no zero in it if it bends little enough. Its bend is measured
from the last three points. So the steps shorten wherever a test function dips toward zero, however narrow the dip.
"""

from typing import NamedTuple

import numpy as np

from twistjax._bifurcations.indicators import orientation
from twistjax._bifurcations.step import Solution

_SAFETY = 4.0  # on the measured bend
_NOISE = 1e-9  # of each factor of a test function
_FACTORS = 8  # the smallest, which alone count. A product of hundreds changes quickly however far it is from zero
_ALWAYS_TRUSTED = 3e-7  # step, so that a jump in a test function does not stop the walk


class TestValues(NamedTuple):
    """The four test functions at a solution. Each is a product of small factors, so its size is kept as a logarithm."""

    point: np.ndarray
    signs: np.ndarray
    logs: np.ndarray
    noisy_logs: np.ndarray  # with the noise added to each factor

    @classmethod
    def at(cls, solution: Solution) -> "TestValues":
        signs, factors = zip(*(test(solution) for test in (_branching, _folding, _flipping, _pairing)), strict=True)
        smallest = [np.sort(abs(each))[:_FACTORS] for each in factors]
        logs = np.array([np.log(np.add.outer(each, [1e-300, _NOISE])).sum(axis=0) for each in smallest])
        return cls(solution.point, np.array(signs), *logs.T)


def unresolved(older: TestValues, old: TestValues, new: TestValues) -> float:
    """The step from `old` to `new`, as a multiple of the longest that can hide no pair of bifurcations."""
    before, length = np.linalg.norm(old.point - older.point), np.linalg.norm(new.point - old.point)
    signs, logs, noisy_logs = np.array([values[1:] for values in (older, old, new)]).swapaxes(0, 1)
    unit = noisy_logs.max(axis=0)
    sizes = np.exp(logs - unit)
    noise = (np.exp(noisy_logs - unit) - sizes)[1:].max(axis=0)
    first, a, b = signs * sizes
    bend = abs((b - a) / length - (a - first) / before) / (before + length)
    # The parabola through a and b with the leading coefficient c touches zero if √c · length = √a + √b.
    room = np.sqrt(abs(a) + noise) + np.sqrt(abs(b) + noise)
    worst = np.fmax.reduce(np.sqrt(_SAFETY * bend) * length / room, where=a * b > 0, initial=0.0)
    return float(min(worst, length / _ALWAYS_TRUSTED))


def _branching(solution: Solution) -> tuple[float, np.ndarray]:
    return np.sign(orientation(solution)), np.linalg.svd(solution.jacobian, compute_uv=False)


def _folding(solution: Solution) -> tuple[float, np.ndarray]:
    return np.sign(solution.tangent[-1]), solution.tangent[-1:]


def _flipping(solution: Solution) -> tuple[float, np.ndarray]:
    return _product(solution.eigenvalues + 1)


def _pairing(solution: Solution) -> tuple[float, np.ndarray]:
    """Zero where two multipliers have the product 1, as in a Neimark-Sacker bifurcation."""
    order = np.arange(len(solution.eigenvalues))
    return _product(np.outer(solution.eigenvalues, solution.eigenvalues)[order[:, None] < order] - 1)


def _product(factors: np.ndarray) -> tuple[float, np.ndarray]:
    """Of complex factors in conjugate pairs. Those that are far from zero count as constant."""
    return np.sign(np.cos(np.angle(factors).sum())), np.minimum(abs(factors), 1.0)
