"""A wheeled snake of any length, which one motor drives."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._core.checks import as_count
from twistjax._core.fields import Scalar
from twistjax._models.library.chain import joint_names, link_ends, link_motions, link_velocities
from twistjax._models.mechanics import NonholonomicVehicle
from twistjax._models.outline import wheels
from twistjax._models.quantities import quantity, setting

_MOST_LINKS = 30


class Snake(NonholonomicVehicle):
    """A snake of uniform links on wheels that do not skid. Its first joint is driven, and the others are sprung.

    Each link has an axle in its middle. (x, y) and θ are the leading link's, and joint1 = amplitude ·
    sin(angular_frequency · t). The states are the angles `joint2`, `joint3`, … and the leading link's speed `v`.
    Source: Dear, Buchanan, Abrajan-Guerrero, Kelly, Travers and Choset, "Locomotion of a multi-link non-holonomic
    snake robot with passive joints", Int. J. Robotics Research 39, 598 (2020).
    """

    links: int = setting(5, f"how many there are, from 2 to {_MOST_LINKS}")
    link_length: Scalar = quantity(0.2, "m", "of each link")
    link_mass: Scalar = quantity(0.5, "kg", "of each link")
    resistance: Scalar = quantity(1.0, "N s/m", "of each axle: force per rolling speed")
    stiffness: Scalar = quantity(0.1, "N m/rad", "of each passive joint's spring")
    damping: Scalar = quantity(0.01, "N m s/rad", "of each passive joint: torque per rate")
    amplitude: Scalar = quantity(0.5, "rad", "of the first joint's swing")
    angular_frequency: Scalar = quantity(3.0, "rad/s", "of the first joint's swing")

    coordinates = property(lambda self: ("x", "y", "theta", *joint_names(self.links)))  # type: ignore[assignment]
    state_names = property(lambda self: (*joint_names(self.links)[1:], "v"))  # type: ignore[assignment]
    mirror = property(lambda self: (*[-1] * (self.links - 2), 1))  # type: ignore[assignment]
    _positive = ("link_length", "link_mass", "resistance", "angular_frequency")
    _not_negative = ("stiffness", "damping", "amplitude")
    _state_units = dict.fromkeys(joint_names(_MOST_LINKS), "rad")
    _state_units |= {f"axle{number}_lateral_force": "N" for number in range(1, _MOST_LINKS + 1)}

    @property
    def period(self) -> Scalar:
        return 2 * jnp.pi / self.angular_frequency

    def prescribed(self, t: Scalar) -> dict[str, Scalar]:
        return {"joint1": self.amplitude * jnp.sin(self.angular_frequency * t)}

    def constraints(self, q: Array, dq: Array) -> dict[str, Scalar]:
        _, across, _ = link_velocities(q, dq, self.links, self.link_length)
        return {f"axle{number}": speed for number, speed in enumerate(across, start=1)}

    def speeds(self, q: Array, dq: Array) -> dict[str, Scalar]:
        along, _, _ = link_velocities(q, dq, self.links, self.link_length)
        return {"v": along[0]}

    def kinetic_energy(self, q: Array, dq: Array) -> Scalar:
        _, forward, left, yaw = link_motions(q, dq, self.links, self.link_length)
        return self.link_mass * jnp.sum(forward**2 + left**2 + (self.link_length * yaw) ** 2 / 12) / 2

    def potential_energy(self, q: Array) -> Scalar:
        return self.stiffness * jnp.sum(q[4 : self.links + 2] ** 2) / 2

    def dissipation(self, q: Array, dq: Array) -> Scalar:
        along, _, _ = link_velocities(q, dq, self.links, self.link_length)
        return (self.resistance * jnp.sum(along**2) + self.damping * jnp.sum(dq[4 : self.links + 2] ** 2)) / 2

    def outline(self, q: Array) -> dict[str, list[complex]]:
        ends = link_ends(q, self.links, self.link_length)
        tyres: list[complex] = []
        for middle, link in zip((ends[:-1] + ends[1:]) / 2, -np.diff(ends), strict=True):
            tyres += wheels([middle + 0.2j * link, middle - 0.2j * link], link, 1 / 8)
        return {"link": list(ends), "body": list(ends[:2]), "wheels": tyres}

    def _check_fields(self) -> None:
        object.__setattr__(self, "links", as_count(self.links, "links", _MOST_LINKS, least=2))
