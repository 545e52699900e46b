"""Points next to the surface on which a switch is zero."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from twistjax._solvers.linalg import dot

CLEARANCE = 4.0  # of a switch's round-off, at which a point is surely on one side
_ROUND_OFF = 1e-15


def round_off(gradient: Array, z: Array) -> Array:
    """How near to zero a switch with this gradient by z can be told from it."""
    return _ROUND_OFF * dot(jnp.abs(gradient), 1e-3 + jnp.abs(z))


def onto(value: Array, gradient: Array, z: Array, side: Any) -> Array:
    """The point next to z that is just on the positive or the negative `side` of a switch."""
    clearance = jax.lax.stop_gradient(CLEARANCE * round_off(gradient, z))
    return z + (side * clearance - value) * gradient / dot(gradient, gradient)
