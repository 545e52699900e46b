"""From a `NonholonomicVehicle`'s physics to the rates of its states, its lateral forces and its torques."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._core.fields import Scalar
from twistjax._core.system import State
from twistjax._models.layout import VehicleLayout, applied, first_order_of, layout_of, stops_of
from twistjax._models.massless import balance
from twistjax._models.matrices import inverse
from twistjax._models.terms import inverse_dynamics, mass_times
from twistjax._tracing.drive import as_vector, drive


def as_time(t: Scalar) -> Array:
    return jnp.asarray(t, dtype=float)


def in_frame(angle: Array, x: Array, y: Array) -> tuple[Array, Array]:
    """A vector's parts along the direction at this angle, and to the left of it."""
    return x * jnp.cos(angle) + y * jnp.sin(angle), y * jnp.cos(angle) - x * jnp.sin(angle)


def motor_loads(vehicle: Any, layout: VehicleLayout, holding: Array, pushing: Array, dq: Array) -> list[Array]:
    """Each driven coordinate's torque and then the power, from what holds the prescribed ones and the other forces."""
    held = dict(zip(layout.prescribed, holding, strict=True))
    places = [vehicle.coordinates.index(name) for name in layout.driven]
    torques = [held.get(name, 0.0) + pushing[i] for name, i in zip(layout.driven, places, strict=True)]
    return [*torques, sum((torque * dq[i] for torque, i in zip(torques, places, strict=True)), jnp.zeros(()))]


def given_velocities(vehicle: Any, layout: VehicleLayout, q: Array, dq: Array) -> Array:
    """A(q) q̇: the constraints, the speeds and the prescribed velocities."""
    driven = jnp.array([dq[vehicle.coordinates.index(name)] for name in layout.prescribed])
    return jnp.concatenate([as_vector(vehicle.constraints(q, dq)), as_vector(vehicle.speeds(q, dq)), driven])


class Reduction:
    """One state, lifted to all the coordinates. Those that are ignorable are zero.

    The columns of A⁻¹ that belong to the speeds are the reduction's S, and A⁻ᵀ splits a generalised force into λ,
    nothing, and the torques. With massless motions A is not square. Any right inverse then serves, since two of them
    differ by motions that move no mass and on which the forces do no work.
    """

    def __init__(self, vehicle: Any, t: Array, state: State) -> None:
        self.vehicle, self.layout = vehicle, layout_of(vehicle)
        held, free = len(self.layout.constraints), len(self.layout.speeds)
        self.free = slice(held, held + free)
        value, self.drive_velocity, self.drive_acceleration = drive(vehicle, t)
        if len(state) != len(vehicle.state_names):
            raise ValueError(f"A state of {type(vehicle).__name__} holds all of {', '.join(vehicle.state_names)}.")
        self.states = dict(zip(vehicle.state_names, state, strict=True))
        named = self.states | dict(zip(self.layout.prescribed, value, strict=True))
        self.q = jnp.array([named.get(name, 0.0) for name in vehicle.coordinates])
        self.velocities = functools.partial(given_velocities, vehicle, self.layout)
        self.matrix = jax.jacfwd(self.velocities, argnums=1)(self.q, self.q)
        speeds = jnp.array([named[name] for name in self.layout.speeds])
        given = jnp.concatenate([jnp.zeros(held), speeds, self.drive_velocity])
        if self.layout.massless:
            self.balance = balance(vehicle, self.layout, t, self.q, self.states, self.matrix, given)
            self.inverse, self.dq = self.balance.inverse, self.balance.dq
        else:
            self.inverse = inverse(self.matrix)
            self.dq = self.inverse @ given
        self.S = self.inverse[:, self.free]


def lifted(vehicle: Any, t: Array, state: State) -> Array:
    reduction = Reduction(vehicle, t, state)
    return jnp.concatenate([reduction.q, reduction.dq])


def after_impulse(vehicle: Any) -> State:
    """The state once the drives have jumped to their speed. Their impulse gives no momentum to the free speeds."""
    r = Reduction(vehicle, as_time(0.0), jnp.zeros(len(vehicle.state_names)))
    momenta = mass_times(vehicle, r.q, r.dq, r.S)
    speeds = -inverse(r.S.T @ momenta) @ (momenta.T @ r.dq) if r.layout.speeds else jnp.zeros(0)
    named = dict(zip(r.layout.speeds, speeds, strict=True))
    return jnp.array([named.get(name, 0.0) + 0.0 for name in vehicle.state_names])


def rates_and_outputs(vehicle: Any, t: Array, state: State) -> Array:
    r = Reduction(vehicle, t, state)
    return _rates_and_outputs(r, t, r.drive_acceleration)


def impulses(vehicle: Any, t: Array, state: State) -> Array:
    """What the integrals of `rates_and_outputs` gain while the drives jump from rest to their present speed."""
    r = Reduction(vehicle, t, state)
    # They are linear in the drives' accelerations, whose integral over the jump is the velocity.
    with_acceleration = lambda acceleration: _rates_and_outputs(r, t, acceleration)
    _, gains = jax.jvp(with_acceleration, (jnp.zeros_like(r.drive_velocity),), (r.drive_velocity,))
    # The power is a torque times that velocity, whose mean over the jump is half of its last value.
    return gains * np.array([1.0] * len(state) + [0.5 if name == "power" else 1.0 for name in r.layout.outputs])


def stop_table(vehicle: Any, t: Array, state: State) -> Array:
    """A row for each stop: its gap, its restitution, and what a unit force there adds to the `rates_and_outputs`.

    That force acts along the gap's gradient, and the constraints and the drives take their share of it.
    """
    r = Reduction(vehicle, t, state)
    pairs = lambda q: jnp.array([stops_of(vehicle, q)[name] for name in r.layout.stops], dtype=float)
    gradients = jax.jacfwd(pairs)(r.q)[:, 0]
    with_forces = lambda forces: _rates_and_outputs(r, t, r.drive_acceleration, forces, gradients)
    return jnp.hstack([pairs(r.q), jax.jacfwd(with_forces)(jnp.zeros(len(gradients))).T])


def energy_terms(vehicle: Any, t: Array, state: State) -> Array:
    """The stored energy, the motors' power and the losses. The first is Jacobi's, which allows for a flywheel.

    A state does not hold the ignorable coordinates, so the work against a potential along them counts as a loss.
    """
    r = Reduction(vehicle, t, state)
    along_velocity = lambda function: jax.jvp(lambda dq: 1.0 * function(r.q, dq), (r.dq,), (r.dq,))
    kinetic, twice_kinetic = along_velocity(vehicle.kinetic_energy)
    _, dissipated = along_velocity(vehicle.dissipation)
    potential, climbing = jax.jvp(lambda q: 1.0 * vehicle.potential_energy(q), (r.q,), (r.dq * r.layout.ignorable,))
    power = _rates_and_outputs(r, t, r.drive_acceleration)[len(state) + r.layout.loads.index("power")]
    return jnp.array([twice_kinetic - kinetic + potential, power, dissipated + climbing])


def _rates_and_outputs(
    r: Reduction, t: Array, drive_acceleration: Array, at_stops: Array | None = None, gradients: Array | None = None
) -> Array:
    """With any forces `at_stops`, whose gaps have these `gradients`."""
    vehicle = r.vehicle
    _, turning = jax.jvp(lambda q: r.velocities(q, r.dq), (r.q,), (r.dq,))
    coasting = r.inverse @ (jnp.concatenate([jnp.zeros(r.free.stop), drive_acceleration]) - turning)
    pushing = applied(vehicle, t, r.q, r.dq, r.states)
    # What it would take to keep the speeds as they are.
    force = inverse_dynamics(vehicle, r.q, r.dq, coasting) - pushing
    if at_stops is not None and gradients is not None:
        force -= at_stops @ gradients
    momenta = mass_times(vehicle, r.q, r.dq, r.S)
    accelerations = -inverse(r.S.T @ momenta) @ (r.S.T @ force) if r.layout.speeds else jnp.zeros(0)
    split = r.inverse.T @ (force + momenta @ accelerations)
    loads = [*split[: r.free.start], *motor_loads(vehicle, r.layout, split[r.free.stop :], pushing, r.dq)]
    loads += list(jnp.zeros(len(r.layout.stops)) if at_stops is None else at_stops)
    rates = dict(zip([*vehicle.coordinates, *r.layout.speeds], [*r.dq, *accelerations], strict=True))
    rates |= dict.fromkeys(r.layout.first_order, 0.0) | first_order_of(vehicle, t, r.q, r.dq, r.states)[0]
    forward = [in_frame(r.q[2], r.dq[0], r.dq[1])[0]] if r.layout.lacks_v else []
    return jnp.array([*(rates[name] for name in vehicle.state_names), *loads, *forward])
