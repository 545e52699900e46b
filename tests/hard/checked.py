"""Problems whose wrong answers once looked right, written as a user would, with no hints."""

import jax.numpy as jnp

import twistjax as tj
from tests.hard.systems import Driven


class Exchange(Driven):
    """MathOverflow 306030. At the origin its flow contracts by many orders, and then grows."""

    gamma: float = 0.6

    def vector_field(self, t, state):
        a, b = state
        flux = (a - b) * jnp.cos(self.omega * t)
        return jnp.array([-a - flux, -self.gamma * b + flux])


class Softening(Driven):
    """An isola, after tmdsimpy."""

    omega: float = 0.25
    force: float = 0.33

    def vector_field(self, t, state):
        x, y = state
        return jnp.array([y, self.force * jnp.cos(self.omega * t) - 0.01 * y - x + 2.5e-4 * x**3])


class Tongue(Driven):
    """Its pump is the share `excess` above the threshold."""

    omega: float = 2.0
    damping: float = 0.00667
    excess: float = 0.0035

    def vector_field(self, t, state):
        x, y = state
        stiffness = 1 - 2 * self.damping * (1 + self.excess) * jnp.cos(2 * self.omega * t)
        return jnp.array([y, -self.damping * y - stiffness * x - x**3])


class Parametrons(tj.ForcedSystem):
    """HarmonicBalance.jl's coupled pair."""

    omega: float = 1.01
    depth: float = 0.03
    coupling: float = 0.005
    state_names = ("x1", "x2", "y1", "y2")

    @property
    def period(self):
        return 2 * jnp.pi / self.omega

    def vector_field(self, t, state):
        x, y = state[:2], state[2:]
        stiffness = 1 - self.depth * jnp.cos(2 * self.omega * t)
        return jnp.concatenate([y, self.coupling * x[::-1] - 0.005 * y - stiffness * x - x**3])


class Wada(Driven):
    """Kennedy and Yorke's pendulum."""

    force: float = 1.66
    angles = ("x",)

    def vector_field(self, t, state):
        x, y = state
        return jnp.array([y, self.force * jnp.cos(t) - 0.2 * y - jnp.sin(x)])
