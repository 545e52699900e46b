"""Systems with no clock, with impacts and with stops, written as a user would write them."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import twistjax as tj

KNOWN = json.loads((Path(__file__).parent / "known.json").read_text())


def five_percent_off(state, seed=0):
    state = np.asarray(state)
    return state * (1 + 0.05 * np.random.default_rng(seed).choice([-1, 1], len(state)))


class VanDerPol(tj.ForcedSystem):
    mu: float = 1.0

    state_names = ("x", "v")
    mirror = (-1, -1)

    def vector_field(self, t, state):
        x, v = state
        return jnp.array([v, self.mu * (1 - x * x) * v - x])

    def outputs(self, t, state):
        return {"square": state[0] ** 2}


class Lorenz(tj.ForcedSystem):
    rho: float = 28.0

    state_names = ("x", "y", "z")

    def vector_field(self, t, state):
        x, y, z = state
        return jnp.array([10 * (y - x), x * (self.rho - z) - y, x * y - 8 / 3 * z])


class Ring(tj.ForcedSystem):
    """Around (1 + mu, 2), with s = r²: r′ = r (mu + b s − c s²), and the angle grows at 1 + s."""

    mu: float = 0.5
    b: float = -1.0
    c: float = 1.0

    state_names = ("x", "y")

    def vector_field(self, t, state):
        x, y = state[0] - 1 - self.mu, state[1] - 2
        s = x * x + y * y
        growth = self.mu + self.b * s - self.c * s * s
        return jnp.array([growth * x - (1 + s) * y, growth * y + (1 + s) * x])


def outer_ring(mu, b):
    """The squared radius, the period and the multiplier, for c = 1."""
    s = (b + jnp.sqrt(b * b + 4 * mu)) / 2
    period = 2 * np.pi / (1 + s)
    return s, period, jnp.exp(2 * s * (b - 2 * s) * period)


class Ball(tj.ForcedSystem):
    """On a table at the height acceleration · sin t, under gravity 1."""

    acceleration: float = 1.2
    restitution: float = 0.5

    state_names = ("y", "v")
    period = 2 * np.pi

    def vector_field(self, t, state):
        return jnp.array([state[1], -1.0])

    def impacts(self, t, state):
        y, v = state
        table = self.acceleration * jnp.cos(t)
        after = jnp.array([y, table - self.restitution * (v - table)])
        return {"bounce": tj.Impact(y - self.acceleration * jnp.sin(t), after)}


def one_bounce(acceleration, restitution):
    """The time of the bounce, the state at t = 0 and the mean height. The ball takes off at the speed π."""
    time = jnp.arccos(np.pi * (1 - restitution) / (1 + restitution) / acceleration)
    flown = 2 * np.pi - time
    table = acceleration * jnp.sin(time)
    return time, jnp.array([table + np.pi * flown - flown**2 / 2, np.pi - flown]), table + np.pi**2 / 3


class Sliders(tj.NonholonomicVehicle):
    """A cart of mass 1 on rails. Along it slide two masses, each pushed by the cart toward a stop at a = 0 or b = 0."""

    mass: float = 0.5
    other_mass: float = 0.3
    push: float = 1.0
    other_push: float = 1.0
    wave: float = 0.0
    restitution: float = 0.5
    drag: float = 0.0

    coordinates = ("x", "y", "theta", "a", "b")
    state_names = ("a", "b", "v", "a_rate", "b_rate")
    period = 2 * np.pi

    def constraints(self, q, dq):
        return {"side": dq[1] * jnp.cos(q[2]) - dq[0] * jnp.sin(q[2]), "turn": dq[2]}

    def speeds(self, q, dq):
        return {"v": dq[0] * jnp.cos(q[2]) + dq[1] * jnp.sin(q[2]), "a_rate": dq[3], "b_rate": dq[4]}

    def kinetic_energy(self, q, dq):
        v = self.speeds(q, dq)["v"]
        cart = dq[0] ** 2 + dq[1] ** 2 + dq[2] ** 2
        return (cart + self.mass * (v + dq[3]) ** 2 + self.other_mass * (v + dq[4]) ** 2) / 2

    def dissipation(self, q, dq):
        return self.drag * self.speeds(q, dq)["v"] ** 2 / 2

    def forces(self, t, q, dq):
        return {"a": -self.push - self.wave * jnp.cos(t), "b": -self.other_push}

    def stops(self, q):
        return {"first": (q[3], self.restitution), "second": (q[4], self.restitution)}
