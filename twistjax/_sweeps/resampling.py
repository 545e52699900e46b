"""Weighted sums of a table's rows along one axis of the grid that they fill in C order.

The grid's shape is an argument of the kernels, and no part of their own shapes. So a new grid compiles nothing.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from twistjax._compile.program import light_program, wide_program
from twistjax._maps.blocks import chunk_width, gathered, padded
from twistjax._sweeps.table_kernels import Smooth

CELLS_PER_NODE = 4  # the fewest for which interpolation pays. So nodes fill only the start of a table
_TERMS_AT_ONCE = 8
_FEWEST_WEIGHTS = 2**14  # that a kernel has room for. The next has `_GROWTH` times as much
_GROWTH = 8

Shape = tuple[int, ...]


def resampled(
    table: Smooth, shape: Shape, axis: int, weights: Float[np.ndarray, "new term"], places: np.ndarray | None = None
) -> tuple[Smooth, Shape]:
    """The table with a new place on this axis for each row of `weights`, and its shape.

    The terms of each are the old rows at its `places` on the axis; by default, at all of them.
    """
    length, terms = weights.shape
    places = np.broadcast_to(np.arange(terms) if places is None else places, weights.shape).astype(np.int32)
    terms += -terms % _TERMS_AT_ONCE
    room = _FEWEST_WEIGHTS
    while room < length * terms:
        room *= _GROWTH
    weights = padded(padded(weights, terms).ravel(), room)
    places = padded(padded(places, terms, places[:, -1:]).ravel(), room)
    new_shape = (*shape[:axis], length, *shape[axis + 1 :])
    assert math.prod(new_shape) <= len(table)
    sizes = np.array([terms, shape[axis], length, math.prod(shape[axis + 1 :]), math.prod(new_shape)], np.int32)
    return _resampled(table, weights, places, sizes), new_shape


@wide_program
def _resampled(table: Smooth, weights: Array, places: Int[Array, " room"], sizes: Int[Array, " 5"]) -> Smooth:
    terms, old_length, length, stride, count = sizes
    width = chunk_width()

    def write_chunk(number: Array, result: Smooth) -> Smooth:
        cells = jnp.minimum(number * width + np.arange(width, dtype=np.int32), count - 1)
        lines = jax.lax.div(cells, stride)
        before = jax.lax.div(lines, length)
        first_terms = (lines - before * length) * terms
        first_rows = before * old_length * stride + cells - lines * stride

        def add_terms(group: Array, total: Array) -> Array:
            numbers = first_terms + group * _TERMS_AT_ONCE + np.arange(_TERMS_AT_ONCE, dtype=np.int32)[:, None]
            rows = first_rows + gathered(places, numbers) * stride
            # The barrier keeps the look-ups of single numbers out of the sum, which then vectorises.
            factors, rows = jax.lax.optimization_barrier((list(gathered(weights, numbers)), list(rows)))
            return sum((f[:, None] * gathered(table, row) for f, row in zip(factors, rows, strict=True)), total)

        total = jax.lax.fori_loop(0, terms // _TERMS_AT_ONCE, add_terms, jnp.zeros((width, table.shape[1])))
        return jax.lax.dynamic_update_slice_in_dim(result, total, number * width, 0)

    return jax.lax.fori_loop(0, (count + width - 1) // width, write_chunk, jnp.full_like(table, jnp.nan))


def largest_entries(table: Smooth, groups: Int[np.ndarray, " row"]) -> Float[np.ndarray, "2 entry"]:
    """In the rows of group 0, and in those of group 1. The table is one of nodes."""
    return np.asarray(_largest_entries(table, padded(groups.astype(np.int8), len(table) // CELLS_PER_NODE, -1)))


@light_program
def _largest_entries(table: Smooth, groups: Int[Array, " row"]) -> Float[Array, "2 entry"]:
    sizes = abs(table[: len(groups)])
    return jnp.stack([jnp.where(groups[:, None] == group, sizes, 0.0).max(axis=0) for group in (0, 1)])
