"""An analytic stand-in for a function, which shows at any one point all that the function can depend on.

A sum of products of sines and polynomials cannot be constant near one point and change somewhere else. A wall, a bump
or a patch can, since it is made with a comparison, an `exp`, a quotient or the like. So each such operation gives way
to a smooth function of the same operands that is nowhere flat. What cancels before it gets there, as the position does
in the distance between two points of a vehicle, still cancels. A coefficient of zero still removes its term.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._tracing.jaxprs import LINEAR, Equation, Jaxpr, called_jaxpr, walk
from twistjax._tracing.scalar_graph import ELEMENTWISE, MOVES

_KEPT = LINEAR | frozenset(
    """atan2 complex conj convert_element_type cos cumprod dot_general imag mul real reduce_prod select_n sin square
    stop_gradient""".split()  # noqa: SIM905
)
_KEPT_IF_COMPLEX = frozenset(["abs", "div", "exp"])  # the length and the rotations of a vector in the plane
# Functions of `jax.numpy` whose comparisons only guard against overflow or choose a pivot.
_KEPT_WHOLE = frozenset(["hypot", "nan_to_num", "solve", "inv", "det", "_det"])


class _Value(NamedTuple):
    array: Any  # a whole number or a truth value that varies is held as a real one
    varies: bool = False  # with the function's arguments


def analytic_stand_in(jaxpr: Jaxpr) -> Callable[..., list[Array]]:
    """Of a traced function. Operations on nothing but what it closes over, such as parameters, stay as they are."""
    return lambda *arguments: [value.array for value in _run(jaxpr, [_Value(array, True) for array in arguments])]


def _run(jaxpr: Jaxpr, operands: Sequence[_Value]) -> list[_Value]:
    constant = lambda value, dtype: _Value(value if dtype is None else np.asarray(value, dtype))
    return walk(jaxpr, operands, constant, _apply, enter_custom_rules=True, whole=_KEPT_WHOLE)


def _apply(equation: Equation, operands: list[_Value]) -> list[_Value]:
    name = equation.primitive.name
    params = equation.params
    if (inner := called_jaxpr(equation)) is not None:
        return _run(inner, operands)
    if not any(operand.varies for operand in operands):
        return [_Value(array) for array in _bound(equation, [operand.array for operand in operands])]
    if name == "cond":
        return _branches(params, operands)
    if name == "scan":
        return _scan(params, operands)
    if name == "while":
        return _while(params, operands)
    return [_Value(array, True) for array in _results(equation, operands)]


def _results(equation: Equation, operands: list[_Value]) -> list[Array]:
    name = equation.primitive.name
    arrays = [operand.array for operand in operands]
    forms = [variable.aval for variable in equation.outvars]
    if _is_kept(equation, operands):
        return _bound(equation, arrays)
    if name in MOVES:
        return _bound(equation, [jnp.asarray(array, float) for array in arrays])
    if name == "select_n":
        return [_blend(arrays[0], arrays[1:])]
    if name in ELEMENTWISE:
        mixed = arrays[0] * _mixed(arrays[1:]) if name == "div" else _mixed(arrays)
        if name == "pow" and not operands[1].varies:
            mixed = jnp.where(arrays[1] == 2, arrays[0] ** 2, mixed)
        return [_like(mixed, forms[0])]
    # Of any other operation, such as a look-up in a table, each result may depend on each entry that varies.
    entries = jnp.concatenate([_mixed([operand.array]).ravel() for operand in operands if operand.varies])
    total = jnp.mean(entries * _weights(len(entries)))
    return [_like(_mixed([total + _weights(form.size).reshape(form.shape)]), form) for form in forms]


def _is_kept(equation: Equation, operands: list[_Value]) -> bool:
    name = equation.primitive.name
    varying = [variable for variable, operand in zip(equation.invars, operands, strict=True) if operand.varies]
    dtypes = [variable.aval.dtype for variable in (*varying, *equation.outvars)]
    if name in ("jit", "pjit"):
        return True
    if not all(jnp.issubdtype(dtype, jnp.inexact) for dtype in dtypes):
        return False
    if name == "integer_pow":
        return 0 <= equation.params["y"] <= 2
    if name == "div" and not operands[1].varies:
        return True
    return name in _KEPT or name in _KEPT_IF_COMPLEX and jnp.issubdtype(dtypes[0], jnp.complexfloating)


def _bound(equation: Equation, arrays: list[Any]) -> list[Array]:
    results = equation.primitive.bind(*arrays, **equation.params)
    return results if equation.primitive.multiple_results else [results]


def _weights(count: int) -> np.ndarray:
    """Numbers between 1 and 2, with no simple relation between them."""
    return 1 + np.sqrt(2 + np.pi * np.arange(count)) % 1


def _mixed(arrays: Sequence[Any]) -> Array:
    """Between 1 and 3, entry by entry. It feels a relative change of a large operand as much as one of a modest one."""
    total = 0.3
    for weight, array in zip(_weights(len(arrays)), map(_finite, arrays), strict=True):
        real = array.real + array.imag if jnp.iscomplexobj(array) else array
        total += weight * jnp.log(2 + real + real**2)
    return 2 + jnp.sin(total)


def _finite(array: Any) -> Array:
    """As real or complex numbers. A constant such as the infinite end of a `clip` must not spoil all that follows."""
    return jnp.where(jnp.isfinite(array), array, 1.0)


def _like(array: Array, form: Any) -> Array:
    dtype = form.dtype if jnp.issubdtype(form.dtype, jnp.inexact) else float
    return jnp.broadcast_to(array, form.shape).astype(dtype)


def _blend(choice: Any, cases: Sequence[Any]) -> Array:
    """In place of one of the cases. Where they are all equal, the choice still makes no difference."""
    share = _mixed([choice]) / 4
    return functools.reduce(lambda this, that: (this + share * (that - this)).astype(this.dtype), map(_finite, cases))


def _branches(params: dict, operands: list[_Value]) -> list[_Value]:
    choice, *inputs = operands
    results = zip(*(_run(branch, inputs) for branch in params["branches"]), strict=True)
    return [_chosen(choice, cases) for cases in results]


def _chosen(choice: _Value, cases: Sequence[_Value]) -> _Value:
    arrays = [case.array for case in cases]
    if choice.varies:
        return _Value(_blend(choice.array, arrays), True)
    return _Value(jnp.stack(arrays)[jnp.asarray(choice.array, int)], any(case.varies for case in cases))


def _scan(params: dict, operands: list[_Value]) -> list[_Value]:
    """Round by round, so that a counter is still known not to vary."""
    if "ft_in" in params:  # as later versions of JAX describe a loop
        held, carried = map(len, params["ft_in"].unpack()[:2])
    else:
        held, carried = params["num_consts"], params["num_carry"]
    carry = operands[held : held + carried]
    order = -1 if params["reverse"] else 1
    rows = []
    for index in range(params["length"])[::order]:
        entries = [_Value(whole.array[index], whole.varies) for whole in operands[held + carried :]]
        results = _run(params["jaxpr"], [*operands[:held], *carry, *entries])
        carry = results[:carried]
        rows.append(results[carried:])
    columns = zip(*rows[::order], strict=True)
    return carry + [_Value(jnp.stack([x.array for x in column]), any(x.varies for x in column)) for column in columns]


def _while(params: dict, operands: list[_Value]) -> list[_Value]:
    """In as many rounds as it carries values, whatever can reach one of them has done so."""
    first = params["cond_nconsts"]
    second = first + params["body_nconsts"]
    carry = operands[second:]
    for _ in range(len(carry) + 1):
        (going,) = _run(params["cond_jaxpr"], [*operands[:first], *carry])
        after = _run(params["body_jaxpr"], [*operands[first:second], *carry])
        carry = [_chosen(going, cases) for cases in zip(carry, after, strict=True)]
    return carry
