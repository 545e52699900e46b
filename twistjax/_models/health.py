"""Whether a `NonholonomicVehicle`'s physics is what its reduction assumes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._core.system import NEGLIGIBLE, Health, State
from twistjax._models.layout import POSE, Layout, Named, applied, first_order_of, layout_of
from twistjax._models.matrices import regularity
from twistjax._models.reduction import Reduction, given_velocities
from twistjax._models.terms import terms_of
from twistjax._tracing.drive import as_vector, drive

_FAR = 100.0  # by which a joint that is no state is also moved, so that it meets any end stop
_ROUND_OFF_SHARE = 1e-4  # of its group's total: the least size of a term, which may be nothing but round-off


def health(vehicle: Any, t: Array, state: State) -> Array:
    """The `Health` at one state, as a vector."""
    r = Reduction(vehicle, t, state)
    M = terms_of(vehicle, r.q, r.dq).M
    uncancelled = jnp.sum(jnp.abs(r.S) * (jnp.abs(M) @ jnp.abs(r.S)), axis=0)
    mass = regularity(r.S.T @ M @ r.S / uncancelled) if r.layout.speeds else 1.0
    dependence = _dependence(vehicle, r.layout, t, r.q, r.states, r.layout.ignorable)
    if not r.layout.massless:
        rank = regularity(r.matrix / jnp.sqrt(jnp.sum(r.matrix**2, axis=1, keepdims=True)))
        return jnp.array(Health(rank, mass, 0.0, dependence))
    drag = 1 / jnp.sum(jnp.abs(r.balance.mobility * r.balance.resistance.T))
    relaxation_time = jnp.abs(jnp.sum(r.balance.mobility * M))  # the mass of those motions over their drag
    return jnp.array(Health(1.0, jnp.minimum(mass, drag), relaxation_time / vehicle.period, dependence))


def _dependence(vehicle: Any, layout: Layout, t: Array, q: Array, states: Named, moved: np.ndarray) -> Array:
    """How much the physics changes if these coordinates are moved. A new heading turns the velocities with it."""
    dq, near = np.cos(np.arange(len(q)) * 1.3 + 0.4), moved * np.resize([0.7, -1.1, 0.9], len(q))
    far = _FAR * moved * (np.arange(len(q)) >= POSE)
    rotation = np.eye(len(q))
    rotation[:2, :2] = [[np.cos(near[2]), -np.sin(near[2])], [np.sin(near[2]), np.cos(near[2])]]
    states = states | {name: states[name] + 0.3 for name in layout.first_order}  # which exert no force at zero

    def physics(q: Array, dq: Array) -> list[Array]:
        _, climbing = jax.jvp(lambda q: 1.0 * vehicle.potential_energy(q), (q,), (dq,))
        power = applied(vehicle, t, q, dq, states) @ dq
        energies = jnp.array([vehicle.kinetic_energy(q, dq), climbing, vehicle.dissipation(q, dq), power])
        rates = as_vector(first_order_of(vehicle, t, q, dq, states)[0])
        return [energies, given_velocities(vehicle, layout, q, dq), rates]

    def change(here: Array, there: Array) -> Array:
        sizes = abs(here) + _ROUND_OFF_SHARE * jnp.sum(abs(here)) + 1e-300
        return jnp.sum(abs(there - here) / sizes)

    here, shifts = physics(q, jnp.asarray(dq)), [near, near + far, near - far] if far.any() else [near]
    elsewhere = (physics(q + shift, jnp.asarray(rotation @ dq)) for shift in shifts)
    return jnp.array([change(*pair) for there in elsewhere for pair in zip(here, there, strict=True)]).sum()


def dependence_in_words(vehicle: Any, state: np.ndarray) -> str:
    """Which ignorable coordinates the physics depends on, and what to do."""
    layout, t = layout_of(vehicle), jnp.asarray(0.1372 * vehicle.period)
    states = dict(zip(vehicle.state_names, jnp.asarray(state), strict=True))
    named = states | dict(zip(layout.prescribed, drive(vehicle, t)[0], strict=True))
    q, alone = jnp.array([named.get(name, 0.0) for name in vehicle.coordinates]), np.eye(len(layout.ignorable))
    matters = lambda i: _dependence(vehicle, layout, t, q, states, alone[i]) > NEGLIGIBLE
    found = [vehicle.coordinates[i] for i in np.flatnonzero(layout.ignorable) if matters(i)]
    if position := [name for name in found if name in vehicle.coordinates[:2]]:
        return (
            f" It depends on the position {' and '.join(position)}, so no motion repeats. "
            "A potential may be linear in the position, as on a slope."
        )
    return f" Add {', '.join(map(repr, found))} to its state_names." if found else ""
