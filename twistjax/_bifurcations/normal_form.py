"""The coefficients that tell a subcritical bifurcation from a supercritical one.

The formulas are the standard ones for maps, with A, B and C the first three derivatives, q and p the right and left
critical eigenvectors, and p·q = 1. B and C are needed only along q, so they come from differences of the exact A.
That is accurate to some six digits, and it avoids compiling a third derivative of the flow.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from twistjax._bifurcations.equations import Family
from twistjax._core.tracing import compiled
from twistjax._orbits.floquet import null_vectors
from twistjax._orbits.flow import flow

_OFFSETS = 0.03 / 4.0 ** np.arange(5)
_PRECISION = 1e-14


class NormalForm(NamedTuple):
    """`cubic` is positive where subcritical. `quadratic` is that of a multiplier 1, and is zero at a pitchfork."""

    quadratic: Array
    cubic: Array
    quadratic_noise: Array
    cubic_noise: Array

    @property
    def symmetric(self) -> Array:
        """Whether the cubic term is the first that is known not to vanish."""
        return (abs(self.quadratic) <= self.quadratic_noise) & (abs(self.cubic) > self.cubic_noise)

    @property
    def subcritical(self) -> Array:
        """Whether the cubic term leads, and repels."""
        return self.symmetric & (self.cubic > 0)


def _extrapolated(differences: Array, noise: Array) -> tuple[Array, Array]:
    """The best of the Richardson extrapolations from ever shorter differences, and its error."""
    values = (16 * differences[1:] - differences[:-1]) / 15
    errors = jnp.nan_to_num(jnp.max(jnp.abs(values[1:] - values[:-1]), axis=(1, 2)) / 16 + noise[2:], nan=jnp.inf)
    best = jnp.argmin(errors)
    return values[1:][best], errors[best]


@compiled
def _normal_form(family: Family, state: Array, jacobian: Array, multiplier: Array) -> NormalForm:
    n, identity = family.n, jnp.eye(family.n)
    right, left = null_vectors(jacobian - multiplier * identity)
    right = right / right[jnp.argmax(jnp.abs(right))]
    left, real = left / (left @ right), multiplier.imag == 0
    offsets = _OFFSETS * (1 + jnp.max(jnp.abs(state)))
    shifts = jnp.array([right.real, right.imag])[:, None, None] * (np.array([[1], [-1]]) * offsets)[..., None]
    points = state + jnp.concatenate([jnp.zeros((1, n)), shifts.reshape(-1, n)])

    derivative = jax.jacfwd(lambda z: family.reflection * flow(family.system, z, family.span, _PRECISION))
    needed = jnp.where(real, 1 + 2 * len(offsets), len(points))
    values = jax.lax.fori_loop(
        0, needed, lambda i, v: v.at[i].set(derivative(points[i])), jnp.zeros((len(points), n, n))
    )
    centre = values[0]
    sides = jnp.where((jnp.arange(len(points)) < needed)[:, None, None], values, centre)[1:].reshape(2, 2, -1, n, n)
    h, noise = offsets[:, None, None], 10 * _PRECISION * (1 + jnp.max(jnp.abs(centre)))
    slopes = (sides[:, 0] - sides[:, 1]) / (2 * h)
    B, b_error = _extrapolated(slopes[0] + 1j * slopes[1], noise / offsets)  # B(q, ·)
    C, c_error = _extrapolated(jnp.sum(sides - centre, axis=(0, 1)) / h**2, noise / offsets**2)  # C(q, q̄, ·)

    # With a multiplier 1, I − A is singular along q: lift that eigenvalue, which changes nothing off q.
    neutral = real & (multiplier.real > 0)
    rest = jnp.linalg.solve(identity - jacobian + neutral * jnp.outer(right, left), B @ right.conj())
    double = jnp.linalg.solve(multiplier**2 * identity - jacobian + real * identity, B @ right)
    feedback = jnp.where(real, 3 * B @ rest, 2 * B @ rest + B.conj() @ double)
    cubic = (left @ (C @ right + feedback) / multiplier).real / jnp.where(real, 6, 2)
    size = 10 * jnp.sum(jnp.abs(left))
    quadratic_noise = size * (b_error + 1e-6 * jnp.max(jnp.abs(B)) + 1e-6 * jnp.abs(cubic) * offsets[0] / _OFFSETS[0])
    return NormalForm(jnp.where(neutral, (left @ B @ right).real / 2, 0.0), cubic, quadratic_noise, size * c_error)


def normal_form(family: Family, u: ArrayLike, jacobian: ArrayLike, multiplier: ArrayLike) -> NormalForm:
    """The coefficients at the point `u` of `family`, where its return map has this Jacobian and critical eigenvalue."""
    return _normal_form(*compiled(Family.pinned)(family, u), jacobian, multiplier)


def critical_pair(eigenvalues: Array) -> Array:
    """Of the eigenvalues above the real axis, the one nearest to the unit circle; NaN if there is none."""
    distances = jnp.where(eigenvalues.imag > 1e-7, jnp.abs(jnp.abs(eigenvalues) - 1), jnp.inf)
    return jnp.where(jnp.isfinite(distances.min()), eigenvalues[jnp.argmin(distances)], jnp.nan)
