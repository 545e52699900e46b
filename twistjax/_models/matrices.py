"""The inverse of one traced matrix, and a test of its rank: written out if it is small, and by LAPACK if not."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

# Written out, the terms that are known to be zero fold away. But their number doubles with each row.
LARGEST_WRITTEN_OUT = 6


def _determinant(matrix: Any) -> Any:
    """By Laplace's expansion, which needs no pivots."""
    n = len(matrix)
    entries = [list(row) for row in matrix]

    @functools.cache
    def minor(columns: tuple[int, ...]) -> Any:
        row, total = entries[n - len(columns)], 0.0
        for place, column in enumerate(columns):
            rest = columns[:place] + columns[place + 1 :]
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
