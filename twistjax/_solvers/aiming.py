"""When a solution meets the zeros of its switches. The integrators for one problem and for many cells share this."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

NEVER = 1e30  # a time. With infinity, JAX 0.12 gives a step of NaN
GRAZING = 1e-7  # a switch that is crossed more slowly than this, for its gradient, gives no jump
ONE_SURFACE = 1e-6  # two switches are on one surface if the delays of a neighbouring solution differ by less than this
STEEP_ROOM = 4.0  # by which a steep switch may pass its zero in one step
_MOST_BEND = 0.25  # of a switch within a step, as a share of its distance from zero
NEGLIGIBLE = 1e-8  # change of a state. A switch may bend freely by what that would do to it


def negligible_shift(state: Array, units: Array | float = 1.0) -> Array:
    """A `NEGLIGIBLE` change of the state, in a direction that no switch is likely to ignore."""
    return NEGLIGIBLE * (units + abs(state)) * np.cos(np.arange(len(state)))


def bend(first: Array, last: Array, share: Array | np.ndarray, inner: Array, sharp: Any, negligible: Array) -> Array:
    """How far the switches' `inner` values, at this share of a step, lie off their chords. At most 1 is allowed.

    Step control that sees only the state may pass over many swings of a switch, while the state is calm. A switch that
    is nearly straight at all of a step's stages, for its distance from zero, has not been there and back.
    """
    chord = first + share * (last - first)
    ratio = jnp.abs(inner - chord) / (_MOST_BEND * (jnp.abs(chord) + STEEP_ROOM * ~sharp) + negligible)
    return jnp.where(ratio < NEVER, ratio, 0.0)  # a switch in an unused branch may have no value


def as_error_ratio(bend: Array) -> Array:
    """A bend grows as the square of the step, and the controllers expect an error of the eighth order."""
    return (bend * bend) * (bend * bend)


def times_to_zero(values: Array, speeds: Array, sharp: Any) -> Array:
    """Along a straight line, or `NEVER`. A switch that is not `sharp` is steep, and may go a little beyond its zero."""
    nearing = jnp.where(values > 0, speeds < 0, speeds > 0) & jnp.isfinite(speeds)
    times = (jnp.abs(values) + STEEP_ROOM * ~sharp) / jnp.abs(speeds)
    return jnp.minimum(jnp.where(nearing, times, NEVER), NEVER)


def short_of(times: Array, sharp: Any, longest_step: Array) -> Array:
    """The straight line errs in proportion to the distance, so each step can leave a smaller share of it."""
    return times * (1 - jnp.where(sharp, jnp.clip(times / longest_step, 1e-3, 0.25), 0.0))


def apart(gradients: Array, speeds: Array, together: Array, gap: Array) -> tuple[Array, Array]:
    """An offset of the state, and the delays with which that solution meets the zeros that this one meets `together`.

    Two like oscillators in step each cross a jump at the same instant. Each jump needs its own saltation, and so the
    field on either side of it alone. The offset puts the `gap` between such crossings.
    For a single surface it is zero.
    """
    direction = np.cos(np.sqrt(2) * np.arange(gradients.shape[1]) ** 2)  # which no symmetry maps to itself
    slopes = jnp.where(together, -(gradients * direction).sum(axis=1) / speeds, 0.0)
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0.0)
    differences = jnp.abs(slopes[:, None] - slopes)
    are_distinct = together[:, None] & together & (differences > ONE_SURFACE * jnp.abs(slopes).max())
    size = jnp.where(are_distinct.any(), gap / jnp.min(jnp.where(are_distinct, differences, NEVER)), 0.0)
    return size * direction, size * slopes
