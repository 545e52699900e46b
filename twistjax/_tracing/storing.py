"""Keep XLA from computing a value again in every loop that needs it.

It repeats whatever it takes to be cheap, sines included, but never a division. Dividing by a 1 that it cannot see
through is the one way to make it store a value that works in every version.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array

from twistjax._tracing.jaxprs import Equation, Jaxpr, operations, walk


def opaque_one(like: Array) -> Array:
    """1 in the form of `like`, whatever that holds, NaN included."""
    return jnp.where(like > jnp.inf, 2.0, 1.0).astype(like.dtype)


@jax.custom_jvp
def _sin(x: Array) -> Array:
    return jax.lax.sin(x) / opaque_one(x)


@jax.custom_jvp
def _cos(x: Array) -> Array:
    return jax.lax.cos(x) / opaque_one(x)


_sin.defjvp(lambda x, dx: (_sin(*x), _cos(*x) * dx[0]))
_cos.defjvp(lambda x, dx: (_cos(*x), -_sin(*x) * dx[0]))
_STORED = {"sin": _sin, "cos": _cos}


def with_stored_sines(jaxpr: Jaxpr) -> Callable[..., list]:
    """The traced function, in a form whose derivatives along many directions share each sine and cosine."""
    if any(name.startswith("custom_") for name in operations(jaxpr)):  # such a call cannot simply be made again
        return core.jaxpr_as_fun(jaxpr)
    return lambda *arguments: walk(jaxpr, arguments, lambda value, _: value, _apply, enter_custom_rules=False)


def _apply(equation: Equation, operands: list[Any]) -> list[Any]:
    primitive = equation.primitive
    if primitive.name in _STORED and equation.outvars[0].aval.dtype == float:
        return [_STORED[primitive.name](jnp.asarray(operands[0]))]
    results = primitive.bind(*operands, **equation.params)
    return results if primitive.multiple_results else [results]
