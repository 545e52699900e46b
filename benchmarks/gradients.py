"""Gradients by a network's weights: of a run beside Diffrax's at equal accuracy, and of an orbit beside its value."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import twistjax as tj
from benchmarks.timing import medians

WIDTHS = (8, 32, 98)  # of the two hidden layers: 114 to 10,194 weights
START = np.array([0.5, 0.0])
PERIODS = 5
CASES = ((8, 1e-6), (8, 1e-9), (64, 1e-9))  # samples in a period, and our tolerance. The last are the defaults
THEIR_TOLERANCES = 10.0 ** -np.arange(6, 15.1, 0.5)


class Oscillator(tj.ForcedSystem):
    """A forced oscillator, with a network's output added to its rates."""

    network: eqx.nn.MLP

    state_names = ("x", "v")
    period = 2 * np.pi

    def vector_field(self, t: jax.Array, state: jax.Array) -> jax.Array:
        x, v = state
        return jnp.array([v, jnp.cos(t) - 2 * x - 0.4 * v]) + self.network(state) / 2


def our_loss(system: Oscillator, samples: int, tolerance: jax.Array) -> jax.Array:
    run = tj.simulate(system, START, PERIODS, samples_per_period=samples, tolerance=tolerance)
    return jnp.mean(run.states**2)


def their_loss(system: Oscillator, samples: int, controller: diffrax.AbstractStepSizeController) -> jax.Array:
    """With Diffrax's default adjoint."""
    term = diffrax.ODETerm(lambda t, state, system: system.vector_field(t, state))
    times = np.linspace(0, PERIODS * system.period, PERIODS * samples + 1)
    options: dict[str, Any] = {"saveat": diffrax.SaveAt(ts=times), "stepsize_controller": controller}
    solution = diffrax.diffeqsolve(term, diffrax.Dopri8(), 0.0, times[-1], None, jnp.array(START), system, **options)
    return jnp.mean(solution.ys**2)


def compiled(function: Callable) -> Callable[..., np.ndarray]:
    """The function under `jit`, with its result as one vector."""
    jitted = eqx.filter_jit(lambda *arguments: ravel_pytree(function(*arguments))[0])
    return lambda *arguments: np.asarray(jitted(*arguments))


ours = compiled(eqx.filter_grad(our_loss))
theirs = compiled(eqx.filter_grad(their_loss))


def compare_runs(system: Oscillator, samples: int, tolerance: jax.Array) -> None:
    """The errors are taken from a run of 256 even steps in a period."""
    exact = theirs(system, samples, diffrax.StepTo(np.linspace(0, PERIODS * system.period, 256 * PERIODS + 1)))
    error_of = lambda gradient: abs(gradient - exact).max() / abs(exact).max()
    controllers = [diffrax.PIDController(jnp.array(rtol), jnp.array(rtol)) for rtol in THEIR_TOLERANCES]
    their_errors = np.array([error_of(theirs(system, samples, controller)) for controller in controllers])
    error = error_of(ours(system, samples, tolerance))
    # The tightest of their tolerances that is less accurate than ours, so that any doubt is in their favour.
    chosen = np.flatnonzero(their_errors >= error)[-1]
    calls = lambda: ours(system, samples, tolerance), lambda: theirs(system, samples, controllers[chosen])
    mine, other = medians(*calls, rounds=9)
    print(
        f"  run, {samples} samples, tolerance {tolerance:.0e}: {1e3 * mine:.1f} ms, error {error:.0e}; "
        f"Diffrax {1e3 * other:.1f} ms, error {their_errors[chosen]:.0e}; ratio {mine / other:.2f}"
    )


def compare_orbits(system: Oscillator) -> None:
    losses = {"mean": lambda orbit: orbit.mean["x"], "spectral radius": lambda orbit: orbit.spectral_radius}
    for name, of_orbit in losses.items():
        loss = lambda system: of_orbit(tj.find_orbit(system))  # noqa: B023
        value = lambda: float(loss(system))  # noqa: B023
        gradient = lambda: jax.block_until_ready(eqx.filter_grad(loss)(system))  # noqa: B023
        value()
        gradient()
        alone, both = medians(value, gradient, rounds=9)
        print(f"  orbit's {name}: value {1e3 * alone:.1f} ms, gradient {1e3 * both:.1f} ms; ratio {both / alone:.2f}")


if __name__ == "__main__":
    for width in WIDTHS:
        network = eqx.nn.MLP(2, 2, width, 2, activation=jnp.tanh, key=jax.random.key(0))
        print(f"{ravel_pytree(eqx.filter(network, eqx.is_array))[0].size:,} weights", flush=True)
        for samples, tolerance in CASES:
            compare_runs(Oscillator(network), samples, jnp.array(tolerance))
        compare_orbits(Oscillator(network))
