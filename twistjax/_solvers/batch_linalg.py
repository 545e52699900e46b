"""Linear algebra on many tiny matrices along the last axis, where LAPACK's cost per call would dominate."""

from typing import Any

import numpy as np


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


def products(matrices: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Each matrix times its cell's vector or matrix."""
    return np.einsum("ijc,j...c->i...c", matrices, others)


def inverses(matrices: np.ndarray) -> np.ndarray:
    """The inverse of each matrix; not finite where it is singular."""
    if (n := len(matrices)) == 0:
        return matrices
    if n <= 3:
        return np.array(solve_small(matrices, np.eye(n)[:, :, None]))
    stack = np.moveaxis(matrices, -1, 0)
    result = np.full_like(stack, np.nan)
    regular = np.abs(np.linalg.det(np.nan_to_num(stack))) > 0
    result[regular] = np.linalg.inv(stack[regular])
    return np.moveaxis(result, 0, -1)


def eigenvalues(matrices: np.ndarray) -> np.ndarray:
    """Each matrix's eigenvalues, in no order; NaN where it is not finite."""
    n, cells = len(matrices), matrices.shape[-1]
    values = np.full((n, cells), np.nan, dtype=complex)
    if n == 0:
        return values
    hard = np.isfinite(matrices).all(axis=(0, 1))
    if n <= 3:
        centre = np.trace(matrices) / n
        centred = matrices - centre * np.eye(n)[:, :, None]
        values[:] = centre + _traceless_roots(centred)
        # The characteristic polynomial loses digits where roots are close. That is harmless among the small ones.
        leading = np.take_along_axis(values, np.abs(values).argmax(axis=0)[None], axis=0)
        near = np.abs(values - leading) < 1e-2 * np.abs(centred).max(axis=(0, 1))
        hard &= (near.sum(axis=0) > 1) | ~np.isfinite(values).all(axis=0)
    values[:, hard] = np.linalg.eigvals(np.moveaxis(matrices[..., hard], -1, 0)).T
    return values


def _pair(total: np.ndarray, product: np.ndarray) -> list[np.ndarray]:
    """The two numbers with this sum and product."""
    discriminant = total**2 / 4 - product
    root = np.sqrt(np.abs(discriminant)) * np.where(discriminant < 0, 1j, 1)
    return [total / 2 + root, total / 2 - root]


def _traceless_roots(m: np.ndarray) -> np.ndarray:
    if len(m) == 1:
        return m[0]
    p = -np.einsum("ijc,jic->c", m, m) / 2
    if len(m) == 2:
        return np.array(_pair(np.zeros_like(p), p))
    q = sum(m[0, j] * (m[1, j - 2] * m[2, j - 1] - m[1, j - 1] * m[2, j - 2]) for j in range(3))
    # x³ + p x = q. Its real root that lies furthest from the other two has the sign of q.
    radius, half = np.sqrt(np.abs(p) / 3), np.abs(q) / 2
    discriminant = half**2 + p * p * p / 27
    u = np.cbrt(half + np.sqrt(np.abs(discriminant)))
    among_three = 2 * radius * np.cos(np.arccos(np.minimum(half / (radius * radius * radius), 1)) / 3)
    root = np.copysign(np.where(discriminant < 0, among_three, u - p / (3 * u)), q)
    return np.array([root, *_pair(-root, p + root**2)])


def by_modulus(values: np.ndarray) -> np.ndarray:
    """Each cell's values, largest modulus first; of a complex pair, the upper one first."""
    order = np.argsort(-np.abs(values) * (1 + 1e-15 * np.sign(values.imag)), axis=0, kind="stable")
    return np.take_along_axis(values, order, axis=0)
