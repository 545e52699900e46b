"""Nudges that keep round-off from hiding an error, for the run that checks another.

A state may come so near to a value at which it would rest that floats cannot tell the two apart: below 1e-280 if that
value is zero, and within 1e-16 of any other. It then stays there in every integration alike, though it should have
left again. The checking run is kept from resting so, and the two runs part wherever that matters.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._solvers.step_error import SMALLEST
from twistjax._tracing.model import Model

_FLOOR = 1e10 * SMALLEST  # below which no decay takes a state
_DRIFT = 2e-13  # of a state toward zero, in a period: so that a step's share of it is not rounded away


def nudged(model: Model) -> Model:
    """The model for the checking run."""
    return model._replace(nudged=np.float64(1))


def nudge(model: Model, state: Array, rate: Array, periods: Array) -> Array:
    """What such a model adds to the states' rates over an interval of so many periods."""
    decays = (jnp.sign(rate) * jnp.sign(state) < 0) & jnp.isfinite(rate)  # outside a domain, the rate stays infinite
    stopped = jnp.where(decays, rate * (_FLOOR / jnp.maximum(abs(state), _FLOOR)), 0.0)
    drift = _DRIFT * periods * jnp.clip(state, -1, 1)
    return jax.lax.stop_gradient(-model.nudged * (stopped + drift))
