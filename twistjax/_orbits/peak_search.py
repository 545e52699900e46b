"""The peaks of a motion's signals over stretches of time, however few its samples and however abrupt its signals.

Each stretch is integrated again in panels of nine points. A panel shrinks until a polynomial describes every signal in
it, so the panels close in on each kink and each jump.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from twistjax._compile.program import program, solver_program
from twistjax._core.arrays import Numbers, frozen, is_traced
from twistjax._flow.drive import corners
from twistjax._flow.failures import with_implicit_fallback
from twistjax._flow.flow import flow
from twistjax._flow.impacts import observed
from twistjax._flow.intervals import Interval
from twistjax._flow.sampling import blocks
from twistjax._orbits.peaks import PANEL, roughness, summits_in_panel
from twistjax._solvers.aiming import STEEP_ROOM, as_error_ratio, bend, negligible_shift
from twistjax._tracing.model import Model
from twistjax._tracing.switches import Kind, has_jump_or_kink

_LONGEST = 1 / 8  # panel, in periods
_SHORTEST = 1e-8
_BLOCK = 64  # stretches. With many more, the result is too large for the kernel to be one native function
_MOST_PANELS = 100_000  # in a period
_ORDER = len(PANEL) - 2  # with which a smooth signal's roughness follows the panel's width
_RESOLVED = 1e-7  # the largest roughness, as a share of the signal
_NOISE = 30.0  # in any signal, in units of the integrator's tolerance
_MARGIN = 1e-9  # periods from a kink or a jump, at which a point is surely on one side
_AT_THE_PEAK = 1e-4  # periods. A kink or a jump further off is not the cause of a peak


class Summits(NamedTuple):
    """For each signal: its largest absolute value, the share of the stretch at which that is, and the panel's width."""

    heights: Float[Array, "... signal"]
    shares: Float[Array, "... signal"]
    widths: Float[Array, "... signal"]


class _March(NamedTuple):
    done: Float[Array, ""]  # periods of the stretch
    state: Float[Array, " n"]
    width: Float[Array, ""]
    rough_until: Float[Array, ""]  # the end of the last panel that was refused
    best: Summits
    panels: Int[Array, ""]


def signals(model: Model, phase: Float[Array, ""], state: Float[Array, " n"]) -> Float[Array, " signal"]:
    """The states and outputs, in the model's units. If the drive may have corners, the impulses and it follow."""
    t = phase * model.period
    values = observed(model, t, state)
    if model.equations.drive.result is None:
        return values
    impulses = model.equations.impulses(model.leaves, t, model.restored(state)) / model.scale
    return jnp.concatenate([values, impulses, model.equations.drive(model.leaves, t)[0]])


def search(model: Model, stretches: Float[Array, "stretch 2+n"], sizes: Numbers, rtol: Numbers) -> Summits:
    """The `signals`' summits, with no derivatives; NaN where they cannot be resolved.

    A stretch is a row of its first phase, its length in periods, and its first state. `sizes` are those that the states
    and the outputs are known to reach.
    """
    model, stretches, sizes, rtol = frozen((model, stretches, sizes, rtol))
    if is_traced((model, stretches, sizes, rtol)):
        return Summits(*_search(model, sizes, rtol, stretches).swapaxes(0, 1))
    rows = np.asarray(stretches)

    def solve(model: Model) -> np.ndarray:
        parts = [_search(model, sizes, rtol, block)[:count] for block, count in blocks(rows, _BLOCK)]
        return np.concatenate(parts)

    def failed(found: np.ndarray) -> Interval:
        start, length, *state = rows[np.isnan(found).any(axis=(1, 2)).argmax()]
        return Interval(model, np.array(state), periods=max(length, 1.0), start=start)

    return Summits(*with_implicit_fallback(solve, model, failed).swapaxes(0, 1))


@program
def _search(model: Model, sizes: Array, rtol: Array, stretches: Array) -> Float[Array, "stretch 3 signal"]:
    count = jax.eval_shape(lambda row: signals(model, row[0], row[2:]), stretches[0]).size
    sizes = jnp.pad(sizes, (0, count - len(sizes)))

    def unless_skipped(has_failed: Bool[Array, ""], row: Array) -> tuple[Array, Array]:
        march = lambda: jnp.stack(_marched(model, sizes, rtol, row))
        found = jax.lax.cond(has_failed | jnp.isnan(row[0]), lambda: jnp.full((3, count), np.nan), march)
        return jnp.isnan(found).any(), found

    return jax.lax.scan(unless_skipped, jnp.array(False), stretches)[1]


def _marched(model: Model, sizes: Array, rtol: Array, row: Array) -> Summits:
    start = row[0]
    length = row[1]

    def panel(march: _March) -> _March:
        is_last = march.width >= length - march.done
        width = jnp.where(is_last, length - march.done, march.width)
        state, values, of_switches = _along_panel(model, march.state, start + march.done, width, rtol)
        reached = jnp.maximum(jnp.maximum(sizes, march.best.heights), abs(values).max(axis=0))
        allowed = _RESOLVED * reached + _NOISE * rtol * reached.max() + 1e-300
        misfit = roughness(values) / allowed
        heights, places = summits_in_panel(values, is_smooth=misfit <= 1)
        shares = (march.done + places * width) / jnp.where(length > 0, length, 1.0)
        found = Summits(heights, shares, jnp.full_like(heights, width))

        has_failed = ~jnp.isfinite(values).all() | (march.panels > _MOST_PANELS * (1 + length))
        worst = jnp.maximum(misfit.max(), of_switches)
        accepted = (worst <= 1) | (width <= _SHORTEST)
        is_higher = accepted & (heights > march.best.heights)
        best = jax.tree.map(lambda new, old: jnp.where(is_higher, new, old), found, march.best)
        done = march.done + accepted * width
        rough_until = jnp.where(accepted, march.rough_until, march.done + width)
        # A wider panel would only meet the same jump again. Beyond it, the width recovers in a few panels.
        most = jnp.where(done < rough_until - _SHORTEST / 2, 1.0, 100.0)
        growth = jnp.clip(0.8 * worst ** (-1 / _ORDER), 0.25, most)
        return _March(
            done=jnp.where(has_failed | accepted & is_last, np.inf, done),
            state=jnp.where(accepted, state, march.state),
            width=jnp.clip(growth * width, _SHORTEST, _LONGEST),
            rough_until=rough_until,
            best=best._replace(heights=jnp.where(has_failed, np.nan, best.heights)),
            panels=march.panels + 1,
        )

    blank = jnp.zeros_like(sizes)
    zero = jnp.zeros(())
    first = _March(zero, row[2:], zero + _LONGEST, zero, Summits(blank, blank, blank), jnp.zeros((), int))
    return jax.lax.while_loop(lambda march: march.done < np.inf, panel, first).best


def _along_panel(model: Model, state: Array, start: Array, width: Array, rtol: Array) -> tuple[Array, Array, Array]:
    """The state at its end, the signals at its points, and the `_misfit_of_switches`."""

    def visit(state: Array, row: Array) -> tuple[Array, list[Array]]:
        before, gap = row * width
        advance = lambda: flow(Interval(model, state, gap, start + before), rtol)
        state = jax.lax.cond(gap > 0, advance, lambda: state)
        phase = start + before + gap
        switches = lambda z: model.equations.output_switches(model.leaves, phase * model.period, model.restored(z))
        values, negligible = jax.jvp(switches, (state,), (negligible_shift(state),))
        return state, [signals(model, phase, state), values, abs(negligible)]

    gaps = np.diff(PANEL, prepend=0.0)
    state, columns = jax.lax.scan(visit, state, jnp.column_stack([PANEL - gaps, gaps]))
    values, switches, negligible = columns
    return state, values, _misfit_of_switches(model, switches, negligible.max(axis=0))


def _misfit_of_switches(model: Model, values: Float[Array, "point switch"], negligible: Array) -> Array:
    """Above 1 if an output could have a spike between a panel's points. The integrator sees only those of the field."""
    sharp = np.array(model.equations.output_switches.kinds, int) != Kind.STEEP
    bends = bend(values[0], values[-1], PANEL[:, None], values, sharp, negligible)
    is_past_zero = (values.min(axis=0) < -negligible) & (values.max(axis=0) > negligible)
    is_abrupt = is_past_zero & (sharp | (jnp.ptp(values, axis=0) > STEEP_ROOM))
    return jnp.where(is_abrupt.any(), np.inf, as_error_ratio(bends.max(initial=0.0)))


def with_derivatives(model: Model, stretches: Array, summits: Summits, rtol: Numbers) -> Float[Array, "... signal"]:
    """The heights of these summits of the first signals, each of which lies in its own one of the `stretches`."""
    if not is_traced((model, stretches)):
        return summits.heights
    columns = np.broadcast_to(np.arange(summits.heights.shape[-1], dtype=float), summits.heights.shape)
    places = jnp.stack([columns, *summits], axis=-1).reshape(columns.size, -1)
    moving = _heights(model, rtol, stretches.reshape(columns.size, -1), places).reshape(columns.shape)
    return summits.heights + (moving - frozen(moving))


@solver_program
def _heights(model: Model, rtol: Numbers, stretches: Array, places: Array) -> Array:
    return jax.lax.map(lambda pair: _height(model, rtol, *pair), (stretches, places))


def _height(model: Model, rtol: Numbers, row: Array, place: Array) -> Array:
    """At a smooth crest, the derivative of its place does not count. At a kink or a jump, it moves with that."""
    column, height, share, width = frozen(place)
    start = row[0]
    elapsed = share * row[1]
    value = lambda elapsed, state: abs(signals(model, start + elapsed, state)[column.astype(int)])
    after = lambda elapsed: flow(Interval(model, row[2:], elapsed, start), rtol)
    has_switches = has_jump_or_kink(model.equations.switch_kinds)
    if not has_switches and model.equations.drive.result is None:
        return value(elapsed, after(elapsed))

    reach = jnp.clip(width, _SHORTEST, _AT_THE_PEAK)
    to_break = jnp.array(np.inf)
    if has_switches:
        earlier = jnp.maximum(frozen(elapsed) - reach, 0.0)
        state = flow(frozen(Interval(model, row[2:], earlier, start)), frozen(rtol))
        to_break = earlier + _delay_of_switch(*frozen((model, start + earlier, state)), 2 * reach)
    if model.equations.drive.result is not None:
        corner = corners(model, frozen(start + elapsed) + reach * jnp.array([-1.0, 1.0]))
        to_break = jnp.where(corner.found.any(), corner.after[0] - start, to_break)
    at_break = jnp.isfinite(to_break)
    sides = jnp.where(at_break, jnp.maximum(to_break + _MARGIN * jnp.array([-1.0, 1.0]), 0.0), elapsed)
    states = jax.lax.map(after, sides)
    delay = jnp.zeros(())
    if has_switches:
        delay = _delay_of_switch(model, start + sides[0], states[0], reach)
        delay = jnp.where(jnp.isfinite(delay), delay, 0.0)
        delay -= frozen(delay)
    values = jax.vmap(lambda side, state: value(side + delay, state + delay * _rates(model, start + side, state)))
    left, right = values(sides, states)
    return jnp.where(abs(left - height) + _RESOLVED * height < abs(right - height), left, right)


def _delay_of_switch(model: Model, phase: Array, state: Array, within: Array) -> Array:
    """The periods until the next kink or jump, if that comes `within` so many; else infinity."""
    equations = model.equations

    def switches(model: Model, phase: Array, state: Array) -> Array:
        point = model.leaves, phase * model.period, model.restored(state)
        return jnp.append(equations.field_switches(*point), equations.output_switches(*point))

    along = (jnp.ones(()), _rates(model, phase, state))
    values, slopes = jax.jvp(lambda *point: switches(frozen(model), *point), frozen((phase, state)), along)
    delays = -values / slopes
    is_near = (np.array(equations.switch_kinds) != Kind.STEEP) & (delays >= -_MARGIN) & (delays <= within)
    first = jnp.where(is_near, delays, np.inf).argmin()
    delay = -switches(model, phase, state)[first] / jnp.where(is_near[first], slopes[first], 1.0)
    return jnp.where(is_near[first], delay, np.inf)


def _rates(model: Model, phase: Array, state: Array) -> Array:
    """The states' rates in a period, with no derivatives."""
    model, phase, state = frozen((model, phase, state))
    return model.period * model.field(phase * model.period, state)
