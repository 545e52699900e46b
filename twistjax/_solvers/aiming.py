"""How far a step may go toward the zero of a switch. The integrators for one problem and for many cells share this."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

NEVER = 1e30  # a time. With infinity, JAX 0.12 gives a step of NaN
GRAZING = 1e-7  # a switch that is crossed more slowly than this, for its gradient, gives no jump
_STEEP_ROOM = 4.0  # by which a steep switch may pass its zero in one step


def times_to_zero(values: Array, speeds: Array, sharp: Any) -> Array:
    """Along a straight line, or `NEVER`. A switch that is not `sharp` is steep, and may go a little beyond its zero."""
    nearing = jnp.where(values > 0, speeds < 0, speeds > 0) & jnp.isfinite(speeds)
    times = (jnp.abs(values) + _STEEP_ROOM * ~sharp) / jnp.abs(speeds)
    return jnp.minimum(jnp.where(nearing, times, NEVER), NEVER)


def short_of(times: Array, sharp: Any, longest_step: Array) -> Array:
    """The straight line errs in proportion to the distance, so each step can leave a smaller share of it."""
    return times * (1 - jnp.where(sharp, jnp.clip(times / longest_step, 1e-3, 0.25), 0.0))
