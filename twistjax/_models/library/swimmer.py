"""Purcell's three-link swimmer."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._core.fields import Scalar
from twistjax._models.library.chain import joint_names, link_ends, link_velocities
from twistjax._models.mechanics import NonholonomicVehicle
from twistjax._models.quantities import quantity, setting

_LINKS = 3
_JOINTS = joint_names(_LINKS)


class PurcellSwimmer(NonholonomicVehicle):
    """Purcell's swimmer: three slender links in a fluid so viscous that their mass does not matter.

    (x, y) and θ are the front link's. With Ω the angular frequency, the front joint is driven as joint1 = amplitude ·
    sin Ωt, and the rear one as joint2 = rear_amplitude · sin(Ωt − lag). A joint that is not driven has a spring, and
    its angle is a state. The drag is that of resistive force theory. Sources: Purcell, "Life at low Reynolds number",
    Am. J. Phys. 45, 3 (1977); and for the spring, Passov and Or, "Dynamics of Purcell's three-link microswimmer with a
    passive elastic tail", Eur. Phys. J. E 35, 78 (2012).
    """

    link_length: Scalar = quantity(1.0, "m", "of each link")
    drag_along: Scalar = quantity(1.0, "N s/m²", "force per length and speed, along a link")
    drag_across: Scalar = quantity(2.0, "N s/m²", "force per length and speed, across a link")
    stiffness: Scalar = quantity(1.0, "N m/rad", "of the spring in a joint that is not driven")
    amplitude: Scalar = quantity(0.8, "rad", "of the front joint's swing, if it is driven")
    angular_frequency: Scalar = quantity(3.0, "rad/s", "of the joints' swing")
    rear_amplitude: Scalar = quantity(0.8, "rad", "of the rear joint's swing, if it is driven")
    lag: Scalar = quantity(jnp.pi / 2, "rad", "by which the rear joint's swing follows the front's")
    front_driven: bool = setting(True, "false gives the front joint a spring")
    rear_driven: bool = setting(False, "false gives the rear joint a spring")

    coordinates = ("x", "y", "theta", *_JOINTS)
    state_names = property(lambda self: self._sprung)  # type: ignore[assignment]
    mirror = property(lambda self: (-1,) * len(self._sprung))  # type: ignore[assignment]
    _positive = ("link_length", "drag_along", "drag_across", "angular_frequency")
    _not_negative = ("stiffness", "amplitude", "rear_amplitude")
    _state_units = dict.fromkeys(_JOINTS, "rad") | {f"torque_{name}": "N m" for name in _JOINTS}

    @property
    def period(self) -> Scalar:
        return 2 * jnp.pi / self.angular_frequency

    def prescribed(self, t: Scalar) -> dict[str, Scalar]:
        phase = self.angular_frequency * t
        swings = self.amplitude * jnp.sin(phase), self.rear_amplitude * jnp.sin(phase - self.lag)
        return {name: swing for name, swing in zip(_JOINTS, swings, strict=True) if name not in self._sprung}

    def potential_energy(self, q: Array) -> Scalar:
        return self.stiffness * sum(q[3 + _JOINTS.index(name)] ** 2 for name in self._sprung) / 2

    def dissipation(self, q: Array, dq: Array) -> Scalar:
        along, across, yaw = link_velocities(q, dq, _LINKS, self.link_length)
        mean_square_across = across**2 + (self.link_length * yaw) ** 2 / 12
        return self.link_length * jnp.sum(self.drag_along * along**2 + self.drag_across * mean_square_across) / 2

    def outline(self, q: Array) -> dict[str, list[complex]]:
        ends = link_ends(q, _LINKS, self.link_length)
        return {"link": list(ends), "body": list(ends[:2])}

    @property
    def _sprung(self) -> tuple[str, ...]:
        is_driven = self.front_driven, self.rear_driven
        return tuple(name for name, driven in zip(_JOINTS, is_driven, strict=True) if not driven)

    def _check_fields(self) -> None:
        for name in ("front_driven", "rear_driven"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name} must be True or False, not {value!r}.")
            object.__setattr__(self, name, bool(value))
