"""Floquet multipliers with derivatives of any order."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._compile.program import program
from twistjax._core.arrays import Numbers, is_traced, namespace
from twistjax._solvers.linalg import zero_unless_finite

_SAME = 1e-9  # the relative distance within which two multipliers differ only by the integrator's error


def multipliers(monodromy: Numbers) -> Numbers:
    """The eigenvalues, largest modulus first; of a complex pair, the upper one first. Leading axes are a batch."""
    if not monodromy.shape[-1]:
        return np.zeros(monodromy.shape[:-1], complex)
    return _multipliers(monodromy) if is_traced(monodromy) else _sorted_eigenvalues(np.asarray(monodromy))


def spectral_radius(monodromy: Numbers) -> Numbers:
    """The largest modulus of an eigenvalue; 0 for a vehicle with no states."""
    if not monodromy.shape[-1]:
        return np.zeros(monodromy.shape[:-2])[()]
    return _spectral_radius(monodromy) if is_traced(monodromy) else np.abs(multipliers(monodromy)[..., 0])


def _sorted_eigenvalues(matrices: Numbers) -> Numbers:
    xp = namespace(matrices)
    values = xp.linalg.eigvals(zero_unless_finite(matrices)).astype(complex)
    values = xp.take_along_axis(values, xp.lexsort((-values.imag, -abs(values))), axis=-1)
    return xp.where(xp.isfinite(matrices).all(axis=(-2, -1))[..., None], values, np.nan)


def _leading(monodromy: Array, count: int) -> Array:
    def one(matrix: Array) -> Array:
        values = _sorted_eigenvalues(jax.lax.stop_gradient(matrix))
        multiplicities = (abs(values[:, None] - values) <= _SAME * abs(values)).sum(axis=0)
        return jax.vmap(_eigenvalue, (None, 0, 0))(matrix, values[:count], multiplicities[:count])

    return jnp.vectorize(one, signature="(n,n)->(m)")(monodromy)


@program
def _multipliers(monodromy: Array) -> Array:
    return _leading(monodromy, monodromy.shape[-1])


@program
def _spectral_radius(monodromy: Array) -> Array:
    # Asking for one alone keeps a multiple eigenvalue further down from spoiling this one's derivatives.
    return jnp.abs(_leading(monodromy, 1)[..., 0])


@jax.custom_jvp
def _eigenvalue(matrix: Array, value: Array, multiplicity: Array) -> Array:
    """`value`, an eigenvalue of `matrix`, as a differentiable function of the matrix.

    A multiple one, as of like oscillators, stands for the mean of those into which it may split.
    """
    return value


@_eigenvalue.defjvp
def _eigenvalue_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # JAX's own rule stops at first order, for want of eigenvector derivatives. Bordered systems have them.
    matrix, _, multiplicity = primals
    value = _eigenvalue(*primals)
    n = len(matrix)
    shifted = matrix - value * jnp.eye(n)
    lost = jnp.arange(n) >= n - multiplicity
    u, sizes, vh = jnp.linalg.svd(zero_unless_finite(jax.lax.stop_gradient(shifted)))
    borders = u * lost, lost[:, None] * vh
    inverse = jnp.linalg.inv(jnp.block([[shifted, borders[0]], [borders[1], jnp.diag(1.0 * ~lost)]]))
    right = inverse[:n, n:]
    left = inverse[n:, :n]
    projector = right @ jnp.linalg.inv(left @ right + jnp.diag(1.0 * ~lost)) @ left
    lacks_eigenvectors = (multiplicity > 1) & (sizes[n - multiplicity] > _SAME**0.5 * abs(value))
    projector = projector * jnp.where(lacks_eigenvectors, jnp.nan, 1.0)
    return value, jnp.sum(projector.T * tangents[0]) / multiplicity
