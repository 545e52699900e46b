"""Pseudo-arclength continuation, for any equations with one unknown to spare: the corrector and the step control.

Diagrams, curves and the search for one bifurcation all advance by these rules, on known values or traced ones.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from twistjax._bifurcations.critical import Critical
from twistjax._bifurcations.family import Details, Family
from twistjax._core.arrays import Numbers, choose, is_traced, loop, namespace, when, zeros_for
from twistjax._maps.dips import are_resolved
from twistjax._solvers.linalg import invert, largest_entry, last_singular_vectors, zero_unless_finite

_BRACKET = 2e-3  # a step this short may hold a test function's zero
_IN_A_RESONANCE, _SHORTEST_AIMED = 0.03, 1e-8  # or this share of a narrower resonance, down to this length
# Distances of two eigenvalues from 1 or −1. A complex pair counts as near from further off than one step can move it,
# since it looks the same after it has passed.
_NEAR_IF_REAL, _NEAR_IF_COMPLEX, _ARRIVED = 0.2, 0.5, 1e-8
_PLUS_AND_MINUS_ONE = np.array([[1], [-1]])
_RINGING = 0.8  # the modulus of a lightly damped eigenvalue
SHORTEST_STEP = 1e-9
DEPARTURE = 0.01  # the longest first step off a bifurcation
_MOST_TURN = 0.2  # radians between neighbouring tangents
_MOST_CHANGE = 0.2  # of an eigenvalue, relative to 1 + its modulus
_MOST_GROWTH = 1e6  # in one shot; beyond it, shooting has lost its accuracy
_CONTRACTION = 0.6  # the least gain of a corrector's iteration
ROUGHER = 100.0  # the factor on the rtol of a corrector's first integration, with `rough_first`
SAFETY = 10.0  # from the likely error of an eigenvalue to its margin
_JACOBIAN_ERROR = 10.0  # the likely one, in units of the integrator's tolerance
_LOCATED = 1e-3  # the largest error of a bifurcation, in units of the curve's scale


class Solution(NamedTuple):
    """A point on a curve of solutions. `point`, `tangent` and `error` are in units of the curve's `scale`."""

    point: Numbers
    tangent: Numbers
    jacobian: Numbers
    details: Details
    eigenvalues: Numbers  # of the return map
    margins: Numbers  # within which each of them is in doubt
    residual: Numbers
    error: Numbers
    converged: Numbers
    growth: Numbers = np.float64(0)  # in one shot
    nodes: Numbers = None  # of a `Segmented` map, where `point` holds only the first
    neutral: Numbers = np.int32(0)  # how many eigenvalues stay at 1 along a side branch
    noise: Numbers = np.float64(0)  # the part of the `error` that the integrator may have caused
    correction: Numbers = np.float64(0)  # the step that the corrector would have taken next
    shift: Numbers = np.float64(0)  # from the prediction
    singular_values: Numbers = None  # of the `jacobian`
    positive_tangent: Numbers = None  # the tangent that, as a last row below it, gives a positive determinant

    @property
    def too_unstable(self) -> Numbers:
        return self.growth > _MOST_GROWTH


class _Iteration(NamedTuple):
    point: Numbers
    step: Numbers
    values: tuple | None  # the residual, the scaled Jacobian and the details at `point`
    length: Numbers = np.float64(0)  # of the step, relative to the unknowns' sizes
    noise: Numbers = np.float64(0)  # of the step, from the integrator's error, in the same units
    converged: Numbers = np.False_
    count: Numbers = np.int32(0)
    done: Numbers = np.False_


def correct(
    equations: Family | Critical,
    scale: Numbers,
    predicted: Numbers,
    normal: Numbers,
    heading: Numbers,
    rtol: Numbers,
    tries: int,
    pinned: Callable[[Numbers], Numbers] = lambda jacobian: jacobian,
    rough_first: bool = False,
) -> Solution:
    """The solution in the plane through `predicted` with this `normal`, with its tangent turned along `heading`.

    With a zero `normal`, it heads for the nearest solution. With one try, it only evaluates `predicted`. The
    search is not damped: where it does not contract at once, the right answer is a shorter step.
    Where the solutions form a surface, `pinned` changes the Jacobian to that of one curve on it.
    `rough_first` saves time where `predicted` is known to be off, so that the first integration cannot be the last.
    """
    xp, traced = namespace(predicted), is_traced(predicted)
    family = equations.family if isinstance(equations, Critical) else equations
    sizes = sizes_at(predicted, family.n)  # which may have grown a lot since the scale was set
    residual_noise = 4 * rtol * sizes[0] * scale[0]
    is_nearest = ~normal.any()

    def evaluate(point: Numbers, rtol: Numbers = rtol) -> tuple[Numbers, Numbers, Details]:
        residual, (jacobian, details) = equations(point * scale, rtol)
        return residual, pinned(jacobian * scale), details

    def iterate(last: _Iteration) -> _Iteration:
        point = last.point + last.step
        is_rough = rough_first and last.count == 0
        values = residual, jacobian, _ = evaluate(point, ROUGHER * rtol if is_rough else rtol)
        plane = when(is_nearest, lambda: last_singular_vectors(jacobian)[1], normal)
        inverse = invert(xp.concatenate([jacobian, plane[None]]))[:, :-1]
        step = -inverse @ residual
        length = largest_entry(step / sizes)
        noise = residual_noise * largest_entry(inverse / sizes[:, None])
        converged = (length <= 100 * rtol + noise) & (length <= 1e5 * rtol) & np.bool_(not is_rough)
        contracts = choose(last.count == 0, length < 1, length <= _CONTRACTION * last.length)
        if family.model.equations.may_dip and tries > 1:
            states = (point * scale)[: family.n]
            before = None if last.values is None else last.values[2].jacobian
            contracts |= converged
            converged &= are_resolved(states, (step * scale)[: family.n], values[2].jacobian, before)
        done = converged | ~contracts | (last.count + 1 >= tries)
        return _Iteration(point, step, values, length, noise, converged, last.count + 1, done)

    blank = zeros_for(evaluate, predicted) if traced else None
    end = loop(lambda last: ~last.done, iterate, _Iteration(predicted, np.zeros(len(predicted)), blank), traced)
    assert end.values is not None
    residual, jacobian, details = end.values
    _, singular_values, rows = xp.linalg.svd(zero_unless_finite(jacobian))
    tangent = rows[-1]
    roots = xp.linalg.eigvals(zero_unless_finite(family.return_map.essential(details.jacobian)))
    eigenvalues = family.return_map.eigenvalues(roots.astype(complex))
    return Solution(
        point=end.point,
        tangent=choose(tangent @ heading < 0, -tangent, tangent),
        jacobian=jacobian,
        details=details,
        eigenvalues=eigenvalues,
        margins=margins_of(family.return_map, details.jacobian, eigenvalues, rtol),
        residual=residual,
        error=(end.length + end.noise) * sizes[0],
        converged=end.converged,
        growth=largest_entry(roots),
        noise=end.noise * sizes[0],
        correction=end.step,
        shift=end.point - predicted,
        singular_values=singular_values,
        positive_tangent=xp.sign(xp.linalg.det(xp.concatenate([jacobian, tangent[None]]))) * tangent,
    )


def margins_of(return_map: Any, jacobian: Numbers, eigenvalues: Numbers, rtol: Numbers) -> Numbers:
    """How far the integrator's error could have moved each eigenvalue, found by disturbing the Jacobian as much.

    Two that meet on the unit circle move by the root of that error, so no fixed margin would do.
    """
    xp = namespace(jacobian, rtol)
    disturbance = SAFETY * _JACOBIAN_ERROR * rtol * abs(jacobian).max(axis=0) * _random_phases(len(jacobian))
    moved = return_map.eigenvalues(xp.linalg.eigvals(zero_unless_finite(return_map.essential(jacobian + disturbance))))
    nearest = lambda values: abs(values[:, None] - moved).min(axis=1)
    return xp.maximum(nearest(eigenvalues), nearest(eigenvalues.conj()))


@functools.cache
def _random_phases(n: int) -> np.ndarray:
    """Complex, since a real disturbance would leave a real eigenvalue in place somewhere along a branch."""
    return np.exp(2j * np.pi * np.random.default_rng(0).random((n, n)))


def is_located(error: float) -> bool:
    """Whether a point with this error, relative to the range and to its states' size, can be given as a bifurcation."""
    return bool(error <= _LOCATED)


def sizes_at(point: Numbers, n: int) -> Numbers:
    """Each unknown's size, or 1. The first `n` are states, and share one."""
    xp = namespace(point)
    sizes = xp.maximum(abs(point), 1.0)
    return xp.concatenate([sizes[:n].max(keepdims=True).repeat(n), sizes[n:]])


class Predictor(NamedTuple):
    """A solution, and the step that is to be tried from it. `bend` is the curvature over the step that led there."""

    solution: Solution
    length: Numbers
    bend: Numbers

    @classmethod
    def first(cls, solution: Solution, length: Numbers) -> "Predictor":
        return cls(solution, length, np.zeros(len(solution.point)))

    @property
    def predicted(self) -> Numbers:
        return self.solution.point + self.length * self.solution.tangent + self.length**2 / 2 * self.bend

    def shortened(self, error_ratio: Numbers) -> "Predictor":
        """The next try, after one that was refused."""
        return self._replace(length=self.length * namespace(error_ratio).minimum(_growth(error_ratio), 0.5))

    def onward(self, new: Solution, error_ratio: Numbers, tests: Callable[[Solution], Numbers]) -> "Predictor":
        """The step from `new`, which was accepted. It shortens as one of the `tests` nears zero."""
        xp, old = namespace(new.point), self.solution
        taken = xp.linalg.norm(new.point - old.point)
        width, shortest = _resonance_width(old, new), _shortest_aimed(new)
        aimed = xp.maximum(_to_zero(tests(old), tests(new), taken), _bracket(width, shortest))
        aimed = xp.minimum(aimed, xp.maximum(width / 2, shortest))
        length = xp.minimum(self.length * _growth(error_ratio), aimed)
        return Predictor(new, length, (new.tangent - old.tangent) / taken)


def opening(solution: Solution) -> Numbers:
    """The length of a walk's first step, which knows no rates yet and must not carry a ringing pair past 1 or −1."""
    xp, values = namespace(solution.eigenvalues), solution.eigenvalues
    gaps = xp.where((values.imag != 0) & (abs(values) > _RINGING), abs(values**2 - 1) / 100, 1.0)
    return DEPARTURE * gaps.min().clip(1e-4, 1.0)


def natural_scale(value: Numbers) -> Numbers:
    """A unit for a parameter that has no range: its own size, unless that is zero."""
    return choose(value == 0, 1.0, abs(value))


def step_error(old: Solution, new: Solution) -> Numbers:
    """How much changed over a step: above 1, it was too long to trust that both ends lie on one smooth stretch."""
    xp, chord = namespace(new.point), new.point - old.point
    chord = chord / xp.linalg.norm(chord)
    turn = xp.maximum(xp.linalg.norm(chord - old.tangent), xp.linalg.norm(chord - new.tangent)) * 2
    error_ratio = xp.maximum(turn / _MOST_TURN, _eigenvalue_change(old, new) / _MOST_CHANGE)
    return choose(new.converged & ~xp.isnan(error_ratio) & ~_falls_back(old, new), error_ratio, np.inf)


def _falls_back(old: Solution, new: Solution) -> Numbers:
    """Whether the parameter has moved against both tangents.

    The two flanks of a narrow resonance are nearly in line, so a long step down one can land on the other.
    """
    moved = new.point[-1] - old.point[-1]
    return (abs(moved) > _SHORTEST_AIMED) & (moved * old.tangent[-1] < 0) & (moved * new.tangent[-1] < 0)


def leaves_straight(origin: Solution, first: Solution) -> Numbers:
    """Whether a first step off a bifurcation is so short that the branch is straight and no other lies between."""
    chord = first.point - origin.point
    length = namespace(chord).linalg.norm(chord)
    straight = (chord @ first.tangent >= 0.98 * length) & (length > 0)
    return first.converged & straight & (_eigenvalue_change(origin, first) < 0.01)


def _eigenvalue_change(old: Solution, new: Solution) -> Numbers:
    """The furthest that an eigenvalue moved. Those far outside the unit circle matter less."""
    size = abs(new.eigenvalues)
    gaps = abs(old.eigenvalues[:, None] - new.eigenvalues) / ((1 + size) * (size / 5).clip(1, 3))
    return namespace(gaps).maximum(gaps.min(axis=0).max(), gaps.min(axis=1).max())


def bracket(old: Solution, new: Solution) -> Numbers:
    """A length near these solutions that holds at most one zero of a test function."""
    return _bracket(_resonance_width(old, new), _shortest_aimed(new))


def _bracket(resonance_width: Numbers, shortest: Numbers) -> Numbers:
    xp = namespace(resonance_width, shortest)
    return xp.minimum(xp.maximum(_IN_A_RESONANCE * resonance_width, shortest), _BRACKET)


def _shortest_aimed(solution: Solution) -> Numbers:
    """A step within the state's own error would have no direction. A state at rest has no such error."""
    xp = namespace(solution.point)
    size = largest_entry(solution.point[: len(solution.details.image)])
    return xp.maximum(solution.error * xp.minimum(size, 1.0), _SHORTEST_AIMED)


def _resonance_width(old: Solution, new: Solution) -> Numbers:
    """The step in which a pair of eigenvalues that is near 1 or −1 could pass it by; else infinite.

    One eigenvalue is at ±1 in any bifurcation. It is the second nearest that says how quickly another may follow.
    """
    xp = namespace(new.eigenvalues)
    if len(new.eigenvalues) < 2:
        return np.inf
    distances = abs(new.eigenvalues - _PLUS_AND_MINUS_ONE)
    gaps = xp.sort(distances, axis=1)[:, 1]

    def width() -> Numbers:
        places = xp.argsort(distances, axis=1)[:, 1]
        second = new.eigenvalues[places]
        moved = abs(second[:, None] - old.eigenvalues).min(axis=1)
        has_arrived = gaps <= xp.maximum(new.margins[places], _ARRIVED)
        near = ~has_arrived & (gaps < xp.where(second.imag == 0, _NEAR_IF_REAL, _NEAR_IF_COMPLEX))
        return xp.where(near, gaps * xp.linalg.norm(new.point - old.point) / (moved + 1e-100), np.inf).min()

    return when((gaps[0] < _NEAR_IF_COMPLEX) | (gaps[1] < _NEAR_IF_COMPLEX), width, np.inf)


def _growth(error_ratio: Numbers) -> Numbers:
    """The factor for the next step's length, from 0.25 to 2."""
    xp = namespace(error_ratio)
    return xp.maximum(0.7 / xp.maximum(error_ratio, 0.35), 0.25)


def _to_zero(before: Numbers, after: Numbers, length: Numbers) -> Numbers:
    """A step that just passes the nearest zero toward which these test functions head, so as not to pass two."""
    xp, change = namespace(after), before - after
    approaching = change * after > 0
    return 1.3 * length * xp.where(approaching, after / xp.where(approaching, change, 1), np.inf).min()
