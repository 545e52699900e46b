"""The terms of a vehicle's equations of motion."""

from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Float

from twistjax._models.layout import has_its_own
from twistjax._tracing.drive import as_vector


class Terms(NamedTuple):
    """The terms of M q̈ + B + D = F + Wᵀλ with W q̇ = 0.

    B includes the forces of the potential. F holds the applied forces, without those that hold a prescribed coordinate,
    or is None if no time was given.
    """

    M: Float[Array, "q q"]
    B: Float[Array, " q"]
    D: Float[Array, " q"]
    W: Float[Array, "constraints q"]
    F: Float[Array, " q"] | None = None


def unforced_terms(vehicle: Any, q: Array, dq: Array) -> Terms:
    """M, B, D and W, by Lagrange's equations."""
    momentum = jax.grad(lambda q, dq: 1.0 * vehicle.kinetic_energy(q, dq), argnums=1)
    lagrangian = lambda q: 1.0 * vehicle.kinetic_energy(q, dq) - vehicle.potential_energy(q)
    return Terms(
        M=jax.jacfwd(momentum, argnums=1)(q, dq),
        B=jax.jvp(lambda q: momentum(q, dq), (q,), (dq,))[1] - jax.grad(lagrangian)(q),
        D=drag_of(vehicle, q, dq),
        W=jax.jacfwd(lambda dq: as_vector(vehicle.constraints(q, dq)))(dq),
    )


def drag_of(vehicle: Any, q: Array, dq: Array) -> Array:
    """D, from Rayleigh's function."""
    return jax.grad(lambda dq: 1.0 * vehicle.dissipation(q, dq))(dq)


def terms_of(vehicle: Any, q: Array, dq: Array) -> Terms:
    """M, B, D and W as the vehicle states them."""
    return vehicle.equations(q, dq) if has_its_own(vehicle, "equations") else unforced_terms(vehicle, q, dq)
