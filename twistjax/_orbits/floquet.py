"""Floquet multipliers with derivatives of any order."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float


@functools.partial(jax.jit, static_argnames="count")
def leading_multipliers(monodromy: Float[Array, "... n n"], count: int) -> Complex[Array, "... count"]:
    """The `count` eigenvalues of largest modulus, in that order; of a complex pair, the upper one first."""

    def one(matrix: Array) -> Array:
        fixed = jax.lax.stop_gradient(matrix)
        finite = jnp.all(jnp.isfinite(fixed))
        values = jnp.linalg.eigvals(jnp.where(finite, fixed, 0.0))
        values = values[jnp.lexsort((-values.imag, -jnp.abs(values)))][:count]
        return jax.vmap(eigenvalue, (None, 0))(matrix, jnp.where(finite, values, jnp.nan))

    return jnp.vectorize(one, signature="(n,n)->(m)")(monodromy)


@jax.custom_jvp
def eigenvalue(matrix: Array, value: Array) -> Array:
    """`value`, a simple eigenvalue of `matrix`, as a differentiable function of the matrix."""
    return value


@eigenvalue.defjvp
def _eigenvalue_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # JAX's own rule stops at first order, for want of eigenvector derivatives. Bordered systems have them.
    matrix, value = primals[0], eigenvalue(*primals)
    right, left = null_vectors(matrix - value * jnp.eye(len(matrix)))
    return value, jnp.sum(jnp.outer(left, right) / (left @ right) * tangents[0])


def null_vectors(matrix: Array) -> tuple[Array, Array]:
    """Differentiable vectors with matrix @ right = 0 and left @ matrix = 0, for a matrix that lacks one rank."""
    fixed = jax.lax.stop_gradient(matrix)
    u, _, vh = jnp.linalg.svd(jnp.where(jnp.isfinite(fixed), fixed, 0.0))
    inverse = jnp.linalg.inv(jnp.block([[matrix, u[:, -1:]], [vh[-1:], jnp.zeros((1, 1))]]))
    return inverse[:-1, -1], inverse[-1, :-1]
