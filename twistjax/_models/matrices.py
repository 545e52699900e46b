"""The inverse of one traced matrix, and a test of its rank: written out if it is small, and by elimination if not."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from twistjax._tracing.inner_solver import by_a_solver

# Written out, the terms that are known to be zero fold away. But their number doubles with each row.
LARGEST_WRITTEN_OUT = 7


def _determinant(matrix: Any, corner: int = 0) -> Any:
    """By Laplace's expansion, which needs no pivots. The last `corner` rows and columns meet in a block of zeros."""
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


def _eliminated(matrix: Any) -> tuple[Any, Any]:
    """The inverse, with no derivatives, and the determinant's sign, by Gauss-Jordan elimination with row pivots.

    LAPACK is not used, since two of jaxlib's batched calls to it can deadlock, each waiting for the other's thread.
    """
    n, rows = len(matrix), jnp.arange(len(matrix))

    def eliminate(column: Any, last: tuple[Any, Any]) -> tuple[Any, Any]:
        table, sign = last
        best = jnp.argmax(jnp.where(rows >= column, abs(table[:, column]), -1.0))
        pivot_row = table[best]
        unit_row = pivot_row / pivot_row[column]
        table = jnp.where((rows == best)[:, None], table[column], table)
        table = jnp.where((rows == column)[:, None], unit_row, table - table[:, column, None] * unit_row)
        return table, sign * jnp.sign(pivot_row[column]) * jnp.where(best == column, 1, -1)

    def solve() -> tuple[Any, Any]:
        table, sign = jax.lax.fori_loop(0, n, eliminate, (jnp.hstack([matrix, jnp.eye(n)]), jnp.ones(())))
        return table[:, n:], sign

    return by_a_solver(solve)


def _large_inverse(matrix: Any) -> Any:
    """With its derivatives, which take only products with it."""
    found, _ = _eliminated(matrix)
    solves = (lambda _, right: found @ right), (lambda _, right: found.T @ right)
    return jax.lax.custom_linear_solve(lambda x: matrix @ x, jnp.eye(len(matrix)), *solves)


def regularity(matrix: Any) -> Any:
    """For a matrix with entries of at most 1, a number that vanishes or changes sign where the matrix is singular.

    A large one's determinant is tiny however regular it is, so the size of its inverse is used instead.
    """
    if len(matrix) <= LARGEST_WRITTEN_OUT:
        return _determinant(matrix)
    found, sign = _eliminated(matrix)
    return sign / jnp.abs(found).max()


def inverse(matrix: Any, corner: int = 0) -> Any:
    """The inverse: from the cofactors if the matrix is small. With a `corner` of zeros, the rows above it are right."""
    if len(matrix) - corner > LARGEST_WRITTEN_OUT:
        return _large_inverse(matrix)
    value, cofactors = jax.value_and_grad(_determinant)(matrix, corner)
    return cofactors.T * (1 / value)


def saddle_inverse(square: Any, rows: Any) -> tuple[Any, Any]:
    """The two upper blocks of the inverse of [[square, rowsᵀ], [rows, 0]]."""
    matrix = jnp.block([[square, rows.T], [rows, jnp.zeros((len(rows), len(rows)))]])
    whole, n = inverse(matrix, corner=len(rows)), len(square)
    return whole[:n, :n], whole[:n, n:]
