"""What a sweep's cell costs with a kink or a jump, beside a smooth one; and with twice the states."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import twistjax as tj
from benchmarks.timing import medians, peak_memory, timed
from tests.hard.systems import Chain

FORCES = {
    "smooth": lambda x, v: 0.3 * x**3 + 0.1 * x**2,
    "tanh friction": lambda x, v: 0.1 * x**2 + 0.1 * jnp.tanh(v / 0.01),
    "maximum": lambda x, v: 2 * jnp.maximum(x - 0.1, 0),
    "abs": lambda x, v: 0.1 * x**2 + 0.3 * v * jnp.abs(v),
    "damped contact": lambda x, v: jnp.where(x > 0.1, 2 * (x - 0.1) + 0.2 * v, 0),
}


class PushedChain(Chain):
    force: float = 0.3


def oscillator(force: Callable) -> tj.ForcedSystem:
    class Oscillator(tj.ForcedSystem):
        omega: float = 2.0
        drive: float = 1.0
        state_names = ("x", "v")

        @property
        def period(self) -> jax.Array:
            return 2 * jnp.pi / self.omega

        def vector_field(self, t: jax.Array, state: jax.Array) -> jax.Array:
            x, v = state
            return jnp.array([v, self.drive * jnp.cos(self.omega * t) - 0.4 * v - x - force(x, v)])

    return Oscillator()


def compare(systems: dict[str, tj.ForcedSystem], grid: dict[str, np.ndarray]) -> None:
    """Each system's time for a cell, and its ratio to the first one's."""
    sweeps = [lambda system=system: tj.sweep(system, grid) for system in systems.values()]
    firsts, results = zip(*map(timed, sweeps), strict=True)
    times = medians(*sweeps)
    print(" × ".join(str(len(values)) for values in grid.values()), "cells")
    for name, seconds, first, result in zip(systems, times, firsts, results, strict=True):
        cost = f"{1e6 * seconds / result.ok.size:.0f} µs a cell, {seconds / times[0]:.1f} times the first"
        print(f"  {name}: {cost}; first call {first:.1f} s; {int((~result.ok).sum())} failed")


oscillators = {name: oscillator(force) for name, force in FORCES.items()}
for count in (24, 128):
    compare(oscillators, {"omega": np.linspace(1.6, 2.6, count), "drive": np.linspace(0.8, 1.5, count)})
chains = {f"{2 * masses} states": PushedChain(masses, 1.0) for masses in (4, 8, 12)}
compare(chains, {"omega": np.linspace(2.8, 3.6, 24), "force": np.linspace(0.2, 0.5, 24)})
print(f"peak memory {peak_memory():.0f} MB")
