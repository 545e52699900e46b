"""The Twistcar in SI units, with the masses of its links."""

import dataclasses
import os
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._core.system import Scalar, State, check_parameter
from twistjax._core.tracing import is_traced
from twistjax._models.mechanics import NonholonomicVehicle
from twistjax._models.twistcar import Twistcar
from twistjax._models.vehicle_file import read_values

LINK_MASSES = ("body_mass", "body_inertia", "steering_mass", "steering_inertia")
# Each dimensionless parameter and the field that it measures.
SI_NAMES = {
    "alpha": "half_track",
    "beta": "steering_length",
    "delta": "rotor_position",
    "eta": "rotor_inertia",
    "amplitude": "amplitude",
    "omega": "angular_frequency",
}


def _field(default: float | None, unit: str, meaning: str) -> Any:
    return dataclasses.field(default=default, metadata={"unit": unit, "meaning": meaning})


class Vehicle(NonholonomicVehicle):
    """The rotor-actuated Twistcar with passive steering, in SI units. The defaults are the paper's Table 1.

    (x, y) is the middle of the rear axle and θ the body's heading. The steering joint is `body_length` ahead, and
    the front link is turned by φ from the body. The front wheel trails the joint, like a caster. The rotor's
    angle to the body is ψ = amplitude · sin(angular_frequency · t). Each wheel has viscous rolling resistance.

    The states are `phi` (rad), the yaw rate `sigma` (rad/s) and the forward speed `v` (m/s). The outputs are the
    rotor's `torque` (N m), the motor's `power` (W), and `rear_lateral_force` and `front_lateral_force` (N), which
    act on the vehicle along each link's left normal.
    """

    body_length: Scalar = _field(0.6, "m", "from the rear axle to the steering joint")
    steering_length: Scalar = _field(0.2, "m", "how far the front wheel trails the steering joint")
    rotor_position: Scalar = _field(0.06, "m", "from the rear axle to the rotor and the body's centre of mass")
    steering_com: Scalar = _field(None, "m", "from the joint to the front link's centre of mass; half way if left out")
    half_track: Scalar = _field(0.2, "m", "from the middle of the rear axle to each rear wheel")
    rotor_mass: Scalar = _field(40.0, "kg", "of the rotor")
    rotor_inertia: Scalar = _field(0.1695, "kg m²", "of the rotor, about its axis")
    rolling_resistance: Scalar = _field(10.0, "N s/m", "of each wheel: force per rolling speed")
    amplitude: Scalar = _field(1.0, "rad", "of the rotor's swing")
    angular_frequency: Scalar = _field(1.72, "rad/s", "of the rotor's swing")
    body_mass: Scalar = _field(0.0, "kg", "of the body, without the rotor")
    body_inertia: Scalar = _field(0.0, "kg m²", "of the body, about its centre of mass")
    steering_mass: Scalar = _field(0.0, "kg", "of the front link")
    steering_inertia: Scalar = _field(0.0, "kg m²", "of the front link, about its centre of mass")

    coordinates = ("x", "y", "theta", "phi", "psi")
    state_names = ("phi", "sigma", "v")
    mirror = (-1, -1, 1)
    angles = ("phi",)
    _positive = (
        "body_length",
        "steering_length",
        "half_track",
        "rotor_mass",
        "rotor_inertia",
        "rolling_resistance",
        "angular_frequency",
    )
    _not_negative = ("rotor_position", "steering_com", "amplitude", *LINK_MASSES)
    _output_signs = {"front_lateral_force": -1, "rear_lateral_force": -1, "torque": -1, "power": 1}

    def __post_init__(self) -> None:
        if self.steering_com is None and not isinstance(self.steering_length, str | None):
            self.steering_com = self.steering_length / 2

    @classmethod
    def from_file(cls, path: str | os.PathLike) -> Self:
        """Read a vehicle file: flat TOML with these fields. Only link masses and `steering_com` may be left out."""
        return cls(**file_values(path))

    def reduced(self) -> Twistcar:
        """The dimensionless `Twistcar`. It has massless links, so a vehicle with link masses is refused."""
        values = {name: getattr(self, field) / scale(self, field) for name, field in SI_NAMES.items()}
        for name in LINK_MASSES:
            mass = getattr(self, name)
            if is_traced(mass):  # too early to refuse, so spoil the result instead
                values["eta"] = values["eta"] * jnp.where(mass == 0, 1.0, jnp.nan)
            elif np.any(mass):
                raise ValueError(f"The reduced model has massless links, but {name} is {mass}. Use the Vehicle itself.")
        return Twistcar(**values)

    @property
    def period(self) -> Scalar:
        return 2 * jnp.pi / self.angular_frequency

    def prescribed(self, t: Scalar) -> dict[str, Scalar]:
        return {"psi": self.amplitude * jnp.sin(self.angular_frequency * t)}

    def speeds(self, q: Array, dq: Array) -> dict[str, Scalar]:
        return {"sigma": dq[2], "v": _axle_velocity(q, dq)[0]}

    def constraints(self, q: Array, dq: Array) -> dict[str, Scalar]:
        return {"rear": _axle_velocity(q, dq)[1], "front": self._link_velocity(q, dq, self.steering_length)[1]}

    def kinetic_energy(self, q: Array, dq: Array) -> Scalar:
        _, _, yaw, steer, spin = dq
        forward, left = _axle_velocity(q, dq)
        along, across = self._link_velocity(q, dq, self.steering_com)
        return (
            (self.body_mass + self.rotor_mass) * (forward**2 + (left + self.rotor_position * yaw) ** 2)
            + self.steering_mass * (along**2 + across**2)
            + self.body_inertia * yaw**2
            + self.steering_inertia * (yaw + steer) ** 2
            + self.rotor_inertia * (yaw + spin) ** 2
        ) / 2

    def dissipation(self, q: Array, dq: Array) -> Scalar:
        forward, front = _axle_velocity(q, dq)[0], self._link_velocity(q, dq, self.steering_length)[0]
        rear = 2 * (forward**2 + (self.half_track * dq[2]) ** 2)  # both wheels
        return self.rolling_resistance * (rear + front**2) / 2

    def guess(self) -> State:
        """The guess of the same vehicle with massless links."""
        return massless(self).guess() * state_scale(self)

    def _link_velocity(self, q: Array, dq: Array, behind_joint: Scalar) -> tuple[Array, Array]:
        """The velocity of a point on the front link, along it and to its left."""
        forward, left = _axle_velocity(q, dq)
        along, across = _in_frame(q[3], forward, left + self.body_length * dq[2])
        return along, across - behind_joint * (dq[2] + dq[3])

    def _isolated(self) -> bool | Array:
        return self.amplitude != 0

    def _diagnose(self, times: Array, states: Array) -> int | Array:
        return 0  # within its limits, this vehicle has no singularity


def _in_frame(angle: Array, x: Array, y: Array) -> tuple[Array, Array]:
    return x * jnp.cos(angle) + y * jnp.sin(angle), y * jnp.cos(angle) - x * jnp.sin(angle)


def _axle_velocity(q: Array, dq: Array) -> tuple[Array, Array]:
    return _in_frame(q[2], dq[0], dq[1])


UNITS = {field.name: field.metadata["unit"] for field in dataclasses.fields(Vehicle)}
MEANINGS = {field.name: field.metadata["meaning"] for field in dataclasses.fields(Vehicle)}


def file_values(path: str | os.PathLike) -> dict[str, float]:
    """The checked values that a vehicle file gives."""
    check = lambda name, value: check_parameter(Vehicle, name, value)
    return read_values(path, list(UNITS), ("steering_com", *LINK_MASSES), check, SI_NAMES)


def scale(vehicle: Vehicle, field: str) -> Any:
    """The SI value of a field whose dimensionless value is 1."""
    length, mass, rate = vehicle.body_length, vehicle.rotor_mass, vehicle.rolling_resistance / vehicle.rotor_mass
    return {"m": length, "kg": mass, "kg m²": mass * length**2, "rad": 1.0, "rad/s": rate, "N s/m": mass * rate}[
        UNITS[field]
    ]


def state_scale(vehicle: Vehicle) -> Array:
    """The SI values of the states whose dimensionless values are 1."""
    rate = scale(vehicle, "angular_frequency")
    return jnp.array([1.0, rate, rate * vehicle.body_length])


class LoadedTwistcar(Twistcar):
    """A `Vehicle` with link masses, in the units and with the parameter names of `Twistcar`."""

    steering_com: Scalar = 0.0
    body_mass: Scalar = 0.0
    body_inertia: Scalar = 0.0
    steering_mass: Scalar = 0.0
    steering_inertia: Scalar = 0.0

    def vector_field(self, t: Scalar, state: State) -> State:
        values = {field: getattr(self, name) for name, field in SI_NAMES.items()}
        values |= {name: getattr(self, name) for name in ("steering_com", *LINK_MASSES)}
        return Vehicle(body_length=1.0, rotor_mass=1.0, rolling_resistance=1.0, **values).vector_field(t, state)


def massless(vehicle: Vehicle) -> Twistcar:
    """The reduced model of the vehicle without its link masses."""
    return vehicle.replace(**dict.fromkeys(LINK_MASSES, 0.0)).reduced()


def dimensionless(vehicle: Vehicle) -> Twistcar:
    """The vehicle in the paper's units, with its link masses if it has any."""
    car = massless(vehicle)
    masses = [getattr(vehicle, name) for name in LINK_MASSES]
    if not any(is_traced(mass) or mass for mass in masses):
        return car
    links = {name: getattr(vehicle, name) / scale(vehicle, name) for name in ("steering_com", *LINK_MASSES)}
    return LoadedTwistcar(**{name: getattr(car, name) for name in SI_NAMES}, **links)
