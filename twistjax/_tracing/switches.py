"""Find where a traced function of the time and the state changes abruptly, however its code is nested.

Each such place is the zero of a *switch*: the difference of the two sides of a comparison, the argument of `sign`,
`abs` or `tanh`, and so on. A switch moves smoothly even where the function does not, so steps can be aimed at it.
"""

import contextlib
import enum
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array

from twistjax._tracing.inner_solver import is_a_solver
from twistjax._tracing.jaxprs import Equation, Jaxpr, equations, walk

_TIME, _STATE = 1, 2  # bits that say what a value depends on
_HIGH_POWER = 5  # a pulse made of lower powers has tails that the step control sees
_MOST_COMPARED = 16  # entries of an array whose largest or smallest is taken
_WHILE_ROUNDS = 32  # that are watched, of a loop whose length is not known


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


def _pairs(x: Array, **_: Any) -> Array:
    i, j = np.triu_indices(x.size if x.size <= _MOST_COMPARED else 0, 1)
    return x.ravel()[i] - x.ravel()[j]


_first, _difference = (lambda x, *_, **__: x), (lambda x, y, **_: x - y)
_RULES: dict[str, tuple[Kind, Callable[..., Array]]] = {
    **dict.fromkeys(("lt", "le", "gt", "ge", "lt_to", "le_to"), (Kind.JUMP, _difference)),
    **dict.fromkeys(("sign", "atan2", "bitcast_convert_type"), (Kind.JUMP, _first)),
    **dict.fromkeys(("floor", "ceil", "convert_element_type"), (Kind.JUMP, lambda x, **_: _at_whole_numbers(x))),
    **dict.fromkeys(("argmax", "argmin"), (Kind.JUMP, _pairs)),
    "round": (Kind.JUMP, lambda x, **_: _at_whole_numbers(x + 0.5)),
    "rem": (Kind.JUMP, lambda x, y, **_: _at_whole_numbers(x / y)),
    **dict.fromkeys(("max", "min"), (Kind.KINK, _difference)),
    **dict.fromkeys(("reduce_max", "reduce_min"), (Kind.KINK, _pairs)),
    "abs": (Kind.KINK, _first),
    "clamp": (Kind.KINK, lambda low, x, high, **_: jnp.stack([x - low, high - x])),
    **dict.fromkeys(("exp", "exp2", "expm1", "tanh", "logistic", "cosh", "sinh", "erf", "erfc"), (Kind.STEEP, _first)),
    **dict.fromkeys(("pow", "integer_pow"), (Kind.STEEP, lambda x, y, **_: y * (jnp.abs(x) - 1))),
}


def has_switches(jaxpr: Jaxpr) -> bool:
    """A quick look, which may say yes for an operation on the parameters alone."""
    return any(_is_watched(equation) or equation.primitive.name == "sqrt" for equation in equations(jaxpr))


def _is_watched(equation: Equation) -> bool:
    name, operands = equation.primitive.name, equation.invars
    if name not in _RULES or not jnp.issubdtype(operands[0].aval.dtype, jnp.floating):
        return False
    if name == "convert_element_type":
        return jnp.issubdtype(equation.params["new_dtype"], jnp.integer)
    if name == "integer_pow":
        return abs(equation.params["y"]) > _HIGH_POWER
    return not (name == "pow" and isinstance(operands[1], core.Literal) and np.max(abs(operands[1].val)) <= _HIGH_POWER)


def switches(jaxpr: Jaxpr, arguments: Sequence[Any]) -> tuple[Array, tuple[Kind, ...]]:
    """The switches' values and kinds. The last arguments are t and the state."""
    sources = [0] * (len(arguments) - 2) + [_TIME, _STATE]
    reader = _Reader()
    reader.run(jaxpr, list(map(_Value, arguments, sources)))
    return reader.values(), tuple(reader.kinds)


class _Value(NamedTuple):
    array: Any
    sources: int = 0
    size_of: Any = None  # x, if this is |x|
    square_of: Any = None


class _Reader:
    """Evaluates a jaxpr, and collects its switches on the way."""

    def __init__(self) -> None:
        self.parts: list[Array] = []
        self.kinds: list[Kind] = []

    def values(self) -> Array:
        return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, self.parts)])

    def run(self, jaxpr: Jaxpr, operands: Sequence[_Value]) -> list[_Value]:
        closed = jaxpr if hasattr(jaxpr, "consts") else core.ClosedJaxpr(jaxpr, ())
        constant = lambda value, dtype: _Value(value if dtype is None else np.asarray(value, dtype))
        return walk(closed, operands, constant, self._apply, enter_custom_rules=True)

    def _apply(self, equation: Equation, operands: list[_Value]) -> list[_Value]:
        name, params, arrays = equation.primitive.name, equation.params, [operand.array for operand in operands]
        sources = int(np.bitwise_or.reduce([0, *(operand.sources for operand in operands)]))
        if name in ("remat2", "checkpoint", "closed_call", "custom_vjp_call") and not is_a_solver(equation):
            return self.run(params.get("jaxpr") or params["call_jaxpr"], operands)
        if sources and _is_watched(equation):
            kind, rule = _RULES[name]
            self._add(kind, rule(*map(jnp.asarray, arrays), **params), sources)
        elif name == "div" and operands[1].sources and operands[1].size_of is not None:  # as in x/|x|
            self._add(Kind.JUMP, operands[1].size_of, operands[1].sources)
        elif sources and name == "cond":
            for branch in params["branches"]:
                self.run(branch, operands[1:])
        elif sources and name in ("scan", "while"):
            with contextlib.suppress(KeyError):  # in a version of JAX that names the loop's parts otherwise
                (self._scan if name == "scan" else self._while)(params, operands, sources)
        results = equation.primitive.bind(*arrays, **params)
        if equation.primitive.multiple_results:
            return [_Value(array, sources) for array in results]
        size_of = arrays[0] if name == "abs" else operands[0].square_of if name == "sqrt" else None
        is_square = name == "square" or name == "integer_pow" and params["y"] == 2
        return [_Value(results, sources, size_of, square_of=arrays[0] if is_square else None)]

    def _add(self, kind: Kind, values: Array, sources: int) -> None:
        self.parts.append(values)
        self.kinds += [Kind.STICKY if kind == Kind.JUMP and sources & _STATE else kind] * values.size

    def _scan(self, params: dict, operands: list[_Value], sources: int) -> None:
        held, carried = (
            map(len, params["ft_in"].unpack()[:2]) if "ft_in" in params else (params["num_consts"], params["num_carry"])
        )
        constants, start, rows = operands[:held], operands[held : held + carried], operands[held + carried :]

        def body(inner: _Reader, carry: list[_Value], row: list[Array]) -> list[Array]:
            entries = [_Value(entry, whole.sources) for entry, whole in zip(row, rows, strict=True)]
            return [value.array for value in inner.run(params["jaxpr"], [*constants, *carry, *entries])[:carried]]

        self._loop(body, start, sources, [row.array for row in rows], params["length"], params["reverse"])

    def _while(self, params: dict, operands: list[_Value], sources: int) -> None:
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def body(inner: _Reader, carry: list[_Value], row: list[Array]) -> list[Array]:
            (going,) = inner.run(params["cond_jaxpr"], [*operands[:first], *carry])
            after = inner.run(params["body_jaxpr"], [*operands[first:second], *carry])
            return [
                jnp.where(jnp.all(going.array), new.array, old.array) for new, old in zip(after, carry, strict=True)
            ]

        self._loop(body, operands[second:], sources, [], _WHILE_ROUNDS, False)

    def _loop(
        self, body: Callable, start: list[_Value], sources: int, rows: list[Array], length: int, reverse: bool
    ) -> None:
        """Collect the switches of each round. A number that is carried may come to depend on all the inputs."""
        kinds: list[Kind] = []

        def step(carry: list[Array], row: list[Array]) -> tuple[list[Array], Array]:
            inner, is_float = _Reader(), lambda array: jnp.issubdtype(array.dtype, jnp.floating)
            after = body(inner, [_Value(array, sources if is_float(array) else 0) for array in carry], row)
            kinds[:] = inner.kinds
            return [jnp.asarray(new, old.dtype) for new, old in zip(after, carry, strict=True)], inner.values()

        self.parts.append(jax.lax.scan(step, [jnp.asarray(x.array) for x in start], rows, length, reverse)[1])
        self.kinds += kinds * length
