"""When the motion of a system with no clock comes back near its start."""

from typing import NamedTuple

import numpy as np

from twistjax._compile.jit import host_or_jit
from twistjax._core.arrays import Matrix, Numbers, Real, Vector, choose, is_traced, loop, namespace
from twistjax._core.status import Status, first_failure
from twistjax._core.system import offset
from twistjax._flow.failures import integration_status
from twistjax._flow.intervals import Interval
from twistjax._flow.sampling import sample
from twistjax._flow.time_scale import has_come_to_rest, over
from twistjax._solvers.linalg import zero_unless_finite
from twistjax._tracing.model import Model

RTOL = 1e-8
_SHARES = np.linspace(0, 1, 1025)  # of a run, at which it is sampled
_FIRST_LAPS = 5  # that a run lasts, by the model's own period
_FEWEST_DIPS = 3  # of the distance from the start, for each lap that is wanted, in a run of the right length
_MOST_DIPS = 40
_LENGTHENING = 4.0
_MOST_RUNS = 10
_NEAR = 0.7  # of the furthest that the motion has been from its start
_AS_GOOD_AS_BACK = 0.02  # likewise
_LEAST_SPREAD = 1e-3  # of a state's scale. One that moves less, such as a transient that has died, counts for less
_NOISE = 1e-4  # a dip that is shallower than this, in those spreads, may be the integrator's error


class Return(NamedTuple):
    """The duration of one lap, if the status is OK; and in any case the time in which the motion swings to and fro."""

    lap: Real
    pace: Real
    status: Numbers


class _Run(NamedTuple):
    count: Numbers
    duration: Real  # of the next one
    best: Return
    is_last: Numbers


@host_or_jit
def first_return(model: Model, state: Vector, laps: Numbers, reflection: Vector) -> Return:
    """That after so many laps; or after half of one, to the start's mirror image, if the `reflection` has a minus sign.

    The run is made longer or shorter until it holds a few laps.
    """
    xp = namespace(state, *model.leaves, laps, reflection)
    own_period = model.unit_of_time

    def run(last: _Run) -> _Run:
        timed = over(model, last.duration, state)
        states = sample(timed, state, _SHARES, RTOL)
        places, nearness = _dips(model, states, reflection * state)
        dips = xp.isfinite(nearness).sum() / laps
        is_finite = xp.isfinite(states[-1]).all()
        has_ended = ~is_finite | has_come_to_rest(model, states[len(states) // 2], states[-1])
        is_short = (dips < _FEWEST_DIPS) & ~has_ended
        is_long = dips > _MOST_DIPS
        share, found = _chosen(places, nearness, laps)
        lap = last.duration * share / laps * (1 + (reflection < 0).any())
        pace = last.duration / xp.maximum(dips * laps, 1.0)
        duration = last.duration * choose(is_short, _LENGTHENING, 1 / _LENGTHENING)
        cause = first_failure(integration_status(is_finite, Interval(timed, state, 1.0)), int(Status.NO_CONVERGENCE))
        return _Run(last.count + 1, duration, Return(lap, pace, choose(found, 0 * cause, cause)), ~is_short & ~is_long)

    first = _Run(
        np.int64(0), _FIRST_LAPS * laps * own_period, Return(own_period, own_period, np.int32(Status.OK)), np.False_
    )
    is_going = lambda last: ~last.is_last & (last.count < _MOST_RUNS)
    return loop(is_going, run, first, is_traced((model, state, laps, reflection))).best


def spreads(states: Matrix) -> Vector:
    """How far each state moves along these samples, as a unit of distance."""
    return namespace(states).maximum(zero_unless_finite(states).std(axis=0), _LEAST_SPREAD)


def _dips(model: Model, states: Matrix, target: Vector) -> tuple[Vector, Vector]:
    """For each step between samples: the share of the run at which it is nearest to the target, and how near.

    That is relative to the greatest distance so far, and infinite unless the motion turns away again.
    """
    xp = namespace(states)
    offsets = offset(model, states, target)
    points = offsets[:-1] / spreads(offsets)
    chords = xp.diff(states, axis=0) / spreads(offsets)
    along = xp.clip(-(points * chords).sum(axis=1) / ((chords * chords).sum(axis=1) + 1e-300), 0.0, 1.0)
    distances = xp.linalg.norm(points + along[:, None] * chords, axis=1)
    furthest = xp.maximum.accumulate(distances)
    is_dip = (distances[1:-1] < distances[:-2]) & (distances[1:-1] <= distances[2:])
    is_dip &= distances[1:-1] < furthest[1:-1] - _NOISE
    places = _SHARES[1:-2] + along[1:-1] * _SHARES[1]
    return places, xp.where(is_dip, distances[1:-1] / furthest[1:-1], np.inf)


def _chosen(places: Vector, nearness: Vector, laps: Numbers) -> tuple[Real, Numbers]:
    """The place of the return after so many laps, and whether there is one.

    For one lap, a later return is taken only if it is far nearer: it may be that of an orbit with several loops.
    """
    xp = namespace(places, laps)
    is_near = nearness < _NEAR
    of_one_lap = xp.argmin(xp.where(is_near, (nearness + _AS_GOOD_AS_BACK) * places**2, np.inf))
    of_several = xp.argmax(xp.cumsum(is_near) >= laps)
    return places[choose(laps == 1, of_one_lap, of_several)], is_near.sum() >= laps
