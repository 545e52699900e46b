"""Rebuild a function from its graph of scalar operations, for one point or for many cells at once."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._core.arrays import is_traced
from twistjax._tracing.scalar_graph import Graph, Node, Unsupported
from twistjax._tracing.storing import opaque_one

_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(11)]
_PI_REMAINDER = 1.2246467991473532e-16  # π less its nearest float
_WORTH_STORING = 16  # operations


def polynomial_trig(x: Array, kind: str) -> Array:
    """sin or cos, within a few roundings of x. Unlike XLA's 64-bit versions on a CPU, it vectorises."""
    half_turns = jax.lax.round(x * (1 / math.pi), jax.lax.RoundingMethod.TO_NEAREST_EVEN)
    r = (x - half_turns * math.pi) - half_turns * _PI_REMAINDER
    sign = 1 - 4 * (half_turns / 2 - jnp.floor(half_turns / 2))
    square, total = r * r, 0.0
    for coefficient in reversed(_SINE if kind == "sin" else _COSINE):
        total = total * square + coefficient
    return sign * total * r if kind == "sin" else sign * total


def _trace(
    function: Callable, shapes: Sequence[tuple[int, ...]], last: bool
) -> tuple[list[Node], np.ndarray, list[int]]:
    """The graph of a function with one array result, the result's nodes, and all the nodes that it needs."""
    graph = Graph(last)
    jaxpr = jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(shape, float) for shape in shapes))
    (result,) = graph.run(jaxpr, [graph.input(position, shape, float) for position, shape in enumerate(shapes)])
    needed = set(result.ravel().tolist())
    for number in reversed(range(len(graph.nodes))):
        if number in needed:
            needed.update(graph.nodes[number].operands)
    return graph.nodes, result, sorted(needed)


def _evaluate(node: Node, arguments: Sequence[Any], values: dict[int, Any]) -> Any:
    if node.kind == "constant":
        return node.detail
    if node.kind == "input":
        position, index = node.detail
        return arguments[position][index] if index else arguments[position]
    operands = [values[operand] for operand in node.operands]
    if node.kind == "array":
        return (jnp if is_traced(operands) else np).array(operands, node.dtype).reshape(node.detail)
    if node.kind == "call":
        results = node.detail.primitive.bind(*operands, **node.detail.params)
        return results if node.detail.primitive.multiple_results else [results]
    if node.kind == "entry":
        position, index = node.detail
        return operands[0][position][index] if index else operands[0][position]
    primitive, params = node.detail
    if len({np.shape(operand) for operand in operands}) > 1:
        operands = jnp.broadcast_arrays(*operands)
    return primitive.bind(*operands, **params)


def simplified_closure(function: Callable[[Array], Array], like: Array) -> Callable[[Array], Array]:
    """The function as `simplified` gives it, though it may close over traced values."""
    closed, captured = jax.closure_convert(function, like)
    whole = jax.jit(functools.partial(simplified, closed))
    return lambda argument: whole(argument, *captured)


def simplified(function: Callable[..., Array], *arguments: Any) -> Array:
    """`function(*arguments)` with its zeros, ones and repeated terms folded away. Its derivatives are unchanged."""
    real, others = eqx.partition(arguments, lambda leaf: eqx.is_array(leaf) and leaf.dtype == np.float64)
    leaves, structure = jax.tree.flatten(real)
    flat = lambda *leaves: function(*eqx.combine(jax.tree.unflatten(structure, leaves), others))
    try:
        nodes, result, needed = _trace(flat, [np.shape(leaf) for leaf in leaves], last=False)
    except Unsupported:
        return function(*arguments)
    values: dict[int, Any] = {}
    for number in needed:
        values[number] = _evaluate(nodes[number], leaves, values)
    return jnp.array([values[number] for number in result.flat], dtype=float).reshape(result.shape)


def across_cells(function: Callable[..., Array], fixed: Array, *shapes: tuple[int, ...]) -> Callable[..., Array]:
    """`vmap` of `function(fixed, *others)` over the last axis of each array, laid out for vector registers.

    `shapes` are the others' shapes in one cell; a scalar may be shared by all cells. What depends on `fixed` alone
    is computed now, outside the loop that calls the returned function. That function is not for differentiating.
    """
    entries = entries_across_cells(function, fixed, *shapes)
    return lambda *others: stacked(entries(*others), fixed.shape[-1])


def stacked(entries: Any, cells: int) -> Array:
    """What `entries_across_cells` gives, as one array."""
    if not isinstance(entries, np.ndarray):
        return entries
    rows = [jnp.broadcast_to(entry, (cells,)) for entry in entries.flat]
    return (jnp.stack(rows) if rows else jnp.zeros(0)).reshape(*entries.shape, cells)


def entries_across_cells(function: Callable[..., Array], fixed: Array, *shapes: tuple[int, ...]) -> Callable[..., Any]:
    """`across_cells`, with the result as NumPy's array of objects: a constant, or else a row of the cells' values.

    If the function cannot be taken apart, the result is the one array that `vmap` gives.
    """
    cells = fixed.shape[-1]
    try:
        nodes, result, needed = _trace(function, [fixed.shape[:-1], *shapes], last=True)
    except Unsupported:
        return lambda *others: jax.vmap(function, (-1, *(-1 if jnp.ndim(x) else None for x in others)), -1)(
            fixed, *others
        )

    known: dict[int, Any] = {}
    for number in needed:
        node = nodes[number]
        if node.detail[0] == 0 if node.kind == "input" else all(operand in known for operand in node.operands):
            known[number] = _vectorised(node, [fixed], known)
    varying = [number for number in needed if number not in known]
    divisors = {nodes[n].operands[1] for n in varying if nodes[n].kind == "div" and nodes[n].dtype == float}
    reciprocals = {number: 1 / known[number] for number in sorted(divisors) if number in known}
    stored = _worth_storing(nodes, varying, result)
    one = opaque_one(fixed.reshape(-1, cells)[0])

    def evaluate(*others: Array) -> np.ndarray:
        values = dict(known)
        for number in varying:
            node = nodes[number]
            if node.kind == "div" and node.operands[1] in reciprocals:
                value = values[node.operands[0]] * reciprocals[node.operands[1]]
            else:
                value = _vectorised(node, [fixed, *others], values)
            values[number] = value / one if number in stored else value
        return np.fromiter((values[number] for number in result.flat), object).reshape(result.shape)

    return evaluate


def _vectorised(node: Node, arguments: Sequence[Any], values: dict[int, Any]) -> Any:
    if node.kind in ("sin", "cos") and node.dtype == float:
        return polynomial_trig(values[node.operands[0]], node.kind)
    return _evaluate(node, arguments, values)


def obstacle(function: Callable[..., Array], *shapes: tuple[int, ...]) -> str | None:
    """The operation, if any, for which `across_cells` falls back on plain `vmap`."""
    try:
        _trace(function, shapes, last=True)
    except Unsupported as error:
        return f"the operation {error}" if error.args else "an operation"
    return None


def _worth_storing(nodes: list[Node], varying: list[int], result: np.ndarray) -> set[int]:
    """The nodes that several others use and that would be costly to compute again for each."""
    uses = dict.fromkeys(varying, 0)
    for number in [*result.flat, *(operand for user in varying for operand in set(nodes[user].operands))]:
        if number in uses:
            uses[number] += 1
    stored: set[int] = set()
    work: dict[int, set[int]] = {}
    for number in varying:
        node = nodes[number]
        work[number] = {number}.union(*(work[x] for x in node.operands if x in work and x not in stored))
        cost = sum(
            _WORTH_STORING if nodes[x].kind in ("sin", "cos") else nodes[x].kind != "input" for x in work[number]
        )
        if uses[number] > 1 and cost >= _WORTH_STORING and node.dtype == float:
            stored.add(number)
    return stored
