"""Linear algebra on one small matrix, known or traced."""

import numpy as np

from twistjax._core.arrays import Numbers, frozen, namespace


def largest_entry(array: Numbers) -> Numbers:
    """In absolute value."""
    return abs(array).max(initial=0.0)


def all_finite(array: Numbers) -> Numbers:
    """Whether no entry is infinite or NaN."""
    return namespace(array).isfinite(array).all()


def zero_unless_finite(array: Numbers) -> Numbers:
    """What LAPACK's iterations can be given, since they may raise or never end on NaN."""
    xp = namespace(array)
    return xp.where(xp.isfinite(array), array, 0.0)


def invert(matrix: Numbers) -> Numbers:
    """The inverse by LAPACK, known or traced; not finite if the matrix is singular."""
    try:
        return namespace(matrix).linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)


def last_singular_vectors(matrix: Numbers) -> tuple[Numbers, Numbers]:
    """The left and the right one, with no derivatives. They span what a nearly singular matrix loses."""
    u, _, vh = namespace(matrix).linalg.svd(zero_unless_finite(frozen(matrix)))
    return u[:, -1], vh[-1]


def bordered(matrix: Numbers) -> Numbers:
    """A square matrix with its last singular vectors as one more column and row, which makes up for a lost rank."""
    xp, (left, right) = namespace(matrix), last_singular_vectors(matrix)
    return xp.vstack([xp.column_stack([matrix, left]), xp.append(right, 0.0)])


def null_vectors(matrix: Numbers) -> tuple[Numbers, Numbers]:
    """Differentiable vectors with matrix @ right = 0 and left @ matrix = 0, for a matrix that lacks one rank."""
    inverse = invert(bordered(matrix))
    return inverse[:-1, -1], inverse[-1, :-1]


def dot(rows: Numbers, vector: Numbers) -> Numbers:
    """`rows @ vector`. Unlike that, it lets a kernel be compiled as one native function."""
    return (rows * vector).sum(axis=-1)


def place_of_least(values: Numbers) -> Numbers:
    """`argmin` of a vector, likewise."""
    places = np.arange(len(values))
    return namespace(values).where(values == values.min(), places, places[-1]).min()
