"""The classic Twistcar, whose rider swings the steering: to a given angle, or with a given torque."""

import jax.numpy as jnp
from jaxtyping import Array

from twistjax._core.fields import Scalar
from twistjax._models.mechanics import NonholonomicVehicle
from twistjax._models.outline import GAP, turned, wheels
from twistjax._models.quantities import quantity
from twistjax._models.reduction import in_frame


class _SteeredCar(NonholonomicVehicle):
    """A body on a rear axle, whose middle is (x, y), and a front link that is turned by φ at the steering joint."""

    length: Scalar = quantity(0.6, "m", "from the rear axle to the steering joint")
    trail: Scalar = quantity(0.2, "m", "how far the front wheel trails the joint; negative if it leads")
    com: Scalar = quantity(0.2, "m", "from the rear axle to the centre of mass")
    half_track: Scalar = quantity(0.2, "m", "from the middle of the rear axle to each rear wheel")
    mass: Scalar = quantity(40.0, "kg", "of the body with its rider")
    inertia: Scalar = quantity(1.5, "kg m²", "of the body, about its centre of mass")
    steering_inertia: Scalar = quantity(0.0, "kg m²", "of the front link, which has no mass")
    resistance: Scalar = quantity(10.0, "N s/m", "of each wheel: force per rolling speed")
    steering_stiffness: Scalar = quantity(0.0, "N m/rad", "of a spring that centres the joint")
    steering_damping: Scalar = quantity(0.0, "N m s/rad", "of the joint: torque per rate")
    angular_frequency: Scalar = quantity(3.0, "rad/s", "of the steering")

    coordinates = ("x", "y", "theta", "phi")
    _positive = ("length", "mass", "resistance", "angular_frequency")
    _not_negative = ("half_track", "inertia", "steering_inertia", "steering_stiffness", "steering_damping", "amplitude")
    _state_units = {"phi": "rad", "sigma": "rad/s", "front_lateral_force": "N", "rear_lateral_force": "N"}

    @property
    def period(self) -> Scalar:
        return 2 * jnp.pi / self.angular_frequency

    def _wheels(self, q: Array, dq: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """The rolling and the sideways speed of the rear axle, and of the front wheel."""
        forward, left = in_frame(q[2], dq[0], dq[1])
        along, across = in_frame(q[3], forward, left + self.length * dq[2])
        return (forward, left), (along, across - self.trail * (dq[2] + dq[3]))

    def constraints(self, q: Array, dq: Array) -> dict[str, Scalar]:
        rear, front = self._wheels(q, dq)
        return {"rear": rear[1], "front": front[1]}

    def kinetic_energy(self, q: Array, dq: Array) -> Scalar:
        (forward, left), (yaw, steer) = self._wheels(q, dq)[0], dq[2:4]
        moving = self.mass * (forward**2 + (left + self.com * yaw) ** 2)
        return (moving + self.inertia * yaw**2 + self.steering_inertia * (yaw + steer) ** 2) / 2

    def potential_energy(self, q: Array) -> Scalar:
        return self.steering_stiffness * q[3] ** 2 / 2

    def dissipation(self, q: Array, dq: Array) -> Scalar:
        rear, front = self._wheels(q, dq)
        rolling = 2 * rear[0] ** 2 + 2 * (self.half_track * dq[2]) ** 2 + front[0] ** 2
        return (self.resistance * rolling + self.steering_damping * dq[3] ** 2) / 2

    def outline(self, q: Array) -> dict[str, list[complex]]:
        length, side, link = float(self.length), 1j * float(self.half_track), turned(q[3])
        front = length - float(self.trail) * link
        tyres = wheels([side, -side], 1, length / 10) + wheels([front], link, length / 10)
        return {"body": [0, length, GAP, -side, side], "link": [length, front], "wheels": tyres}


class ClassicTwistcar(_SteeredCar):
    """A classic Twistcar, steered to the angle φ = amplitude · sin(angular_frequency · t).

    The one state is the forward speed `v`. Source: Levy, Dantus, Yu and Or, "Analysis and experiments of the
    dissipative Twistcar: direction reversal and asymptotic approximations", arXiv:2506.19112.
    """

    amplitude: Scalar = quantity(0.6, "rad", "of the steering angle")

    state_names = ("v",)
    mirror = (1,)

    def prescribed(self, t: Scalar) -> dict[str, Scalar]:
        return {"phi": self.amplitude * jnp.sin(self.angular_frequency * t)}

    def speeds(self, q: Array, dq: Array) -> dict[str, Scalar]:
        return {"v": self._wheels(q, dq)[0][0]}


class TorqueTwistcar(_SteeredCar):
    """A classic Twistcar, steered with the torque amplitude · sin(angular_frequency · t).

    The states are `phi`, the yaw rate `sigma` and the forward speed `v`. The source is that of `ClassicTwistcar`.
    """

    half_track: Scalar = quantity(0.0, "m", "from the middle of the rear axle to each rear wheel")
    steering_inertia: Scalar = quantity(0.05, "kg m²", "of the front link, which has no mass")
    steering_stiffness: Scalar = quantity(5.0, "N m/rad", "of a spring that centres the joint")
    steering_damping: Scalar = quantity(0.5, "N m s/rad", "of the joint: torque per rate")
    amplitude: Scalar = quantity(2.0, "N m", "of the steering torque")

    state_names = ("phi", "sigma", "v")
    mirror = (-1, -1, 1)

    def forces(self, t: Scalar, q: Array, dq: Array) -> dict[str, Scalar]:
        return {"phi": self.amplitude * jnp.sin(self.angular_frequency * t)}

    def speeds(self, q: Array, dq: Array) -> dict[str, Scalar]:
        return {"sigma": dq[2], "v": self._wheels(q, dq)[0][0]}
