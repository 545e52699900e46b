"""From a `NonholonomicVehicle`'s physics to the rates of its states, its lateral forces and its torques."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._core.arrays import as_real
from twistjax._core.fields import Scalar
from twistjax._core.paths import check_name
from twistjax._core.system import State
from twistjax._models.drive import as_vector, drive
from twistjax._models.matrices import inverse, regularity

POSE = 3  # x, y and the heading lead the coordinates


def as_time(t: Scalar) -> Array:
    return jnp.asarray(t, dtype=float)


class _Layout(NamedTuple):
    constraints: list[str]
    speeds: list[str]
    prescribed: list[str]
    forces: list[str]
    lacks_v: bool  # among its states

    @property
    def driven(self) -> list[str]:
        return sorted({*self.prescribed, *self.forces})

    @property
    def loads(self) -> list[str]:
        torques = ["torque"] if len(self.driven) == 1 else [f"torque_{name}" for name in self.driven]
        return [*(f"{name}_lateral_force" for name in self.constraints), *torques, "power"]

    @property
    def outputs(self) -> list[str]:
        return [*self.loads, "v"] if self.lacks_v else self.loads


def motor_forces(vehicle: Any, t: Scalar, q: Array, dq: Array) -> dict[str, Scalar]:
    """Its `forces`, unless that is the name of one of its parameters."""
    return vehicle.forces(t, q, dq) if callable(vehicle.forces) else {}


def applied(vehicle: Any, t: Array, q: Array, dq: Array) -> Array:
    """The same as a vector, with an entry for each coordinate."""
    forces = motor_forces(vehicle, t, q, dq)
    return as_real([forces.get(name, 0.0) for name in vehicle.coordinates], "One of the vehicle's `forces`")


def motor_loads(vehicle: Any, layout: _Layout, holding: Array, pushing: Array, dq: Array) -> list[Array]:
    """Each driven coordinate's torque and then the power, from what holds the prescribed ones and the other forces."""
    held = dict(zip(layout.prescribed, holding, strict=True))
    places = [vehicle.coordinates.index(name) for name in layout.driven]
    torques = [held.get(name, 0.0) + pushing[i] for name, i in zip(layout.driven, places, strict=True)]
    return [*torques, sum((torque * dq[i] for torque, i in zip(torques, places, strict=True)), jnp.zeros(()))]


def coordinates_of(vehicle: Any) -> tuple[str, ...]:
    """Its `coordinates`, once they are seen to be there."""
    if len(getattr(vehicle, "coordinates", ())) < POSE:
        label = type(vehicle).__name__
        raise ValueError(f'{label} needs `coordinates`, names that start with the pose, such as ("x", "y", "theta").')
    return vehicle.coordinates


def layout_of(vehicle: Any) -> _Layout:
    """The sorted names of a vehicle's parts, once they are seen to fit together."""
    label, coordinates = type(vehicle).__name__, coordinates_of(vehicle)
    parts = eqx.filter_eval_shape(
        lambda v, t, q: (v.constraints(q, q), v.speeds(q, q), v.prescribed(t), motor_forces(v, t, q, q)),
        *(vehicle, np.zeros(()), np.zeros(len(coordinates))),
    )
    if not all(isinstance(part, dict) for part in parts):
        raise ValueError(f"{label}'s constraints, speeds, prescribed and forces must each return a dictionary by name.")
    constraints, speeds, prescribed, forces = map(sorted, parts)
    layout = _Layout(constraints, speeds, prescribed, forces, lacks_v="v" not in vehicle.state_names)
    for name in layout.prescribed:
        check_name(name, coordinates[POSE:], f"{label} cannot prescribe the coordinate")
    for name in layout.forces:
        check_name(name, coordinates, f"{label}.forces acts on the unknown coordinate")
    if sum(map(len, layout[:3])) != len(coordinates):
        counts = ", ".join(f"{len(names)} {part}" for part, names in zip(layout._fields, layout[:3], strict=False))
        raise ValueError(
            f"{label} has {counts}. With constraints of full rank these add up to its {len(coordinates)} coordinates."
        )
    states = [name for name in coordinates[POSE:] if name not in layout.prescribed] + layout.speeds
    if sorted(states) != sorted(vehicle.state_names):
        raise ValueError(f"{label}.state_names must be its free shape coordinates and its speeds: {', '.join(states)}.")
    return layout


class _Reduction:
    """One state, lifted to all the coordinates.

    The constraints, the speeds and the prescribed velocities are together A(q) q̇. So the columns of A⁻¹ that belong
    to the speeds are the reduction's S, and A⁻ᵀ splits a generalised force into λ, nothing, and the torques.
    """

    def __init__(self, vehicle: Any, t: Array, state: State) -> None:
        self.vehicle, self.layout = vehicle, layout_of(vehicle)
        held, free = len(self.layout.constraints), len(self.layout.speeds)
        self.free = slice(held, held + free)
        value, self.drive_velocity, self.drive_acceleration = drive(vehicle, t)
        named = dict(zip([*vehicle.state_names, *self.layout.prescribed], [*state, *value], strict=True))
        self.q = jnp.array([0.0] * POSE + [named[name] for name in vehicle.coordinates[POSE:]])
        self.matrix = jax.jacfwd(self.velocities, argnums=1)(self.q, self.q)
        self.inverse = inverse(self.matrix)
        self.S = self.inverse[:, self.free]
        speeds = jnp.array([named[name] for name in self.layout.speeds])
        self.dq = self.inverse @ jnp.concatenate([jnp.zeros(held), speeds, self.drive_velocity])

    def velocities(self, q: Array, dq: Array) -> Array:
        driven = jnp.array([dq[self.vehicle.coordinates.index(name)] for name in self.layout.prescribed])
        return jnp.concatenate(
            [as_vector(self.vehicle.constraints(q, dq)), as_vector(self.vehicle.speeds(q, dq)), driven]
        )


def lifted(vehicle: Any, t: Array, state: State) -> Array:
    reduction = _Reduction(vehicle, t, state)
    return jnp.concatenate([reduction.q, reduction.dq])


def after_impulse(vehicle: Any) -> State:
    """The state once the drives have jumped to their speed. Their impulse gives no momentum to the free speeds."""
    r = _Reduction(vehicle, as_time(0.0), jnp.zeros(len(vehicle.state_names)))
    momenta = vehicle.equations(r.q, r.dq).M @ r.S
    speeds = -inverse(r.S.T @ momenta) @ (momenta.T @ r.dq) if r.layout.speeds else jnp.zeros(0)
    named = dict(zip(r.layout.speeds, speeds, strict=True))
    return jnp.array([named.get(name, 0.0) + 0.0 for name in vehicle.state_names])


def rates_and_outputs(vehicle: Any, t: Array, state: State) -> Array:
    r = _Reduction(vehicle, t, state)
    return _rates_and_outputs(r, t, r.drive_acceleration)


def impulses(vehicle: Any, t: Array, state: State) -> Array:
    """What the integrals of `rates_and_outputs` gain while the drives jump from rest to their present speed."""
    r = _Reduction(vehicle, t, state)
    # They are linear in the drives' accelerations, whose integral over the jump is the velocity.
    with_acceleration = lambda acceleration: _rates_and_outputs(r, t, acceleration)
    _, gains = jax.jvp(with_acceleration, (jnp.zeros_like(r.drive_velocity),), (r.drive_velocity,))
    # The power is a torque times that velocity, whose mean over the jump is half of its last value.
    return gains * np.array([1.0] * len(state) + [0.5 if name == "power" else 1.0 for name in r.layout.outputs])


def energy_terms(vehicle: Any, t: Array, state: State) -> Array:
    """The stored energy, the motors' power and the dissipation. The first is Jacobi's, which allows for a flywheel."""
    r = _Reduction(vehicle, t, state)
    along_velocity = lambda function: jax.jvp(lambda dq: 1.0 * function(r.q, dq), (r.dq,), (r.dq,))
    kinetic, twice_kinetic = along_velocity(vehicle.kinetic_energy)
    _, dissipated = along_velocity(vehicle.dissipation)
    power = _rates_and_outputs(r, t, r.drive_acceleration)[len(state) + r.layout.loads.index("power")]
    stored = twice_kinetic - kinetic + vehicle.potential_energy(r.q)
    return jnp.array([stored, power, dissipated])


def _rates_and_outputs(r: _Reduction, t: Array, drive_acceleration: Array) -> Array:
    vehicle = r.vehicle
    M, B, D, _ = vehicle.equations(r.q, r.dq)
    _, turning = jax.jvp(lambda q: r.velocities(q, r.dq), (r.q,), (r.dq,))
    coasting = r.inverse @ (jnp.concatenate([jnp.zeros(r.free.stop), drive_acceleration]) - turning)
    pushing = applied(vehicle, t, r.q, r.dq)
    force = M @ coasting + B + D - pushing  # what it would take to keep the speeds as they are
    momenta = M @ r.S
    accelerations = -inverse(r.S.T @ momenta) @ (r.S.T @ force) if r.layout.speeds else jnp.zeros(0)
    split = r.inverse.T @ (force + momenta @ accelerations)
    loads = [*split[: r.free.start], *motor_loads(vehicle, r.layout, split[r.free.stop :], pushing, r.dq)]
    rates = dict(zip([*vehicle.coordinates, *r.layout.speeds], [*r.dq, *accelerations], strict=True))
    return jnp.array([*(rates[name] for name in vehicle.state_names), *loads, *([r.dq[0]] if r.layout.lacks_v else [])])


def health(vehicle: Any, t: Array, state: State) -> Array:
    """The `regularity` of A and of SᵀMS, and how far the physics is from what is assumed."""
    r = _Reduction(vehicle, t, state)
    M = vehicle.equations(r.q, r.dq).M
    rank = regularity(r.matrix / jnp.sqrt(jnp.sum(r.matrix**2, axis=1, keepdims=True)))
    uncancelled = jnp.sum(jnp.abs(r.S) * (jnp.abs(M) @ jnp.abs(r.S)), axis=0)
    mass = regularity(r.S.T @ M @ r.S / uncancelled) if r.layout.speeds else 1.0

    dq = np.cos(np.arange(len(r.q)) * 1.3 + 0.4)
    rotation = np.eye(len(dq))
    rotation[:2, :2] = [[np.cos(0.9), -np.sin(0.9)], [np.sin(0.9), np.cos(0.9)]]
    power = lambda q, dq: applied(vehicle, t, q, dq) @ dq
    energies = lambda q, dq: jnp.array(
        [vehicle.kinetic_energy(q, dq), vehicle.potential_energy(q), vehicle.dissipation(q, dq), power(q, dq)]
    )
    elsewhere = r.q + np.pad([0.7, -1.1, 0.9], (0, len(dq) - POSE)), jnp.asarray(rotation @ dq)
    here = jnp.concatenate([energies(r.q, jnp.asarray(dq)), r.matrix @ dq])
    there = jnp.concatenate([energies(*elsewhere), r.velocities(*elsewhere)])
    return jnp.array([rank, mass, jnp.sum(jnp.abs(there - here)) / jnp.sum(jnp.abs(here))])
