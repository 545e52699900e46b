"""Keep XLA from computing a value again in every loop that needs it.

It repeats whatever it takes to be cheap, sines included, but never a division. Dividing by a 1 that it cannot see
through is the one way to make it store a value that works in every version.
"""

import collections
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from twistjax._tracing.jaxprs import Equation, Jaxpr, operations, walk

_LONG_FORMULA = 32  # operations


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


@jax.custom_jvp
def _shared(x: Array) -> Array:
    """x, which is stored along with its derivatives once it has any."""
    return x


@_shared.defjvp
def _shared_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    one = opaque_one(primals[0])
    return primals[0] / one, tangents[0] / one


def with_stored_terms(function: Callable[..., Array], *arguments: Any) -> Array:
    """`function(*arguments)`, in a form whose derivatives share each sine, each cosine and each long formula.

    Otherwise each factor in a derivative gets its own copy of all that leads up to it, and the program grows as the
    square of the function.
    """
    jaxpr = jax.make_jaxpr(lambda: function(*arguments))()
    if any(name.startswith("custom_") for name in operations(jaxpr)):  # such a call cannot simply be made again
        return jax.core.eval_jaxpr(jaxpr.jaxpr, jaxpr.consts)[0]
    shared = _long_formulas(jaxpr)
    numbers = itertools.count()

    def apply(equation: Equation, operands: list[Any]) -> list[Any]:
        results = _apply(equation, operands)
        return list(map(_shared, results)) if next(numbers) in shared else results

    return jnp.asarray(walk(jaxpr, (), lambda value, _: value, apply, enter_custom_rules=False)[0])


def _long_formulas(jaxpr: Jaxpr) -> set[int]:
    """By their places in a walk, the scalar operations that end a long formula and that several others use."""
    steps: list[tuple[Equation, set[int]]] = []

    def record(equation: Equation, operands: list[int | None]) -> list[int]:
        steps.append((equation, {operand for operand in operands if operand is not None}))
        return [len(steps) - 1] * len(equation.outvars)

    walk(jaxpr, (), lambda *_: None, record, enter_custom_rules=False)
    uses = collections.Counter(operand for _, operands in steps for operand in operands)
    stored: set[int] = set()
    formulas: list[set[int]] = []
    for number, (equation, operands) in enumerate(steps):
        is_scalar = all(x.aval.shape == () and x.aval.dtype == float for x in equation.outvars)
        formula = {number}.union(*(formulas[operand] for operand in operands))
        if is_scalar and uses[number] > 1 and len(formula) >= _LONG_FORMULA:
            stored.add(number)
        formulas.append(formula if is_scalar and number not in stored else set())
    return stored


def _apply(equation: Equation, operands: list[Any]) -> list[Any]:
    primitive = equation.primitive
    if primitive.name in _STORED and equation.outvars[0].aval.dtype == float:
        return [_STORED[primitive.name](jnp.asarray(operands[0]))]
    results = primitive.bind(*operands, **equation.params)
    return results if primitive.multiple_results else [results]
