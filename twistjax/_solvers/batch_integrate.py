"""Integrate many cells in step, along the arrays' last axis, each with a step size of its own.

Diffrax controls one step size for a whole array, and under `vmap` its loop does not fit in vector registers. So its
solver is stepped by hand here.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array

from twistjax._solvers.stepper import STAGES, Stepper

_SHORTEST_STEP = 1e-13
_SAFETY, _MOST_SHRINKING, _MOST_GROWTH = 0.9, 0.2, 4.0
_LAST = 1.001  # a step that would end so near the end goes all the way


class _Batch(NamedTuple):
    s: Array
    step: Array  # 0 for a cell that has stopped
    y: Array
    tries: Array
    last_error_ratio: Array
    stages: Array


def integrate_batch(
    rate: Callable[[Array, Array], Array],
    start: Array,
    span: Array,
    first_step: Array,
    longest_step: Array,
    rtol: Array,
    most_tries: Array,
    units: Callable[[Array], Array | float] = lambda y: 1.0,
) -> tuple[Array, Array, Array]:
    """Integrate dy/ds = rate(s, y) from s = 0 to `span`. Returns y there or else NaN, the steps tried, and the last s.

    From `first_step` to `most_tries`, the arguments have an entry for each cell. With an infinite `rtol` all its steps
    are the longest. A row's error counts relative to its size plus its `units(y)`.
    """
    term = diffrax.ODETerm(lambda s, y, _: rate(jnp.asarray(s), y))
    # By rows, since XLA's own maximum over an axis does not vectorise, and can lose a NaN.
    solver = Stepper(lambda error, y: functools.reduce(jnp.maximum, jnp.abs(error) / (units(y) + jnp.abs(y))))

    def advance(old: _Batch) -> _Batch:
        end = jnp.where(old.s + _LAST * old.step >= span, span, old.s + old.step)
        y, error, _, stages, _ = solver.step(term, old.s, end, old.y, None, old.stages, False)
        error_ratio, moving = error / rtol, old.step > 0
        accepted = moving & (error_ratio <= 1)
        step = jnp.minimum(old.step * _factor(error_ratio, old.last_error_ratio, accepted), longest_step)
        s, tries = jnp.where(accepted, end, old.s), old.tries + moving
        going = (s < span) & (tries < most_tries) & (step > _SHORTEST_STEP)
        last_error_ratio = jnp.where(accepted, jnp.maximum(error_ratio, 1e-2), old.last_error_ratio)
        return _Batch(s, jnp.where(going, step, 0.0), jnp.where(accepted, y, old.y), tries, last_error_ratio, stages)

    zeros = jnp.zeros_like(first_step)
    first = _Batch(zeros, first_step, start, zeros, zeros + 1, jnp.zeros((STAGES, *start.shape)))
    last = jax.lax.while_loop(lambda batch: jnp.any(batch.step > 0), advance, first)
    return jnp.where(last.s < span, jnp.nan, last.y), last.tries, last.s


def _factor(error_ratio: Array, last_error_ratio: Array, accepted: Array) -> Array:
    """By which to change the step. The last error damps the swings of a step that is at its limit of stability."""
    eighth_root = lambda x: jnp.sqrt(jnp.sqrt(jnp.sqrt(x)))  # which vectorises, unlike a power
    memory = jnp.where(accepted, jnp.sqrt(jnp.sqrt(last_error_ratio)), 1.0)
    factor = _SAFETY * eighth_root(memory / error_ratio)
    return jnp.where(factor > _MOST_SHRINKING, jnp.minimum(factor, _MOST_GROWTH), _MOST_SHRINKING)
