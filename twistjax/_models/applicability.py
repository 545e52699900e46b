"""Whether a real Twistcar could move as the model says: with all its wheels on the ground, and none skidding.

The model is flat, so the loads on the wheels are those of the weight alone. A high centre of mass makes matters worse.
"""

from collections.abc import Iterable
from typing import NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._core.arrays import on_host
from twistjax._core.moving import with_values
from twistjax._core.system import ForcedSystem
from twistjax._models.derived import jitted
from twistjax._models.layout import layout_of
from twistjax._models.rotor_car import RotorCar
from twistjax._models.shapes import shapes_along
from twistjax._models.twistcar import Twistcar
from twistjax._models.vehicle import Vehicle, in_unit_sizes
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.path import Path, path
from twistjax._tracing.model import model_of

GRAVITY = 9.80665  # m/s²
SLIPPERY = 0.3  # a need for more friction than this gets a warning
_NOTHING = 1e-9  # of the weight


class Applicability(NamedTuple):
    """The least coefficient of friction at which each axle does not skid, and what else the model overlooks.

    An axle that must hold a force and carries no weight, or that takes an impulse, needs an infinite one.
    """

    rear_friction: float
    front_friction: float
    least_wheel_load: float  # as a share of the weight
    tips_over: bool  # the centre of mass leaves the triangle of the wheels
    rotor_off_body: bool

    def demands(self, car: RotorCar) -> list[float]:
        """On the lightest wheel, on each axle's friction, and on the body's length. Each is worse if it is greater."""
        overhang = getattr(car, car._position) / car._scale(car._position)
        return [-self.least_wheel_load, self.rear_friction, self.front_friction, overhang]

    def with_worst_of(self, others: Iterable["Applicability"]) -> "Applicability":
        rear, front, least, tips_over, off_body = zip(self, *others, strict=True)
        return Applicability(max(rear), max(front), min(least), any(tips_over), any(off_body))

    def warnings(self, subject: str) -> list[str]:
        """A sentence for each way in which the model fails to describe `subject`."""
        texts = []
        if self.tips_over:
            texts.append(f"{subject} tips over: its centre of mass is outside the triangle of its wheels.")
        elif self.least_wheel_load < _NOTHING:
            texts.append(f"{subject} is on the point of tipping over: one of its wheels carries no weight.")
        else:
            for axle, friction in (("rear", self.rear_friction), ("front", self.front_friction)):
                if friction == np.inf:
                    texts.append(f"{subject} skids at its {axle} axle: an impulse asks an unbounded force.")
                elif friction > SLIPPERY:
                    texts.append(
                        f"{subject} skids unless its {axle} axle has a friction coefficient of {friction:.3g} or more."
                    )
        if self.rotor_off_body:
            texts.append(f"{subject} has its rotor off the body, ahead of the steering joint.")
        return texts


def is_a_tricycle(vehicle: ForcedSystem) -> TypeGuard[Vehicle]:
    """Whether it is a `Vehicle` with that one's axles and no others. With a trailer, the loads would be unknown."""
    if not isinstance(vehicle, Vehicle):
        return False
    names = model_of(vehicle, needs_clock=False).mean_names
    has_the_loads = {"phi", "front_lateral_force", "rear_lateral_force"} <= set(names)
    return has_the_loads and (vehicle.coordinates == Vehicle.coordinates or len(layout_of(vehicle).constraints) == 2)


def applicability_of(*motions: Orbit | Path) -> Applicability | None:
    """That of a Twistcar in these motions; None for any other system. With no units, skidding cannot be judged."""
    car = motions[0].system
    routes = (each if isinstance(each, Path) else on_host(path(each)) for each in motions)
    if type(car) is Twistcar:
        return applicability(in_unit_sizes(car), routes)
    return applicability(car, routes) if is_a_tricycle(car) else None


def applicability(vehicle: Vehicle, routes: Iterable[Path]) -> Applicability:
    """The worst that these motions of the vehicle ask."""
    rear, front, least = np.transpose([_demands(vehicle, route) for route in routes])
    return Applicability(
        rear_friction=float(rear.max()),
        front_friction=float(front.max()),
        least_wheel_load=float(least.min()),
        tips_over=bool(least.min() < -_NOTHING),
        rotor_off_body=bool(vehicle.rotor_position > vehicle.body_length * (1 + _NOTHING)),
    )


def _demands(vehicle: Vehicle, route: Path) -> tuple[float, float, float]:
    """Each axle's largest ratio of lateral force to load, and the least share of the weight on any wheel."""
    phi = route.states[:, vehicle.state_names.index("phi")]
    coordinates, moving = shapes_along(vehicle, route)
    mass, ahead, left = np.asarray(jitted(_centres_of_mass, vehicle, coordinates, moving))
    wheel_ahead = vehicle.body_length - vehicle.steering_length * np.cos(phi)
    wheel_left = -vehicle.steering_length * np.sin(phi)
    # The shares of the weight are the centre of mass's barycentric coordinates in the triangle of the wheels.
    front = ahead / np.where(wheel_ahead == 0, -_NOTHING, wheel_ahead)
    lighter_rear = (1 - front - np.abs(left - front * wheel_left) / vehicle.half_track) / 2

    def friction(axle: str, share: np.ndarray) -> float:
        if not route.outputs:
            return 0.0
        if np.isinf(route.peak[f"{axle}_lateral_force"]):  # an impulse, at a corner of the drive or at a stop
            return np.inf
        force = np.abs(route.outputs[f"{axle}_lateral_force"]) / (mass * GRAVITY)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(force < _NOTHING**1.5, 0.0, force / np.maximum(share, 0.0)).max()

    return friction("rear", 1 - front), friction("front", front), min(front.min(), lighter_rear.min())


def _centres_of_mass(vehicle: Vehicle, coordinates: Array, moving: dict[str, Array]) -> Array:
    """Rows of the mass, and how far its centre is ahead of the rear axle's middle and to the left.

    They are read off the kinetic energy, so that whatever mass a subclass adds is counted.
    """

    def at(q: Array, values: dict[str, Array]) -> Array:
        momentum = lambda dq: jax.grad(with_values(vehicle, values).kinetic_energy, argnums=1)(q, dq)
        forward, _, yawing = jax.vmap(momentum)(jnp.eye(3, len(q)))
        return jnp.array([forward[0], yawing[1] / forward[0], -yawing[0] / forward[0]])

    return jax.vmap(at, out_axes=1)(coordinates, moving)
