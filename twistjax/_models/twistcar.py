"""The reduced, dimensionless model."""

import dataclasses
from collections.abc import Collection

import jax
import jax.numpy as jnp
from jaxtyping import Array

from twistjax._core.fields import Scalar
from twistjax._core.hints import Hints
from twistjax._core.moving import with_rates
from twistjax._core.system import State, with_arrays
from twistjax._core.user_code import overridden
from twistjax._models.rotor_car import RotorCar
from twistjax._tracing.drive import drive as drive_of


class Twistcar(RotorCar):
    """The rotor-actuated Twistcar with passive steering and massless links, in dimensionless form.

        β φ′ = (cos φ − β) σ − v sin φ
        (δ² + η) σ′ = η A ω² sin ωt − v sin φ cos φ − (2α² + sin²φ + δ v) σ
        v′ = δ σ² − σ sin φ cos φ − (2 + cos²φ) v

    The states are the steering angle φ, the yaw rate σ and the forward speed v. Lengths are in units of the body
    length l₁, and times in units of m_r/c, the rotor's mass over the rolling resistance. The defaults are Table 1
    of Zigelman, Yu, Levy and Or, "Dynamics and multi-stability of a rotor-actuated Twistcar robot with passive
    steering joint", at ω = 6.88, where the car runs straight. At ω = 5.4 it circles.

    - `alpha`: half the rear track.
    - `beta`: how far the front wheel trails the steering joint.
    - `delta`: how far the rotor is ahead of the rear axle.
    - `eta`: the rotor's moment of inertia, I_r/(m_r l₁²).
    - `amplitude`, `omega`: the rotor's angle is A sin ωt.
    """

    alpha: Scalar = 0.2 / 0.6
    beta: Scalar = 0.2 / 0.6
    delta: Scalar = dataclasses.field(default=0.1, metadata={"typical": 0.5})
    eta: Scalar = 0.1695 / (40 * 0.6**2)
    amplitude: Scalar = 1.0
    omega: Scalar = 6.88

    state_names = ("phi", "sigma", "v")
    mirror = (-1, -1, 1)
    angles = ("phi",)
    _positive = ("alpha", "beta", "eta", "omega")
    _not_negative = ("delta", "amplitude")
    _position = "delta"
    _frequency = "omega"

    @property
    def period(self) -> Scalar:
        return 2 * jnp.pi / self.omega

    def vector_field(self, t: Scalar, state: State) -> State:
        phi, sigma, v = state
        sin, cos = jnp.sin(phi), jnp.cos(phi)
        if self._parameter_rates is None:
            drive = self.eta * self.amplitude * self.omega**2 * jnp.sin(self.omega * t)
        else:
            _, _, (rotor_acceleration,) = drive_of(self, jnp.asarray(t, dtype=float))
            drive = -self.eta * rotor_acceleration
        yaw_drag = v * sin * cos + (2 * self.alpha**2 + sin**2 + self.delta * v) * sigma
        return jnp.array(
            [
                ((cos - self.beta) * sigma - v * sin) / self.beta,
                (drive - yaw_drag) / (self.delta**2 + self.eta),
                self.delta * sigma**2 - sigma * sin * cos - (2 + cos**2) * v,
            ]
        )

    def guess(self) -> State:
        """The small-amplitude solution at t = 0, with the steering angle kept below a right angle."""
        drive = self.eta * self.amplitude * self.omega**2
        inertia, drag = (self.delta**2 + self.eta) * self.omega, 2 * self.alpha**2
        response = drive / (inertia**2 + drag**2)
        phi = (self.beta - 1) / (self.beta * self.omega) * drag * response
        return jnp.array([jnp.tanh(phi), -inertia * response, self.delta * drive * response / 6])

    def rest(self) -> State:
        """The state just after t = 0 of a car that stood still, its rotor too, until that jumped to its speed."""
        if changed := own_physics(self):
            raise ValueError(f"{type(self).__name__} has its own {', '.join(changed)}, so it needs its own `rest` too.")
        car = with_arrays(self)
        return jnp.asarray([0.0, -car.eta * car.amplitude * car.omega / (car.delta**2 + car.eta), 0.0])

    def _pose_rate(self, t: Scalar, state: State) -> Array:
        return jnp.array([state[2], 0.0, state[1]])

    def _masses_and_lengths(self, names: Collection[str]) -> list[str]:
        """Those of the `Vehicle` from whose energies these equations are derived."""
        from twistjax._models.vehicle import SI_NAMES, Vehicle  # which is built on this class

        fields = {SI_NAMES[name]: name for name in names if name in SI_NAMES}
        return [fields[field] for field in Vehicle()._masses_and_lengths(fields)]

    def _driven_coordinates(self, t: Scalar) -> dict[str, Scalar]:
        return {"psi": self.amplitude * jnp.sin(self.omega * t)}

    def _impulses(self, t: Scalar, state: State) -> tuple[State, dict[str, Scalar]]:
        """Only a schedule gives this drive a corner. The second derivatives there add up to the first ones."""
        field = lambda rates: jnp.asarray(with_rates(self, rates).vector_field(t, state))
        direction = jax.tree.map(lambda pair: jnp.array([0.0, pair[0]]), self._parameter_rates)
        return jax.jvp(field, (self._parameter_rates,), (direction,))[1], {}

    def _isolated(self) -> bool | Array:
        return bool(own_physics(self)) or self.amplitude != 0  # a car at rest stays at any steering angle

    def _may_conserve(self) -> bool:
        return bool(own_physics(self))

    def _dimensionless(self) -> "Twistcar":
        return self

    def _ideal(self) -> "Twistcar":
        return Twistcar(**{field.name: getattr(self, field.name) for field in dataclasses.fields(Twistcar)})

    def _hints(self) -> Hints:
        from twistjax._models.vehicle import in_unit_sizes  # which is built on this class

        return super()._hints()._replace(drawn_as=None if own_physics(self) else lambda: in_unit_sizes(self))

    @classmethod
    def _units(cls) -> dict[str, str]:
        pure = ("alpha", "beta", "delta", "eta", "omega", "sigma", "v", "speed", "t", "x", "y")
        return dict.fromkeys(pure, "1") | dict.fromkeys(("amplitude", "phi", "theta"), "rad")


def own_physics(car: Twistcar) -> list[str]:
    """The members by which a subclass changes the equations of motion."""
    return overridden(car, Twistcar, ("period", "vector_field", "state_names"))
