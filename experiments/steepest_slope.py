"""The steepest slope that the Twistcar climbs. The floor rises along x, so the heading is a state."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from matplotlib.figure import Figure

import twistjax as tj
from experiments.common import BLUE, RED, main, panels

GRAVITY = 9.81  # m/s²


class OnASlope(tj.Vehicle):
    """The Twistcar on a floor that rises along x."""

    grade: float = 1e-4  # the sine of the slope
    state_names = ("phi", "sigma", "v", "theta")

    def potential_energy(self, q: Array) -> Array:
        x, _, theta, phi, _ = q
        body = x + self.rotor_position * jnp.cos(theta)
        link = x + self.body_length * jnp.cos(theta) - self.steering_com * jnp.cos(theta + phi)
        moment = (self.body_mass + self.rotor_mass) * body + self.steering_mass * link
        return super().potential_energy(q) + GRAVITY * self.grade * moment


def climb(orbit: tj.Orbit) -> Array:
    """The mean speed up the slope."""
    return tj.path(orbit).x[-1] / orbit.system.period


def steepest(car: OnASlope) -> tj.Design:
    """The grade at which the gait that faces uphill just holds its ground."""
    return tj.maximize(lambda orbit: orbit.system.grade, car, {"grade": (1e-5, 1e-2)}, [climb])


def draw() -> Figure:
    figure, (speed, stability) = panels(columns=2)
    car = OnASlope(steering_stiffness=0.464)
    limit = float(steepest(car).value)
    grades = np.linspace(0.02, 1.3, 30) * limit
    orbits = [tj.symmetric_orbit(car.replace(grade=grade)) for grade in grades]
    speed.plot(100 * grades, [climb(orbit) for orbit in orbits], color=BLUE)
    speed.plot(100 * limit, 0, "o", color=RED, label=f"the steepest: {limit:.3%}")
    speed.set(xlabel="grade [%]", ylabel="mean speed uphill [m/s]")
    speed.legend()
    stability.plot(100 * grades, [orbit.spectral_radius for orbit in orbits], color=BLUE)
    stability.axhline(1, color="grey", linestyle=":")
    stability.set(xlabel="grade [%]", ylabel="leading multiplier: above 1, it veers off")
    return figure


if __name__ == "__main__":
    main(draw, __file__)
