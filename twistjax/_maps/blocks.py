"""How many cells are laid out for a device. Every array has the cells on its last axis.

A kernel is compiled for a *block* of a fixed number of cells, and works on one *chunk* of it after another. It skips
the chunks that hold no active cell, so a few cells cost little, and no number of cells needs a new compilation.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from twistjax._compile.xla import platform
from twistjax._core.arrays import Tree

# Cells in a chunk. On a CPU, it takes so many to be worth XLA's scheduling. An accelerator has a thread for each.
CPU_WIDTH = 256
_ACCELERATOR_WIDTH = 16_384
_CPU_BLOCK = 2048  # enough that the interpreter, which serves one thread at a time, has little to do between calls
FEW_STATES = 6  # with more, a cell's matrices are large, and one chunk is work enough for a call


def chunk_width(kind: str | None = None) -> int:
    """The cells in a chunk, on this kind of device or else on this process's own."""
    return CPU_WIDTH if (kind or platform()) == "cpu" else _ACCELERATOR_WIDTH


def block_size(states: int) -> int:
    """The cells in a block, for a system of so many states."""
    return max(chunk_width(), _CPU_BLOCK) if states <= FEW_STATES else chunk_width()


def runs(count: int, size: int) -> Iterator[slice]:
    """Slices that cut so many cells into runs of at most this size."""
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def padded(array: np.ndarray, size: int, filler: Any = 0) -> np.ndarray:
    """The array with more cells at its end, up to this size."""
    result = np.empty((*array.shape[:-1], size), array.dtype)
    result[..., : array.shape[-1]] = array
    result[..., array.shape[-1] :] = filler
    return result


def in_chunks(
    function: Callable[..., Tree], active: Bool[Array, " cell"], cells: tuple, otherwise: Tree, width: int | None = None
) -> Tree:
    """In a kernel: `function(*cells)` in each chunk that has an active cell, and `otherwise` in the others."""
    width = width or chunk_width()
    is_needed = active.reshape(-1, width).any(axis=1)
    starts = jnp.arange(0, len(active), width, dtype=jnp.int32)
    starts = jax.lax.sort(jnp.where(is_needed, starts, len(active)), is_stable=False)

    def write(number: Array, results: Tree) -> Tree:
        start = starts[number]
        take = lambda array: jax.lax.dynamic_slice_in_dim(array, start, width, -1, allow_negative_indices=False)
        put = lambda array, part: jax.lax.dynamic_update_slice_in_dim(
            array, part, start, -1, allow_negative_indices=False
        )
        return jax.tree.map(put, results, function(*jax.tree.map(take, cells)))

    return jax.lax.fori_loop(0, is_needed.sum(), write, otherwise)


def gathered(array: Array, index: Any) -> Array:
    """`array[index]`, for indices that are known to be in range."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
