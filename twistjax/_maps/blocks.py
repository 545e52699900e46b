"""How many cells are laid out for a device. Every array has the cells on its last axis.

A kernel is compiled for a *block* of a fixed number of cells, and works on one *chunk* of it after another. It skips
the chunks that hold no active cell, so a few cells cost little, and no number of cells needs a new compilation.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from twistjax._compile.xla import is_markable, is_portable, marked_loop, platform
from twistjax._core.arrays import Tree

# Cells in a chunk, which take their steps together. As one native function, a few fill the vector registers, and wait
# little for each other. As XLA's tasks, it takes more to be worth the scheduling. An accelerator has a thread for each.
NATIVE_WIDTH = 32
_CPU_WIDTH = 256
_ACCELERATOR_WIDTH = 16_384
_CPU_BLOCK = 2048  # enough that the interpreter, which serves one thread at a time, has little to do between calls
_ALIGNMENT = 64  # bytes
FEW_STATES = 6  # with more, a cell's matrices are large, and one chunk is work enough for a call


def chunk_width(kind: str | None = None) -> int:
    """The cells in a chunk, on this kind of device or else on this process's own."""
    return _CPU_WIDTH if (kind or platform()) == "cpu" else _ACCELERATOR_WIDTH


def block_size(states: int) -> int:
    """The cells in a block, for a system of so many states."""
    return max(chunk_width(), _CPU_BLOCK) if states <= FEW_STATES else chunk_width()


def runs(count: int, size: int) -> Iterator[slice]:
    """Slices that cut so many cells into runs of at most this size."""
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def padded(array: np.ndarray, size: int, filler: Any = 0) -> np.ndarray:
    """The array with more cells at its end, up to this size."""
    # A CPU's kernel reads aligned memory in place. Any other it has another thread copy.
    length = math.prod(array.shape[:-1]) * size * array.itemsize
    memory = np.empty(length + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    result = memory[start : start + length].view(array.dtype).reshape(*array.shape[:-1], size)
    result[..., : array.shape[-1]] = array
    result[..., array.shape[-1] :] = filler
    return result


def in_chunks(function: Callable[..., Tree], active: Bool[Array, " cell"], cells: tuple, otherwise: Tree) -> Tree:
    """In a kernel: `function(*cells)` in each chunk that has an active cell, and `otherwise` in the others."""
    function = jax.jit(function)
    width = width_for(function, cells)
    is_needed = active.reshape(-1, width).any(axis=1)
    starts = jnp.arange(0, len(active), width, dtype=jnp.int32)
    starts = jax.lax.sort(jnp.where(is_needed, starts, len(active)), is_stable=False)

    def write(number: Array, results: Tree) -> Tree:
        start = jax.lax.dynamic_index_in_dim(starts, number, keepdims=False, allow_negative_indices=False)
        take = lambda array: jax.lax.dynamic_slice_in_dim(array, start, width, -1, allow_negative_indices=False)
        put = lambda array, part: jax.lax.dynamic_update_slice_in_dim(
            array, part, start, -1, allow_negative_indices=False
        )
        return jax.tree.map(put, results, function(*jax.tree.map(take, cells)))

    if width == NATIVE_WIDTH:
        return marked_loop(write, is_needed.sum(), otherwise)
    return jax.lax.fori_loop(0, is_needed.sum(), write, otherwise)


def width_for(function: Any, cells: tuple) -> int:
    """The cells in a chunk of this jitted function: few, if its loop can be compiled as one native function."""
    if not is_portable():
        traced = function.trace(*chunk_of(cells, NATIVE_WIDTH))
        if is_markable(traced.jaxpr, wide=True) and all(result.size for result in traced.jaxpr.out_avals):
            return NATIVE_WIDTH
    return chunk_width()


def chunk_of(cells: Tree, width: int) -> Tree:
    """The shapes of a chunk."""
    return jax.tree.map(lambda array: jax.ShapeDtypeStruct((*array.shape[:-1], width), array.dtype), cells)


def gathered(array: Array, index: Any) -> Array:
    """`array[index]`, for indices that are known to be in range."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
