"""Cars whose drives have corners, for `--model benchmarks/cornered.py:Class`."""

import jax.numpy as jnp

import twistjax as tj


def triangle(phase):
    """A triangle wave of height 1 and period 1, written as a table."""
    return jnp.interp(phase % 1, jnp.array([0, 0.25, 0.75, 1]), jnp.array([0, 1.0, -1, 0]))


class CorneredTwistcar(tj.Vehicle):
    def prescribed(self, t):
        return {"psi": self.amplitude * triangle(t / self.period)}


class CorneredClassicTwistcar(tj.vehicles.ClassicTwistcar):
    def prescribed(self, t):
        return {"phi": self.amplitude * triangle(t / self.period)}
