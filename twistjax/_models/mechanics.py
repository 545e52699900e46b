"""A wheeled vehicle stated by its physics, with its equations of motion found by automatic differentiation."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from twistjax._core.checks import as_state
from twistjax._core.linalg import determinant, inverse
from twistjax._core.scalarize import simplified
from twistjax._core.status import Status, first_failure, unless
from twistjax._core.system import ForcedSystem, Scalar, State, check_name

POSE = 3  # x, y and the heading lead the coordinates
_SINGULAR = 1e-10


class Equations(NamedTuple):
    """The terms of M q̈ + B + D = F + Wᵀλ with W q̇ = 0. B includes the forces of the potential."""

    M: Float[Array, "q q"]
    B: Float[Array, " q"]
    D: Float[Array, " q"]
    W: Float[Array, "constraints q"]


class NonholonomicVehicle(ForcedSystem):
    """A planar vehicle on wheels that do not skid, driven by prescribing some of its coordinates.

    A subclass gives its parameters, `period`, and:

    - `coordinates`: their names. The first three are the position x, y and the heading.
    - `kinetic_energy`, `constraints`, `prescribed` and `speeds`; optionally `potential_energy` and `dissipation`.
    - `state_names`: in any order, the other coordinates that are not prescribed, and the names of the speeds.

    The physics must not depend on where the vehicle is or which way it faces. The full mass matrix may be singular,
    so long as every motion that the constraints allow moves some mass. The outputs are `<name>_lateral_force` for
    each constraint, `torque` (`torque_<name>` if several coordinates are prescribed) and the motors' `power`.
    """

    coordinates: ClassVar[tuple[str, ...]]

    @abc.abstractmethod
    def kinetic_energy(self, q: Array, dq: Array) -> Scalar:
        """The kinetic energy at coordinates `q` and velocities `dq`."""

    def potential_energy(self, q: Array) -> Scalar:
        """The potential energy, such as that of a spring in a joint."""
        return 0.0

    def dissipation(self, q: Array, dq: Array) -> Scalar:
        """Rayleigh's function: for viscous friction, half the power lost."""
        return 0.0

    @abc.abstractmethod
    def constraints(self, q: Array, dq: Array) -> dict[str, Scalar]:
        """Each axle's sideways velocity, by name, which is held at zero. It must be linear in `dq`."""

    @abc.abstractmethod
    def prescribed(self, t: Scalar) -> dict[str, Scalar]:
        """The value at time `t` of each coordinate that a motor drives."""

    @abc.abstractmethod
    def speeds(self, q: Array, dq: Array) -> dict[str, Scalar]:
        """The free velocities that serve as states, by name, each linear in `dq`."""

    def equations(self, q: Any, dq: Any) -> Equations:
        """M, B, D and W at coordinates `q` and velocities `dq`."""
        q, dq = jnp.asarray(q, dtype=float), jnp.asarray(dq, dtype=float)
        momentum = jax.grad(self.kinetic_energy, argnums=1)
        lagrangian = lambda q: self.kinetic_energy(q, dq) - self.potential_energy(q)
        return Equations(
            M=jax.jacfwd(momentum, argnums=1)(q, dq),
            B=jax.jvp(lambda q: momentum(q, dq), (q,), (dq,))[1] - jax.grad(lagrangian)(q),
            D=jax.grad(lambda dq: 1.0 * self.dissipation(q, dq))(dq),
            W=jax.jacfwd(lambda dq: _vector(self.constraints(q, dq)))(dq),
        )

    def lift(self, t: Scalar, state: Any) -> Float[Array, " 2*q"]:
        """The coordinates and then their velocities, for a state of a vehicle at the origin that faces along x."""
        return simplified(_lift, self, _time(t), as_state(self, state))

    def unreduced(self) -> ForcedSystem:
        """The same vehicle in all its coordinates, with Lagrange multipliers. `lift` gives a state for it."""
        return Unreduced(self)

    def vector_field(self, t: Scalar, state: State) -> State:
        return simplified(_rates_and_outputs, self, _time(t), jnp.asarray(state, dtype=float))[: len(self.state_names)]

    def outputs(self, t: Scalar, state: State) -> dict[str, Scalar]:
        values = simplified(_rates_and_outputs, self, _time(t), jnp.asarray(state, dtype=float))
        return dict(zip(_layout(self).outputs, values[len(self.state_names) :], strict=True))

    def _pose_rate(self, t: Scalar, state: State) -> Array:
        return self.lift(t, state)[len(self.coordinates) :][:POSE]

    def _diagnose(self, times: Array, states: Array) -> int | Array:
        # A failed run stops short of its singularity, so carry its last good state on in a straight line.
        last = jnp.maximum(jnp.sum(jnp.isfinite(states).all(axis=1)) - 1, 0)
        ahead = jnp.minimum(times - times[last], 2 * (times[1] - times[0]))[:, None]
        states = jnp.where(
            ahead > 0,
            jnp.where(jnp.isfinite(states), states, states[last] + ahead * self._drift(times[last], states[last])),
            states,
        )
        rank, mass, invariant = jax.lax.map(lambda point: simplified(_health, self, *point), (times, states)).T
        return first_failure(
            unless(jnp.all(rank > _SINGULAR) | jnp.all(rank < -_SINGULAR), Status.SINGULAR_CONSTRAINTS),
            unless(jnp.all(mass > _SINGULAR), Status.SINGULAR_MASS),
            unless(~jnp.any(invariant > 1e-10), Status.BROKEN_SYMMETRY),
        )

    def _drift(self, t: Scalar, state: State) -> State:
        return jnp.nan_to_num(self.vector_field(t, state), nan=0.0, posinf=0.0, neginf=0.0)


def _time(t: Scalar) -> Array:
    return jnp.asarray(t, dtype=float)


def _vector(values: dict[str, Scalar]) -> Array:
    """The values in the order of their sorted names, which is how JAX passes a dictionary on."""
    return jnp.array([values[name] for name in sorted(values)], dtype=float)


class _Layout(NamedTuple):
    constraints: list[str]
    speeds: list[str]
    prescribed: list[str]

    @property
    def outputs(self) -> list[str]:
        torques = ["torque"] if len(self.prescribed) == 1 else [f"torque_{name}" for name in self.prescribed]
        return [*(f"{name}_lateral_force" for name in self.constraints), *torques, "power"]


def _layout(vehicle: NonholonomicVehicle) -> _Layout:
    """The sorted names of a vehicle's parts, once they are seen to fit together."""
    label, coordinates = type(vehicle).__name__, getattr(vehicle, "coordinates", ())
    if len(coordinates) < POSE:
        raise ValueError(f'{label} needs `coordinates`, names that start with the pose, such as ("x", "y", "theta").')
    q = np.zeros(len(coordinates))
    parts = eqx.filter_eval_shape(lambda v: (v.constraints(q, q), v.speeds(q, q), v.prescribed(0.0)), vehicle)
    if not all(isinstance(part, dict) for part in parts):
        raise ValueError(f"{label}'s constraints, speeds and prescribed must each return a dictionary by name.")
    layout = _Layout(*map(sorted, parts))
    for name in layout.prescribed:
        check_name(name, coordinates[POSE:], f"{label} cannot prescribe the coordinate")
    if sum(map(len, layout)) != len(coordinates):
        counts = ", ".join(f"{len(names)} {part}" for part, names in layout._asdict().items())
        raise ValueError(
            f"{label} has {counts}. With constraints of full rank these add up to its {len(q)} coordinates."
        )
    states = [name for name in coordinates[POSE:] if name not in layout.prescribed] + layout.speeds
    if sorted(states) != sorted(vehicle.state_names):
        raise ValueError(f"{label}.state_names must be its free shape coordinates and its speeds: {', '.join(states)}.")
    return layout


def _drive(vehicle: NonholonomicVehicle, t: Array) -> tuple[Array, Array, Array]:
    """The prescribed coordinates, their velocities and their accelerations."""
    with_rate = lambda t: jax.jvp(lambda t: _vector(vehicle.prescribed(t)), (t,), (jnp.ones_like(t),))
    (value, velocity), (_, acceleration) = jax.jvp(with_rate, (t,), (jnp.ones_like(t),))
    return value, velocity, acceleration


class _Reduction:
    """One state, lifted to all the coordinates.

    The constraints, the speeds and the prescribed velocities are together A(q) q̇. So the columns of A⁻¹ that belong
    to the speeds are the reduction's S, and A⁻ᵀ splits a generalised force into λ, nothing, and the torques.
    """

    def __init__(self, vehicle: NonholonomicVehicle, t: Array, state: State) -> None:
        self.vehicle, self.layout = vehicle, _layout(vehicle)
        held, free = len(self.layout.constraints), len(self.layout.speeds)
        self.free = slice(held, held + free)
        value, self.drive_velocity, self.drive_acceleration = _drive(vehicle, t)
        named = dict(zip([*vehicle.state_names, *self.layout.prescribed], [*state, *value], strict=True))
        self.q = jnp.array([0.0] * POSE + [named[name] for name in vehicle.coordinates[POSE:]])
        self.matrix = jax.jacfwd(self.velocities, argnums=1)(self.q, self.q)
        self.inverse = inverse(self.matrix)
        self.S = self.inverse[:, self.free]
        speeds = jnp.array([named[name] for name in self.layout.speeds])
        self.dq = self.inverse @ jnp.concatenate([jnp.zeros(held), speeds, self.drive_velocity])

    def velocities(self, q: Array, dq: Array) -> Array:
        driven = jnp.array([dq[self.vehicle.coordinates.index(name)] for name in self.layout.prescribed])
        return jnp.concatenate([_vector(self.vehicle.constraints(q, dq)), _vector(self.vehicle.speeds(q, dq)), driven])


def _lift(vehicle: NonholonomicVehicle, t: Array, state: State) -> Array:
    reduction = _Reduction(vehicle, t, state)
    return jnp.concatenate([reduction.q, reduction.dq])


def _rates_and_outputs(vehicle: NonholonomicVehicle, t: Array, state: State) -> Array:
    r = _Reduction(vehicle, t, state)
    M, B, D, _ = vehicle.equations(r.q, r.dq)
    _, turning = jax.jvp(lambda q: r.velocities(q, r.dq), (r.q,), (r.dq,))
    coasting = r.inverse @ (jnp.concatenate([jnp.zeros(r.free.stop), r.drive_acceleration]) - turning)
    force = M @ coasting + B + D  # what it would take to keep the speeds as they are
    momenta = M @ r.S
    accelerations = -inverse(r.S.T @ momenta) @ (r.S.T @ force) if r.layout.speeds else jnp.zeros(0)
    split = r.inverse.T @ (force + momenta @ accelerations)
    lateral, torques = split[: r.free.start], split[r.free.stop :]
    rates = dict(zip([*vehicle.coordinates, *r.layout.speeds], [*r.dq, *accelerations], strict=True))
    return jnp.array([*(rates[name] for name in vehicle.state_names), *lateral, *torques, torques @ r.drive_velocity])


def _health(vehicle: NonholonomicVehicle, t: Array, state: State) -> Array:
    """The determinants of A and of SᵀMS, scaled to at most 1, and how far the physics is from what is assumed."""
    r = _Reduction(vehicle, t, state)
    M = vehicle.equations(r.q, r.dq).M
    rank = determinant(r.matrix / jnp.sqrt(jnp.sum(r.matrix**2, axis=1, keepdims=True)))
    uncancelled = jnp.sum(jnp.abs(r.S) * (jnp.abs(M) @ jnp.abs(r.S)), axis=0)
    mass = determinant(r.S.T @ M @ r.S / uncancelled) if r.layout.speeds else 1.0

    dq = np.cos(np.arange(len(r.q)) * 1.3 + 0.4)
    rotation = np.eye(len(dq))
    rotation[:2, :2] = [[np.cos(0.9), -np.sin(0.9)], [np.sin(0.9), np.cos(0.9)]]
    energies = lambda q, dq: jnp.array(
        [vehicle.kinetic_energy(q, dq), vehicle.potential_energy(q), vehicle.dissipation(q, dq)]
    )
    elsewhere = r.q + np.pad([0.7, -1.1, 0.9], (0, len(dq) - POSE)), jnp.asarray(rotation @ dq)
    here = jnp.concatenate([energies(r.q, jnp.asarray(dq)), r.matrix @ dq])
    there = jnp.concatenate([energies(*elsewhere), r.velocities(*elsewhere)])
    return jnp.array([rank, mass, jnp.sum(jnp.abs(there - here)) / jnp.sum(jnp.abs(here))])


class Unreduced(ForcedSystem):
    """A vehicle's coordinates and velocities, with the constraints differentiated once and solved for multipliers.

    Nothing pulls the velocities back onto the constraints, so the output `constraint_violation` shows the error.
    """

    vehicle: NonholonomicVehicle

    @property
    def state_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*self.vehicle.coordinates, *(f"{name}_rate" for name in self.vehicle.coordinates))

    @property
    def period(self) -> Scalar:
        return self.vehicle.period

    def vector_field(self, t: Scalar, state: State) -> State:
        count = len(self.vehicle.coordinates)
        return jnp.concatenate([state[count:], self._solve(t, state)[:count]])

    def outputs(self, t: Scalar, state: State) -> dict[str, Scalar]:
        (q, dq), layout = jnp.split(state, 2), _layout(self.vehicle)
        forces = self._solve(t, state)[len(q) :]
        power = forces[len(layout.constraints) :] @ _drive(self.vehicle, _time(t))[1]
        violation = jnp.max(jnp.abs(_vector(self.vehicle.constraints(q, dq))), initial=0.0)
        return {**dict(zip(layout.outputs, [*forces, power], strict=True)), "constraint_violation": violation}

    def _solve(self, t: Scalar, state: State) -> Array:
        """The accelerations, the multipliers and the torques. This matrix needs pivots, since M is singular."""
        augmented = simplified(_saddle_system, self.vehicle, _time(t), jnp.asarray(state, dtype=float))
        return jnp.linalg.solve(augmented[:, :-1], augmented[:, -1])

    def _diagnose(self, times: Array, states: Array) -> int | Array:
        def regular(t: Array, state: State) -> Array:
            matrix, count = simplified(_saddle_system, self.vehicle, t, state)[:, :-1], len(state) // 2
            full_rank = lambda matrix: jnp.linalg.matrix_rank(matrix) == len(matrix)
            return jnp.array([full_rank(matrix[count:]), full_rank(matrix)]) | ~jnp.isfinite(state).all()

        rank, mass = jax.vmap(regular)(times, states).all(axis=0)
        return first_failure(unless(rank, Status.SINGULAR_CONSTRAINTS), unless(mass, Status.SINGULAR_MASS))


def _saddle_system(vehicle: NonholonomicVehicle, t: Array, state: State) -> Array:
    (q, dq), layout = jnp.split(state, 2), _layout(vehicle)
    M, B, D, W = vehicle.equations(q, dq)
    held = jnp.concatenate([W, np.eye(len(q))[[vehicle.coordinates.index(name) for name in layout.prescribed]]])
    _, turning = jax.jvp(lambda q: _vector(vehicle.constraints(q, dq)), (q,), (dq,))
    right = jnp.concatenate([-B - D, -turning, _drive(vehicle, t)[2]])
    return jnp.column_stack([jnp.block([[M, -held.T], [held, jnp.zeros((len(held), len(held)))]]), right])
