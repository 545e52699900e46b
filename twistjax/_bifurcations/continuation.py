"""Follow a curve of solutions from the host, with step control, and locate points on it."""

import collections
import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.optimize import brentq

from twistjax._bifurcations import ends
from twistjax._bifurcations.critical import Critical
from twistjax._bifurcations.family import RTOL, Family
from twistjax._bifurcations.grazing import grazes
from twistjax._bifurcations.indicators import orientation
from twistjax._bifurcations.interpolation import refined
from twistjax._bifurcations.resolution import TestValues, unresolved
from twistjax._bifurcations.step import ROUGHER, SHORTEST_STEP, Predictor, Solution, correct, sizes_at, step_error
from twistjax._flow.ranges import range_status
from twistjax._parallel.progress import tally
from twistjax._solvers.linalg import largest_entry
from twistjax._tracing.switches import has_jump_or_kink

TOLERANCE = 1e-8  # what `RTOL` gives, away from singular points
_CORNER = 1e-7  # a step that is refused at this length may have met a corner
_AROUND_CORNER = 1e-6 * 4.0 ** np.arange(6)
_LARGEST = 1e9
_STEADY = 1e-3  # share of the tangent with which an unknown surely moves
_REMEMBERED = 5  # solutions from which the next is predicted
_AT_THE_EDGE = 1e-5  # a step that leaves a controlled parameter's range is not shortened below this
_SHRUNK = 1e-3  # of an orbit's first size. Next to a Hopf point, the parameter is then within the square of that
_BRIDGED = 1e-3  # the longest stretch of a curve that is interpolated, around a point where another crosses


class Retry(Exception):
    """The last step does not bear a closer look, so take a shorter one."""


class Follower:
    """Walks the solutions of `equations`, with the unknown number `index` kept within `bounds`.

    `longest` is the most that each scaled unknown may change in one step.
    """

    def __init__(
        self,
        equations: Family | Critical,
        scale: np.ndarray,
        index: int,
        bounds: tuple[float, float],
        longest: np.ndarray,
    ) -> None:
        self.equations, self.scale, self.index, self.longest = equations, scale, index, longest
        self.range, self.bounds = bounds, np.array(bounds) / scale[index]
        self.family = equations.family if isinstance(equations, Critical) else equations
        self.axis = np.eye(len(scale))[index]

    def correct(
        self, predicted: np.ndarray, normal: np.ndarray, heading: np.ndarray, tries: int = 8, rough_first: bool = False
    ) -> Solution:
        """See `step.correct`."""
        return correct(self.equations, self.scale, predicted, normal, heading, RTOL, tries, rough_first=rough_first)

    def evaluate(self, point: np.ndarray, heading: np.ndarray) -> Solution:
        """The solution at exactly this point, which need not solve the equations."""
        return self.correct(point, heading, heading, tries=1)

    @property
    def may_have_corners(self) -> bool:
        return has_jump_or_kink(self.family.model.equations.field_switches.kinds)

    def step(
        self, predictor: Predictor, known: Sequence[Solution] = (), rough_first: bool = False
    ) -> tuple[Solution, bool]:
        """The next solution, and whether it was cut short at a bound. The `known` ones lead up to it smoothly."""
        old, predicted = predictor.solution, predictor.predicted
        inside = lambda point: self.bounds[0] <= point[self.index] <= self.bounds[1]
        if inside(predicted):
            guess = refined(predicted, old.tangent, known)
            new = self.correct(guess, old.tangent, old.tangent, rough_first=rough_first)
            if inside(new.point) or not new.converged:
                return new, False
            predicted = new.point
        bound = np.clip(predicted[self.index], *self.bounds)
        predicted = (
            old.point + (predicted - old.point) * (bound - old.point[self.index]) / (predicted - old.point)[self.index]
        )
        predicted[self.index] = bound
        return self.correct(predicted, self.axis, old.tangent), True

    def walk(
        self,
        first: Solution,
        tests: Callable[[Solution], np.ndarray],
        inspect: Callable[[list[Solution], Solution], tuple[list[Solution], str | None]],
        length: float = 0.02,
        at_corner: Callable[[Solution, Solution], None] = lambda before, beyond: None,
    ) -> tuple[list[Solution], str]:
        """The solutions from `first` on, and why they end.

        Steps shorten as `tests` near zero. `inspect(so far, next)` returns the solutions to add, with any that it
        located on the way, and a reason if the walk ends there. It may raise `Retry`.
        `at_corner` is told of the solutions on both sides of each corner.
        """
        solutions, predictor = [first], Predictor.first(first, length)
        behind: list[TestValues] = []  # at the ends of the last step, on a branch of orbits
        recent = collections.deque([first], maxlen=_REMEMBERED)  # since the last step that was refused
        was_off = False  # the last prediction, by more than a rough integration would be
        while len(solutions) < ends.MOST_POINTS:
            old = predictor.solution
            if self._is_leaving(old):
                return solutions, ends.AT_BOUND
            longest = 1 / np.max(np.abs(old.tangent) / (self.longest * np.maximum(1, self._free(old))))
            predictor = predictor._replace(length=min(predictor.length, longest))
            new, at_bound = self.step(predictor, recent, rough_first=was_off)
            was_off = False
            error_ratio = step_error(old, new)
            if error_ratio <= 1 and self._is_out_of_range(new):
                if predictor.length < _AT_THE_EDGE:
                    return solutions, ends.OUT_OF_RANGE
                error_ratio = np.inf
            ahead = behind
            if error_ratio <= 1 and isinstance(self.equations, Family):
                ahead = [*(behind or [TestValues.at(old)]), TestValues.at(new)]
                error_ratio = max(error_ratio, unresolved(*ahead)) if behind else error_ratio
            try:
                if error_ratio > 1:
                    raise Retry
                added, reason = inspect(solutions, new)
            except Retry:
                recent.clear()
                predictor = predictor.shortened(error_ratio)
                if predictor.length < _CORNER and (beyond := self.around_corner(solutions)) is not None:
                    at_corner(old, beyond)
                    solutions.append(beyond)
                    behind, predictor = [], Predictor.first(beyond, np.linalg.norm(beyond.point - old.point))
                elif predictor.length < SHORTEST_STEP:
                    return solutions, ends.GRAZING if grazes(self.family, old.point * self.scale) else ends.STUCK
                continue
            solutions += added
            tally("points", len(added))
            if reason or at_bound:
                return solutions, reason or ends.AT_BOUND
            if self._has_shrunk(solutions):
                return solutions, ends.EQUILIBRIUM
            if new.too_unstable and grazes(self.family, new.point * self.scale):
                return solutions, ends.GRAZING
            if new.too_unstable:
                return solutions, ends.TOO_UNSTABLE
            if np.abs(new.point)[np.isinf(self.longest)].max() > _LARGEST:
                return solutions, ends.UNBOUNDED
            recent.append(new)
            was_off = bool(largest_entry(new.shift) > ROUGHER * new.error)
            behind, predictor = ahead[-2:], predictor.onward(new, error_ratio, tests)
        return solutions, ends.TOO_LONG

    def around_corner(self, solutions: list[Solution]) -> Solution | None:
        """The first solution past a corner, as where an orbit grazes a stop; or None if the curve does not go on."""
        if not self.may_have_corners:
            return None
        old = solutions[-1]
        for length in _AROUND_CORNER:
            heading = old.tangent
            for _ in range(3):  # the curve goes on with the same orientation, whichever way it turns
                beyond = self.evaluate(old.point + length * heading, heading)
                heading = beyond.tangent * np.sign(orientation(beyond) * orientation(old))
                new = self.correct(old.point + length * heading, heading, heading, tries=20)
                inside = self.bounds[0] <= new.point[self.index] <= self.bounds[1]
                onward = orientation(new) * orientation(old) > 0 and np.linalg.norm(new.point - old.point) < 4 * length
                if new.converged and inside and onward and not self.passes_through(solutions, new.point, 0 * self.axis):
                    return new
        return None

    def _is_out_of_range(self, solution: Solution) -> bool:
        if not self.family.model.equations.set_by_a_law:
            return False
        model, state, _, start = self.family.interval(solution.point * self.scale)
        return bool(range_status(model, state, self.family.return_map.whole.periods, TOLERANCE, start))

    def _has_shrunk(self, solutions: list[Solution]) -> bool:
        """Whether the last orbit is all but an equilibrium. Its map's Jacobian ends in its velocity at the start."""
        if self.family.model.equations.has_clock:
            return False
        speeds = [largest_entry(solution.details.jacobian[:-1, -1]) for solution in (solutions[0], *solutions[-2:])]
        least = max(_SHRUNK * speeds[0], _SHRUNK**1.5)
        if speeds[-1] > min(least, speeds[-2]):
            return False
        u = solutions[-1].point * self.scale
        return bool(self.family.return_map.whole.swing(self.family.at(u), u[: self.family.n]) < least)

    def _is_leaving(self, solution: Solution) -> bool:
        """Whether the solution is at a bound, and faces out."""
        value, rate = solution.point[self.index], solution.tangent[self.index]
        ahead = self.bounds[1] if rate > 0 else self.bounds[0]
        return bool(rate != 0 and abs(value - ahead) <= 1e-12 * (1 + abs(value)))

    def _free(self, solution: Solution) -> np.ndarray:
        """The sizes of the unknowns that have no bounds: their steps may grow with them."""
        return np.abs(solution.point) * (1 - self.axis)

    def size(self, solution: Solution) -> float:
        """The largest state's size, and at least 1."""
        return sizes_at(solution.point, self.family.n)[0]

    def between(self, old: Solution, new: Solution, share: float, known: Sequence[Solution] = ()) -> Solution:
        """The solution at this share of the way from one to the next. Others that are `known` there make it quicker."""
        chord = new.point - old.point
        length, s = np.linalg.norm(chord), share
        sag = (1 - s) * (length * old.tangent - chord) - s * (length * new.tangent - chord)
        predicted = refined(old.point + s * chord + s * (1 - s) * sag, chord / length, known)
        solution = self.correct(predicted, chord / length, chord)
        if not solution.converged:
            raise Retry
        return solution

    def locate(
        self, old: Solution, new: Solution, test: Callable[[Solution], float], within: float = 1e-10
    ) -> Solution:
        """The solution at which `test` changes sign."""
        return _zero(old, new, test, functools.partial(self.between, old, new), within)

    def locate_singular(self, old: Solution, new: Solution, test: Callable[[Solution], float]) -> Solution:
        """As `locate`, where another curve crosses. Newton's method is not safe there, so the curve is interpolated."""
        while (length := np.linalg.norm(new.point - old.point)) > _BRIDGED:
            middle = self.between(old, new, 0.5)
            if (test(middle) > 0) == (test(old) > 0):
                old = middle
            else:
                new = middle
        curve, error = self._bridge(old, new)

        def at(share: float, _: Sequence[Solution]) -> Solution:
            tangent = curve.derivative((share - 0.5) * length)
            tangent /= np.linalg.norm(tangent)
            return self.evaluate(curve((share - 0.5) * length), tangent)._replace(tangent=tangent)

        solution = _zero(old, new, test, at, 1e-12 / length)
        # Two curves that come close without meeting flip the same sign, if a step jumps the gap.
        residual = np.abs(solution.residual).max() / self.scale[0]
        if not residual <= 5e-7 * self.size(solution):
            raise Retry
        return solution._replace(error=error + residual, converged=True)

    def _bridge(self, old: Solution, new: Solution) -> tuple[Any, float]:
        """The curve over a short step, by the distance from its middle, and its error.

        It passes through solutions on both sides. They close in until their own error, which grows, is the larger part.
        """
        from scipy.interpolate import KroghInterpolator  # which loads slowly

        middle = (old.point + new.point) / 2
        length = np.linalg.norm(new.point - old.point)
        along = (new.point - old.point) / length
        known: dict[float, Solution] = {}
        found = None
        distance = 4 * _BRIDGED
        while distance >= length:
            pair = {at: self.correct(middle + at * along, along, along) for at in (-distance, distance)}
            known = known | pair if all(solution.converged for solution in pair.values()) else {}
            distance /= 2
            if len(known) < 6:
                continue
            places = sorted(known, key=abs)[:6]
            points = [known[at].point for at in places]
            quintic, cubic = (KroghInterpolator(places[:count], points[:count]) for count in (6, 4))
            misfit = np.abs(quintic(0.0) - cubic(0.0)).max()
            noise = max(known[at].error for at in places)
            found = quintic, noise + misfit
            if misfit <= noise:
                break
        if found is None:
            raise Retry
        return found

    def returns_to(self, solutions: list[Solution], point: np.ndarray, periodic: np.ndarray) -> bool:
        """Whether the next point of a walk lies on its earlier part. What it has only just left does not count."""
        if self._has_kept_its_direction(solutions, point):
            return False
        chords = np.linalg.norm(np.diff([*(solution.point for solution in solutions), point], axis=0), axis=1)
        since = chords[::-1].cumsum()[::-1] - chords
        left_behind = np.logical_and.accumulate(since > chords / 10).sum()
        return self.passes_through(solutions[: min(left_behind + 1, len(solutions) - 2)], point, periodic)

    def _has_kept_its_direction(self, solutions: list[Solution], point: np.ndarray) -> bool:
        """Whether the bounded unknown has only risen, or only fallen, up to `point`."""
        way = math.copysign(1.0, point[self.index] - solutions[-1].point[self.index])
        return all(way * solution.tangent.item(self.index) > _STEADY for solution in reversed(solutions))

    def passes_through(self, solutions: list[Solution], point: np.ndarray, periodic: np.ndarray) -> bool:
        """Whether `point` lies on the curve through `solutions`. `periodic` marks the unknowns that are angles."""
        if len(solutions) < 2:
            return False
        points = np.array([solution.point for solution in solutions])
        offsets, chords, turn = point - points[:-1], np.diff(points, axis=0), 2 * np.pi / self.scale
        offsets -= periodic * turn * np.round(offsets / turn)
        lengths = np.linalg.norm(chords, axis=1) + 1e-300
        shares = np.sum(offsets * chords, axis=1) / lengths / lengths
        near = np.linalg.norm(offsets - shares[:, None] * chords, axis=1) <= 0.1 * lengths
        for i in np.flatnonzero(near & (shares >= -0.02) & (shares <= 1.02)):
            with contextlib.suppress(Retry):
                on_curve = self.between(solutions[i], solutions[i + 1], shares[i]).point
                if np.abs(on_curve - points[i] - offsets[i]).max() < 1e-6:
                    return True
        return False


def _zero(
    old: Solution,
    new: Solution,
    test: Callable[[Solution], float],
    at: Callable[[float, Sequence[Solution]], Solution],
    within: float,
) -> Solution:
    """Where `test` changes sign, among the solutions `at` each share of the way from `old` to `new`.

    `at` is also given the solutions that are known so far.
    """
    known = {0.0: old, 1.0: new}

    def solution(share: float) -> Solution:
        if share not in known:
            known[share] = at(share, list(known.values()))
        return known[share]

    return solution(brentq(lambda share: test(solution(share)), 0.0, 1.0, xtol=within, disp=False))


def reversed_solution(solution: Solution) -> Solution:
    """The same point, facing the other way."""
    return solution._replace(tangent=-solution.tangent)


def both_ways(
    walk: Callable[[Solution], tuple[list[Solution], str]], start: Solution
) -> tuple[list[Solution], tuple[str, str]]:
    """The whole curve through `start`, and why each end is one."""
    forward, last = walk(start)
    if last == ends.CLOSED:
        return forward, (ends.CLOSED, ends.CLOSED)
    backward, first = walk(reversed_solution(start))
    return [*map(reversed_solution, backward[:0:-1]), *forward], (first, last)
