"""How large a step's error counts as being. All the integrators share these rules."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

SMALLEST = 1e-280  # size, below which the errors of a step would underflow
SMALL = 1e-2  # of a state's scale. Below this its error counts in proportion to its own size
_NOISE_GAIN = 16.0  # by which the sums over a step's stages may magnify their round-off
_ORDER = 8  # of a step: the most links of a chain of states along which it carries an error

Field = Callable[[Array, Array], Array]  # dy/ds at s and y
# At a time, a bound on the round-off in the states' rates, given the states and bounds on their own errors.
RateError = Callable[[Array, Array, Array], Array]


def solution(y: Array) -> Array:
    """The first row of a solution that is stacked on its derivatives."""
    return y.reshape(-1, y.shape[-1])[0]


def without_tangents(y: Array) -> Array:
    """What the last derivative was taken of, which may be a stack in its turn; or y itself, if it has none."""
    return y[0] if y.ndim > 1 else y


def worst(error: Array) -> Array:
    """The largest entry's size."""
    return jnp.max(jnp.where(jnp.isnan(error), jnp.inf, jnp.abs(error)))  # a step that overflows is cut, not fatal


class Step(NamedTuple):
    """When a step ends, its two ends, and for how long an error in each state's rate builds up in it."""

    end: Array
    y0: Array
    y1: Array
    durations: Array


class Attempt(NamedTuple):
    """A step's end, the field there, its weighted error, and y `without_tangents` at the method's inner nodes."""

    y: Array
    rate: Array
    error: Array
    stages: Array


def error_weights(start: Array, rate_error: RateError | None, states: int) -> Callable[[Array, Step], Array]:
    """A step's relative error, for a solution that is stacked on its tangents and begins as `start`.

    An entry's error is relative to its own size plus its row's scale. That scale is 1 for ordinary rows. It grows with
    a large row, whose small entries are mostly round-off. And it shrinks with a tangent that began as a unit vector,
    however small that gets, since the flow may yet grow it again by many orders. A tangent that sets out from
    zero has its size at the step's end, since a parameter in tiny units makes it huge at once.

    With a `rate_error`, the solution's first entries, which are the `states`, also get `of_small_states`.
    """
    first = start.reshape(-1, start.shape[-1])
    is_tangent = np.arange(len(first))[:, None] > 0
    smallest = jnp.where(is_tangent & (abs(first) == 1).any(axis=1, keepdims=True), SMALLEST, 1.0)

    def weigh(error: Array, step: Step) -> Array:
        before, after = (abs(y.reshape(first.shape)) for y in (step.y0, step.y1))
        entries = jnp.where(is_tangent & (before == 0).all(axis=1, keepdims=True), after, before)
        size = entries.max(axis=1, keepdims=True)
        scale = jnp.maximum(jnp.clip(size, smallest, 1.0), size / 100)
        weighted = abs(error.reshape(first.shape)) / (scale + entries)
        if rate_error is not None:
            part = lambda y: solution(y)[:states]
            durations = jnp.broadcast_to(step.durations, step.y0.shape[-1:])
            of_states = jax.lax.stop_gradient(Step(step.end, *map(part, (step.y0, step.y1, durations))))
            relative = of_small_states(part(error), of_states, rate_error)
            weighted = jnp.maximum(weighted, jnp.pad(relative, (0, first.size - states)).reshape(first.shape))
        return weighted.reshape(error.shape)

    return weigh


def flushed(y: Array) -> Array:
    """With zero for what is too small to be followed, so that it does not regrow from noise."""
    return jnp.where(abs(y) < SMALLEST, 0.0, y)


def of_small_states(error: Array, step: Step, rate_error: RateError, units: Array | float = 1.0) -> Array:
    """The relative errors of the states that are `SMALL` throughout a step, and zero for the others.

    A state may dip by many orders and then regrow, as in a seasonal epidemic, and its error regrows with it. But no
    step is short enough for a state that is only round-off, so what round-off can explain does not count.
    """
    size = jnp.maximum(abs(step.y0), abs(step.y1))
    is_small = (size < SMALL * units) & (abs(step.y0) > 0)

    def spread(_: Array, noise: Array) -> Array:
        return abs(step.durations) * rate_error(step.end, step.y1, noise)

    links = jnp.where(is_small.any(), min(len(error), _ORDER), 0)
    noise = jax.lax.fori_loop(0, links, spread, jnp.zeros_like(size))
    beyond_noise = abs(error) - _NOISE_GAIN * noise
    return jnp.where(is_small & (beyond_noise > 0), SMALL * beyond_noise / jnp.maximum(size, SMALLEST * units), 0.0)
