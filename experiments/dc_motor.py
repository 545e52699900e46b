"""The Twistcar with a geared DC motor that a voltage drives, and with soft end stops on its steering."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from matplotlib.figure import Figure

import twistjax as tj
from experiments.common import BLUE, ORANGE, main, panels


class MotorCar(tj.Vehicle):
    """The Twistcar with a DC motor. Nothing depends on the rotor's angle, so only its `spin` is a state."""

    voltage: float = 4.0  # V, the amplitude
    winding_resistance: float = 6.0  # Ω
    inductance: float = 0.5  # H
    motor_constant: float = 2.0  # N m/A, after the gears
    stop: float = 0.3  # rad, where the end stops begin
    stop_stiffness: float = 50.0  # N m/rad²

    state_names = ("phi", "sigma", "v", "spin", "current")
    angles = ()  # the stops keep the joint from turning round

    def prescribed(self, t: Array) -> dict:
        return {}

    def speeds(self, q: Array, dq: Array) -> dict:
        return super().speeds(q, dq) | {"spin": dq[4]}

    def first_order(self, t: Array, q: Array, dq: Array, states: dict) -> tuple[dict, dict]:
        current, supply = states["current"], self.voltage * jnp.cos(self.angular_frequency * t)
        rate = (supply - self.winding_resistance * current - self.motor_constant * dq[4]) / self.inductance
        return {"current": rate}, {"psi": self.motor_constant * current}

    def potential_energy(self, q: Array) -> Array:
        depths = jnp.maximum(jnp.array([q[3], -q[3]]) - self.stop, 0)
        return super().potential_energy(q) + self.stop_stiffness * jnp.sum(depths**3) / 3


def draw() -> Figure:
    figure, (speed, steering) = panels(columns=2)
    for stop, colour in ((0.3, BLUE), (1.5, ORANGE)):
        car, label = MotorCar(stop=stop, steering_stiffness=0.1), f"stops at ±{stop} rad"
        cells = tj.sweep(car, {"voltage": np.linspace(0.5, 8, 40)})
        speed.plot(cells.voltage, cells.mean_v, color=colour, label=label)
        tj.plot.orbit(tj.symmetric_orbit(car.replace(voltage=8.0)), "phi", ax=steering, color=colour, label="at 8 V")
    speed.set(xlabel="voltage [V]", ylabel="mean speed [m/s]")
    speed.legend()
    return figure


if __name__ == "__main__":
    main(draw, __file__)
