"""Find where a traced function of the time and the state changes abruptly, however its code is nested.

Each such place is the zero of a *switch*: the difference of the two sides of a comparison, the argument of `sign`,
`abs` or `tanh`, and so on. A switch moves smoothly even where the function does not, so steps can be aimed at it.
What happens in a callback cannot be seen. Such a function is *opaque*.
"""

import enum
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array

from twistjax._tracing.inner_solver import is_a_solver
from twistjax._tracing.jaxprs import Equation, Jaxpr, called_jaxpr, equations, is_inexact, walk

# Bits that say what a value depends on. The last is lost in a whole number, which changes only at a switch.
_TIME, _STATE, _CONTINUOUSLY = 1, 2, 4
_HIGH_POWER = 5  # a pulse made of lower powers has tails that the step control sees
_MOST_SORTED = 64  # entries, each pair of which is a switch
_WHILE_ROUNDS = 32  # that have switches of their own, in a loop whose length is not known. Later rounds share those


class Kind(enum.IntEnum):
    """What happens at a switch's zero."""

    STEEP = 0  # the function is smooth, but all its change lies within a few units of the zero
    KINK = 1
    JUMP = 2
    STICKY = 3  # a jump that depends on the state, which may hold the state on it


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


def _either(first: Array, second: Array) -> Array:
    """One switch that has the zeros of both."""
    sign = lambda x: jnp.where(x < 0, -1.0, 1.0)
    return jnp.where(abs(first) < abs(second), first * sign(second), second * sign(first))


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
# Operations in which a pulse or a jump could hide.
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


def _is_opaque(equation: Equation) -> bool:
    name = equation.primitive.name
    if name in _RULES and _RULES[name][1] is _of_order:
        return equation.invars[0].aval.size > _MOST_SORTED
    return name in _OPAQUE


class Switches(NamedTuple):
    """A function's switches, and the names of its opaque operations on the time or the state."""

    values: Array
    kinds: tuple[Kind, ...]
    opaque: tuple[str, ...]


def switches(jaxpr: Jaxpr, arguments: Sequence[Any]) -> Switches:
    """The last arguments are t and the state."""
    sources = [0] * (len(arguments) - 2) + [_TIME | _CONTINUOUSLY, _STATE | _CONTINUOUSLY]
    reader = _Reader(set())
    reader.run(jaxpr, list(map(_Value, arguments, sources)))
    return Switches(reader.values(), tuple(reader.kinds), tuple(sorted(reader.opaque)))


class _Value(NamedTuple):
    array: Any
    sources: int = 0
    size_of: Any = None  # x, if this is |x|
    power_of: tuple[Any, int] | None = None  # (x, n), if this is xⁿ


def _power_of(equation: Equation, operands: list[_Value]) -> tuple[Any, int] | None:
    """The result's base and exponent, so that a high power is seen even if it is built up from low ones."""
    name = equation.primitive.name
    if name not in ("square", "integer_pow", "mul"):
        return None
    powers = [operand.power_of or (operand.array, 1) for operand in operands]
    base, exponent = powers[0]
    if name == "mul":
        return (base, exponent + powers[1][1]) if powers[1][0] is base else None
    return base, exponent * equation.params.get("y", 2)


def _sources_of(result: Any, sources: int) -> int:
    return sources if is_inexact(result) else sources & ~_CONTINUOUSLY


class _Reader:
    """Evaluates a jaxpr, and collects its switches on the way."""

    def __init__(self, opaque: set[str]) -> None:
        self.opaque = opaque
        self.parts: list[Array] = []
        self.kinds: list[Kind] = []

    def values(self) -> Array:
        return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, self.parts)])

    def run(self, jaxpr: Jaxpr, operands: Sequence[_Value]) -> list[_Value]:
        constant = lambda value, dtype: _Value(value if dtype is None else np.asarray(value, dtype))
        return walk(jaxpr, operands, constant, self._apply, enter_custom_rules=True)

    def _apply(self, equation: Equation, operands: list[_Value]) -> list[_Value]:
        name, params, arrays = equation.primitive.name, equation.params, [operand.array for operand in operands]
        sources = int(np.bitwise_or.reduce([0, *(operand.sources for operand in operands)]))
        if (inner := called_jaxpr(equation)) is not None and not is_a_solver(equation):
            return self.run(inner, operands)
        if sources & _CONTINUOUSLY and _is_opaque(equation):
            self.opaque.add(name)
        elif sources and _is_watched(equation):
            kind, rule = _RULES[name]
            kind = Kind.KINK if name == "sort" and len(operands) == 1 else kind  # which carries nothing else along
            self._add(kind, rule(*map(jnp.asarray, arrays), **params), sources)
        elif name == "div" and operands[1].sources and operands[1].size_of is not None:  # as in x/|x|
            self._add(Kind.JUMP, operands[1].size_of, operands[1].sources)
        elif sources and name == "cond":
            for branch in params["branches"]:
                self.run(branch, operands[1:])
        elif sources and name in ("scan", "while"):
            try:
                (self._scan if name == "scan" else self._while)(params, operands, sources)
            except KeyError:  # in a version of JAX that names the loop's parts otherwise
                self.opaque.add(name)
        results = equation.primitive.bind(*arrays, **params)
        if equation.primitive.multiple_results:
            return [_Value(array, _sources_of(array, sources)) for array in results]
        base, exponent = operands[0].power_of or (None, 1) if operands else (None, 1)
        size_of = arrays[0] if name == "abs" else base if name == "sqrt" and exponent == 2 else None
        power_of = _power_of(equation, operands)
        if (
            sources
            and power_of
            and is_inexact(results)
            and abs(power_of[1]) > _HIGH_POWER
            and not _is_watched(equation)
        ):
            self._add(Kind.STEEP, _of_power(*power_of), sources)
        return [_Value(results, _sources_of(results, sources), size_of, power_of)]

    def _add(self, kind: Kind, values: Array, sources: int) -> None:
        self.parts.append(values)
        self.kinds += [Kind.STICKY if kind == Kind.JUMP and sources & _STATE else kind] * values.size

    def _scan(self, params: dict, operands: list[_Value], sources: int) -> None:
        held, carried = (
            map(len, params["ft_in"].unpack()[:2]) if "ft_in" in params else (params["num_consts"], params["num_carry"])
        )
        constants, start, rows = operands[:held], operands[held : held + carried], operands[held + carried :]

        def body(inner: _Reader, carry: list[_Value], row: list[Array]) -> list[_Value]:
            entries = [_Value(entry, whole.sources) for entry, whole in zip(row, rows, strict=True)]
            return inner.run(params["jaxpr"], [*constants, *carry, *entries])[:carried]

        one_round = _Round(body, sources, self.opaque)
        first = [jnp.asarray(value.array) for value in start]
        _, values = jax.lax.scan(one_round, first, [row.array for row in rows], params["length"], params["reverse"])
        self.parts.append(values)
        self.kinds += one_round.kinds * params["length"]

    def _while(self, params: dict, operands: list[_Value], sources: int) -> None:
        of_test = operands[: params["cond_nconsts"]]
        of_body = operands[len(of_test) : len(of_test) + params["body_nconsts"]]
        first = [jnp.asarray(value.array) for value in operands[len(of_test) + len(of_body) :]]

        def test(reader: _Reader, carry: list[_Value]) -> Array:
            return jnp.all(reader.run(params["cond_jaxpr"], [*of_test, *carry])[0].array)

        def body(inner: _Reader, carry: list[_Value], _: list[Array]) -> list[_Value]:
            """The test that follows each round counts as a part of it."""
            after = inner.run(params["body_jaxpr"], [*of_body, *carry])
            test(inner, after)
            return after

        def advance(loop: tuple[Array, list[Array], Array]) -> tuple[Array, list[Array], Array]:
            count, carry, slots = loop
            carry, values = one_round(carry, [])
            slot = count % _WHILE_ROUNDS
            values = jnp.where(count < _WHILE_ROUNDS, values, _either(values, slots[slot]))
            return count + 1, carry, jax.lax.dynamic_update_index_in_dim(slots, values, slot, 0)

        test(self, operands[len(of_test) + len(of_body) :])
        one_round = _Round(body, sources, self.opaque)
        _, form = jax.eval_shape(one_round, first, [])
        if form.size:
            going = lambda loop: test(_Reader(self.opaque), list(map(_Value, loop[1])))
            self.parts.append(jax.lax.while_loop(going, advance, (jnp.zeros((), int), first, jnp.ones((_WHILE_ROUNDS, form.size))))[2])
            self.kinds += one_round.kinds * _WHILE_ROUNDS


class _Round:
    """One round of a loop, as a step for `scan` that also gives the round's switches. Calling it sets their `kinds`."""

    def __init__(self, body: Callable, sources: int, opaque: set[str]) -> None:
        self.body = body
        self.sources = sources
        self.opaque = opaque
        self.kinds: list[Kind] = []

    def __call__(self, carry: list[Array], row: list[Array]) -> tuple[list[Array], Array]:
        # A real number that is carried may come to depend on all the inputs.
        values = [_Value(array, self.sources if is_inexact(array) else 0) for array in carry]
        reader = _Reader(self.opaque)
        after = self.body(reader, values, row)
        self.kinds = reader.kinds
        return [jnp.asarray(new.array, old.dtype) for new, old in zip(after, carry, strict=True)], reader.values()
