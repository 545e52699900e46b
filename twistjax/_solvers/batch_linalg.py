"""Linear algebra on many small matrices at once, which lie along the arrays' last axis.

It is all arithmetic on whole rows of cells. A library would take the matrices one call at a time.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from twistjax._core.arrays import namespace

Matrices = Float[Array, "n n cell"]
Vectors = Float[Array, "n cell"]
Scalars = Float[Array, " cell"]


def fold(operation: Callable[[Any, Any], Any], rows: Any, empty: float = 0.0) -> Any:
    """Reduce the first axis. XLA's own reductions do not vectorise across the cells, and its maximum can lose a NaN."""
    return functools.reduce(operation, rows) if len(rows) else namespace(rows).full(rows.shape[1:], empty)


def largest(array: Any) -> Any:
    """Each cell's largest absolute entry, for NumPy's arrays or JAX's."""
    array = abs(array)
    while array.ndim > 1:
        array = fold(namespace(array).maximum, array)
    return array


def identities(n: int) -> np.ndarray:
    """The identity matrix, to be broadcast over the cells."""
    return np.eye(n)[:, :, None]


def times(matrices: Matrices, vectors: Vectors) -> Vectors:
    """Each matrix times its cell's vector."""
    return fold(jnp.add, matrices.swapaxes(0, 1) * vectors[:, None])


def products(matrices: Matrices, others: Matrices) -> Matrices:
    """Each matrix times its cell's other matrix."""
    return fold(jnp.add, matrices.swapaxes(0, 1)[:, :, None] * others[:, None])


def inverses(matrices: Matrices) -> Matrices:
    """The inverse of each matrix; not finite where it is singular."""
    if not (n := len(matrices)):
        return matrices
    if n <= 3:
        return jnp.array(solve_small(matrices, identities(n)))
    return eliminated(matrices, jnp.broadcast_to(identities(n), matrices.shape))[0]


def eliminated(matrices: Matrices, right: Float[Array, "n k cell"]) -> tuple[Float[Array, "n k cell"], Scalars]:
    """Solve by Gauss-Jordan elimination with partial pivoting. Also returns the signs of the determinants."""
    n = len(matrices)
    rows = np.arange(n)[:, None]

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        system, sign = carry

        def larger(row: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            is_larger = abs(system[row, k]) > abs(best[0][k])
            return jnp.where(is_larger, system[row], best[0]), jnp.where(is_larger, row, best[1])

        pivot_row, chosen = jax.lax.fori_loop(k + 1, n, larger, (system[k], jnp.full(sign.shape, k)))
        pivot = pivot_row[k]
        pivot_row = pivot_row / pivot
        swapped = jnp.where((rows == chosen)[:, None], system[k], system)
        system = jnp.where((rows == k)[:, None], pivot_row, swapped - swapped[:, k, None] * pivot_row)
        return system, sign * jnp.sign(pivot) * jnp.where(chosen == k, 1.0, -1.0)

    first = jnp.concatenate([matrices, right], axis=1), jnp.ones(matrices.shape[2:])
    system, sign = jax.lax.fori_loop(0, n, eliminate, first)
    return system[:, n:], sign


def solve_small(matrix: Any, vector: Any) -> list[Any]:
    """Solve by cofactors, for up to three unknowns. The entries may be arrays of cells, NumPy's or JAX's."""
    n = len(vector)
    if n == 1:
        return [vector[0] / matrix[0][0]]
    if n == 2:
        cofactors = [[matrix[1][1], -matrix[1][0]], [-matrix[0][1], matrix[0][0]]]
    else:
        entry = lambda i, j: matrix[i % 3][j % 3]
        cofactor = lambda i, j: entry(i + 1, j + 1) * entry(i + 2, j + 2) - entry(i + 1, j + 2) * entry(i + 2, j + 1)
        cofactors = [[cofactor(i, j) for j in range(3)] for i in range(3)]
    scale = 1 / sum(matrix[0][j] * cofactors[0][j] for j in range(n))
    return [scale * sum(cofactors[i][j] * vector[i] for i in range(n)) for j in range(n)]


def by_modulus(values: np.ndarray) -> np.ndarray:
    """Each cell's values, largest modulus first; of a complex pair, the upper one first."""
    order = np.argsort(-np.abs(values) * (1 + 1e-15 * np.sign(values.imag)), axis=0, kind="stable")
    return np.take_along_axis(values, order, axis=0)
