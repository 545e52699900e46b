"""The coordinates that a vehicle's motors prescribe, with their derivatives, also where they have corners."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._core.arrays import as_real
from twistjax._core.fields import Scalar
from twistjax._core.moving import extrapolated, later
from twistjax._tracing.jaxprs import Equation, Jaxpr, operations, operations_on_inputs, walk
from twistjax._tracing.scalar_graph import MOVES

# A function that is made of these alone has no corner. Any other may have, whatever it is made of.
_SMOOTH = {
    *MOVES,
    *("add", "add_any", "sub", "neg", "mul", "div", "integer_pow", "square", "reduce_sum", "dot_general"),
    *("sin", "cos", "exp", "tanh", "logistic", "erf", "atan", "sinh", "cosh"),
}
# A drive that may have corners runs this far ahead, as a share of the time and a period. So at a corner all of
# the engine sees the state just after it, wherever round-off puts the corner. It exceeds the integrator's instant.
_LEAD = 2e-13


def as_vector(values: dict[str, Scalar]) -> Array:
    """The values in the order of their sorted names, which is how JAX passes a dictionary on."""
    return jnp.array([as_real(values[name], f"The vehicle's {name!r}") for name in sorted(values)], dtype=float)


def drive(vehicle: Any, t: Array) -> tuple[Array, Array, Array]:
    """The prescribed coordinates, their velocities and their accelerations. The last leave out a corner's impulse."""
    if not may_have_corners(vehicle):
        return with_derivatives(_course(vehicle, t, 0.0), t)
    if vehicle._parameter_rates is None:
        t = t + _LEAD * (t + vehicle.period)
    return with_derivatives(_with_exact_triangles(_course(vehicle, t, _LEAD)), t)


def with_derivatives(course: Callable[[Array], Any], t: Array) -> tuple[Any, Any, Any]:
    """A function of the time, with its first two derivatives."""
    with_rate = lambda t: jax.jvp(course, (t,), (jnp.ones_like(t),))
    (value, velocity), (_, acceleration) = jax.jvp(with_rate, (t,), (jnp.ones_like(t),))
    return value, velocity, acceleration


def _course(vehicle: Any, now: Scalar, lead: float) -> Callable[[Array], Array]:
    """The prescribed coordinates as a function of the time. If parameters change, it holds to second order at `now`.

    It then runs ahead by `lead` in its phase, and not in time, since a period near standstill is very long.
    """
    if (rates := vehicle._parameter_rates) is None:
        return lambda t: as_vector(vehicle._mechanism()._driven_coordinates(t))

    def course(t: Array) -> Array:
        clock = extrapolated(now, rates.of_clock, t - now)
        moved = later(vehicle, rates.of_parameters, t - now)
        return as_vector(
            moved._mechanism()._driven_coordinates(clock + lead * (clock + moved.period) if lead else clock)
        )

    return course


def may_have_corners(vehicle: Any) -> bool:
    """Whether `prescribed` does anything to the time that is not known to be smooth."""
    return not is_smooth(lambda t: as_vector(vehicle._mechanism()._driven_coordinates(t)))


def is_smooth(course: Callable[[Array], Array]) -> bool:
    """Whether a function of the time is known to be."""
    return operations_on_inputs(_traced(course)) <= _SMOOTH


def _traced(course: Callable[[Array], Array]) -> Jaxpr:
    return jax.make_jaxpr(course)(jax.ShapeDtypeStruct((), float))


class _Value(NamedTuple):
    array: Any
    sine_of: Any = None  # x, if this is sin x


def _with_exact_triangles(course: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The same function, with asin(sin x) and its like as straight lines.

    That is the usual way to write a triangle wave. But its derivative is 0/0 at a corner, and round-off near one.
    """
    jaxpr = _traced(course)
    names = operations(jaxpr)
    if not names & {"asin", "acos"} or any(name.startswith("custom_") for name in names):  # which cannot be made again
        return course
    return lambda t: walk(jaxpr, [_Value(t)], lambda value, _: _Value(value), _apply, False)[0].array


def _apply(equation: Equation, operands: list[_Value]) -> list[_Value]:
    primitive, arrays = equation.primitive, [operand.array for operand in operands]
    if primitive.name in ("asin", "acos") and operands[0].sine_of is not None:
        arcsine = _triangle(operands[0].sine_of)
        return [_Value(arcsine if primitive.name == "asin" else np.pi / 2 - arcsine)]
    results = primitive.bind(*arrays, **equation.params)
    if primitive.multiple_results:
        return list(map(_Value, results))
    return [_Value(results, _sine_of(primitive.name, operands))]


def _sine_of(operation: str, operands: list[_Value]) -> Any:
    """The angle whose sine this operation gives, if it is one."""
    if operation in ("sin", "cos"):
        return operands[0].array + (operation == "cos") * np.pi / 2
    angles = [operand.sine_of for operand in operands if operand.sine_of is not None]
    numbers = [operand.array for operand in operands if not isinstance(operand.array, jax.core.Tracer)]
    if len(angles) == 1 and operation == "neg":
        return -angles[0]
    # A factor of 1 leaves a sine as it is, and so does clipping it to ±1 for fear of round-off.
    neutral = {"mul": 1, "max": -1, "min": 1}.get(operation, np.nan)
    return angles[0] if len(angles) == len(numbers) == 1 and np.array_equal(numbers[0], neutral) else None


def _triangle(x: Array) -> Array:
    """asin(sin x)."""
    half_turns = jnp.round(x / np.pi)
    return jnp.cos(np.pi * half_turns) * (x - np.pi * half_turns)
