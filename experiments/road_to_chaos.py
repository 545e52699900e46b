"""A sleigh with a mass that slides across it: its road to chaos, as the mass's rail moves back toward the blade."""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import twistjax as tj
from experiments.common import main, panels


def on_the_body(q: jax.Array, dq: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The blade's speed forward and to the left."""
    cos = jnp.cos(q[2])
    sin = jnp.sin(q[2])
    return dq[0] * cos + dq[1] * sin, dq[1] * cos - dq[0] * sin


class SlidingMassSleigh(tj.NonholonomicVehicle):
    """The mass is `ahead` of the blade, and s = sin t to its left."""

    ahead: float = 0.2

    coordinates = ("x", "y", "theta", "s")
    state_names = ("v", "sigma")
    mirror = (1, -1)
    period = 2 * np.pi

    def prescribed(self, t: jax.Array) -> dict:
        return {"s": jnp.sin(t)}

    def constraints(self, q: jax.Array, dq: jax.Array) -> dict:
        return {"blade": on_the_body(q, dq)[1]}

    def speeds(self, q: jax.Array, dq: jax.Array) -> dict:
        return {"v": on_the_body(q, dq)[0], "sigma": dq[2]}

    def dissipation(self, q: jax.Array, dq: jax.Array) -> jax.Array:
        return (0.1 * on_the_body(q, dq)[0] ** 2 + 0.02 * dq[2] ** 2) / 2

    def kinetic_energy(self, q: jax.Array, dq: jax.Array) -> jax.Array:
        forward, left = on_the_body(q, dq)
        body = 0.56 * (forward**2 + left**2) + 0.05 * dq[2] ** 2
        mass = 0.44 * ((forward - q[3] * dq[2]) ** 2 + (left + self.ahead * dq[2] + dq[3]) ** 2)
        return (body + mass) / 2


def draw() -> Figure:
    figure, (points, exponents, speeds, section) = panels(2, 2)
    sleigh = SlidingMassSleigh()
    cells = tj.attractor_map(sleigh, {"ahead": np.linspace(0.1, 0.6, 400)}, start=[0.1, 0.1])
    tj.plot.diagram(tj.bifurcation_diagram(sleigh.replace(ahead=0.6), "ahead", (0.1, 0.6)), at_start=True, ax=points)
    tj.plot.attractor_map(cells, "v", ax=points)
    tj.plot.attractor_map(cells, "exponent", ax=exponents)
    tj.plot.attractor_map(cells, "mean_v", ax=speeds)
    tj.plot.attractor(tj.settle(sleigh, [0.1, 0.1]), ax=section)
    section.set_title(f"ahead = {sleigh.ahead}", loc="right")
    return figure


if __name__ == "__main__":
    main(draw, __file__)
