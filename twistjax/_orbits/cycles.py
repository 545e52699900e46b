"""From a rough guess of a system with no clock to a state on one of its orbits, with that orbit's period.

The motion from the guess shows a period where it comes back near its start, and Newton's method sets out from there.
If that fails, the search tries starts scattered about the guess, since a narrow basin may just have been missed. In
between it follows the motion ever further, since a stable orbit may be far off. An unstable orbit may be one of many,
as in chaos, so then a few more starts are tried for one that is nearer or shorter.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np

from twistjax._compile.jit import host_or_jit
from twistjax._core.arrays import (
    Matrix,
    Numbers,
    Real,
    Vector,
    choose,
    frozen,
    if_needed,
    is_traced,
    loop,
    namespace,
    on_host,
)
from twistjax._core.status import Status
from twistjax._core.system import ForcedSystem, offset
from twistjax._flow.decision import as_method, decide
from twistjax._flow.impact_times import calmest_phase
from twistjax._flow.intervals import Interval
from twistjax._flow.sampling import sample
from twistjax._flow.time_scale import has_come_to_rest, local_period, over
from twistjax._flow.validity import own_guess
from twistjax._maps import floquet
from twistjax._maps.fixed_point import damped_root
from twistjax._maps.no_clock import NoClockMap, with_phase_through
from twistjax._method import FAST
from twistjax._orbits.growth import escape_bound
from twistjax._orbits.recurrence import RTOL, Return, first_return, spreads
from twistjax._solvers.linalg import largest_entry
from twistjax._solvers.newton import Root
from twistjax._tracing.model import Model, model_of

_ROUNDS = 36
_ROUNDS_IF_UNSTABLE = 24
_ONWARD = 3  # every so-manyth round follows the motion further, for twice as long as the last
_SCATTER = 0.1  # of each state
_HEAD_START = 0.2  # laps, in which a start loses its fast components. Newton's method then has an easier task
_NUDGE = 1e-3  # off a guess that may be an equilibrium
_TOLERANCE = 1e-7
_NEWTON_STEPS = 20
_FEW_STARTS = 5  # whose motions show the pace of many
# Distances of the guess from an orbit, in units of each state's spread along it:
_ON_THE_ORBIT = 5e-3  # at which it means no other
_ROUGH = 0.03  # below which being nearer counts for little
_SHARES = np.linspace(0, 1, 1025)


class Ready(NamedTuple):
    """A model with its method and its scale, a guess as it counts states, and any reason not to search from there."""

    model: Model
    guess: Numbers | None
    status: Numbers = 0


def ready_for_orbits(
    model: Model, guess: Numbers | None, method: Any = FAST, periods: Numbers = 1.0, mirrored: Numbers = False
) -> Ready:
    """With no clock, the guess has moved onto an orbit, and the model has its period and a phase condition."""
    if model.equations.has_clock:
        model = decide(model, guess, method)
        return Ready(model, model.scaled(guess))
    refuse_plain_method(model, method)
    start = own_guess(frozen(model._replace(scale=np.ones(len(model.scale))))) if guess is None else frozen(guess)
    first = decide(frozen(model).with_period(local_period(model, start)), start, method, orbits=False)
    found = cycle_near(first, first.scaled(start), periods, mirrored)
    return Ready(*through(model.with_period(found.period), first.restored(found.state), periods, method), found.status)


def refuse_plain_method(model: Model, method: Any) -> None:
    if as_method(method).name == "plain":
        raise ValueError(f'The plain method needs a `period`, and {model.equations.label} has none. Use method="auto".')


def through(model: Model, state: Numbers, periods: Numbers, method: Any = FAST) -> tuple[Model, Numbers]:
    """The same model and guess, for a state that is known to be near an orbit with the model's period."""
    model = decide(model, state, method, orbits=model.equations.has_clock)
    state = model.scaled(state)
    if model.equations.has_clock:
        return model, state
    return model.with_phase_weights(_weights(model, state, 1.0 * periods)), state


_weights = host_or_jit(lambda model, state, periods: with_phase_through(model, state, periods).phase_weights)


def warn_of_an_idle_clock(model: Model) -> None:
    """A period that the equations know nothing of is not that of their orbits."""
    if model.equations.has_clock and not model.equations.reads_the_time:
        warnings.warn(
            f"{model.equations.label} declares a `period` and never reads the time, so all that repeats with that "
            "period is an equilibrium. Remove `period`, or set `period = None`, and its orbits find their own.",
            stacklevel=3,
        )


class Cycle(NamedTuple):
    """A state, as the model counts it, and the duration of one lap. They are near an orbit if the status is OK.

    An orbit has a low `cost` if it is near the guess, short and stable. No better one is sought if it `is_final`.
    """

    state: Vector
    period: Real
    status: Numbers
    cost: Real = np.float64(np.inf)
    is_final: Numbers = np.False_


class _Search(NamedTuple):
    count: Numbers
    onward: Vector  # the end of the motion from the guess so far
    pace: Real  # of that motion
    is_moving: Numbers  # whether it is worth following further
    best: Cycle


@host_or_jit
def cycle_near(model: Model, guess: Vector, periods: Numbers, mirrored: Numbers, rounds: int = _ROUNDS) -> Cycle:
    """An orbit of so many laps; or the guess, with the cause for which there is none."""
    xp = namespace(guess, *model.leaves, periods, mirrored)
    shifts = xp.asarray(np.random.default_rng(0).uniform(-1, 1, (rounds, len(guess))))

    return_map = NoClockMap(periods, mirrored)

    def followed(last: _Search) -> _Search:
        swings = 2.0 ** (2 + last.count // _ONWARD)
        states = sample(over(model, last.pace, last.onward), last.onward, swings * _SHARES, RTOL)
        is_at_rest = has_come_to_rest(model, states[len(states) // 2], states[-1])
        is_moving = ~is_at_rest & (largest_entry(states[-1]) < escape_bound(guess))
        status = choose(is_at_rest, np.int32(Status.EQUILIBRIUM), last.best.status)
        return last._replace(onward=states[-1], is_moving=is_moving, best=last.best._replace(status=status))

    def one_round(last: _Search) -> _Search:
        is_onward = (last.count % _ONWARD == _ONWARD - 1) & last.is_moving & (last.best.status != 0)
        last = if_needed(is_onward, lambda: followed(last), last)
        is_onward &= last.is_moving
        scattered = guess * (1 + _SCATTER * (last.count > 0) * shifts[last.count])
        start = choose(is_onward, last.onward, scattered)
        back = first_return(model.with_period(last.pace), start, periods, return_map.reflection(model))
        found = _attempt(model, return_map, start, back, guess)
        is_first = last.count == 0
        pace = choose(is_onward | is_first, back.pace, last.pace)
        best = choose(is_first | (found.cost < last.best.cost), found, last.best)
        return last._replace(count=last.count + 1, pace=pace, best=best)

    def is_going(last: _Search) -> Numbers:
        has_tried_enough = (last.best.status == 0) & (last.count >= _ROUNDS_IF_UNSTABLE)
        return ~last.best.is_final & ~has_tried_enough & (last.count < rounds)

    nothing = Cycle(guess, model.unit_of_time, np.int32(Status.NO_CONVERGENCE))
    first = _Search(np.int64(0), guess + _NUDGE * shifts[0], model.unit_of_time, np.True_, nothing)
    return loop(is_going, one_round, first, is_traced((model, guess, periods, mirrored))).best


def _attempt(model: Model, return_map: NoClockMap, state: Vector, back: Return, guess: Vector) -> Cycle:
    """Newton's method on the motion from this state, if that comes `back`."""
    failed = Cycle(state, back.pace, back.status)

    def solved() -> Cycle:
        timed = over(model, back.lap, state)
        phase = calmest_phase(Interval(timed, state, return_map.span)) if model.equations.has_impacts else _HEAD_START
        start = sample(timed, state, phase * _SHARES[::256], RTOL)[-1]
        timed = with_phase_through(timed, start, return_map.periods)
        unknowns = return_map.unknowns(start)
        root = damped_root(timed, return_map.closing(timed, unknowns), unknowns, _TOLERANCE, most=_NEWTON_STEPS)
        # An orbit that is one of a family has been found as well as any can be.
        is_of_a_family = root.status == int(Status.NOT_ISOLATED)
        status = choose(is_of_a_family, root.status, np.int32(Status.NO_CONVERGENCE))
        judged = lambda: _judged(return_map.timed(timed, root.value), return_map, root, guess)
        return if_needed(root.status == 0, judged, failed._replace(status=status, is_final=is_of_a_family))

    return if_needed(back.status == 0, solved, failed)


def _judged(model: Model, return_map: NoClockMap, root: Root, guess: Vector) -> Cycle:
    """An orbit that Newton's method has found. It starts at its point nearest to the guess, unless it has impacts."""
    states = sample(model, root.value[:-1], return_map.periods * _SHARES, RTOL)
    distances = abs(offset(model, states, guess) / spreads(states)).max(axis=1)
    state = states[0 if model.equations.has_impacts else distances.argmin()]
    is_stable = floquet.spectral_radius(return_map.essential(root.extras)) < 1
    cost = (distances.min() + _ROUGH) * model.unit_of_time**2 * choose(is_stable, 0.5, 1.0)
    return Cycle(state, model.unit_of_time, root.status, cost, is_stable | (distances.min() < _ON_THE_ORBIT))


def with_time_scale(model: Model, starts: Matrix) -> Model:
    """A model with no clock, for long runs. Its period is the typical pace of the motions from these starts."""
    paces = []
    for start in on_host(frozen(starts)):
        first = decide(frozen(model).with_period(local_period(model, start)), start, orbits=False)
        state = first.scaled(start) + _NUDGE * np.cos(np.arange(len(start)))
        paces.append(first_return(first, state, 1.0, np.ones(len(start))).pace)
    xp = namespace(*paces)
    return model.with_period(xp.median(xp.array(paces)))


def model_for_starts(system: ForcedSystem, starts: Matrix | None, typical: Vector | None) -> Model:
    """The model as `decide` gives it for a `typical` start, to follow these or else the system's guess for long."""
    model = model_of(system, needs_clock=False)
    warn_of_an_idle_clock(model)
    if model.equations.has_clock:
        return decide(model, typical)
    some = own_guess(model)[None] if starts is None else starts[:: -(-len(starts) // _FEW_STARTS)]
    return decide(with_time_scale(model, some), typical, orbits=False)
