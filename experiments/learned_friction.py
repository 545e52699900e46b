"""A network learns the drag on a sleigh's blade from the simulated track of one run."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from matplotlib.figure import Figure
from scipy.optimize import minimize

import twistjax as tj
from experiments.common import BLUE, RED, main, panels

NOISE = 0.002  # m
STEPS = 60


class Sleigh(tj.vehicles.ChaplyginSleigh):
    """Its blade meets any drag, as a function of the speed."""

    drag: Callable = None
    state_names = ("v", "sigma", "x", "y", "theta")
    mirror = None  # which spares looking for one in each step
    angles = ()

    def dissipation(self, q: jax.Array, dq: jax.Array) -> jax.Array:
        return self.yaw_resistance * dq[2] ** 2 / 2

    def forces(self, t: jax.Array, q: jax.Array, dq: jax.Array) -> dict:
        force = -self.drag(self.speeds(q, dq)["v"])
        return {"x": force * jnp.cos(q[2]), "y": force * jnp.sin(q[2])}


def true_drag(v: jax.Array) -> jax.Array:
    return 0.05 * jnp.tanh(5 * v) + 0.3 * v**3


class LearnedDrag(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, v: jax.Array) -> jax.Array:
        return 0.2 * v * jnp.exp(self.network(3 * v - 1.5))  # which can only take energy away


def track(drag: Callable) -> jax.Array:
    """The blade's x and y, as the sleigh slows down from a push."""
    return tj.simulate(Sleigh(drag=drag), [1.0, 0, 0, 0, 0], 4, samples_per_period=8, tolerance=1e-6).states[:, 2:4]


def trained(drag: LearnedDrag, measured: np.ndarray) -> LearnedDrag:
    """By BFGS, since the loss has a narrow valley that Adam overshoots."""
    arrays, rest = eqx.partition(drag, eqx.is_array)
    weights, unravel = ravel_pytree(arrays)
    drag_of = lambda weights: eqx.combine(unravel(weights), rest)
    loss = lambda weights: jnp.mean((track(drag_of(weights)) - measured) ** 2)
    options = {"maxiter": STEPS, "gtol": 1e-9}
    found = minimize(jax.value_and_grad(loss), weights, jac=True, method="BFGS", options=options)
    print(f"The track is missed by {1e3 * found.fun**0.5:.1f} mm rms, with noise of {1e3 * NOISE:g} mm.")
    return drag_of(found.x)


def draw() -> Figure:
    figure, (ground, law) = panels(columns=2)
    exact = track(true_drag)
    measured = exact + NOISE * np.random.default_rng(0).normal(size=exact.shape)
    first = LearnedDrag(eqx.nn.MLP("scalar", "scalar", 24, 1, activation=jnp.tanh, key=jax.random.key(0)))
    speeds = np.linspace(0.4, 1.0, 50)
    ground.plot(*measured.T, ".", color="black", label="simulated, with noise")
    law.plot(speeds, true_drag(speeds), "--", color="black", label="true", zorder=3)
    for name, drag, colour in (("untrained", first, RED), ("trained", trained(first, measured), BLUE)):
        ground.plot(*track(drag).T, color=colour, label=name)
        law.plot(speeds, jax.vmap(drag)(speeds), color=colour, label=name)
    ground.set(xlabel="x [m]", ylabel="y [m]")
    law.set(xlabel="speed v [m/s]", ylabel="drag [N]")
    ground.legend()
    law.legend()
    return figure


if __name__ == "__main__":
    main(draw, __file__)
