"""Checks of a call's arguments in plain Python, and of a system's claims in traced code."""

import numbers
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from twistjax._core.status import Status, checked, first_failure, unless
from twistjax._core.system import ForcedSystem, State, check_name, is_angle, parameters, signs
from twistjax._core.tracing import compiled, is_traced

TIGHTEST_TOLERANCE = 1e-13


def as_state(system: ForcedSystem, state: Any, role: str = "state") -> State:
    """A finite 64-bit vector with one entry for each state."""
    names = system.state_names
    expected = f"The {role} must be {len(names)} numbers ({', '.join(names)})"
    traced = is_traced(state)
    try:
        array: Any = (jnp if traced else np).asarray(state, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{expected}, not {state!r}.") from None
    if array.shape != (len(names),):
        raise ValueError(f"{expected}, but its shape is {array.shape}.")
    if not traced and not np.all(np.isfinite(array)):
        raise ValueError(f"The {role} must be finite, not {array}.")
    return array


def as_states(system: ForcedSystem, states: Any) -> np.ndarray:
    """A finite array of one or more states, which run along its last axis."""
    names = system.state_names
    try:
        array = np.asarray(states, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"The states must be an array of numbers, not {states!r}.") from None
    if array.shape[-1:] != (len(names),) or array.size == 0:
        raise ValueError(f"The states need shape (..., {len(names)}) for ({', '.join(names)}), not {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError("The states must be finite.")
    return array


def as_tolerance(tolerance: Any) -> Any:
    """A tolerance as a traceable number."""
    if is_traced(tolerance):
        return tolerance
    if not (isinstance(tolerance, numbers.Real) or eqx.is_array(tolerance)) or not (
        TIGHTEST_TOLERANCE <= tolerance <= 1e-2
    ):
        raise ValueError(f"tolerance must be between {TIGHTEST_TOLERANCE:g} and 0.01, not {tolerance!r}.")
    return np.float64(tolerance)


def as_count(value: Any, name: str, limit: int, least: int = 1) -> int:
    """A whole number from `least` to `limit`."""
    value = value.item() if eqx.is_array(value) and value.ndim == 0 else value
    if not isinstance(value, numbers.Real) or not least <= float(value) <= limit or value % 1:
        raise ValueError(f"{name} must be a whole number from {least} to the limit of {limit:,}, not {value!r}.")
    return int(float(value))


def as_bounds(system: ForcedSystem, parameter: str, bounds: Any) -> tuple[float, float]:
    """A checked range of one parameter."""
    try:
        low, high = map(float, bounds)
    except (TypeError, ValueError):
        raise ValueError(f"The range of {parameter} must be two numbers (low, high), not {bounds!r}.") from None
    if not low < high or not np.isfinite([low, high]).all():
        raise ValueError(f"The range of {parameter} is empty or not finite: it needs low < high, not {low} and {high}.")
    for value in (low, high):
        if not 0 < system.replace(**{parameter: value}).period < np.inf:
            raise ValueError(f"The period is not positive and finite at {parameter} = {value}.")
    return low, high


def check_scalar_parameter(system: ForcedSystem, name: str) -> None:
    """Refuse a name that is not one of the system's real, scalar parameters."""
    known = [key for key, value in parameters(system).items() if np.ndim(value) == 0 and np.isrealobj(value)]
    check_name(name, known, f"{type(system).__name__} has no real parameter")


def check_shapes(system: ForcedSystem) -> list[str]:
    """Refuse a period, vector field or outputs of the wrong shape. Returns the names of the period means."""
    label, n = type(system).__name__, len(system.state_names)
    remedy = "For many parameter values at once, use `sweep` or `jax.vmap`."
    for name in system._positive + system._not_negative:
        if np.ndim(getattr(system, name)):
            raise ValueError(f"{name} must be one number. {remedy}")
    period, rate, outputs = eqx.filter_eval_shape(_evaluate, system)
    if period.shape != ():
        raise ValueError(f"{label}.period must be one number. {remedy}")
    if rate.shape != (n,):
        raise ValueError(f"{label}.vector_field must return {n} numbers, one for each state, not shape {rate.shape}.")
    for name, value in outputs.items():
        if value.shape != () or name in system.state_names:
            raise ValueError(f"{label}.outputs must be scalars named unlike the states, and {name!r} is not.")
    return [*system.state_names, *sorted(outputs)]


def _evaluate(system: ForcedSystem) -> tuple[Array, Array, dict[str, Array]]:
    t, state = jnp.zeros(()), jnp.zeros(len(system.state_names))
    outputs = {name: jnp.asarray(value) for name, value in system.outputs(t, state).items()}
    return jnp.asarray(system.period), jnp.asarray(system.vector_field(t, state)), outputs


def parameter_status(system: ForcedSystem) -> Int[Array, ""]:
    """Whether the parameters, which may be traced, are finite and physical."""
    conditions = [jnp.isfinite(system.period), system.period > 0]
    conditions += [jnp.all(jnp.isfinite(value)) for value in parameters(system).values()]
    conditions += [getattr(system, name) > 0 for name in system._positive]
    conditions += [getattr(system, name) >= 0 for name in system._not_negative]
    valid = conditions[0]
    for condition in conditions[1:]:
        valid = valid & condition
    return unless(valid, Status.INVALID_PARAMETERS)


def model_status(system: ForcedSystem, state: State) -> Any:
    """The model's own diagnosis of `state` through one period of the forcing."""
    phases = jnp.arange(64) / 64
    return system._diagnose(phases * system.period, jnp.broadcast_to(state, (len(phases), len(state))))


def symmetry_probes(system: ForcedSystem, state: State, mirrored: bool) -> tuple[Array, Array, np.ndarray]:
    """Times, states and signs, for each of which sign · f(time, state) is the same if the system's claims hold.

    The first axis runs over two unremarkable points near `state`, the second over each point's images.
    """
    n = len(system.state_names)
    images = [(0.0, np.ones(n), np.zeros(n)), (1.0, np.ones(n), 2 * np.pi * is_angle(system))]
    if mirrored:
        images.append((0.5, signs(system), np.zeros(n)))
    delay, sign, turn = (np.array(column) for column in zip(*images, strict=True))
    points = state + np.sin(np.outer([1.7, 4.1], np.arange(1, n + 1))) * np.array([[0.6], [0.05]])
    times = (np.array([[0.1372], [0.8161]]) + delay) * system.period
    return times, points[:, None] * sign + turn, sign


def symmetry_holds(rates: Array) -> Array:
    """Whether the signed rates at `symmetry_probes`, with any trailing axes, agree. NaN is no evidence against."""
    size = jnp.max(jnp.abs(rates), axis=(1, 2), keepdims=True)
    return ~jnp.any(jnp.abs(rates - rates[:, :1]) > 1e-11 * size, axis=(0, 1, 2))


def symmetry_status(system: ForcedSystem, state: State, mirrored: bool) -> Int[Array, ""]:
    """Whether the field has its period, its angles and, if `mirrored`, its mirror near `state`."""
    times, states, sign = symmetry_probes(system, state, mirrored)
    rates = jax.vmap(jax.vmap(lambda t, z: jnp.asarray(system.vector_field(t, z))))(times, states)
    return unless(symmetry_holds(rates * sign), Status.BROKEN_SYMMETRY)


def system_status(system: ForcedSystem, state: State, mirrored: bool) -> Int[Array, ""]:
    """Whether it makes sense to look for this system's orbits near `state`."""
    return first_failure(
        parameter_status(system),
        unless(jnp.all(jnp.isfinite(state)), Status.INVALID_PARAMETERS),
        model_status(system, state),
        symmetry_status(system, state, mirrored),
        unless(system._isolated(), Status.NOT_ISOLATED),
    )


compiled_system_status = compiled(system_status)


def check_system(system: ForcedSystem) -> None:
    """Raise if it makes no sense to look for this system's orbits."""
    guess = as_state(system, system.guess(), f"result of {type(system).__name__}.guess")
    checked(None, compiled_system_status(system, guess, system.mirror is not None), throw=True)
