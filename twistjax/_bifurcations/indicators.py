"""The test functions whose zeros are bifurcations, at a known solution or a traced one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from twistjax._bifurcations.step import Solution
from twistjax._core.arrays import Numbers, namespace, when

# A conservative system's multipliers stay on the unit circle, and must not count as leaving it.
OFF_CIRCLE = 1e-8
_ALWAYS_THERE = 1e-12


def at_one(solution: Solution) -> Numbers:
    """Changes sign where an eigenvalue passes 1."""
    return (solution.eigenvalues - 1).prod().real


def at_minus_one(solution: Solution) -> Numbers:
    """Changes sign where an eigenvalue passes −1."""
    return (solution.eigenvalues + 1).prod().real


def orientation(solution: Solution) -> Numbers:
    """The Jacobian's determinant with the tangent. It changes sign where another branch crosses, and not at a fold."""
    return solution.singular_values.prod() * (solution.positive_tangent @ solution.tangent)


def beyond_circle(solution: Solution) -> Numbers:
    """How far each eigenvalue lies outside the unit circle, the largest first."""
    return namespace(solution.eigenvalues).sort(abs(solution.eigenvalues))[::-1] - 1


def beyond_doubt(solution: Solution) -> Numbers:
    """For each eigenvalue in its own place, how far it lies outside the unit circle and its margin."""
    return abs(solution.eigenvalues) - 1 - namespace(solution.margins).maximum(solution.margins, OFF_CIRCLE)


def count_outside(solution: Solution, among: Numbers = True) -> Numbers:
    """How many eigenvalues are surely outside the unit circle."""
    return namespace(solution.margins).count_nonzero((beyond_doubt(solution) > 0) & among)


def is_real(solution: Solution) -> Numbers:
    """Which eigenvalues are. Round-off can split a double one into a complex pair."""
    return abs(solution.eigenvalues.imag) <= solution.margins


def tests(solution: Solution) -> Numbers:
    """The functions at whose zeros the steps are aimed."""
    xp, outside = namespace(solution.eigenvalues), beyond_circle(solution)
    return xp.concatenate([xp.array([at_one(solution), at_minus_one(solution)]), outside * (abs(outside) > OFF_CIRCLE)])


class SignChanges(NamedTuple):
    """Which tests change sign over a step."""

    at_one: Numbers
    at_minus_one: Numbers
    orientation: Numbers

    @classmethod
    def between(cls, old: Solution, new: Solution) -> "SignChanges":
        def changes(test: Callable[[Solution], Numbers], multiplier: int) -> Numbers:
            # An orbit that sticks keeps a multiplier of 1 all along, and the sign is then that of round-off.
            is_off = lambda solution: abs(solution.eigenvalues - multiplier).min() > _ALWAYS_THERE
            return when((test(old) > 0) != (test(new) > 0), lambda: is_off(old) | is_off(new), np.False_)

        return cls(changes(at_one, 1), changes(at_minus_one, -1), changes(orientation, 1))

    @property
    def fold(self) -> Numbers:
        return self.at_one & ~self.orientation
