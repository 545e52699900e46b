"""Find the switches of a traced function of the time and the state, however its code is nested."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._tracing.inner_solver import is_a_solver
from twistjax._tracing.jaxprs import Equation, Jaxpr, called_jaxpr, is_inexact, parts_of_scan, walk
from twistjax._tracing.switches import Kind, is_opaque, switch_of, switch_of_power

# Bits that say what a value depends on. The last is lost in a whole number, which changes only at a switch.
_TIME, _STATE, _CONTINUOUSLY = 1, 2, 4
_WHILE_ROUNDS = 32  # that have switches of their own, in a loop whose length is not known. Later rounds share those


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
    if name not in ("square", "integer_pow", "mul") or not is_inexact(operands[0].array):
        return None
    powers = [operand.power_of or (operand.array, 1) for operand in operands]
    base, exponent = powers[0]
    if name == "mul":
        return (base, exponent + powers[1][1]) if powers[1][0] is base else None
    return base, exponent * equation.params.get("y", 2)


def _size_of(operation: str, operands: list[_Value]) -> Any:
    """x, if this operation gives |x|."""
    if operation == "sqrt" and operands[0].power_of and operands[0].power_of[1] == 2:
        return operands[0].power_of[0]
    return operands[0].array if operation == "abs" else None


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
        power_of = _power_of(equation, operands)
        if sources & _CONTINUOUSLY and is_opaque(equation):
            self.opaque.add(name)
        elif sources and (switch := switch_of(equation, arrays) or power_of and switch_of_power(*power_of)):
            self._add(*switch, sources)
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
        return [_Value(results, _sources_of(results, sources), _size_of(name, operands), power_of)]

    def _add(self, kind: Kind, values: Array, sources: int) -> None:
        self.parts.append(values)
        self.kinds += [Kind.STICKY if kind == Kind.JUMP and sources & _STATE else kind] * values.size

    def _scan(self, params: dict, operands: list[_Value], sources: int) -> None:
        constants, start, rows = parts_of_scan(params, operands)

        def body(inner: _Reader, carry: list[_Value], row: list[Array]) -> list[_Value]:
            entries = [_Value(entry, whole.sources) for entry, whole in zip(row, rows, strict=True)]
            return inner.run(params["jaxpr"], [*constants, *carry, *entries])[: len(start)]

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
            unused = jnp.ones((_WHILE_ROUNDS, form.size))
            self.parts.append(jax.lax.while_loop(going, advance, (jnp.zeros((), int), first, unused))[2])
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


def _either(first: Array, second: Array) -> Array:
    """One switch that has the zeros of both."""
    sign = lambda x: jnp.where(x < 0, -1.0, 1.0)
    return jnp.where(abs(first) < abs(second), first * sign(second), second * sign(first))
