"""The Chaplygin sleigh with a rotor."""

import jax.numpy as jnp
from jaxtyping import Array

from twistjax._core.fields import Scalar
from twistjax._models.mechanics import NonholonomicVehicle
from twistjax._models.outline import GAP, disc, wheels
from twistjax._models.quantities import quantity
from twistjax._models.reduction import in_frame


class ChaplyginSleigh(NonholonomicVehicle):
    """A Chaplygin sleigh: a body on a blade that cannot slip sideways, driven by a rotor that swings on it.

    (x, y) is the blade, and the rotor's angle to the body is ψ = amplitude · sin(angular_frequency · t). The states
    are the forward speed `v` and the yaw rate `sigma`. Source: the review of driven, dissipative sleighs in the
    introduction of Zigelman, Yu, Levy and Or, arXiv:2507.04846.
    """

    mass: Scalar = quantity(1.0, "kg", "of the body with its rotor")
    com: Scalar = quantity(0.3, "m", "how far the centre of mass is ahead of the blade")
    inertia: Scalar = quantity(0.1, "kg m²", "of the body, about the centre of mass")
    rotor_inertia: Scalar = quantity(0.05, "kg m²", "of the rotor, about its axis")
    resistance: Scalar = quantity(0.2, "N s/m", "along the blade: force per speed")
    yaw_resistance: Scalar = quantity(0.02, "N m s/rad", "torque per yaw rate")
    amplitude: Scalar = quantity(1.0, "rad", "of the rotor's swing")
    angular_frequency: Scalar = quantity(3.0, "rad/s", "of the rotor's swing")

    coordinates = ("x", "y", "theta", "psi")
    state_names = ("v", "sigma")
    mirror = (1, -1)
    _positive = ("mass", "rotor_inertia", "resistance", "angular_frequency")
    _not_negative = ("inertia", "yaw_resistance", "amplitude")
    _state_units = {"sigma": "rad/s", "psi": "rad", "blade_lateral_force": "N"}

    @property
    def period(self) -> Scalar:
        return 2 * jnp.pi / self.angular_frequency

    def prescribed(self, t: Scalar) -> dict[str, Scalar]:
        return {"psi": self.amplitude * jnp.sin(self.angular_frequency * t)}

    def constraints(self, q: Array, dq: Array) -> dict[str, Scalar]:
        return {"blade": in_frame(q[2], dq[0], dq[1])[1]}

    def speeds(self, q: Array, dq: Array) -> dict[str, Scalar]:
        return {"v": in_frame(q[2], dq[0], dq[1])[0], "sigma": dq[2]}

    def kinetic_energy(self, q: Array, dq: Array) -> Scalar:
        (forward, left), (yaw, spin) = in_frame(q[2], dq[0], dq[1]), dq[2:4]
        moving = self.mass * (forward**2 + (left + self.com * yaw) ** 2)
        return (moving + self.inertia * yaw**2 + self.rotor_inertia * (yaw + spin) ** 2) / 2

    def dissipation(self, q: Array, dq: Array) -> Scalar:
        return (self.resistance * in_frame(q[2], dq[0], dq[1])[0] ** 2 + self.yaw_resistance * dq[2] ** 2) / 2

    def outline(self, q: Array) -> dict[str, list[complex]]:
        com = float(self.com)
        size = abs(com) + float((self.inertia + self.rotor_inertia) / self.mass) ** 0.5 / 2
        hull = [com + size * corner for corner in (1, 0.4 + 0.4j, -1 + 0.4j, -1 - 0.4j, 0.4 - 0.4j, 1)]
        return {"body": [*hull, GAP], "wheels": wheels([0], 1, size / 6), "rotor": disc(com, q[3], size / 4)}
