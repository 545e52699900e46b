"""Checks of a call's arguments, in plain Python."""

import contextlib
import numbers
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from twistjax._core.arrays import ComplexValue, Numbers, as_real, is_traced
from twistjax._core.system import ForcedSystem, StateSpace, period_of

TIGHTEST_TOLERANCE = 1e-13


def as_state(system: StateSpace, state: Any, role: str = "state") -> Numbers:
    """A finite 64-bit vector with one entry for each state."""
    with contextlib.suppress(TypeError, ValueError):  # what is wrong with it is said below
        if len(state) < len(system.state_names):
            state = system._completed(as_real(state, role, jnp if is_traced(state) else np))
    return as_vector(system.state_names, state, role)


def as_vector(names: tuple[str, ...], state: Any, role: str) -> Numbers:
    """The same with one entry for each name."""
    expected = f"The {role} must be {len(names)} numbers ({', '.join(names)})"
    traced = is_traced(state)
    try:
        array = as_real(state, f"The {role}", jnp if traced else np)
    except ComplexValue:
        raise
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
        array = as_real(states, "A state", np)
    except ComplexValue:
        raise
    except (TypeError, ValueError):
        raise ValueError(f"The states must be an array of numbers, not {states!r}.") from None
    if array.shape[-1:] != (len(names),) or 0 in array.shape[:-1]:
        raise ValueError(f"The states need shape (..., {len(names)}) for ({', '.join(names)}), not {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError("The states must be finite.")
    return array


def check_has_states(system: StateSpace, lack: str) -> None:
    """Refuse a vehicle whose drives alone decide its motion."""
    if not system.state_names:
        raise ValueError(f"This vehicle has no states, so it has no {lack}.")


def as_tolerance(tolerance: Any) -> Numbers:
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
        if not 0 < period_of(system.replace(**{parameter: value})) < np.inf:
            raise ValueError(f"The period is not positive and finite at {parameter} = {value}.")
    return low, high
