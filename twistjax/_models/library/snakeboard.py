"""The snakeboard."""

import jax.numpy as jnp
from jaxtyping import Array

from twistjax._core.fields import Scalar
from twistjax._models.mechanics import NonholonomicVehicle
from twistjax._models.outline import GAP, disc, turned, wheels
from twistjax._models.quantities import quantity
from twistjax._models.reduction import in_frame


class Snakeboard(NonholonomicVehicle):
    """A snakeboard: its rider twists like a rotor, and steers the two axles against each other.

    (x, y) is the board's centre. With Ω the angular frequency, the rotor's angle is ψ = amplitude · sin Ωt. The front
    axle is turned by φ = steering_amplitude · sin(Ωt + steering_phase), and the rear by −φ. The one state is the
    forward speed `v`. Source: Ostrowski, Lewis, Murray and Burdick (1994), as reviewed in the introduction of
    Zigelman, Yu, Levy and Or, arXiv:2507.04846.
    """

    mass: Scalar = quantity(6.0, "kg", "of the whole")
    inertia: Scalar = quantity(0.06, "kg m²", "of the board, about its centre")
    rotor_inertia: Scalar = quantity(0.167, "kg m²", "of the rotor, about its axis")
    axle_inertia: Scalar = quantity(0.00167, "kg m²", "of each axle, about its pivot")
    half_length: Scalar = quantity(0.3, "m", "from the centre to each axle")
    resistance: Scalar = quantity(1.0, "N s/m", "of each axle: force per rolling speed")
    amplitude: Scalar = quantity(0.7, "rad", "of the rotor's swing")
    steering_amplitude: Scalar = quantity(0.3, "rad", "of the axles' swing; below a right angle")
    steering_phase: Scalar = quantity(0.0, "rad", "by which the steering leads the rotor")
    angular_frequency: Scalar = quantity(1.0, "rad/s", "of both swings")

    coordinates = ("x", "y", "theta", "phi", "psi")
    state_names = ("v",)
    mirror = (1,)
    _positive = ("mass", "half_length", "resistance", "angular_frequency")
    _not_negative = ("inertia", "rotor_inertia", "axle_inertia", "amplitude", "steering_amplitude")
    _state_units = {"phi": "rad", "psi": "rad", "torque_phi": "N m", "torque_psi": "N m"}
    _state_units |= {"front_lateral_force": "N", "rear_lateral_force": "N"}

    @property
    def period(self) -> Scalar:
        return 2 * jnp.pi / self.angular_frequency

    def prescribed(self, t: Scalar) -> dict[str, Scalar]:
        phase = self.angular_frequency * t
        return {
            "phi": self.steering_amplitude * jnp.sin(phase + self.steering_phase),
            "psi": self.amplitude * jnp.sin(phase),
        }

    def _axles(self, q: Array, dq: Array) -> dict[str, tuple[Array, Array]]:
        """Each axle's rolling and sideways speeds."""
        forward, left = in_frame(q[2], dq[0], dq[1])
        axle = lambda side: in_frame(side * q[3], forward, left + side * self.half_length * dq[2])
        return {"front": axle(1), "rear": axle(-1)}

    def constraints(self, q: Array, dq: Array) -> dict[str, Scalar]:
        return {name: sideways for name, (_, sideways) in self._axles(q, dq).items()}

    def speeds(self, q: Array, dq: Array) -> dict[str, Scalar]:
        return {"v": in_frame(q[2], dq[0], dq[1])[0]}

    def kinetic_energy(self, q: Array, dq: Array) -> Scalar:
        yaw, steer, spin = dq[2:5]
        board = self.mass * (dq[0] ** 2 + dq[1] ** 2) + self.inertia * yaw**2
        axles = self.axle_inertia * ((yaw + steer) ** 2 + (yaw - steer) ** 2)
        return (board + axles + self.rotor_inertia * (yaw + spin) ** 2) / 2

    def dissipation(self, q: Array, dq: Array) -> Scalar:
        return self.resistance * sum(rolling**2 for rolling, _ in self._axles(q, dq).values()) / 2

    def outline(self, q: Array) -> dict[str, list[complex]]:
        size, axles, tyres = float(self.half_length), [], []
        for place, direction in ((size, turned(q[3])), (-size, turned(-q[3]))):
            ends = [place + side * 0.4j * size * direction for side in (1, -1)]
            axles += [*ends, GAP]
            tyres += wheels(ends, direction, size / 6)
        return {"body": [-size, size], "link": axles, "wheels": tyres, "rotor": disc(0, q[4], 0.4 * size)}
