"""Continuation from an orbit to the nearest bifurcation of one kind.

It takes the same steps as a diagram's `Follower`. It has a loop of its own because that keeps no list of points, so
that it also works under `jit` and `vmap`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from twistjax._bifurcations.family import RTOL, Details, Family
from twistjax._bifurcations.indicators import SignChanges, at_minus_one, count_outside, is_real, tests
from twistjax._bifurcations.results import KINDS
from twistjax._bifurcations.step import (
    DEPARTURE,
    SHORTEST_STEP,
    Predictor,
    Solution,
    bracket,
    correct,
    leaves_straight,
    natural_scale,
    opening,
    step_error,
)
from twistjax._compile.jit import host_or_jit
from twistjax._core.arrays import Numbers, choose, is_traced, loop, namespace, when
from twistjax._flow.validity import limits
from twistjax._solvers.linalg import last_singular_vectors

_USUAL_RTOL = 1e-9
_NEUTRAL = 1e-3  # a multiplier this near to 1
_RESONANT = 0.1  # two multipliers this near to 1
_MOST_STEPS = 500  # for each front
_REACH = 20.0  # how many times the parameter or the period may grow or shrink
_PITCHFORK = KINDS.index("pitchfork")


class Arrival(NamedTuple):
    """Where a search ended: a point, whether its orbit is symmetric, and the Jacobian of its return map."""

    found: Numbers
    u: Numbers
    mirrored: Numbers
    jacobian: Numbers


class _Front(NamedTuple):
    predictor: Predictor
    mirrored: Numbers
    alive: Numbers = np.True_
    steps: Numbers = np.int32(0)
    fresh: Numbers = np.True_  # it has no solution of its own yet, only a point and a direction


class _Fronts(NamedTuple):
    """Fronts 0 and 1 follow the starting family up and down. Fronts 2 and 3 are the ones that they may send off."""

    fronts: tuple[_Front, ...]
    last: Numbers = np.int64(0)  # which one moved
    arrived: Numbers = np.False_


def wanted(kind: str) -> np.ndarray:
    """A kind in the form that `nearest` takes, so that all kinds share one compiled search."""
    return np.array([kind == other for other in KINDS])


@host_or_jit
def nearest(family: Family, state: Numbers, side: Numbers, kind: Numbers) -> Arrival:
    """A point next to the nearest bifurcation of this kind.

    Two fronts set out from `state`, which may be a little off the family. Each sends another along the side branch
    of the first pitchfork that it passes, toward `side`. The front that is nearest to the start always goes next.
    """
    search, xp = _Approach(family, state, side, kind), namespace(state)
    searching = lambda progress: xp.array([front.alive for front in progress.fronts]).any() & ~progress.arrived
    progress = loop(searching, search.step, search.progress(), search.traced)
    front = _pick(progress.fronts, progress.last)
    solution = front.predictor.solution
    return Arrival(progress.arrived, solution.point * search.scale, front.mirrored, solution.details.jacobian)


def _pick(fronts: tuple[_Front, ...], number: Numbers) -> _Front:
    chosen = fronts[0]
    for other in range(1, len(fronts)):
        chosen = choose(number == other, fronts[other], chosen)
    return chosen


def _put(fronts: tuple[_Front, ...], number: Numbers, front: _Front) -> tuple:
    return tuple(choose(number == other, front, there) for other, there in enumerate(fronts))


def _first_step_error(predictor: Predictor, new: Solution) -> Numbers:
    """A front's first step either stays where it is, or leaves a pitchfork."""
    return choose(choose(predictor.length == 0, new.converged, leaves_straight(predictor.solution, new)), 0.5, np.inf)


class _Approach:
    def __init__(self, family: Family, state: Numbers, side: Numbers, kind: Numbers) -> None:
        self.family, self.state, self.side, self.kind = family, state, side, kind
        self.xp, self.traced = namespace(state), is_traced(state)
        self.own, self.period = family.model.leaves[family.free[0]], limits(family.model).period
        self.scale = self.xp.append(self.xp.full(family.n, 1 + abs(state).max()), natural_scale(self.own))
        self.origin = self.xp.append(state, self.own) / self.scale

    def progress(self) -> _Fronts:
        n, mirrored = self.family.n, self.xp.asarray(self.family.return_map.mirrored)[()]
        blank = Solution(
            point=self.origin,
            tangent=np.eye(n + 1)[-1],
            jacobian=np.zeros((n, n + 1)),
            details=Details(np.zeros(n), np.zeros((n, n))),
            eigenvalues=np.zeros(n, dtype=complex),
            margins=np.zeros(n),
            residual=np.zeros(n),
            error=np.float64(0),
            converged=np.False_,
            noise=np.float64(0),
            correction=np.zeros(n + 1),
            shift=np.zeros(n + 1),
            singular_values=np.zeros(n),
            positive_tangent=np.zeros(n + 1),
        )
        up, down = (
            _Front(Predictor.first(blank._replace(tangent=way * blank.tangent), 0.0), mirrored) for way in (1, -1)
        )
        return _Fronts((up, down, *[up._replace(alive=np.False_)] * 2))

    def step(self, progress: _Fronts) -> _Fronts:
        """Move one front."""
        number = self.xp.argmin(self.xp.array([self.distance(front) for front in progress.fronts]))
        front, child = _pick(progress.fronts, number), (number + 2) % 4
        # A side branch starts with a multiplier of 1, and only a precise point shows on which side of that it goes on.
        off_one = abs(front.predictor.solution.eigenvalues - 1)
        delicate = (number >= 2) & (front.fresh | (off_one.min() < _NEUTRAL))
        delicate |= (off_one < _RESONANT).sum() > 1  # a resonance magnifies errors
        new = self.advance(front, choose(delicate, RTOL, _USUAL_RTOL))
        error_ratio = choose(
            front.fresh, _first_step_error(front.predictor, new), step_error(front.predictor.solution, new)
        )
        kinds = self.kinds(front, new) & ~front.fresh & (error_ratio <= 1)
        arrives = (kinds & self.kind).any()
        spawns = kinds[_PITCHFORK] & ~self.kind[_PITCHFORK] & self.may_send(progress, number, child)
        # A sign change over a long step is looked at again with a shorter one.
        accepted = (error_ratio <= 1) & ~(
            (arrives | spawns) & (front.predictor.length > bracket(front.predictor.solution, new))
        )
        fronts = _put(progress.fronts, number, self.moved(front, new, error_ratio, accepted))
        fronts = when(
            spawns & accepted, lambda: _put(fronts, child, self.side_front(front.predictor.solution, new)), fronts
        )
        return _Fronts(fronts, number, accepted & arrives)

    def distance(self, front: _Front) -> Numbers:
        away = abs(front.predictor.solution.point[-1] - self.origin[-1]) + 1e-3 * front.steps
        return choose(front.alive, away, np.inf)

    def may_send(self, progress: _Fronts, number: Numbers, child: Numbers) -> Numbers:
        other = _pick(progress.fronts, child)
        return (number < 2) & (other.steps == 0) & ~other.alive & (self.family.model.mirror is not None)

    def advance(self, front: _Front, rtol: Numbers) -> Solution:
        family = self.family._replace(return_map=self.family.return_map._replace(mirrored=front.mirrored))
        predictor, tangent = front.predictor, front.predictor.solution.tangent
        return correct(family, self.scale, predictor.predicted, tangent * (predictor.length > 0), tangent, rtol, 10)

    def kinds(self, front: _Front, new: Solution) -> Numbers:
        """Which of the `KINDS` lie between the front and `new`."""
        old = front.predictor.solution
        changes = SignChanges.between(old, new)

        def several_cross(among: Callable[[Solution], Numbers]) -> Numbers:
            """They change no sign. A pair that only meets the real axis outside the circle leaves the total alone."""
            gained = count_outside(new, among(new)) - count_outside(old, among(old))
            return (abs(gained) > 1) & (abs(count_outside(new) - count_outside(old)) > 1)

        at_one = several_cross(lambda solution: is_real(solution) & (solution.eigenvalues.real > 0))
        flips = changes.at_minus_one | several_cross(
            lambda solution: is_real(solution) & (solution.eigenvalues.real < 0)
        )
        turns = old.tangent[-1] * new.tangent[-1] < 0
        branches = changes.orientation | at_one & ~turns
        found = {
            "fold": changes.fold | at_one & turns,
            "pitchfork": branches if self.family.model.mirror is None else flips & front.mirrored,
            "branch_point": branches,
            "period_doubling": flips & ~front.mirrored,
            "neimark_sacker": several_cross(lambda solution: ~is_real(solution)),
        }
        return self.xp.array([found[kind] for kind in KINDS])

    def moved(self, front: _Front, new: Solution, error_ratio: Numbers, accepted: Numbers) -> _Front:
        first = Predictor.first(new, choose(front.predictor.length > 0, front.predictor.length, opening(new)))
        onward = when(~front.fresh, lambda: front.predictor.onward(new, error_ratio, tests), first)
        predictor = self.limited(choose(accepted, onward, front.predictor.shortened(error_ratio)))
        alive = (predictor.length > SHORTEST_STEP) & (front.steps < _MOST_STEPS) & ~predictor.solution.too_unstable
        return _Front(predictor, front.mirrored, alive=alive, steps=front.steps + 1, fresh=front.fresh & ~accepted)

    def limited(self, predictor: Predictor) -> Predictor:
        """The step, cut to stay within reach. It creeps up on the edge, so that a point just inside is still found."""
        xp, solution = self.xp, predictor.solution
        most = 0.15 * xp.maximum(abs(solution.point[-1]), 1) / (abs(solution.tangent[-1]) + 1e-9)
        length = xp.minimum(predictor.length, most)
        within = lambda length: self.in_reach(predictor._replace(length=length).predicted)
        return predictor._replace(length=when(~within(length), lambda: length / 8 * within(length / 8), length))

    def in_reach(self, point: Numbers) -> Numbers:
        xp, there = self.xp, limits(self.family.at(point * self.scale))
        near = abs(point[-1] * self.scale[-1] - self.own) <= _REACH * xp.maximum(abs(self.own), 1)
        return (there.physical == 0) & near & (abs(xp.log(there.period / self.period)) <= np.log(_REACH))

    def side_front(self, before: Solution, after: Solution) -> _Front:
        """It leaves toward `side`, or if that is only the start, the way in which the first state grows."""
        share = abs(at_minus_one(before)) / (abs(at_minus_one(before)) + abs(at_minus_one(after)))
        pitchfork = after._replace(point=before.point + share * (after.point - before.point))
        xp, q = self.xp, last_singular_vectors(pitchfork.details.jacobian + np.eye(self.family.n))[1]
        toward = q @ (self.side - (pitchfork.point * self.scale)[:-1])
        toward = choose((self.side != self.state).any(), toward, q[xp.argmax(abs(q) > 1e-6)])
        solution = pitchfork._replace(
            tangent=xp.append(choose(toward < 0, -q, q), 0), eigenvalues=pitchfork.eigenvalues**2
        )
        return _Front(Predictor.first(solution, DEPARTURE), mirrored=np.False_)
