"""The inverse of one traced matrix, and a test of its rank: written out if it is small, and by LAPACK if not."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

# Written out, the terms that are known to be zero fold away. But their number doubles with each row.
LARGEST_WRITTEN_OUT = 6


def _determinant(matrix: Any, corner: int = 0) -> Any:
    """By Laplace's expansion, which needs no pivots. So many of the last rows are zero in as many last columns."""
    n = len(matrix)
    entries = [list(row) for row in matrix]

    @functools.cache
    def minor(columns: tuple[int, ...]) -> Any:
        row, total = entries[n - len(columns)], 0.0
        for place, column in enumerate(columns):
            rest = columns[:place] + columns[place + 1 :]
            if sum(other >= n - corner for other in rest) > max(len(rest) - corner, 0):
                continue  # the rows above the corner are too few to take all of its columns
            term = row[column] * minor(rest) if rest else row[column]
            total = total - term if place % 2 else total + term
        return total

    return minor(tuple(range(n)))


def regularity(matrix: Any) -> Any:
    """For a matrix with entries of at most 1, a number that vanishes or changes sign where the matrix is singular.

    A large one's determinant is tiny however regular it is, so the size of its inverse is used instead.
    """
    if len(matrix) <= LARGEST_WRITTEN_OUT:
        return _determinant(matrix)
    factors, pivots, _ = jax.lax.linalg.lu(matrix)
    sign = jnp.prod(jnp.sign(jnp.diag(factors)) * jnp.where(pivots == jnp.arange(len(matrix)), 1, -1))
    return sign / jnp.abs(jnp.linalg.inv(matrix)).max()


def inverse(matrix: Any) -> Any:
    """The inverse: from the cofactors if the matrix is small."""
    if len(matrix) > LARGEST_WRITTEN_OUT:
        return jnp.linalg.inv(matrix)
    value, cofactors = jax.value_and_grad(_determinant)(matrix)
    return cofactors.T * (1 / value)


def saddle_inverse(square: Any, rows: Any) -> tuple[Any, Any]:
    """The two upper blocks of the inverse of [[square, rowsᵀ], [rows, 0]]."""
    matrix = jnp.block([[square, rows.T], [rows, jnp.zeros((len(rows), len(rows)))]])
    if (n := len(square)) > LARGEST_WRITTEN_OUT:
        whole = jnp.linalg.inv(matrix)
    else:
        value, cofactors = jax.value_and_grad(_determinant)(matrix, len(rows))
        whole = cofactors.T * (1 / value)
    return whole[:n, :n], whole[:n, n:]
