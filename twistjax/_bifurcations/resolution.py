"""Whether a step along a branch could hide two zeros of a test function, as when it spans a narrow tongue.

A function that has one sign at both ends of a step has no zero in it if it bends little enough. Its bend is measured
from the last three points. So the steps shorten wherever a test function dips toward zero, however narrow the dip.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from twistjax._bifurcations.indicators import orientation
from twistjax._bifurcations.step import Solution

_SAFETY = 4.0  # on the measured bend
_NOISE = 1e-9  # of each factor of a test function
_FACTORS = 8  # the smallest, which alone count. A product of hundreds changes quickly however far it is from zero
_ALWAYS_TRUSTED = 3e-7  # step, so that a jump in a test function does not stop the walk


class Product(NamedTuple):
    """A test function's value, and how much the noise in its factors could add to its size."""

    value: float
    noise: float

    @classmethod
    def of(cls, sign: float, sizes: Sequence[float]) -> "Product":
        """From the moduli of its factors."""
        smallest = sorted(sizes)[:_FACTORS]
        size = math.prod(smallest)
        return cls(math.copysign(size, sign), math.prod([factor + _NOISE for factor in smallest]) - size)

    @classmethod
    def of_conjugates(cls, factors: Sequence[complex]) -> "Product":
        """Of complex factors in conjugate pairs. Those that are far from zero count as constant."""
        sign = (-1) ** sum(factor.real < 0 for factor in factors)
        return cls.of(sign, [min(abs(factor), 1.0) for factor in factors])


class TestValues(NamedTuple):
    """The four test functions at a solution. They are Python's floats, which are far quicker than tiny arrays."""

    point: list[float]
    products: list[Product]

    @classmethod
    def at(cls, solution: Solution) -> "TestValues":
        eigenvalues, slope = solution.eigenvalues.tolist(), float(solution.tangent[-1])
        branching = Product.of(orientation(solution), solution.singular_values.tolist())
        folding = Product.of(slope, [abs(slope)])
        flipping = Product.of_conjugates([value + 1 for value in eigenvalues])
        # Two multipliers have the product 1 in a Neimark-Sacker bifurcation.
        pairing = Product.of_conjugates([a * b - 1 for a, b in itertools.combinations(eigenvalues, 2)])
        return cls(solution.point.tolist(), [branching, folding, flipping, pairing])


def unresolved(older: TestValues, old: TestValues, new: TestValues) -> float:
    """The step from `old` to `new`, as a multiple of the longest that can hide no pair of bifurcations."""
    before, length = math.dist(older.point, old.point), math.dist(old.point, new.point)
    worst = 0.0
    for first, a, b in zip(older.products, old.products, new.products, strict=True):
        if a.value * b.value > 0:
            bend = abs((b.value - a.value) / length - (a.value - first.value) / before) / (before + length)
            # The parabola through a and b with the leading coefficient c touches zero if √c · length = √a + √b.
            noise = max(a.noise, b.noise)
            room = math.sqrt(abs(a.value) + noise) + math.sqrt(abs(b.value) + noise)
            worst = max(worst, math.sqrt(_SAFETY * bend) * length / room)
    return min(worst, length / _ALWAYS_TRUSTED)
