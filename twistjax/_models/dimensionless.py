"""A `Vehicle` in the units and with the parameter names of `Twistcar`, where that model's equations do not hold."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._core.fields import Scalar
from twistjax._core.impact import Impact, Stop
from twistjax._core.mechanism import Energy, PoseStates
from twistjax._core.system import Derived, State
from twistjax._models.as_built import BuiltCar, has_steering_limit
from twistjax._models.twistcar import Twistcar
from twistjax._models.vehicle import BEYOND_THE_PAPER, SI_NAMES, Vehicle, state_scale

_NOT_STEERED = "The dimensionless form of a Vehicle takes no schedule or feedback. Give those to the Vehicle itself."


class LoadedTwistcar(BuiltCar, Twistcar):
    """A `Vehicle` with link masses or other parts that the paper's lacks."""

    steering_com: Scalar = 0.0
    body_mass: Scalar = 0.0
    body_inertia: Scalar = 0.0
    steering_mass: Scalar = 0.0
    steering_inertia: Scalar = 0.0
    steering_stiffness: Scalar = 0.0
    steering_damping: Scalar = 0.0
    dry_resistance: Scalar = 0.0
    creep_speed: Scalar = 1.0
    overtones: dict[str, Scalar] = dataclasses.field(default_factory=dict)
    steering_limit: Scalar | None = None
    restitution: Scalar = 0.0

    def vector_field(self, t: Scalar, state: State) -> State:
        return self._as_vehicle().vector_field(t, state)

    def rest(self) -> State:
        return self._as_vehicle().rest()

    def _driven_coordinates(self, t: Scalar) -> dict[str, Scalar]:
        raise ValueError(_NOT_STEERED)

    def _has_stops(self) -> bool:
        return has_steering_limit(self)

    def _stops(self, t: Scalar, state: State) -> dict[str, Stop]:
        return self._as_vehicle()._stops(t, state) if self._has_stops() else {}

    def _as_vehicle(self) -> Vehicle:
        values = {field: getattr(self, name) for name, field in SI_NAMES.items()}
        values |= {name: getattr(self, name) for name in (*BEYOND_THE_PAPER, "overtones")}
        return Vehicle(body_length=1.0, rotor_mass=1.0, rolling_resistance=1.0, **values)

    def _isolated(self) -> bool | Array:
        return self._is_held(self.amplitude)

    @classmethod
    def _units(cls) -> dict[str, str]:
        return Twistcar._units() | dict.fromkeys(BEYOND_THE_PAPER, "1") | {"overtones": "rad", "steering_limit": "rad"}


class ScaledVehicle(Twistcar):
    """A subclass of `Vehicle`, with whatever physics it has. The paper's six parameters override the vehicle's own."""

    vehicle: Vehicle = None  # type: ignore[assignment]

    state_names = property(lambda self: self.vehicle.state_names)  # type: ignore[assignment]
    mirror = Derived(lambda self: self.vehicle.mirror, Twistcar.mirror)  # type: ignore[assignment]
    angles = property(lambda self: self.vehicle.angles)  # type: ignore[assignment]

    @property
    def period(self) -> Scalar:
        return self._in_si().period * self._rate

    def vector_field(self, t: Scalar, state: State) -> State:
        unit = state_scale(self.vehicle)
        return self._in_si().vector_field(t / self._rate, state * unit) / (unit * self._rate)

    def guess(self) -> State:
        return self._in_si().guess() / state_scale(self.vehicle)

    def rest(self) -> State:
        vehicle = self._in_si()  # whose `rest` may be a parameter of its own, such as a spring's
        return (vehicle.rest() if callable(vehicle.rest) else Vehicle.rest(vehicle)) / state_scale(self.vehicle)

    def _pose_rate(self, t: Scalar, state: State) -> Array:
        rates = self._in_si()._pose_rate(t / self._rate, state * state_scale(self.vehicle)) / self._rate
        return rates.at[:2].divide(self.vehicle.body_length)

    def _can_slip(self) -> bool:
        return self.vehicle._can_slip()

    def _isolated(self) -> bool | Array:
        return self._in_si()._isolated()

    def _wraps(self) -> bool | Array:
        return self.vehicle._wraps()

    def _definition(self, t: Scalar, state: State) -> Any:
        return self.vehicle._definition(t, state)

    def _domain(self, t: Scalar, state: State) -> Any:
        return self._in_si()._domain(t / self._rate, state * state_scale(self.vehicle))

    def _impacts(self, t: Scalar, state: State) -> dict[str, Impact]:
        if not hasattr(self.vehicle, "impacts"):
            return {}
        unit = state_scale(self.vehicle)
        found = self._in_si()._impacts(t / self._rate, state * unit)
        return {name: impact._replace(after=jnp.asarray(impact.after) / unit) for name, impact in found.items()}

    def _has_stops(self) -> bool:
        return self.vehicle._has_stops()

    def _stops(self, t: Scalar, state: State) -> dict[str, Stop]:
        if not self._has_stops():
            return {}
        unit = state_scale(self.vehicle)
        found = self._in_si()._stops(t / self._rate, state * unit)
        return {name: stop._replace(of_states=stop.of_states / unit, of_outputs={}) for name, stop in found.items()}

    def _has_clock(self) -> bool:
        return self.vehicle._has_clock()

    def _highest_harmonic(self) -> int:
        return self.vehicle._highest_harmonic()

    def _health(self, t: Scalar, state: State) -> Array | None:
        return self._in_si()._health(t / self._rate, state * state_scale(self.vehicle))

    def _dependence_in_words(self) -> str:
        return self._in_si()._dependence_in_words()

    def _pose_states(self) -> PoseStates:
        return self.vehicle._pose_states()

    def _driven_coordinates(self, t: Scalar) -> dict[str, Scalar]:
        raise ValueError(_NOT_STEERED)

    def _drive(self, t: Scalar) -> dict[str, Array] | None:
        found = self._in_si()._drive(t / self._rate)
        return found and {name: values / self._rate ** np.arange(3) for name, values in found.items()}

    def _impulses(self, t: Scalar, state: State) -> tuple[State, dict[str, Scalar]]:
        unit = state_scale(self.vehicle)
        return self._in_si()._impulses(t / self._rate, state * unit)[0] / unit, {}

    def _energy(self, t: Scalar, state: State) -> Energy | None:
        if self._has_stops():  # whose share of the motor's work is among the outputs, which this form lacks
            return None
        found = self._in_si()._energy(t / self._rate, state * state_scale(self.vehicle))
        return found and found._replace(
            net_power=found.net_power / self._rate, gross_power=found.gross_power / self._rate
        )

    @property
    def _rate(self) -> Scalar:
        return self.vehicle._scale("angular_frequency")

    def _in_si(self) -> Vehicle:
        values = {field: getattr(self, name) * self.vehicle._scale(field) for name, field in SI_NAMES.items()}
        return self.vehicle.replace(**values)
