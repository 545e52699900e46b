"""The flow of a forced system: the Poincaré map, its Jacobian, and averages along the way."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from twistjax._core.checks import as_state, as_tolerance, check_shapes, model_status, parameter_status
from twistjax._core.newton import precision_for
from twistjax._core.smoothness import roughness
from twistjax._core.status import Status, checked, first_failure, nan_unless_ok, unless
from twistjax._core.system import ForcedSystem, Scalar, State, signs, with_arrays
from twistjax._core.tracing import compiled, frozen
from twistjax._orbits.integrate import Control, InitialValueProblem, integrate

# The fewest steps in a period. Step control cannot see a pulse that falls between two of a step's 13 stages.
_SMOOTH_STEPS, _PULSED_STEPS = 8, 512


class _Leg(NamedTuple):
    """A stretch of a trajectory. Its start and length count periods, so that the steps do not move with ω."""

    system: ForcedSystem
    state: State
    start: Any
    periods: Any
    turns: Any = None  # set for half of a symmetric orbit: the whole turns that follow the reflection


def output_vector(system: ForcedSystem, t: Scalar, state: State) -> Array:
    """The outputs in the order of their sorted names."""
    outputs = system.outputs(t, state)
    return jnp.array([outputs[name] for name in sorted(outputs)], dtype=float)


def integrands(system: ForcedSystem, t: Scalar, state: State) -> Array:
    """What the period means are taken of: the states, then the outputs."""
    return jnp.concatenate([state, output_vector(system, t, state)])


def mirrored_integrands(system: ForcedSystem, t: Scalar, state: State, turns: State) -> Array:
    """The same for the mirror image, half a period later."""
    image = signs(system) * (state - turns)
    output_signs = [system._output_signs.get(name) for name in sorted(system.outputs(t, state))]
    if None in output_signs:
        return integrands(system, t + system.period / 2, image)
    return jnp.concatenate([image, np.array(output_signs) * output_vector(system, t, state)])


def averaged(system: ForcedSystem, t: Scalar, state: State, turns: State | None) -> Array:
    """The integrands; with `turns`, their average with the mirror image's, which covers the other half period."""
    here = integrands(system, t, state)
    return here if turns is None else (here + mirrored_integrands(system, t, state, turns)) / 2


def _time(s: Array, leg: _Leg) -> Array:
    return (leg.start + s * leg.periods) * leg.system.period


def _rate(s: Array, state: State, leg: _Leg) -> State:
    return leg.periods * leg.system.period * jnp.asarray(leg.system.vector_field(_time(s, leg), state), dtype=float)


def _with_means(integrand: Callable[[Array, State, _Leg], Array]) -> InitialValueProblem:
    def field(s: Array, y: Array, leg: _Leg) -> Array:
        state = y[: leg.state.size]
        return jnp.concatenate([_rate(s, state, leg), integrand(_time(s, leg), state, leg)])

    start = lambda leg: jnp.concatenate([leg.state, jnp.zeros_like(integrand(jnp.zeros(()), leg.state, leg))])
    return InitialValueProblem(start, field)


def _both_images(t: Array, state: State, leg: _Leg) -> Array:
    here = integrands(leg.system, t, state)
    there = here if leg.system.mirror is None else mirrored_integrands(leg.system, t, state, jnp.zeros_like(state))
    return jnp.concatenate([here, there])


_STATE = InitialValueProblem(lambda leg: leg.state, _rate)
_STATE_AND_MEANS = _with_means(lambda t, state, leg: averaged(leg.system, t, state, leg.turns))
_STATE_AND_BOTH_MEANS = _with_means(_both_images)


def _control(system: ForcedSystem, precision: ArrayLike, periods: Any, fewest_steps: Any = 1) -> Control:
    steps = jnp.maximum(
        (_PULSED_STEPS if roughness(system).in_time else _SMOOTH_STEPS) * jnp.abs(periods), fewest_steps
    )
    return Control(jnp.asarray(precision), 1 / steps)


def flow(
    system: ForcedSystem, state: State, periods: Any, precision: ArrayLike, start: Any = 0.0, fewest_steps: Any = 1
) -> State:
    """The state after `periods` forcing periods from the phase `start`, or NaN."""
    return integrate(
        _Leg(system, state, start, periods), _control(system, precision, periods, fewest_steps), problem=_STATE
    )


compiled_flow = compiled(flow)


def flow_with_means(
    system: ForcedSystem, state: State, periods: Any, precision: ArrayLike, turns: State | None = None
) -> tuple[State, Array]:
    """The state after `periods`, and the means of what `averaged` gives on the way."""
    y = integrate(
        _Leg(system, state, 0.0, periods, turns), _control(system, precision, periods), problem=_STATE_AND_MEANS
    )
    return y[: state.size], y[state.size :]


def flow_with_both_means(system: ForcedSystem, state: State, periods: Any, precision: ArrayLike) -> tuple[State, Array]:
    """The state after `periods`, and two rows of means: the solution's, and its mirror image's if it has one."""
    y = integrate(
        _Leg(system, state, 0.0, periods), _control(system, precision, periods), problem=_STATE_AND_BOTH_MEANS
    )
    return y[: state.size], y[state.size :].reshape(2, -1)


def flow_status(system: ForcedSystem, result: Array, diagnosis: Any) -> Array:
    """Why an integration's result is not to be used, or OK."""
    finite = unless(jnp.all(jnp.isfinite(result)), Status.INTEGRATION_FAILED)
    return first_failure(parameter_status(system), diagnosis, finite)


@compiled
def _period_map(system: ForcedSystem, state: State, tolerance: Array, jacobian: bool) -> tuple[Array, Array]:
    check_shapes(system)
    advance = lambda state: flow(system, state, 1.0, precision_for(tolerance) / 10)
    result = jax.jacfwd(advance)(state) if jacobian else advance(state)
    status = flow_status(system, result, model_status(*frozen((system, state))))
    return nan_unless_ok(result, status), status


def poincare_map(system: ForcedSystem, state: Any, *, tolerance: float = 1e-9, throw: bool = True) -> State:
    """The state one forcing period after `state`, which is taken at t = 0.

    Each step's error is held to a thousandth of `tolerance`, in the state and in any derivative that is taken.
    A failed integration raises `SolveError`, or gives NaN with `throw=False`.
    """
    system = with_arrays(system)
    return checked(*_period_map(system, as_state(system, state), as_tolerance(tolerance), False), throw)


def monodromy(system: ForcedSystem, state: Any, *, tolerance: float = 1e-9, throw: bool = True) -> Float[Array, "n n"]:
    """The Jacobian of `poincare_map` at `state`, by `jax.jacfwd`."""
    system = with_arrays(system)
    return checked(*_period_map(system, as_state(system, state), as_tolerance(tolerance), True), throw)
