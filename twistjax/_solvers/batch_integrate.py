"""Integrate many cells in step, along the arrays' last axis, each with a step size of its own.

Diffrax controls one step size for a whole array, and under `vmap` its loop does not fit in vector registers. So the
step control is our own here.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._solvers.aiming import as_error_ratio
from twistjax._solvers.batch_switches import HOP, Reading, Switches, with_saltation
from twistjax._solvers.step_error import Step
from twistjax._solvers.stepper import STAGES, step_cells
from twistjax._tracing.switches import Kind

_SHORTEST_STEP = 1e-13
_SAFETY, _MOST_SHRINKING, _MOST_GROWTH = 0.9, 0.2, 4.0
_LAST = 1.001  # a step that would end so near the end goes all the way
_TINY, _MOST_TINY = 1e-7, 32  # a step; and how many in a row show that a cell is stuck on a switch


class _Batch(NamedTuple):
    s: Array
    step: Array  # 0 for a cell that has stopped
    y: Array
    tries: Array
    last_error_ratio: Array
    stages: Array
    reading: Any = None
    tiny_steps: Any = None


def integrate_batch(
    rate: Callable[[Array, Array], list[Array]],
    start: Array,
    span: Array,
    first_step: Array,
    longest_step: Array,
    rtol: Array,
    most_tries: Array,
    units: Callable[[Array], Array | float] = lambda y: 1.0,
    switches: Switches | None = None,
    relative_errors: Callable[[Array, Step], Array] | None = None,
) -> tuple[Array, Array, Array]:
    """Integrate dy/ds = rate(s, y) from s = 0 to `span`. Returns y there or else NaN, the steps tried, and the last s.

    The `rate` comes in blocks of rows. From `first_step` to `most_tries`, the arguments have an entry for each cell.
    With an infinite `rtol` all its steps are the longest, unless the `switches` cut them short. A row's error counts
    relative to its size plus its `units(y)`. `relative_errors(error, step)` gives rows of any more errors that count.
    """
    # With jumps it all runs an instant early, so that one at the very end belongs to the next interval.
    early = HOP / 2 if switches is not None and max(switches.kinds) >= Kind.JUMP else 0.0
    finish = span - early

    def attempt(old: _Batch, length: Array) -> tuple[_Batch, Array]:
        """The batch after a step, whatever its error; and that error in units of what is allowed."""
        end = jnp.where(old.s + _LAST * length >= finish, finish, old.s + length)
        y, error, stages = step_cells(rate, old.s, end - old.s, old.y, old.stages)
        largest = _largest(abs(error) / (units(old.y) + abs(old.y)))
        if relative_errors is not None:
            largest = jnp.maximum(largest, _largest(relative_errors(error, Step(end, old.y, y, end - old.s))))
        return old._replace(s=end, y=y, stages=stages), largest / rtol

    def conclude(old: _Batch, new: _Batch, accepted: Array, step: Array, error_ratio: Array) -> _Batch:
        s, tries = jnp.where(accepted, new.s, old.s), old.tries + (old.step > 0)
        going = (s < finish) & (tries < most_tries) & (step > _SHORTEST_STEP) & (old.step > 0)
        last_error_ratio = jnp.where(accepted, jnp.maximum(error_ratio, 1e-2), old.last_error_ratio)
        step = jnp.where(going, jnp.minimum(step, longest_step), 0.0)
        return _Batch(s, step, jnp.where(accepted, new.y, old.y), tries, last_error_ratio, new.stages)

    def advance(old: _Batch) -> _Batch:
        new, error_ratio = attempt(old, old.step)
        accepted = (old.step > 0) & (error_ratio <= 1)
        step = old.step * _factor(error_ratio, old.last_error_ratio, accepted)
        return conclude(old, new, accepted, step, error_ratio)

    def advance_to_switches(old: _Batch) -> _Batch:
        assert switches is not None
        length = jnp.minimum(old.step, switches.aim(old.reading, longest_step))
        new, error_ratio = attempt(old, length)
        reading, is_hop = switches.read(new.s, new.y), length <= HOP
        bend = switches.largest_bend(old.reading, reading, old.s, new.s - old.s, old.y, new.stages)
        error_ratio = jnp.maximum(error_ratio, as_error_ratio(bend))
        kinked, jumped = switches.crossed(old.reading, reading)
        overshot = (kinked | jumped) & ~is_hop
        accepted = (old.step > 0) & ~overshot & ((error_ratio <= 1) | is_hop & (error_ratio < np.inf))
        step = length * jnp.where(overshot, _MOST_SHRINKING, _factor(error_ratio, old.last_error_ratio, accepted))
        # A step that was cut short for a switch says little about the next.
        step = jnp.where(accepted & (step > length), jnp.maximum(step, old.step), step)
        step = jnp.where(accepted & is_hop, jnp.maximum(old.step, longest_step / 100), step)
        tiny_steps = jnp.where(length < _TINY, old.tiny_steps + 1, 0.0)
        step = jnp.where(tiny_steps < _MOST_TINY, jnp.maximum(step, HOP), 0.0)
        new = new._replace(y=with_saltation(new.y, old.reading, reading, jumped))
        reading = Reading(*(jnp.where(accepted, *pair) for pair in zip(reading, old.reading, strict=True)))
        new = conclude(old, new, accepted, step, jnp.minimum(error_ratio, 1.0))
        return new._replace(reading=reading, tiny_steps=tiny_steps)

    zeros = jnp.zeros_like(first_step)
    first = _Batch(zeros - early, first_step, start, zeros, zeros + 1, jnp.zeros((STAGES, *start.shape)))
    if switches is not None:
        first = first._replace(reading=switches.read(first.s, start), tiny_steps=zeros)
    is_going = lambda batch: jnp.any(batch.step > 0)
    last = jax.lax.while_loop(is_going, advance if switches is None else advance_to_switches, first)
    return jnp.where(last.s < finish, jnp.nan, last.y), last.tries, jnp.where(last.s < finish, last.s, span)


def _largest(rows: Array) -> Array:
    """By halves, since XLA's own maximum over an axis does not vectorise, and can lose a NaN."""
    while len(rows) > 16:
        half = (len(rows) + 1) // 2
        rows = jnp.maximum(rows[:half], rows[-half:])
    return functools.reduce(jnp.maximum, rows)


def _factor(error_ratio: Array, last_error_ratio: Array, accepted: Array) -> Array:
    """By which to change the step. The last error damps the swings of a step that is at its limit of stability."""
    eighth_root = lambda x: jnp.sqrt(jnp.sqrt(jnp.sqrt(x)))  # which vectorises, unlike a power
    memory = jnp.where(accepted, jnp.sqrt(jnp.sqrt(last_error_ratio)), 1.0)
    factor = _SAFETY * eighth_root(memory / error_ratio)
    return jnp.where(factor > _MOST_SHRINKING, jnp.minimum(factor, _MOST_GROWTH), _MOST_SHRINKING)
