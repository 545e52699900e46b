"""Whether a `NonholonomicVehicle`'s physics is what its reduction assumes."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from twistjax._core.mechanism import Health
from twistjax._core.system import State, period_of
from twistjax._core.user_code import has_user_code
from twistjax._models.dependence import dependence, nonlinearity
from twistjax._models.matrices import regularity
from twistjax._models.reduction import Reduction
from twistjax._models.terms import terms_of


def health(vehicle: Any, t: Array, state: State) -> Array:
    """The `Health` at one state, as a vector."""
    r = Reduction(vehicle, t, state)
    M = terms_of(vehicle, r.q, r.dq).M
    uncancelled = jnp.sum(jnp.abs(r.S) * (jnp.abs(M) @ jnp.abs(r.S)), axis=0)
    mass = regularity(r.S.T @ M @ r.S / uncancelled) if r.layout.speeds else 1.0
    faults: list[Any] = [0.0, 0.0]  # which the package's own models do not have
    if has_user_code(vehicle):
        faults = [dependence(vehicle, r.layout.ignorable), nonlinearity(vehicle)]
    if not r.layout.massless:
        rank = regularity(r.matrix / jnp.sqrt(jnp.sum(r.matrix**2, axis=1, keepdims=True)))
        return jnp.array(Health(rank, mass, 0.0, *faults))
    drag = 1 / jnp.sum(jnp.abs(r.balance.mobility * r.balance.resistance.T))
    relaxation_time = jnp.abs(jnp.sum(r.balance.mobility * M))  # the mass of those motions over their drag
    return jnp.array(Health(1.0, jnp.minimum(mass, drag), relaxation_time / period_of(vehicle), *faults))
