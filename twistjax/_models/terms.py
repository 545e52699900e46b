"""The terms of a vehicle's equations of motion."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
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
    return Terms(
        M=jax.jacfwd(_momentum, argnums=2)(vehicle, q, dq),
        B=_lagrange(vehicle, q, dq, jnp.zeros_like(dq)),
        D=drag_of(vehicle, q, dq),
        W=jax.jacfwd(lambda dq: as_vector(vehicle.constraints(q, dq)))(dq),
    )


def _momentum(vehicle: Any, q: Array, dq: Array) -> Array:
    return jax.grad(lambda dq: 1.0 * vehicle.kinetic_energy(q, dq))(dq)


def _lagrange(vehicle: Any, q: Array, dq: Array, ddq: Array) -> Array:
    """d/dt ∂L/∂q̇ − ∂L/∂q, which is M q̈ + B."""
    lagrangian = lambda q: 1.0 * vehicle.kinetic_energy(q, dq) - vehicle.potential_energy(q)
    _, momentum_rate = jax.jvp(functools.partial(_momentum, vehicle), (q, dq), (dq, ddq))
    return momentum_rate - jax.grad(lagrangian)(q)


def drag_of(vehicle: Any, q: Array, dq: Array) -> Array:
    """D, from Rayleigh's function."""
    return jax.grad(lambda dq: 1.0 * vehicle.dissipation(q, dq))(dq)


def terms_of(vehicle: Any, q: Array, dq: Array) -> Terms:
    """M, B, D and W as the vehicle states them."""
    return vehicle.equations(q, dq) if has_its_own(vehicle, "equations") else unforced_terms(vehicle, q, dq)


def inverse_dynamics(vehicle: Any, q: Array, dq: Array, ddq: Array) -> Array:
    """M q̈ + B + D. By Lagrange's equations that takes one directional derivative, where M takes one for each column."""
    if has_its_own(vehicle, "equations"):
        M, B, D, *_ = vehicle.equations(q, dq)
        return M @ ddq + B + D
    return _lagrange(vehicle, q, dq, ddq) + drag_of(vehicle, q, dq)


def mass_times(vehicle: Any, q: Array, dq: Array, motions: Float[Array, "q k"]) -> Float[Array, "q k"]:
    """M times these columns, likewise."""
    if has_its_own(vehicle, "equations"):
        return vehicle.equations(q, dq).M @ motions
    along = lambda motion: jax.jvp(functools.partial(_momentum, vehicle, q), (dq,), (motion,))[1]
    return jax.vmap(along, in_axes=1, out_axes=1)(motions)
