"""A unit of time for a system with no clock, which takes the place of its period until an orbit is known."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._compile.jit import host_or_jit
from twistjax._compile.program import program
from twistjax._core.arrays import Numbers, Real, choose, frozen, is_traced, namespace, on_host
from twistjax._flow.decision import decide
from twistjax._solvers.linalg import all_finite, invert, largest_entry, zero_unless_finite
from twistjax._tracing.model import Model

_MOST_PERIODS = 1e4  # in one run
_AT_REST = 1e-7  # in the states' scales
_STUCK = 1e-14


@host_or_jit
def local_period(model: Model, state: Numbers) -> Real:
    """That of an oscillation with the fastest rate at this state, which is in the system's units."""
    rates, jacobian = map(zero_unless_finite, _linearised_field(model, state))
    xp = namespace(rates)
    fastest = xp.maximum(abs(xp.linalg.eigvals(jacobian)).max(), (abs(rates) / (1 + abs(state))).max())
    return 2 * np.pi / choose(fastest > 0, fastest, np.float64(1))


def model_for_run(model: Model, state: Numbers, duration: Any) -> Model:
    """The model, with a period if it has no clock, for a run of this duration from a state in the system's units."""
    if model.equations.has_clock:
        return model
    period = local_period(model, state)
    duration = on_host(frozen(duration))
    within = namespace(period, duration).clip(period, duration / _MOST_PERIODS, duration)
    return model.with_period(choose(duration > 0, within, period))


def over(model: Model, period: Real, state: Numbers) -> Model:
    """The model with this period. Known values also get the method that suits so long a run from this state."""
    model = model.with_period(period)
    if is_traced((model, state)) or not all_finite(state):
        return model
    return model.using(stiff=decide(model, model.restored(state), orbits=False).method.stiff)


def has_come_to_rest(model: Model, earlier: Numbers, state: Numbers) -> Numbers:
    """Whether a motion is at an equilibrium, or has stuck. That it moves slowly would not show it."""
    return is_at_equilibrium(model, state) | (largest_entry(state - earlier) < _STUCK)


def is_at_equilibrium(model: Model, state: Numbers) -> Numbers:
    """By the length of Newton's step toward one."""
    rates, jacobian = _linearised_field(model, model.restored(state))
    return largest_entry(model.scaled(invert(jacobian) @ rates)) < _AT_REST


@program
def _linearised_field(model: Model, state: Array) -> tuple[Array, Array]:
    field = lambda state: model.equations.field(model.leaves, jnp.zeros(()), state)
    return field(state), jax.jacfwd(field)(state)
