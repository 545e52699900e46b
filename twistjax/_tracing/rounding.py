"""A running error bound (Wilkinson's) for a traced function: how much round-off each of its results may hold.

It tells a state that is small from one that is only round-off, such as the difference of two equal forces.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array

from twistjax._tracing.inner_solver import is_a_solver
from twistjax._tracing.jaxprs import Equation, Jaxpr, called_jaxpr, is_inexact, parts_of_scan, walk
from twistjax._tracing.scalar_graph import ELEMENTWISE, MOVES

_EPSILON = np.finfo(float).eps
_SUMS = frozenset(("add", "add_any", "sub"))
_TERM_BY_TERM = frozenset(
    "add_any complex conj cumsum dot_general imag real reduce_max reduce_min reduce_prod reduce_sum scatter-add".split()  # noqa: SIM905
)
# These add no round-off of their own, and carry each operand's error to where its value goes.
_EXACT = frozenset(
    (*MOVES, "select_n", "gather", "dynamic_slice", "dynamic_update_slice", "scatter", "stop_gradient", "name")
)


class Rounded(NamedTuple):
    """An array and a bound on its error. That is None for a whole number, and for whatever never varies."""

    value: Any
    error: Any = None


def error_bounds(jaxpr: Jaxpr, arguments: Sequence[Rounded]) -> list[Array]:
    """For each of the function's results, to first order."""
    return [_error_or_zero(result) for result in _run(jaxpr, arguments)]


def _run(jaxpr: Jaxpr, arguments: Sequence[Rounded]) -> list[Rounded]:
    constant = lambda value, dtype: Rounded(value if dtype is None else np.asarray(value, dtype))
    return walk(jaxpr, arguments, constant, _apply, enter_custom_rules=True)


def _apply(equation: Equation, operands: list[Rounded]) -> list[Rounded]:
    if (inner := called_jaxpr(equation)) is not None and not is_a_solver(equation):
        return _run(inner, operands)
    results = _bind(equation, [operand.value for operand in operands])
    if all(operand.error is None for operand in operands) or not any(map(is_inexact, results)):
        return list(map(Rounded, results))
    errors = _errors(equation, operands, results)
    return [Rounded(value, error if is_inexact(value) else None) for value, error in zip(results, errors, strict=True)]


def _errors(equation: Equation, operands: list[Rounded], results: list[Array]) -> list[Any]:
    name = equation.primitive.name
    if name in _EXACT and not any(map(jnp.iscomplexobj, results)):
        return _bind(equation, [_error_or_zero(x) if is_inexact(x.value) else x.value for x in operands])
    if name == "cond":
        branches = [functools.partial(error_bounds, branch) for branch in equation.params["branches"]]
        return jax.lax.switch(operands[0].value, branches, operands[1:])
    if name == "scan":
        return _errors_of_scan(equation.params, operands)
    errors = [_EPSILON * jnp.abs(result) for result in results]
    if name not in ELEMENTWISE and name not in _TERM_BY_TERM:  # it may mix the round-off of anything that it holds
        held = [*results, *(operand.value for operand in operands)]
        largest = sum(jnp.max(jnp.abs(value), initial=0.0) for value in held if is_inexact(value))
        roundings = 1 + sum(len(inner.eqns) for inner in core.jaxprs_in_params(equation.params))
        errors = [error + _EPSILON * roundings * largest for error in errors]
    for place, operand in enumerate(operands):
        if operand.error is not None:
            effects = _effects(equation, operands, place)
            errors = [error + effect for error, effect in zip(errors, effects, strict=True)]
    return errors


def _errors_of_scan(params: dict, operands: list[Rounded]) -> list[Any]:
    constants, start, rows = parts_of_scan(params, operands)
    with_error = lambda x: Rounded(jnp.asarray(x.value), _error_or_zero(x) if is_inexact(x.value) else None)

    def one_round(carry: list[Rounded], row: list[Rounded]) -> tuple[list[Rounded], list[Rounded]]:
        results = list(map(with_error, _run(params["jaxpr"], [*constants, *carry, *row])))
        return results[: len(carry)], results[len(carry) :]

    end, stacked = jax.lax.scan(one_round, list(map(with_error, start)), rows, params["length"], params["reverse"])
    return [result.error for result in (*end, *stacked)]


def _effects(equation: Equation, operands: list[Rounded], place: int) -> list[Any]:
    """What the error of one operand does to each result."""
    name = equation.primitive.name
    error = operands[place].error
    values = [jnp.asarray(operand.value) for operand in operands]
    if name in _SUMS:
        return [error]
    if name.endswith("callback") or _only_serves_to_solve(equation, place):  # then there is no derivative
        return [0.0] * len(equation.outvars)
    if name == "dot_general":  # its terms' errors must not cancel
        values = [jnp.abs(value).astype(value.dtype) for value in values]
    of_operand = lambda value: _bind(equation, [*values[:place], value, *values[place + 1 :]])
    direction = jnp.asarray(error * (1 + 1j) if jnp.iscomplexobj(values[place]) else error, values[place].dtype)
    _, slopes = jax.jvp(of_operand, (values[place],), (direction,))
    return [jnp.abs(slope) if is_inexact(slope) else 0.0 for slope in slopes]


def _only_serves_to_solve(equation: Equation, place: int) -> bool:
    """Whether this operand of a linear solve is neither of its matrix nor of its right side, as a factorisation is."""
    if equation.primitive.name != "custom_linear_solve":
        return False
    lengths = equation.params["const_lengths"]
    return lengths.matvec <= place < sum(lengths)


def _bind(equation: Equation, values: list[Any]) -> list[Any]:
    results = equation.primitive.bind(*values, **equation.params)
    return list(results) if equation.primitive.multiple_results else [results]


def _error_or_zero(rounded: Rounded) -> Array:
    if rounded.error is None:
        return jnp.zeros_like(jnp.real(rounded.value))
    return rounded.error
