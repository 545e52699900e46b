"""The three-link snake, on wheels that roll or that skid."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from twistjax._core.fields import Scalar
from twistjax._core.parameters import Declared, in_use
from twistjax._models.mechanics import NonholonomicVehicle
from twistjax._models.outline import turned, wheels
from twistjax._models.quantities import quantity
from twistjax._models.reduction import in_frame


class _Snake(NonholonomicVehicle):
    """Three equal links with an axle in the middle of each. (x, y) and θ are the middle link's."""

    link_length: Scalar = quantity(0.2, "m", "of each link")
    link_mass: Scalar = quantity(0.5, "kg", "of each link")
    link_inertia: Scalar = quantity(0.002, "kg m²", "of each link, about its middle")
    resistance: Scalar = quantity(0.5, "N s/m", "of each axle: force per rolling speed")
    rear_offset: Scalar = quantity(0.8, "rad", "the mean of the rear joint's angle a1")
    front_offset: Scalar = quantity(-0.8, "rad", "the mean of the front joint's angle a2")
    amplitude: Scalar = quantity(0.4, "rad", "of each joint's swing")
    lag: Scalar = quantity(jnp.pi / 2, "rad", "by which the front joint's swing follows the rear's")
    angular_frequency: Scalar = quantity(2.0, "rad/s", "of the joints' swing")

    coordinates = ("x", "y", "theta", "a1", "a2")
    _positive: ClassVar[tuple[str, ...]] = ("link_length", "link_mass", "resistance", "angular_frequency")
    _not_negative = ("link_inertia", "amplitude")
    _state_units = {"a1": "rad", "a2": "rad", "w": "m/s", "sigma": "rad/s", "torque_a1": "N m", "torque_a2": "N m"}
    _state_units |= {"rear_lateral_force": "N", "middle_lateral_force": "N", "front_lateral_force": "N"}

    @property
    def period(self) -> Scalar:
        return 2 * jnp.pi / self.angular_frequency

    def prescribed(self, t: Scalar) -> dict[str, Scalar]:
        phase = self.angular_frequency * t
        return {
            "a1": self.rear_offset + self.amplitude * jnp.cos(phase),
            "a2": self.front_offset + self.amplitude * jnp.cos(phase - self.lag),
        }

    def _links(self, q: Array, dq: Array) -> dict[str, tuple[Array, Array, Array]]:
        """The speed of each link's middle along it and to its left, and its yaw rate."""
        (forward, left), half = in_frame(q[2], dq[0], dq[1]), self.link_length / 2

        def end_link(side: int, joint: int) -> tuple[Array, Array, Array]:
            along, across = in_frame(side * q[joint], forward, left + side * half * dq[2])
            yaw = dq[2] + side * dq[joint]
            return along, across + side * half * yaw, yaw

        return {"rear": end_link(-1, 3), "middle": (forward, left, dq[2]), "front": end_link(1, 4)}

    def kinetic_energy(self, q: Array, dq: Array) -> Scalar:
        links = self._links(q, dq).values()
        return sum(self.link_mass * (u**2 + w**2) + self.link_inertia * yaw**2 for u, w, yaw in links) / 2

    def dissipation(self, q: Array, dq: Array) -> Scalar:
        return self.resistance * sum(along**2 for along, _, _ in self._links(q, dq).values()) / 2

    def outline(self, q: Array) -> dict[str, list[complex]]:
        half, rear, front = float(self.link_length) / 2, turned(-q[3]), turned(q[4])
        tyres: list[complex] = []
        for middle, direction in ((-half - half * rear, rear), (0, 1), (half + half * front, front)):
            tyres += wheels([middle + side * 0.4j * half * direction for side in (1, -1)], direction, half / 4)
        return {
            "link": [-half - 2 * half * rear, -half, half, half + 2 * half * front],
            "body": [-half, half],
            "wheels": tyres,
        }


class RollingSnake(_Snake):
    """A three-link snake whose wheels do not skid, so that its joints alone decide how it moves.

    The rear link's heading is θ − a1 and the front's θ + a2. With Ω the angular frequency, a1 = rear_offset +
    amplitude · cos Ωt and a2 = front_offset + amplitude · cos(Ωt − lag). It has no states, and its masses and
    resistance decide only its loads. The constraints lose rank where a1 = a2, so the gait must keep clear of that.
    Source: the review of three-link snakes in the introduction of Zigelman, Yu, Levy and Or, arXiv:2507.04846.
    """

    state_names = ()

    def constraints(self, q: Array, dq: Array) -> dict[str, Scalar]:
        return {name: across for name, (_, across, _) in self._links(q, dq).items()}


class SkiddingSnake(_Snake):
    """A three-link snake whose wheels skid against viscous friction, so that any gait will do.

    Its joints and its source are those of `RollingSnake`. The states are the middle link's speed `v` forward and `w`
    to the left, and its yaw rate `sigma`. An offset breaks the mirror.
    """

    rear_offset: Scalar = quantity(0.0, "rad", "the mean of the rear joint's angle a1")
    front_offset: Scalar = quantity(0.0, "rad", "the mean of the front joint's angle a2")
    amplitude: Scalar = quantity(0.6, "rad", "of each joint's swing")
    skid_resistance: Scalar = quantity(20.0, "N s/m", "of each axle: force per sideways speed")

    state_names = ("v", "w", "sigma")
    mirror = Declared((1, -1, -1), None, lambda snake: not in_use([snake.rear_offset, snake.front_offset]))  # type: ignore[assignment]
    _positive = (*_Snake._positive, "skid_resistance")

    def speeds(self, q: Array, dq: Array) -> dict[str, Scalar]:
        return dict(zip(SkiddingSnake.state_names, self._links(q, dq)["middle"], strict=True))

    def dissipation(self, q: Array, dq: Array) -> Scalar:
        skidding = sum(across**2 for _, across, _ in self._links(q, dq).values())
        return super().dissipation(q, dq) + self.skid_resistance * skidding / 2

    def outputs(self, t: Scalar, state: Array) -> dict[str, Scalar]:
        links = self._links(*jnp.split(self.lift(t, state), 2))
        friction = {f"{name}_lateral_force": -self.skid_resistance * across for name, (_, across, _) in links.items()}
        return super().outputs(t, state) | friction
