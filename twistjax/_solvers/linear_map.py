"""A linear map that is given as two functions, itself and its transpose, so that it serves forward and reverse mode.

JAX makes reverse mode by transposing forward mode, which it cannot do to a loop of unknown length. Its `custom_vjp`
would forbid forward mode, and its `linear_call` cannot be batched. So this is a primitive, as Lineax's solve is.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, PyTree


class LinearMap(NamedTuple):
    """`forward(rows, point)` maps each row to one of `size` entries, and `backward(rows, point)` is its transpose.

    Both must be differentiable, in either mode, and neither may close over a tracer.
    """

    forward: Callable[[Array, PyTree], Array]
    backward: Callable[[Array, PyTree], Array]
    size: int

    def __call__(self, rows: Float[Array, "rows columns"], point: PyTree) -> Float[Array, "rows size"]:
        traced, static = eqx.partition(point, eqx.is_array)
        arrays, structure = jax.tree.flatten(traced)

        def of_arrays(function: Callable) -> Callable:
            return lambda rows, *arrays: function(rows, eqx.combine(jax.tree.unflatten(structure, arrays), static))

        functions = {"forward": of_arrays(self.forward), "backward": of_arrays(self.backward)}
        return _PRIMITIVE.bind(rows, *map(jnp.asarray, arrays), **functions, size=self.size)


def _evaluate(rows: Array, *point: Array, forward: Callable, **_: Any) -> Array:
    return forward(rows, *point)


def _result_form(rows: Any, *point: Any, size: int, **_: Any) -> Any:
    return rows.update(shape=(rows.shape[0], size), weak_type=False)


def _jvp(primals: tuple, tangents: tuple, **params: Any) -> tuple[Array, Array]:
    is_moving = [type(tangent) is not ad.Zero for tangent in tangents]
    moving, fixed = eqx.partition(list(primals), is_moving)
    directions = [tangent if moves else None for tangent, moves in zip(tangents, is_moving, strict=True)]
    _, slope = jax.jvp(lambda moving: params["forward"](*eqx.combine(moving, fixed)), (moving,), (directions,))
    return _PRIMITIVE.bind(*primals, **params), slope


def _transpose(cotangent: Any, rows: Any, *point: Array, forward: Callable, backward: Callable, size: int) -> list:
    unmoved = [None] * len(point)
    if type(cotangent) is ad.Zero:
        return [None, *unmoved]
    return [_PRIMITIVE.bind(cotangent, *point, forward=backward, backward=forward, size=rows.aval.shape[1]), *unmoved]


def _batch(operands: tuple, axes: tuple, *, forward: Callable, backward: Callable, size: int) -> tuple[Array, int]:
    """The members' rows are joined. At one point they are simply more rows, and so share its work."""
    (members,) = {operand.shape[axis] for operand, axis in zip(operands, axes, strict=True) if axis is not None}
    rows, *point = operands
    rows = jnp.broadcast_to(rows, (members, *rows.shape)) if axes[0] is None else jnp.moveaxis(rows, axes[0], 0)
    each = rows.shape[1]

    def for_each_member(function: Callable) -> Callable:
        def mapped(rows: Array, *point: Array) -> Array:
            groups = rows.reshape(-1, members, each, rows.shape[1])  # a further batch joins several groups
            of_members = groups.swapaxes(0, 1).reshape(members, -1, rows.shape[1])
            results = jax.vmap(function, (0, *axes[1:]))(of_members, *point)
            return results.reshape(members, len(groups), each, -1).swapaxes(0, 1).reshape(len(rows), -1)

        return function if all(axis is None for axis in axes[1:]) else mapped

    functions = {"forward": for_each_member(forward), "backward": for_each_member(backward)}
    results = _PRIMITIVE.bind(rows.reshape(members * each, -1), *point, **functions, size=size)
    return results.reshape(members, each, size), 0


_PRIMITIVE = core.Primitive("linear_map")
_PRIMITIVE.def_impl(_evaluate)
_PRIMITIVE.def_abstract_eval(_result_form)
mlir.register_lowering(_PRIMITIVE, mlir.lower_fun(_evaluate, multiple_results=False))
ad.primitive_jvps[_PRIMITIVE] = _jvp
ad.primitive_transposes[_PRIMITIVE] = _transpose
batching.primitive_batchers[_PRIMITIVE] = _batch
