"""A small network learns to keep the Twistcar on a line, and the orbit's multipliers certify it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import twistjax as tj
from experiments.common import BLUE, RED, main, panels

CAR = tj.Vehicle(steering_stiffness=0.464)
START = np.array([0.0, 0.0, 0.0, 0.1, 0.0, 0.0, 0.0])  # 0.1 m to the left of the line
PERIODS = 30
STEPS = 20


class Steering(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, t: jax.Array, seen: dict) -> dict:
        errors = jnp.array([10 * seen["y"], seen["theta"]])
        # An odd law keeps the mirror, so that running along the line is an orbit whatever the weights.
        return {"overtones.sin2": 0.4 * jnp.tanh(self.network(errors) - self.network(-errors))}


def loop_of(law: Steering) -> tj.Vehicle:
    return tj.closed_loop(CAR, law, response_time=2.0)


def loss(law: Steering) -> jax.Array:
    run = tj.simulate(loop_of(law), START, PERIODS, samples_per_period=1, tolerance=1e-6)
    return jnp.log(jnp.mean(run.states[PERIODS // 2 :, 3] ** 2))


def trained(law: Steering) -> Steering:
    optimiser = optax.adam(0.05)
    moments = optimiser.init(eqx.filter(law, eqx.is_array))
    for _ in range(STEPS):
        updates, moments = optimiser.update(eqx.filter_grad(loss)(law), moments)
        law = eqx.apply_updates(law, updates)
    return law


def draw() -> Figure:
    figure, (offset, multipliers) = panels(columns=2)
    first = Steering(eqx.nn.MLP(2, "scalar", 16, 1, activation=jnp.tanh, key=jax.random.key(0)))
    for name, law, colour in (("untrained", first, RED), ("trained", trained(first), BLUE)):
        run = tj.simulate(loop_of(law), START, 3 * PERIODS, samples_per_period=8)
        offset.plot(run.t, run.states[:, 3], color=colour, label=name)
        orbit = tj.find_orbit(loop_of(law))
        verdict = f"{name}: spectral radius {orbit.spectral_radius:.3f}"
        multipliers.plot(orbit.multipliers.real, orbit.multipliers.imag, "o", color=colour, label=verdict)
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
    multipliers.plot(circle.real, circle.imag, color="black", linewidth=0.6)
    multipliers.set(xlabel="real part of the multiplier [–]", ylabel="imaginary part [–]", aspect="equal")
    offset.set(xlabel="time t [s]", ylabel="distance y from the line [m]", ylim=(-0.1, 0.3))
    offset.legend()
    multipliers.legend(fontsize="small", loc="lower center")
    return figure


if __name__ == "__main__":
    main(draw, __file__)
