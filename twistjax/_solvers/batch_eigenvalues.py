"""The eigenvalues of many small real matrices at once, with the two parts of a complex number on a first axis.

Up to three rows they are the characteristic polynomial's roots. Beyond that they come from Francis's double-shift QR
algorithm (Golub and Van Loan, Matrix Computations, section 7.5). All cells make the same steps, and a step that a cell
does not need leaves it exactly as it is.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from twistjax._solvers.batch_linalg import Matrices, Vectors, fold, identities, largest, products

ComplexVectors = Float[Array, "2 n cell"]

_EPSILON = np.finfo(float).eps
_NEGLIGIBLE = 1e-100  # of the largest entry, so that no product of two that count can underflow
_MOST_SWEEPS = 30  # for each row
_STALLED = 10  # sweeps, after which one takes other shifts
_MOST_BALANCINGS = 32
_NEWTON_STEPS = 7  # on a cubic, from at most 1.5 times its root: enough for every digit


def eigenvalues(matrices: Matrices) -> ComplexVectors:
    """In no order. They are NaN where a matrix is not finite, or where the iteration does not converge."""
    n = len(matrices)
    if n <= 2:
        return _of_blocks(matrices)
    if n == 3:
        return _of_three_rows(matrices)
    balanced = _balanced(matrices)
    size = largest(balanced)
    is_finite = size < np.inf
    reduced = _quasi_triangular(jnp.where(is_finite & (size > 0), balanced / size, 0.0))
    has_converged = ~fold(jnp.logical_or, _ends_a_large_block(reduced))
    return jnp.where(is_finite & has_converged, size * _of_blocks(reduced), jnp.nan)


def moduli(values: ComplexVectors) -> Vectors:
    """Their absolute values."""
    real, imaginary = values
    return jnp.sqrt(real * real + imaginary * imaginary)


def squares(values: ComplexVectors) -> ComplexVectors:
    """Each times itself."""
    real, imaginary = values
    return jnp.stack([real * real - imaginary * imaginary, 2 * real * imaginary])


def sorted_by_modulus(values: ComplexVectors) -> ComplexVectors:
    """As `by_modulus`."""
    places = np.arange(values.shape[1])[:, None]
    keys = moduli(values) * (1 + 1e-15 * jnp.sign(values[1]))
    precedes = (keys[:, None] > keys) | (keys[:, None] == keys) & (places[:, None] < places)
    ranks = fold(jnp.add, precedes.astype(float))
    moved = jnp.where((ranks[:, None] == places)[:, None], values.swapaxes(0, 1)[:, :, None], 0.0)
    return jnp.where(largest(keys) < np.inf, fold(jnp.add, moved), jnp.nan)


def _of_three_rows(matrices: Matrices) -> ComplexVectors:
    trace = lambda matrices: fold(jnp.add, _diagonal(matrices, 0))
    total = lambda matrices: fold(jnp.add, fold(jnp.add, matrices))
    centre = trace(matrices) / 3
    m = matrices - centre * identities(3)
    p = -total(m * m.swapaxes(0, 1)) / 2
    q = _determinants(m)
    # x³ + p x = q. Its real root that lies furthest from the other two has the sign of q.
    x = jnp.sqrt(jnp.maximum(-p, 0.0)) + jnp.cbrt(abs(q))
    for _ in range(_NEWTON_STEPS):
        x = (2 * x * x * x + abs(q)) / jnp.maximum(3 * x * x + p, _NEGLIGIBLE**2)
    x = jnp.where(q < 0, -x, x)
    # The other two are −x/2 ± d. Where d is small the polynomial loses half its digits, which the matrix has kept:
    # the product below has the eigenvalues 0 and d² ± d g, for the gap g = 3x/2.
    square = -p - 0.75 * x * x
    gap_squared = 2.25 * x * x
    product = products(m + x / 2 * identities(3), m - x * identities(3))
    terms = product * product.swapaxes(0, 1)  # of the trace of its square. Far from a normal matrix, they cancel
    is_better = (abs(square) < gap_squared / 2) & (total(abs(terms)) < 2 * gap_squared * gap_squared)
    square = jnp.where(is_better, total(terms) / (2 * (square + gap_squared)), square)
    real = jnp.sqrt(jnp.maximum(square, 0.0))
    imaginary = jnp.sqrt(jnp.maximum(-square, 0.0))
    middle = centre - x / 2
    return jnp.array([[centre + x, middle + real, middle - real], [0 * x, imaginary, -imaginary]])


def _determinants(matrices: Float[Array, "3 3 cell"]) -> Float[Array, " cell"]:
    """By elimination with partial pivoting, since cofactors cancel where a matrix is far from normal."""
    top, *others = matrices
    for number, row in enumerate(others):
        is_larger = abs(row[0]) > abs(top[0])
        others[number] = jnp.where(is_larger, -top, row)  # the minus undoes the swap's change of sign
        top = jnp.where(is_larger, row, top)
    ratios = top[1:] / jnp.where(top[0] == 0, 1.0, top[0])
    (a, b), (c, d) = (row[1:] - row[0] * ratios for row in others)
    return top[0] * (a * d - b * c)


def _balanced(matrices: Matrices) -> Matrices:
    """Similar ones whose rows are about as large as their columns, so that the states' units cost no digits."""

    def balance(carry: tuple) -> tuple:
        count, matrices, _ = carry
        ratios = fold(jnp.add, abs(matrices).swapaxes(0, 1)) / fold(jnp.add, abs(matrices))
        is_uneven = (ratios > 0) & (ratios < 1 / 16) | (ratios > 16) & (ratios < np.inf)
        factors = jnp.where(is_uneven, jnp.sqrt(jnp.sqrt(ratios)), 1.0)
        return count + 1, matrices * (factors / factors[:, None]), is_uneven.any()

    is_going = lambda carry: carry[2] & (carry[0] < _MOST_BALANCINGS)
    return jax.lax.while_loop(is_going, balance, (0, matrices, True))[1]


def _quasi_triangular(matrices: Matrices) -> Matrices:
    """Similar ones with nothing below a diagonal of blocks, which have one row or two."""
    n = len(matrices)
    # A reflection mixes three rows and clears the column before them, so the matrix gets a border of zeros.
    bordered = jnp.pad(matrices, ((1, 1), (1, 1), (0, 0)))
    places = np.array([(row, column) for column in range(1, n - 1) for row in reversed(range(column + 1, n, 2))])

    def clear(bordered: Matrices, place: Array) -> tuple[Matrices, None]:
        row, column = place
        return _reflected(bordered, row, _window(bordered, row, column, 1)[:, 0]), None

    def sweep(carry: tuple) -> tuple:
        count, bordered = carry
        shifts = _shifts(bordered, count % _STALLED == _STALLED - 1)
        chase = lambda row, bordered: _reflected(bordered, row, _bulge(bordered, row, shifts))
        return count + 1, _deflated(jax.lax.fori_loop(1, n, chase, bordered))

    is_going = lambda carry: _ends_a_large_block(carry[1]).any() & (carry[0] < _MOST_SWEEPS * n)
    hessenberg = _deflated(jax.lax.scan(clear, bordered, jnp.asarray(places))[0])
    return jax.lax.while_loop(is_going, sweep, (0, hessenberg))[1][1:-1, 1:-1]


def _window(matrices: Matrices, row: Array, column: Array, columns: int) -> Float[Array, "3 columns cell"]:
    sizes = 3, columns, matrices.shape[2]
    return jax.lax.dynamic_slice(matrices, (row, column, 0), sizes, allow_negative_indices=False)


def _reflected(matrices: Matrices, start: Array, vector: Float[Array, "3 cell"]) -> Matrices:
    """Householder's similarity on the three rows and columns from `start`, which clears two entries of `vector`."""
    first, second, third = vector
    tail = second * second + third * third
    length = jnp.where(first < 0, -1.0, 1.0) * jnp.sqrt(first * first + tail)
    is_needed = tail > _NEGLIGIBLE**2
    # XLA stores the result of a division. So it can write the lines in place, where else it would copy the matrices.
    normal = (jnp.stack([first + length, second, third]) / jnp.where(is_needed, first + length, np.inf))[:, None]
    half_square = jnp.where(is_needed, length / (first + length), 1.0)  # of the normal
    for axis in (0, 1):
        lines = jax.lax.dynamic_slice_in_dim(matrices, start, 3, axis, allow_negative_indices=False).swapaxes(0, axis)
        lines = (lines - normal * (fold(jnp.add, normal * lines) / half_square)).swapaxes(0, axis)
        matrices = jax.lax.dynamic_update_slice_in_dim(matrices, lines, start, axis, allow_negative_indices=False)
    return matrices


def _bulge(bordered: Matrices, row: Array, shifts: Float[Array, "3 cell"]) -> Float[Array, "3 cell"]:
    """What the reflection at this row must clear. A block of three rows or more starts with (H − s₁)(H − s₂) e₁."""
    window = _window(bordered, row, row - 1, 3)
    (_, a, b), (_, c, d), (_, _, e) = window
    starts_a_block = (largest(window[:, 0]) == 0) & (c != 0) & (e != 0)
    upper, lower, coupling = shifts  # the differences come first, or a cluster of eigenvalues would cancel
    shifted = jnp.stack([(a - upper) * (a - lower) - coupling + b * c, c * ((a - upper) + (d - lower)), c * e])
    return jnp.where(starts_a_block, shifted / jnp.maximum(largest(shifted), _NEGLIGIBLE**2), window[:, 0])


def _shifts(bordered: Matrices, has_stalled: Bool[Array, ""]) -> Float[Array, "3 cell"]:
    """The last 2 × 2 corner that has not split off: its diagonal, and the product of its other two entries."""
    diagonal, above, below = (_diagonal(bordered, offset) for offset in (0, 1, -1))
    usual = jnp.stack([diagonal[1:-1], diagonal[2:], above[1:] * below[1:]], axis=1)
    size = abs(below[1:]) + abs(below[:-1])
    exceptional = jnp.stack([diagonal[2:] + 0.75 * size, diagonal[2:] + 0.75 * size, -0.5 * size * size], axis=1)
    shifts = jnp.zeros((3, bordered.shape[2]))
    for is_open, corner in zip(_ends_a_large_block(bordered), jnp.where(has_stalled, exceptional, usual), strict=True):
        shifts = jnp.where(is_open, corner, shifts)
    return shifts


def _deflated(matrices: Matrices) -> Matrices:
    """With exact zeros below the subdiagonal, and on it where an entry is negligible beside its neighbours."""
    diagonal = abs(_diagonal(matrices, 0))
    rows, columns = np.indices(matrices.shape[:2])[..., None]
    bound = _EPSILON * (diagonal[:, None] + diagonal) + _NEGLIGIBLE
    return jnp.where((rows <= columns) | (rows == columns + 1) & (abs(matrices) > bound), matrices, 0.0)


def _ends_a_large_block(matrices: Matrices) -> Bool[Array, "n-2 cell"]:
    """For each row from the third on: whether it is coupled to the two before it."""
    is_coupled = _diagonal(matrices, -1) != 0
    return is_coupled[1:] & is_coupled[:-1]


def _diagonal(matrices: Matrices, offset: int) -> Vectors:
    n = len(matrices)
    first = offset if offset >= 0 else -offset * n
    return matrices.reshape(n * n, matrices.shape[2])[first :: n + 1][: n - abs(offset)]


def _of_blocks(matrices: Matrices) -> ComplexVectors:
    """The eigenvalues of quasi-triangular matrices."""
    diagonal = _diagonal(matrices, 0)
    if len(diagonal) <= 1:
        return jnp.stack([diagonal, jnp.zeros_like(diagonal)])
    below = _diagonal(matrices, -1)
    coupling = _diagonal(matrices, 1) * below
    half = (diagonal[:-1] - diagonal[1:]) / 2
    discriminant = half * half + coupling
    root = jnp.sqrt(abs(discriminant))
    middle = (diagonal[:-1] + diagonal[1:]) / 2
    gain = coupling / (half + jnp.where(half < 0, -root, root))  # of the upper of two real ones, over its entry
    is_real = discriminant > 0
    upper = jnp.where(is_real, jnp.stack([diagonal[:-1] + gain, 0 * root]), jnp.stack([middle, root]))
    lower = jnp.where(is_real, jnp.stack([diagonal[1:] - gain, 0 * root]), jnp.stack([middle, -root]))
    values = jnp.stack([diagonal, jnp.zeros_like(diagonal)])
    for pair, ends in ((upper, (0, 1)), (lower, (1, 0))):
        is_coupled = jnp.pad(coupling != 0, (ends, (0, 0)))
        values = jnp.where(is_coupled, jnp.pad(pair, ((0, 0), ends, (0, 0))), values)
    return values
