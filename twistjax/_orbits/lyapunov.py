"""Lyapunov exponents, for motion that is not periodic."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from twistjax._compile.program import on_device, program
from twistjax._core.arrays import Numbers, Real, frozen, is_traced, namespace
from twistjax._core.checks import as_count, as_state, as_tolerance, check_has_states
from twistjax._core.status import Status, checked, first_failure, nan_unless_ok, unless
from twistjax._core.system import ForcedSystem, State, whole_turns
from twistjax._flow.decision import decide
from twistjax._flow.failures import decays_fast, field_jacobian
from twistjax._flow.flow import linearised
from twistjax._flow.intervals import Interval, solve_interval
from twistjax._flow.sampling import at_points, run_status
from twistjax._flow.validity import explained, limits, start_status
from twistjax._orbits.cycles import with_time_scale
from twistjax._orbits.growth import escape_bound, keeps_growing
from twistjax._orbits.trajectory import MAX_PERIODS
from twistjax._parallel.progress import progress_bar, shows_progress
from twistjax._solvers.linalg import all_finite, zero_unless_finite
from twistjax._tracing.model import Model, model_of
from twistjax._tracing.switches import Kind

_MOST_STRETCH = np.log(1e4)  # within one interval; beyond it, the weakest direction drowns in the integrator's error
_SHORTEST = 2.0**-20  # interval
_PART = 256  # periods in one call of the kernel
_ROUND_OFF = 1e-14  # in a stiff system's exponents, as a share of its fastest rate


@shows_progress("Lyapunov exponents")
def lyapunov_exponents(
    system: ForcedSystem,
    state: Any,
    *,
    periods: int = 5000,
    transient: int = 500,
    tolerance: float = 1e-9,
    throw: bool = True,
) -> Float[Array, " n"]:
    """The Lyapunov exponents per unit time, largest first, averaged over `periods` that follow a `transient`.

    On a chaotic attractor the average converges only as 1/√periods, and `tolerance`, which is the integrator's,
    does not bound that error: compare two lengths. Where the motion sticks on a jump, an exponent is minus infinity.
    The result has no derivatives. A motion that grows without bound would pass for chaos, and fails as `ESCAPED`.
    With no clock, a period is the time in which the motion swings to and fro.
    """
    model = frozen(model_of(system, needs_clock=False))
    check_has_states(model, "Lyapunov exponents")
    counts = as_count(transient, "transient", MAX_PERIODS, least=0), as_count(periods, "periods", MAX_PERIODS)
    state = frozen(as_state(model, state))
    model = decide(model if model.equations.has_clock else with_time_scale(model, state[None]), state, orbits=False)
    state = model.scaled(state)
    jacobian, tolerance = field_jacobian(Interval(model, state, 1.0)), as_tolerance(tolerance)
    is_stiff = bool(model.method.stiff) or not is_traced(jacobian) and decays_fast(jacobian)
    if is_stiff and (_may_collapse(model) or model.equations.drive.result is not None):
        message = "There are no Lyapunov exponents of a stiff system with jumps or corners. `settle` gives the largest."
        return checked(jnp.full(len(state), np.nan), np.int32(Status.INACCURATE), throw, lambda _: message)
    model = model.using(stiff=True) if is_stiff else model
    fault = start_status(model, state, periodic=True)
    exponents, states = _exponents(model, nan_unless_ok(state, fault), *counts, tolerance)
    if model.equations.set_by_a_law:
        fault = first_failure(fault, run_status(model, np.arange(len(states)) * limits(model).period, states))
    finite = unless((exponents < np.inf).all(), Status.INTEGRATION_FAILED)
    status = first_failure(fault, unless(~_is_escape(model, states, exponents), Status.ESCAPED), finite)
    return explained(on_device(nan_unless_ok(exponents, status)), status, throw, model, state, options=("tolerance",))


def _may_collapse(model: Model) -> bool:
    """Whether the flow may lose a direction at once, by sticking or by an impact."""
    return Kind.STICKY in model.equations.field_switches.kinds or model.equations.has_impacts


def _is_escape(model: Model, states: Float[Array, "period n"], exponents: Float[Array, " n"]) -> Numbers:
    """Whether the motion runs away, with no negative exponent to tell so. A state that merely drifts does no harm."""
    xp = namespace(states, exponents)
    rates = abs(at_points(model, "field", xp.zeros(len(states)), states))
    has_left = (zero_unless_finite(abs(states)) > escape_bound(states[0])).any()
    return (has_left | keeps_growing(rates).any()) & ~(exponents[0] <= 0)


def _gram_schmidt(vectors: Array) -> tuple[Array, Array]:
    """An orthonormal frame for these columns, and the length of each one's part along its own new direction.

    Unlike Householder's reflections, this never mixes two rows. So an entry that is tiny, because its state has dipped,
    takes no round-off from the others, which the flow would grow along with that state.
    """

    def orthogonalise(number: Array, done: tuple[Array, Array]) -> tuple[Array, Array]:
        frame, lengths = done
        vector = vectors[:, number]
        for _ in range(2):  # the second pass removes what the round-off of the first has left
            vector = vector - frame @ (vector @ frame)
        length = jnp.linalg.norm(vector)
        # Where the flow has collapsed a direction, any that is still free will do.
        free = jnp.eye(len(frame))[jnp.argmin((frame * frame).sum(axis=1))]
        vector = jnp.where(length > 0, vector, free - frame @ (free @ frame))
        return frame.at[:, number].set(vector / jnp.linalg.norm(vector)), lengths.at[number].set(length)

    return jax.lax.fori_loop(0, len(vectors), orthogonalise, (jnp.zeros_like(vectors), jnp.zeros(len(vectors))))


def _exponents(model: Model, start: State, transient: int, periods: int, tolerance: Real) -> tuple[Any, Any]:
    """The exponents, and the state at each whole period.

    On known values the run goes in parts, between which its progress shows and it can be stopped.
    """
    # A frame in general position has a part along every mode, even where the states are uncoupled.
    frame = np.linalg.qr(np.random.default_rng(0).normal(size=(start.size, start.size)))[0]
    carry: tuple = 0.0, 1.0, start, frame, np.zeros(start.size)
    total = transient + periods
    part = total if is_traced((model, start, tolerance)) else _PART
    carried = _carried_continuously if model.method.stiff else _carried
    parts = [start[None]]
    with progress_bar("Periods", total) as advance:
        for first in range(0, total, part):
            last = min(first + part, total)
            carry, states = carried(model, carry, float(transient), float(last), tolerance, part)
            parts.append(states[: last - first])
            advance(last - first)
            if last < total and not abs(carry[2]).max() <= escape_bound(start):
                carry = *carry[:-1], np.full(start.size, np.nan)
                break
    *_, state, _, growth = carry
    xp = namespace(growth)
    with np.errstate(all="ignore"):  # a period that makes no sense gets a status
        exponents = xp.sort(growth)[::-1] / (periods * limits(model).period)
    return xp.where(all_finite(state), exponents, np.nan), xp.concatenate(parts)


@program
def _carried(model: Model, carry: tuple, transient: Real, last: Real, tolerance: Real, part: int) -> tuple:
    """The phase, the next interval's length, the state, the frame and its growth, at the end of period `last`.

    With those come the states at the ends of the next `part` periods, or NaN for the periods that were not completed.
    """
    # A direction that even the shortest interval loses is gone for good if the state sticks. Else it is too stiff.
    collapsed = -np.inf if _may_collapse(model) else np.nan

    def interval(carry: tuple) -> tuple:
        """Carry an orthonormal frame on. Intervals are halves, quarters and so on, so they end on whole periods."""
        phase, length, state, frame, growth = carry
        end, jacobian = linearised(Interval(model, state, length, phase % 1), tolerance)
        carried = jacobian @ frame
        next_frame, lengths = _gram_schmidt(carried)
        largest = abs(carried).max()
        is_shortest = length <= _SHORTEST
        logs = jnp.where(is_shortest & (lengths < tolerance * jnp.maximum(largest, 1)), collapsed, jnp.log(lengths))
        growth = jnp.where(phase == transient, 0.0, growth)  # the transient ends
        weakest = jnp.where(jnp.isfinite(growth), logs, 0.0).min()
        stretch = jnp.maximum(jnp.log(largest), 0) - jnp.minimum(weakest, 0)
        longer = (stretch < _MOST_STRETCH / 3) & (length < 1) & ((phase + length) % (2 * length) == 0)
        next_length = jnp.where(longer, 2 * length, length)
        taken = phase + length, next_length, end - whole_turns(model, end), next_frame, growth + logs
        again = (stretch > _MOST_STRETCH) & ~is_shortest
        return jax.tree.map(lambda a, b: jnp.where(again, a, b), (phase, length / 2, state, frame, growth), taken)

    def one_period(carry: tuple, end: Array) -> tuple[tuple, Array]:
        going = lambda carry: (carry[0] < jnp.minimum(end, last)) & all_finite(carry[2]) & ~jnp.isnan(carry[4]).any()
        carry = jax.lax.while_loop(going, interval, carry)
        return carry, jnp.where(carry[0] == end, carry[2], np.nan)

    return jax.lax.scan(one_period, carry, carry[0] + np.arange(1.0, part + 1))


@program
def _carried_continuously(model: Model, carry: tuple, transient: Real, last: Real, tolerance: Real, part: int) -> tuple:
    """The same for a stiff system, whose fast directions no interval is short enough to keep. It has no lengths."""
    phase, length, state, frame, growth = carry
    n = len(state)
    fastest = abs(field_jacobian(Interval(model, state, 1.0))).max()
    rtol = jnp.maximum(tolerance, _ROUND_OFF * fastest)

    def advance(phase: Array, state: Array, frame: Array, growth: Array, units: Array) -> tuple:
        start = jnp.concatenate([state, frame.ravel(), jnp.log(units), jnp.zeros(n)])
        end = solve_interval("frame", Interval(model, start, 1.0), rtol, 1.0, None)
        logs = units * end[-n:]
        growth = jnp.where(phase == transient, 0.0, growth) + logs
        frame, _ = _gram_schmidt(end[n : n + n * n].reshape(n, n))
        return phase + 1, end[:n] - whole_turns(model, end[:n]), frame, growth, 1 + abs(logs)

    def one_period(before: tuple, _: None) -> tuple[tuple, Array]:
        is_going = (before[0] < last) & all_finite(before[1])
        after = jax.lax.cond(is_going, advance, lambda *same: same, *before)
        return after, jnp.where(is_going, after[1], np.nan)

    first = jnp.asarray(phase, dtype=float), state, frame, growth, jnp.full(n, 1 + fastest)
    (phase, state, frame, growth, _), states = jax.lax.scan(one_period, first, length=part)
    return (phase, length, state, frame, growth), states
