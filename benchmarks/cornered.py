"""Cars whose drives have corners, for `--model benchmarks/cornered.py:Class`."""

import jax.numpy as jnp
from jaxtyping import Array

import twistjax as tj


def triangle(phase: Array) -> Array:
    """A triangle wave of height 1 and period 1, written as a table."""
    return jnp.interp(phase % 1, jnp.array([0, 0.25, 0.75, 1]), jnp.array([0, 1.0, -1, 0]))


class CorneredTwistcar(tj.Vehicle):
    def prescribed(self, t: Array) -> dict[str, Array]:
        return {"psi": self.amplitude * triangle(t / self.period)}


class CorneredClassicTwistcar(tj.vehicles.ClassicTwistcar):
    def prescribed(self, t: Array) -> dict[str, Array]:
        return {"phi": self.amplitude * triangle(t / self.period)}
