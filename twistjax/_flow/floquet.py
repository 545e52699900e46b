"""Floquet multipliers with derivatives of any order."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._compile.program import program
from twistjax._core.arrays import Numbers, is_traced, namespace
from twistjax._solvers.linalg import null_vectors, zero_unless_finite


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
        return jax.vmap(_eigenvalue, (None, 0))(matrix, _sorted_eigenvalues(jax.lax.stop_gradient(matrix))[:count])

    return jnp.vectorize(one, signature="(n,n)->(m)")(monodromy)


@program
def _multipliers(monodromy: Array) -> Array:
    return _leading(monodromy, monodromy.shape[-1])


@program
def _spectral_radius(monodromy: Array) -> Array:
    # Asking for one alone keeps a multiple eigenvalue further down from spoiling this one's derivatives.
    return jnp.abs(_leading(monodromy, 1)[..., 0])


@jax.custom_jvp
def _eigenvalue(matrix: Array, value: Array) -> Array:
    """`value`, a simple eigenvalue of `matrix`, as a differentiable function of the matrix."""
    return value


@_eigenvalue.defjvp
def _eigenvalue_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # JAX's own rule stops at first order, for want of eigenvector derivatives. Bordered systems have them.
    matrix, value = primals[0], _eigenvalue(*primals)
    right, left = null_vectors(matrix - value * jnp.eye(len(matrix)))
    return value, jnp.sum(jnp.outer(left, right) / (left @ right) * tangents[0])
