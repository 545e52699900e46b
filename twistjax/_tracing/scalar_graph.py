"""A traced function of small arrays, taken apart into a graph of scalar operations.

Automatic differentiation of small arrays leaves a litter of zeros, ones, slices and repeated terms. Scalar by
scalar they can be folded away, which XLA cannot do inside an array.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from twistjax._core.arrays import is_traced
from twistjax._tracing.fingerprint import operation_of
from twistjax._tracing.jaxprs import Equation, Jaxpr, walk

_LARGEST_ARRAY = 1024
_MOST_NODES = 20_000

ELEMENTWISE = frozenset(
    """abs acos acosh add and asin asinh atan atan2 atanh cbrt ceil clamp convert_element_type cos cosh div eq erf erfc
    exp exp2 expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow rem round
    one_minus_square rsqrt select_n sign sin sinh sqrt square sub tan tanh xor""".split()  # noqa: SIM905
)
_IDENTITY = {"add": 0, "mul": 1}
_FOLDS: dict[str, Callable] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "sin": np.sin,
    "cos": np.cos,
    "eq": np.equal,
    "lt": np.less,
    "convert_element_type": lambda value: value,
}


class Unsupported(Exception):
    """An operation cannot be taken apart, as a loop or a look-up by a traced index; or the graph grows too large."""


class Node(NamedTuple):
    """An input (`detail` is its position and index), a constant (its value), or an operation (its primitive).

    An operation that cannot be taken apart is a call (its equation). Each of its operands is one node, such as an array
    of others (its shape). Its results are entries (position and index). An empty index stands for a whole array.
    """

    kind: str
    dtype: np.dtype
    operands: tuple[int, ...] = ()
    detail: Any = None


class _Large(NamedTuple):
    """The one node of an array that has too many entries to be taken apart, such as a table."""

    node: int


def _broadcast(x: np.ndarray, *, shape: tuple, broadcast_dimensions: tuple, **_: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(x: np.ndarray, *, start_indices: tuple, limit_indices: tuple, strides: tuple | None) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _pad(x: np.ndarray, filler: np.ndarray, *, padding_config: tuple) -> np.ndarray:
    for axis, (low, high, interior) in enumerate(padding_config):
        places = low + np.arange(x.shape[axis]) * (interior + 1)
        length = low + high + x.shape[axis] + max(x.shape[axis] - 1, 0) * interior
        kept, padded = (places >= 0) & (places < length), np.full((length, *np.delete(x.shape, axis)), filler)
        padded[places[kept]] = np.moveaxis(x, axis, 0)[kept]
        x = np.moveaxis(padded, 0, axis)
    return x


# Operations that only move entries about, applied to arrays of node numbers.
MOVES: dict[str, Callable] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "copy": lambda x: x,
    "pad": _pad,
    "reshape": lambda x, new_sizes, dimensions, **_: np.transpose(x, dimensions or range(x.ndim)).reshape(new_sizes),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "slice": _slice,
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions: np.squeeze(x, tuple(dimensions)),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "transpose": lambda x, permutation: np.transpose(x, permutation),
    "unstack": lambda x, axis: list(np.moveaxis(x, axis, 0)),
}
# Rarer moves, which JAX itself carries out. The numbers say which operands are data; the others are indices.
_INDEXED_MOVES = {
    "gather": (0,),
    "dynamic_slice": (0,),
    "dynamic_update_slice": (0, 1),
    "scatter": (0, 2),
}


class Graph:
    """Scalar operations in order of dependence, each stored once. An array is held as an array of node numbers.

    `last` says that the result will not be differentiated, so that custom derivative rules may be dropped. It will be
    evaluated for many cells, so it can have no calls.
    """

    def __init__(self, last: bool) -> None:
        self.nodes: list[Node] = []
        self._numbers: dict[Any, int] = {}
        self._last = last
        self._origins: dict[tuple, Node] = {}  # the whole input or result that an array of nodes was taken from

    def input(self, position: int, shape: tuple[int, ...], dtype: Any) -> np.ndarray | _Large:
        """The nodes of one argument."""
        return self._entries(Node("input", np.dtype(dtype), detail=(position, ())), shape)

    def _entries(self, whole: Node, shape: tuple[int, ...]) -> np.ndarray | _Large:
        if math.prod(shape) > _LARGEST_ARRAY and not self._last:
            return _Large(self._add(whole))
        nodes = [self._add(whole._replace(detail=(whole.detail[0], index))) for index in np.ndindex(shape)]
        self._origins[shape, *nodes] = whole
        return np.array(nodes, dtype=int).reshape(shape)

    def constant(self, value: Any, dtype: Any) -> Any:
        """The nodes of a known array."""
        is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        if is_traced(value) or is_key:
            raise Unsupported
        value = np.asarray(value, dtype=dtype)
        if value.size > _LARGEST_ARRAY:
            if self._last:
                raise Unsupported
            return _Large(self._add(Node("constant", value.dtype, detail=value), (value.shape, value.tobytes())))
        nodes = [self._add(Node("constant", value.dtype, detail=entry)) for entry in value.ravel()]
        return np.array(nodes, dtype=int).reshape(value.shape)

    def run(self, jaxpr: Jaxpr, arguments: Sequence[np.ndarray | _Large]) -> list[np.ndarray]:
        """Add a jaxpr's operations, and return the nodes of its results."""
        results = walk(jaxpr, arguments, self.constant, self._results, enter_custom_rules=self._last)
        if any(isinstance(result, _Large) for result in results):
            raise Unsupported
        return list(map(np.asarray, results))

    def _results(self, equation: Equation, operands: list) -> list:
        try:
            return self._in_scalars(equation, operands)
        except Unsupported:
            if self._last or equation.primitive.name.startswith("custom_"):  # which cannot simply be made again
                raise
            return self._call(equation, operands)

    def _in_scalars(self, equation: Equation, operands: list) -> list[np.ndarray]:
        is_large = any(getattr(variable.aval, "size", 0) > _LARGEST_ARRAY for variable in equation.outvars)
        if is_large or any(isinstance(operand, _Large) for operand in operands):
            raise Unsupported
        try:
            results = self._apply(equation, operands)
        except (TypeError, KeyError):  # a parameter that this version of JAX has added or renamed
            raise Unsupported(equation.primitive.name) from None
        return list(map(np.asarray, results if equation.primitive.multiple_results else [results]))

    def _apply(self, equation: Equation, operands: list[np.ndarray]) -> Any:
        primitive, params = equation.primitive, equation.params
        name = primitive.name
        if name == "stop_gradient" and self._last:
            return operands[0]
        if name in MOVES:
            return MOVES[name](*operands, **params)
        if name in _INDEXED_MOVES:
            return self._move(primitive, params, operands)
        if name == "scatter-add":
            return self._scatter_add(primitive, params, *operands)
        if name not in ELEMENTWISE and name not in ("add_any", "dot_general", "reduce_sum", "iota"):
            raise Unsupported(name)
        dtype = equation.outvars[0].aval.dtype
        if name == "iota":
            return self.constant(np.indices(params["shape"])[params["dimension"]], dtype)
        if name == "reduce_sum":
            return self._sum(operands[0], params["axes"], dtype)
        if name == "dot_general":
            return self._dot(operands[0], operands[1], params["dimension_numbers"], dtype)
        primitive, params = _ADD if name == "add_any" else (primitive, params)
        return self._map(primitive, params, dtype, operands)

    def _call(self, equation: Equation, operands: list[np.ndarray | _Large]) -> list[np.ndarray | _Large]:
        """A node for the whole operation, and one for each entry of its results."""
        forms = [variable.aval for variable in (*equation.invars, *equation.outvars)]
        if equation.effects or not all(isinstance(getattr(form, "dtype", None), np.dtype) for form in forms):
            raise Unsupported(equation.primitive.name)
        arrays = tuple(map(self._whole, operands, (form.dtype for form in forms)))
        call = self._add(Node("call", np.dtype(float), arrays, equation), operation_of(equation))
        return [
            self._entries(Node("entry", form.dtype, (call,), (position, ())), form.shape)
            for position, form in enumerate(forms[len(operands) :])
        ]

    def _whole(self, array: np.ndarray | _Large, dtype: np.dtype) -> int:
        """One node for all of an array."""
        if isinstance(array, _Large):
            return array.node
        entries = tuple(array.ravel().tolist())
        origin = self._origins.get((array.shape, *entries)) if entries else None
        return self._add(origin or Node("array", dtype, entries, array.shape))

    def _indices(self, nodes: np.ndarray) -> np.ndarray:
        if any(self.nodes[node].kind != "constant" for node in nodes.flat):
            raise Unsupported
        return np.array([self.nodes[node].detail for node in nodes.flat], dtype=np.int32).reshape(nodes.shape)

    def _scatter_add(
        self, primitive: Any, params: dict, totals: np.ndarray, places: np.ndarray, terms: np.ndarray
    ) -> np.ndarray:
        """As `totals.at[places].add(terms)`. Its transpose reads off where each term goes, counted from 1."""
        indices, totals = self._indices(places), totals.copy()
        scatter = lambda terms: primitive.bind(np.zeros(totals.shape), indices, terms, **params)
        with jax.ensure_compile_time_eval():
            transpose = jax.linear_transpose(scatter, np.zeros(terms.shape))
            (targets,) = transpose(1.0 + np.arange(totals.size).reshape(totals.shape))
        for target, term in zip(np.asarray(targets, dtype=int).flat, terms.flat, strict=True):
            if target:
                pair = totals.flat[target - 1], term
                totals.flat[target - 1] = self._operate(*_ADD, self.nodes[term].dtype, pair)
        return totals

    def _move(self, primitive: Any, params: dict, operands: list[np.ndarray]) -> np.ndarray:
        data = _INDEXED_MOVES[primitive.name]
        arguments = [x if position in data else self._indices(x) for position, x in enumerate(operands)]
        params = {**params, "fill_value": -1} if primitive.name == "gather" else params
        with jax.ensure_compile_time_eval():
            nodes = np.asarray(primitive.bind(*map(jax.numpy.asarray, arguments), **params))
        if np.any(nodes < 0):
            raise Unsupported
        return nodes

    def _sum(self, terms: np.ndarray, axes: Sequence[int], dtype: np.dtype) -> np.ndarray:
        terms = np.moveaxis(terms, axes, range(len(axes)))
        zero = self.constant(np.zeros(terms.shape[len(axes) :]), dtype)
        rows = (terms[index] for index in np.ndindex(terms.shape[: len(axes)]))
        return functools.reduce(lambda total, row: self._map(*_ADD, dtype, [total, row]), rows, zero)

    def _dot(self, left: np.ndarray, right: np.ndarray, dimensions: tuple, dtype: np.dtype) -> np.ndarray:
        (left_summed, right_summed), (left_batch, right_batch) = dimensions
        if any(self.nodes[node].dtype != dtype for node in (*left.flat, *right.flat)):
            raise Unsupported
        shared = len(left_summed) + len(left_batch)
        left = np.moveaxis(left, [*left_summed, *left_batch], range(shared))
        right = np.moveaxis(right, [*right_summed, *right_batch], range(shared))
        spread_left = left.reshape(left.shape + (1,) * (right.ndim - shared))
        spread_right = right.reshape(right.shape[:shared] + (1,) * (left.ndim - shared) + right.shape[shared:])
        return self._sum(self._map(*_MUL, dtype, [spread_left, spread_right]), range(len(left_summed)), dtype)

    def _map(self, primitive: Any, params: dict, dtype: np.dtype, operands: list[np.ndarray]) -> np.ndarray:
        columns = np.broadcast_arrays(*operands)
        rows = zip(*(column.ravel().tolist() for column in columns), strict=True)
        return np.array([self._operate(primitive, params, dtype, row) for row in rows], int).reshape(columns[0].shape)

    def _operate(self, primitive: Any, params: dict, dtype: np.dtype, operands: tuple[int, ...]) -> int:
        name, nodes = primitive.name, [self.nodes[operand] for operand in operands]
        values = [node.detail if node.kind == "constant" else None for node in nodes]
        if name in _FOLDS and all(value is not None for value in values):
            with np.errstate(all="ignore"):
                return int(self.constant(np.asarray(_FOLDS[name](*values)).astype(dtype), dtype))
        if name == "convert_element_type" and nodes[0].dtype == dtype or name == "integer_pow" and params["y"] == 1:
            return operands[0]
        if name == "select_n" and values[0] is not None:
            return operands[1 + int(values[0])]
        if name in _IDENTITY:
            for this, other in ((0, 1), (1, 0)):
                if values[this] == _IDENTITY[name]:
                    return operands[other]
                if name == "mul" and values[this] == 0:
                    return operands[this]
            operands = tuple(sorted(operands))
        if name == "div" and (values[0] == 0 or values[1] == 1) or name == "sub" and values[1] == 0:
            return operands[0]
        if name == "sub" and operands[0] == operands[1]:
            return int(self.constant(0, dtype))
        if name == "neg" and nodes[0].kind == "neg":
            return nodes[0].operands[0]
        return self._add(Node(name, np.dtype(dtype), operands, (primitive, params)), str(params))

    def _add(self, node: Node, detail: Hashable = None) -> int:
        key = node.kind, node.dtype, node.operands, node.detail if detail is None else detail
        if key not in self._numbers:
            if len(self.nodes) == _MOST_NODES:
                raise Unsupported
            self._numbers[key] = len(self.nodes)
            self.nodes.append(node)
        return self._numbers[key]


def _primitive_of(operation: Callable) -> tuple[Any, dict]:
    """A binary operation's primitive and parameters, as this version of JAX spells them."""
    (equation,) = jax.make_jaxpr(operation)(1.0, 1.0).eqns
    return equation.primitive, equation.params


_ADD, _MUL = _primitive_of(lax.add), _primitive_of(lax.mul)
