"""The Twistcar in SI units, with the masses of its links."""

import dataclasses
import os
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._core.arrays import Numbers, is_traced, namespace
from twistjax._core.fields import Scalar
from twistjax._core.hints import Hints
from twistjax._core.mechanism import Energy
from twistjax._core.parameters import in_use
from twistjax._core.system import State
from twistjax._core.user_code import overridden
from twistjax._models import overtones as series
from twistjax._models.as_built import BuiltCar, dry_dissipation, has_steering_limit, part_of
from twistjax._models.mechanics import NonholonomicVehicle
from twistjax._models.outline import GAP, disc, turned, wheels
from twistjax._models.quantities import quantity
from twistjax._models.reduction import in_frame
from twistjax._models.rotor_car import RotorCar
from twistjax._models.twistcar import Twistcar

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
# The fields that the paper's dimensionless model lacks, apart from the overtones.
BEYOND_THE_PAPER = (
    *("steering_com", *LINK_MASSES),
    *("steering_stiffness", "steering_damping", "dry_resistance", "creep_speed"),
    *("steering_limit", "restitution"),
)
_USUAL_OVERTONES = ("sin3", "cos3", "sin2", "cos2")
# All that the equations of motion are made of.
_PHYSICS = (
    *("coordinates", "state_names", "period", "prescribed", "speeds", "constraints", "_link_velocity"),
    *("kinetic_energy", "potential_energy", "dissipation", "forces", "first_order", "equations", "vector_field"),
    "stops",
)


class Vehicle(NonholonomicVehicle, BuiltCar):
    """A rotor-actuated Twistcar with passive steering.

    It is in SI units, and the defaults are the paper's Table 1.
    (x, y) is the middle of the rear axle and θ the body's heading. The steering joint is `body_length` ahead, and
    the front link is turned by φ from the body. The front wheel trails the joint, like a caster. The rotor's
    angle to the body is ψ = amplitude · sin(angular_frequency · t). Each wheel has viscous rolling resistance.

    A real one may have more, all absent by default. The joint's torque is −steering_stiffness · φ − steering_damping
    · φ′. A wheel that rolls at u also meets dry_resistance · tanh(u/creep_speed). And `overtones={"sin3": a,
    "cos2": b}` adds a sin 3Ωt + b cos 2Ωt to ψ, up to order 25. With an even one there is no mirror, and it turns.
    With a `steering_limit`, the joint meets a rigid stop at that angle to each side, and rebounds with `restitution`.

    The states are `phi` (rad), the yaw rate `sigma` (rad/s) and the forward speed `v` (m/s). The outputs are the
    rotor's `torque` (N m), the motor's `power` (W), and `rear_lateral_force` and `front_lateral_force` (N), which
    act on the vehicle along each link's left normal. Stops add `left_stop_force` and `right_stop_force` (N m).
    """

    body_length: Scalar = quantity(0.6, "m", "from the rear axle to the steering joint")
    steering_length: Scalar = quantity(0.2, "m", "how far the front wheel trails the steering joint")
    rotor_position: Scalar = quantity(
        0.06, "m", "from the rear axle to the rotor and the body's centre of mass", typical=0.5
    )
    steering_com: Scalar = quantity(
        None, "m", "from the joint to the front link's centre of mass; half way if left out"
    )
    half_track: Scalar = quantity(0.2, "m", "from the middle of the rear axle to each rear wheel")
    rotor_mass: Scalar = quantity(40.0, "kg", "of the rotor")
    rotor_inertia: Scalar = quantity(0.1695, "kg m²", "of the rotor, about its axis")
    rolling_resistance: Scalar = quantity(10.0, "N s/m", "of each wheel: force per rolling speed")
    amplitude: Scalar = quantity(1.0, "rad", "of the rotor's swing")
    angular_frequency: Scalar = quantity(1.72, "rad/s", "of the rotor's swing")
    body_mass: Scalar = quantity(0.0, "kg", "of the body, without the rotor")
    body_inertia: Scalar = quantity(0.0, "kg m²", "of the body, about its centre of mass", typical=0.05)
    steering_mass: Scalar = quantity(0.0, "kg", "of the front link", typical=0.2)
    steering_inertia: Scalar = quantity(0.0, "kg m²", "of the front link, about its centre of mass", typical=0.005)
    steering_stiffness: Scalar = quantity(0.0, "N m/rad", "of a spring that centres the joint", kw_only=True)
    steering_damping: Scalar = quantity(0.0, "N m s/rad", "of the joint: torque per rate", kw_only=True, typical=0.2)
    dry_resistance: Scalar = quantity(0.0, "N", "of each wheel, whatever its speed", kw_only=True, typical=0.1)
    creep_speed: Scalar = quantity(0.001, "m/s", "below which the dry resistance fades", kw_only=True)
    overtones: dict[str, Scalar] = dataclasses.field(
        default_factory=dict,
        kw_only=True,
        metadata={"unit": "rad", "meaning": "added to the rotor's angle", "typical": 0.2, "keys": _USUAL_OVERTONES},
    )
    steering_limit: Scalar | None = dataclasses.field(
        default=None,
        kw_only=True,
        metadata={"unit": "rad", "meaning": "of a rigid stop to each side", "typical": 0.5, "span": (0.05, 3.2)},
    )
    restitution: Scalar = quantity(0.0, "1", "speed off a stop per speed onto it", kw_only=True, typical=0.5)

    coordinates = ("x", "y", "theta", "phi", "psi")
    state_names = ("phi", "sigma", "v")
    _positive = (
        "body_length",
        "steering_length",
        "half_track",
        "rotor_mass",
        "rotor_inertia",
        "rolling_resistance",
        "angular_frequency",
        "creep_speed",
        "steering_limit",
    )
    _not_negative = (
        *("rotor_position", "steering_com", "amplitude", *LINK_MASSES),
        *("steering_stiffness", "steering_damping", "dry_resistance", "restitution"),
    )
    _at_most_one = ("restitution",)
    _may_be_left_out = (*BEYOND_THE_PAPER, "overtones")
    _other_names = SI_NAMES
    _state_units = {"phi": "rad", "psi": "rad", "sigma": "rad/s", "rear_lateral_force": "N", "front_lateral_force": "N"}
    _state_units |= {"left_stop_force": "N m", "right_stop_force": "N m"}
    _output_signs = {"front_lateral_force": -1, "rear_lateral_force": -1, "torque": -1, "power": 1}
    _position = "rotor_position"
    _frequency = "angular_frequency"
    _study = "twistjax._twistcar.study:study_of"

    def __post_init__(self) -> None:
        if self.steering_com is None and not isinstance(self.steering_length, str | None):
            self.steering_com = self.steering_length / 2

    @classmethod
    def from_file(cls, path: str | os.PathLike) -> Self:
        """Read a vehicle file: flat TOML with these fields, of which those up to `angular_frequency` are required."""
        from twistjax._models.catalogue import read_file  # which lists this class

        return read_file(path, cls).build()  # type: ignore[return-value]

    def reduced(self) -> Twistcar:
        """The dimensionless `Twistcar`. What that lacks is refused: link masses, other parts, a subclass's physics."""
        if changed := overridden(self, Vehicle, _PHYSICS):
            raise ValueError(
                f"{type(self).__name__} has its own {', '.join(changed)}, which the reduced model would lose. "
                f"Use the {type(self).__name__} itself."
            )
        if self._has_stops() or hasattr(self, "impacts"):
            raise ValueError(f"The reduced model has no stops or impacts. Use the {type(self).__name__} itself.")
        values = self._ratios()
        for name in (*LINK_MASSES, *self._optional):
            for size in jax.tree.leaves(getattr(self, name)):
                if is_traced(size):  # too early to refuse, so spoil the result instead
                    values["eta"] = values["eta"] * jnp.where(size == 0, 1.0, jnp.nan)
                elif np.any(size):
                    has = "massless links" if name in LINK_MASSES else "no spring, damper, dry resistance or overtone"
                    raise ValueError(f"The reduced model has {has}, but {name} has {size}. Use the Vehicle itself.")
        return Twistcar(**values)

    @property
    def period(self) -> Scalar:
        return 2 * jnp.pi / self.angular_frequency

    def prescribed(self, t: Scalar) -> dict[str, Scalar]:
        return {"psi": series.angle(self.amplitude, part_of(self, "overtones"), self.angular_frequency * t)}

    def speeds(self, q: Array, dq: Array) -> dict[str, Scalar]:
        return {"sigma": dq[2], "v": _axle_velocity(q, dq)[0]}

    def constraints(self, q: Array, dq: Array) -> dict[str, Scalar]:
        return {"rear": _axle_velocity(q, dq)[1], "front": self._link_velocity(q, dq, self.steering_length)[1]}

    def kinetic_energy(self, q: Array, dq: Array) -> Scalar:
        yaw, steer, spin = dq[2:5]
        forward, left = _axle_velocity(q, dq)
        along, across = self._link_velocity(q, dq, self.steering_com)
        return (
            (self.body_mass + self.rotor_mass) * (forward**2 + (left + self.rotor_position * yaw) ** 2)
            + self.steering_mass * (along**2 + across**2)
            + self.body_inertia * yaw**2
            + self.steering_inertia * (yaw + steer) ** 2
            + self.rotor_inertia * (yaw + spin) ** 2
        ) / 2

    def potential_energy(self, q: Array) -> Scalar:
        return part_of(self, "steering_stiffness") * q[3] ** 2 / 2

    def dissipation(self, q: Array, dq: Array) -> Scalar:
        forward, front = _axle_velocity(q, dq)[0], self._link_velocity(q, dq, self.steering_length)[0]
        rear = 2 * (forward**2 + (self.half_track * dq[2]) ** 2)  # both wheels
        viscous = (self.rolling_resistance * (rear + front**2) + part_of(self, "steering_damping") * dq[3] ** 2) / 2
        speeds = forward - self.half_track * dq[2], forward + self.half_track * dq[2], front
        return viscous + dry_dissipation(speeds, part_of(self, "dry_resistance"), self.creep_speed)

    def stops(self, q: Array) -> dict[str, tuple[Scalar, Scalar]]:
        if (limit := part_of(self, "steering_limit")) is None:
            return {}
        return {"left_stop": (limit - q[3], self.restitution), "right_stop": (limit + q[3], self.restitution)}

    def outline(self, q: Array) -> dict[str, list[complex]]:
        length, side, link = float(self.body_length), 1j * float(self.half_track), turned(q[3])
        front = length - float(self.steering_length) * link
        return {
            "body": [0, length, GAP, -side, side],
            "link": [length, front],
            "wheels": wheels([side, -side], 1, length / 10) + wheels([front], link, length / 10),
            "rotor": disc(complex(self.rotor_position), q[4], 0.15 * length),
        }

    def guess(self) -> State:
        """The guess of the same vehicle with massless links, and zero for any state that a subclass adds."""
        known = dict(zip(Twistcar.state_names, self._ideal().guess(), strict=True))
        return jnp.array([known.get(name, 0.0) for name in self.state_names]) * state_scale(self)

    def _link_velocity(self, q: Array, dq: Array, behind_joint: Scalar) -> tuple[Array, Array]:
        """The velocity of a point on the front link, along it and to its left."""
        forward, left = _axle_velocity(q, dq)
        along, across = in_frame(q[3], forward, left + self.body_length * dq[2])
        return along, across - behind_joint * (dq[2] + dq[3])

    def _has_stops(self) -> bool:
        return super()._has_stops() if overridden(self, Vehicle, ["stops"]) else has_steering_limit(self)

    def _isolated(self) -> bool | Array:
        return bool(overridden(self, Vehicle, _PHYSICS)) or self._is_held(self.amplitude)

    def _may_conserve(self) -> bool:
        return bool(overridden(self, Vehicle, _PHYSICS))

    def _health(self, t: Scalar, state: State) -> Array | None:
        # Within its limits, the plain vehicle has no singularity.
        return super()._health(t, state) if overridden(self, Vehicle, (*_PHYSICS, "outputs")) else None

    def _energy(self, t: Scalar, state: State) -> Energy | None:
        # And its balance holds for all values of its parameters.
        return super()._energy(t, state) if overridden(self, Vehicle, _PHYSICS) else None

    def _hints(self) -> Hints:
        return super()._hints()._replace(starts_at_zero=True)  # as in the paper

    def _ratios(self) -> dict[str, Numbers]:
        return {name: getattr(self, field) / self._scale(field) for name, field in SI_NAMES.items()}

    def _ideal(self) -> Twistcar:
        return Twistcar(**self._ratios())

    def _dimensionless(self) -> Twistcar:
        from twistjax._models.dimensionless import LoadedTwistcar, ScaledVehicle  # which are built on this class

        if type(self) is not Vehicle:
            return ScaledVehicle(**self._ratios(), vehicle=self)
        masses = [getattr(self, name) for name in LINK_MASSES]
        if not any(map(in_use, masses)) and not self._parts_in_use():
            return self._ideal()
        given = {name: value for name in BEYOND_THE_PAPER if (value := getattr(self, name)) is not None}
        more = {name: value / self._scale(name) for name, value in given.items()}
        return LoadedTwistcar(**self._ratios(), **more, overtones=self.overtones)

    def _scale(self, name: str) -> Numbers:
        length, mass, rate = self.body_length, self.rotor_mass, self.rolling_resistance / self.rotor_mass
        by_unit = {"m": length, "kg": mass, "kg m²": mass * length**2, "rad/s": rate, "m/s": rate * length}
        by_unit |= {"N s/m": mass * rate, "N": mass * length * rate**2}
        by_unit |= {"N m/rad": mass * (length * rate) ** 2, "N m s/rad": mass * length**2 * rate}
        return by_unit.get(self._units().get(name, ""), 1.0)


def _axle_velocity(q: Array, dq: Array) -> tuple[Array, Array]:
    return in_frame(q[2], dq[0], dq[1])


def in_unit_sizes(car: Twistcar) -> Vehicle:
    """The vehicle whose SI units are this dimensionless car's units."""
    values = {field: getattr(car, name) for name, field in SI_NAMES.items()}
    return Vehicle(body_length=1.0, rotor_mass=1.0, rolling_resistance=1.0, **values)


def state_scale(car: RotorCar) -> Numbers:
    """The values of the states whose dimensionless values are 1."""
    units = [car._scale(name) for name in car.state_names]
    return namespace(*units).array(units)
