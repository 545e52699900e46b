"""The simplest walker: its road to chaos as the slope steepens, and its fastest stable gait.

The model is that of Garcia, Chatterjee, Ruina and Coleman, J. Biomech. Eng. 120 (1998), 281.
"""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import twistjax as tj
from experiments.common import RED, main, panels

GUESS = [0.2, -0.2, 0.4, -0.016]  # just after a heel strike
SLOPES = (0.002, 0.019)


class Walker(tj.ForcedSystem):
    """The stance leg is at `theta` to the slope's normal, and the swinging leg at `phi` to that one."""

    slope: float = 0.009

    state_names = ("theta", "theta_rate", "phi", "phi_rate")

    def vector_field(self, t: jax.Array, state: jax.Array) -> jax.Array:
        theta, theta_rate, phi, phi_rate = state
        falling = jnp.sin(theta - self.slope)
        swinging = falling + (theta_rate**2 - jnp.cos(theta - self.slope)) * jnp.sin(phi)
        return jnp.array([theta_rate, falling, phi_rate, swinging])

    def impacts(self, t: jax.Array, state: jax.Array) -> dict:
        theta, theta_rate, phi, _ = state
        cos = jnp.cos(2 * theta)
        after = jnp.array([-theta, theta_rate * cos, -2 * theta, theta_rate * cos * (1 - cos)])
        return {"heel": tj.Impact(2 * theta - phi, after, when=theta < -0.05)}

    def outputs(self, t: jax.Array, state: jax.Array) -> dict:
        return {"v": -state[1] * jnp.cos(state[0])}


def fastest() -> tj.Design:
    """Among the stable gaits of one step."""
    speed = lambda orbit: orbit.mean["v"]
    return tj.maximize(speed, Walker(), {"slope": SLOPES}, [tj.floquet_margin()], guess=GUESS)


def draw() -> Figure:
    figure, (steps, speeds) = panels(columns=2)
    state = GUESS
    for slope in np.linspace(Walker.slope, SLOPES[1], 200):
        run = tj.simulate(Walker(slope), state, times=np.linspace(0, 800, 201))
        angles = run.impacts.after[-60:, 0]
        steps.plot(np.full(len(angles), slope), angles, ",", color="black")
        state = run.states[-1]
    steps.set(xlabel="slope [rad]", ylabel="theta after a heel strike [rad]")
    diagram = tj.bifurcation_diagram(Walker(), "slope", SLOPES, GUESS, depth=2)
    for point in diagram.bifurcations:
        steps.axvline(point.value, color="grey", linestyle=":")
    tj.plot.diagram(diagram, "v", ax=speeds)
    best = fastest()
    place = float(best.system.slope), float(best.value)
    arrow = {"arrowstyle": "->", "color": RED}
    speeds.annotate("the fastest stable gait\nof equal steps", place, (0.004, 0.12), color=RED, arrowprops=arrow)
    return figure


if __name__ == "__main__":
    main(draw, __file__)
