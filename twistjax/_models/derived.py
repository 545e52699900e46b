"""Evaluate what automatic differentiation derives from a vehicle's physics, without deriving it again each time."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from twistjax._core.user_code import has_user_code
from twistjax._models.layout import coordinates_of
from twistjax._models.matrices import LARGEST_WRITTEN_OUT
from twistjax._tracing.equations import Template
from twistjax._tracing.fingerprint import fingerprint
from twistjax._tracing.jaxprs import Equation, operations, walk
from twistjax._tracing.scalarize import simplified


def derived(function: Callable[..., Array], vehicle: Any, *point: Any) -> Array:
    """`jitted` for a function of one state. It is written out in scalars if the vehicle has few coordinates."""
    return jitted(_simplified_if_small(function), vehicle, *point)


def jitted(function: Callable, vehicle: Any, *arrays: Any) -> Any:
    """`function(vehicle, *arrays)` under `jit`. It is traced again if the vehicle's physics has changed."""
    template, leaves = Template.without_symmetries(vehicle)
    physics = None
    if has_user_code(vehicle):
        methods: Callable = lambda leaves, t: template.fill(leaves)._physics(t)  # type: ignore[attr-defined]
        jaxpr, results = jax.make_jaxpr(methods, return_shape=True)(leaves, 0.0)
        physics = fingerprint([jaxpr], (vehicle.coordinates, vehicle.state_names, jax.tree.structure(results)))
    return _jitted(function, template, physics)(leaves, *arrays)


@functools.lru_cache(maxsize=128)
def _jitted(function: Callable, template: Template, physics: Hashable) -> Callable:
    return jax.jit(lambda leaves, *arrays: function(template.fill(leaves), *arrays))


@functools.cache
def _simplified_if_small(function: Callable[..., Array]) -> Callable[..., Array]:
    def evaluate(vehicle: Any, *point: Any) -> Array:
        if len(coordinates_of(vehicle)) <= LARGEST_WRITTEN_OUT:
            return simplified(function, vehicle, *point)
        return _without_repeats(lambda: function(vehicle, *point))

    return evaluate


def _without_repeats(compute: Callable[[], Array]) -> Array:
    """`compute()` with its common subexpressions done once. Each derivative of the physics repeats the kinematics."""
    done: dict[Hashable, Any] = {}

    def constant(value: Any, dtype: Any) -> Any:
        return value if dtype is None or np.ndim(value) else done.setdefault((repr(value), dtype), value)

    def apply(equation: Equation, operands: list[Any]) -> list[Any]:
        primitive, params = equation.primitive, equation.params
        key = primitive, tuple(params.items()), *map(id, operands)
        if key not in done:
            done[key] = primitive.bind(*operands, **params)
        return done[key] if primitive.multiple_results else [done[key]]

    jaxpr = jax.make_jaxpr(compute)()
    if any(name.startswith("custom_") for name in operations(jaxpr) - {"custom_linear_solve"}):
        return compute()  # such a call cannot simply be made again
    return walk(jaxpr, (), constant, apply, enter_custom_rules=False)[0]
