"""The operations at which a function of the time and the state changes abruptly.

Each such place is the zero of a *switch*: the difference of the two sides of a comparison, the argument of `sign`,
`abs` or `tanh`, and so on. A switch moves smoothly even where the function does not, so steps can be aimed at it.
What happens in a callback cannot be seen. Such a function is *opaque*.
"""

import enum
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array

from twistjax._tracing.jaxprs import Equation, Jaxpr, equations

_HIGH_POWER = 5  # a pulse made of lower powers has tails that the step control sees
_MOST_SORTED = 64  # entries, each pair of which is a switch


class Kind(enum.IntEnum):
    """What happens at a switch's zero."""

    STEEP = 0  # the function is smooth, but all its change lies within a few units of the zero
    KINK = 1
    JUMP = 2
    STICKY = 3  # a jump that depends on the state, which may hold the state on it
    IMPACT = 4  # the gap of one: the state itself jumps where that falls through zero
    STOP = 5  # the gap of a rigid stop


def has_jump_or_kink(kinds: tuple[Kind, ...]) -> bool:
    return any(kind != Kind.STEEP for kind in kinds)


def _at_whole_numbers(x: Array) -> Array:
    return jnp.sin(np.pi * x)


def _pairs(x: Array, axis: int) -> Array:
    """The differences of all pairs of entries along an axis."""
    i, j = np.triu_indices(x.shape[axis], 1)
    rows = jnp.moveaxis(x, axis, 0)
    return rows[i] - rows[j]


def _leads(x: Array, axes: tuple[int, ...]) -> Array:
    """By how much each entry exceeds the largest of the others."""
    largest = x.max(axes, keepdims=True)
    is_largest = x == largest
    is_alone = is_largest & (is_largest.sum(axes, keepdims=True) == 1)
    second = jnp.where(is_alone, -np.inf, x).max(axes, keepdims=True)
    return x - jnp.where(is_alone, second, largest)


_of_largest = lambda x, axes, **_: _leads(x, axes)
_of_least = lambda x, axes, **_: _leads(-x, axes)
_of_order = lambda x, *_, dimension=-1, axis=None, **__: _pairs(x, dimension if axis is None else axis)
_first = lambda x, *_, **__: x
_real_part = lambda x, **_: jnp.real(x)
_of_power = lambda x, y, **_: y * (jnp.abs(x) - 1)
_difference = lambda x, y, **_: x - y
_RULES: dict[str, tuple[Kind, Callable[..., Array]]] = {
    **dict.fromkeys(("lt", "le", "gt", "ge", "lt_to", "le_to"), (Kind.JUMP, _difference)),
    **dict.fromkeys(("sign", "atan2", "bitcast_convert_type"), (Kind.JUMP, _first)),
    **dict.fromkeys(("floor", "ceil", "convert_element_type"), (Kind.JUMP, lambda x, **_: _at_whole_numbers(x))),
    "argmax": (Kind.JUMP, _of_largest),
    "argmin": (Kind.JUMP, _of_least),
    **dict.fromkeys(("sort", "top_k"), (Kind.JUMP, _of_order)),
    "round": (Kind.JUMP, lambda x, **_: _at_whole_numbers(x + 0.5)),
    "rem": (Kind.JUMP, lambda x, y, **_: _at_whole_numbers(x / y)),
    **dict.fromkeys(("max", "min"), (Kind.KINK, _difference)),
    "reduce_max": (Kind.KINK, _of_largest),
    "reduce_min": (Kind.KINK, _of_least),
    **dict.fromkeys(("cummax", "cummin"), (Kind.KINK, _of_order)),
    "abs": (Kind.KINK, _first),
    "clamp": (Kind.KINK, lambda low, x, high, **_: jnp.stack([x - low, high - x])),
    **dict.fromkeys(
        ("exp", "exp2", "expm1", "tanh", "logistic", "cosh", "sinh", "erf", "erfc"), (Kind.STEEP, _real_part)
    ),
    **dict.fromkeys(("pow", "integer_pow"), (Kind.STEEP, _of_power)),
}
_OPAQUE = frozenset(
    """ffi_call io_callback pure_callback pallas_call reduce reduce_window reduce_window_max reduce_window_min
    scatter-max scatter-min shard_map""".split()  # noqa: SIM905
)


def has_switches(jaxpr: Jaxpr) -> bool:
    """A quick look, which may say yes for an operation on the parameters alone, and sees no power of a power."""
    return any(_is_watched(each) or each.primitive.name in ("sqrt", *_OPAQUE) for each in equations(jaxpr))


def _is_watched(equation: Equation) -> bool:
    name, operands = equation.primitive.name, equation.invars
    if name not in _RULES or not jnp.issubdtype(operands[0].aval.dtype, jnp.inexact if name == "exp" else jnp.floating):
        return False
    if name == "convert_element_type":
        return jnp.issubdtype(equation.params["new_dtype"], jnp.integer)
    if name == "integer_pow":
        return abs(equation.params["y"]) > _HIGH_POWER
    return not (name == "pow" and isinstance(operands[1], core.Literal) and np.max(abs(operands[1].val)) <= _HIGH_POWER)


def is_opaque(equation: Equation) -> bool:
    """Whether a pulse or a jump could hide in this operation."""
    name = equation.primitive.name
    if name in _RULES and _RULES[name][1] is _of_order:
        return equation.invars[0].aval.size > _MOST_SORTED
    return name in _OPAQUE


def switch_of(equation: Equation, arrays: list[Any]) -> tuple[Kind, Array] | None:
    """The kind and the values of this operation's switches, if it has any."""
    if not _is_watched(equation):
        return None
    kind, rule = _RULES[equation.primitive.name]
    carries_nothing_along = equation.primitive.name == "sort" and len(arrays) == 1
    return Kind.KINK if carries_nothing_along else kind, rule(*map(jnp.asarray, arrays), **equation.params)


def switch_of_power(base: Array, exponent: int) -> tuple[Kind, Array] | None:
    """The same for a power that several operations build up."""
    return (Kind.STEEP, _of_power(base, exponent)) if abs(exponent) > _HIGH_POWER else None
