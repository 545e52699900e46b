"""Second-order averaging about the rest states (φ₀, 0, 0). The derivation is in docs/asymptotics.md."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from twistjax._compile.program import on_device, program
from twistjax._models.twistcar import Twistcar
from twistjax._solvers.batch_linalg import solve_small
from twistjax.asymptotics._perturbation import as_twistcar


def steering_drift(car: Twistcar, phi: ArrayLike) -> Array:
    """The slow drift of the mean steering angle, dφ₀/dt = ε² g(φ₀), at an angle or an array of angles.

    Each zero is an orbit of small amplitude, and it is stable where the drift falls through zero.
    """
    return on_device(_drift(as_twistcar(car), jnp.asarray(phi, dtype=float)))


@program
def _drift(car: Twistcar, angles: Array) -> Array:
    def coefficients(phi: Array) -> tuple[Array, Array]:
        """With u = (σ, v): φ′ = b·u, and K u is the drag."""
        sin, cos = jnp.sin(phi), jnp.cos(phi)
        K = jnp.array([[2 * car.alpha**2 + sin**2, sin * cos], [sin * cos, 2 + cos**2]])
        return jnp.array([cos - car.beta, -sin]) / car.beta, K

    def g(phi: Array) -> Array:
        (b, K), (db, dK) = jax.jvp(coefficients, (phi,), (jnp.ones_like(phi),))
        inertia = jnp.diag(jnp.array([car.delta**2 + car.eta, 1.0]))
        u = sigma, v = jnp.array(solve_small(1j * car.omega * inertia + K, [1.0, 0.0]))  # complex amplitudes
        swing = b @ u / (1j * car.omega)
        mean = lambda x, y: jnp.real(x * jnp.conj(y)) / 2
        push = car.delta * jnp.array([-mean(v, sigma), mean(sigma, sigma)]) - mean(dK @ u, swing)
        return b @ jnp.array(solve_small(K, push)) + mean(db @ u, swing)

    return (car.amplitude * car.eta * car.omega**2) ** 2 * jnp.vectorize(g)(angles)
