"""A short, coarse run of a system, from which its scales and its method are decided."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from twistjax._compile.program import program
from twistjax._core.arrays import Numbers
from twistjax._flow.failures import field_jacobian, with_implicit_fallback
from twistjax._flow.flow import flow_with_means
from twistjax._flow.intervals import Interval
from twistjax._solvers.newton import ROUGH_RTOL
from twistjax._tracing.model import Model

INTERVALS = 12
LENGTH = 0.1011  # of each, in periods: no simple fraction, so that no harmonic hides between the samples


class Trial(NamedTuple):
    """A row for each interval, in the model's units and with time in periods. After a failure they are NaN."""

    # At its start:
    states: Numbers
    rates: Numbers
    jacobians: Numbers
    # Over it: the size of each state and output.
    sizes: Numbers


def trial(model: Model, start: Numbers, length: Numbers) -> Trial:
    """From `start`, in intervals of this `length`."""
    n, solve = len(start), lambda model: _rows(model, start, length)
    rows = with_implicit_fallback(solve, model, lambda _: Interval(model, start, INTERVALS * length))
    jacobians = rows[:, 2 * n : (2 + n) * n].reshape(-1, n, n)
    return Trial(rows[:, :n], rows[:, n : 2 * n], jacobians, rows[:, (2 + n) * n :])


@program
def _rows(model: Model, start: Array, length: Array) -> Array:
    def advance(state: Array, number: Array) -> tuple[Array, Array]:
        interval = Interval(model, state, length, number * length)
        end, means = flow_with_means(interval, ROUGH_RTOL)
        rates = model.period * model.field(interval.start * model.period, state)
        sizes = jnp.maximum(abs(means), jnp.pad(abs(end), (0, len(means) - len(end))))
        return end, jnp.hstack([state, rates, field_jacobian(interval).ravel(), sizes])

    return jax.lax.scan(advance, start, jnp.arange(INTERVALS, dtype=float))[1]
