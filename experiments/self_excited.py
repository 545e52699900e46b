"""A Twistcar with no clock. Its rotor hangs on a spring, and the motor feeds its swing as in van der Pol's circuit."""

import jax
import numpy as np
from matplotlib.figure import Figure

import twistjax as tj
from experiments.common import main, panels

GUESS = [0.0, 0.0, 0.0, 1.0, 0.0]


class SelfExcited(tj.Vehicle):
    """The rotor's angle `psi` and its rate `spin` are states."""

    stiffness: float = 0.3  # N m/rad
    gain: float = 0.08  # N m s/rad

    period = None
    state_names = ("phi", "sigma", "v", "psi", "spin")

    def prescribed(self, t: jax.Array) -> dict:
        return {}

    def speeds(self, q: jax.Array, dq: jax.Array) -> dict:
        return super().speeds(q, dq) | {"spin": dq[4]}

    def forces(self, t: jax.Array, q: jax.Array, dq: jax.Array) -> dict:
        return {"psi": -self.stiffness * q[4] + self.gain * (1 - 4 * q[4] ** 2) * dq[4]}


def draw() -> Figure:
    figure, (start_up, speeds, periods) = panels(columns=3)
    car = SelfExcited(steering_stiffness=0.464)
    tj.plot.trajectory(tj.simulate(car, [0, 0, 0, 0.02, 0], times=np.linspace(0, 60, 1201)), "psi", ax=start_up)
    diagram = tj.bifurcation_diagram(car, "stiffness", (0.1, 0.7), GUESS)
    tj.plot.diagram(diagram, "v", ax=speeds)
    tj.plot.diagram(diagram, "period", ax=periods)
    return figure


if __name__ == "__main__":
    main(draw, __file__)
