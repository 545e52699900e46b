"""Ordinary problems from public examples and reports, written as a user would, in their own units and with no hints."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import twistjax as tj


class Driven(tj.ForcedSystem):
    omega: float = 1.0
    state_names = ("x", "y")

    @property
    def period(self):
        return 2 * jnp.pi / self.omega


class Drum(tj.ForcedSystem):
    """A nanodrum, in metres and seconds."""

    quality: float = 80.0
    drive: float = 5e6
    hertz: float = 22.74e6
    state_names = ("x", "y")

    @property
    def period(self):
        return 1 / self.hertz

    def vector_field(self, t, state):
        (x, y), natural = state, 2 * jnp.pi * 22e6
        force = self.drive * jnp.cos(2 * jnp.pi * self.hertz * t) - natural**2 * x - 5.78e30 * x**3
        return jnp.array([y, force - natural / self.quality * y])


class Resonator(Driven):
    damping: float = 1e-3
    cubic: float = 1.0
    force: float = 1e-4

    def vector_field(self, t, state):
        x, y = state
        return jnp.array([y, self.force * jnp.cos(self.omega * t) - self.damping * y - x - self.cubic * x**3])


class Parametron(Driven):
    damping: float = 0.01
    depth: float = 0.0204

    def vector_field(self, t, state):
        x, y = state
        stiffness = 1 - self.depth * jnp.cos(2 * self.omega * t)
        return jnp.array([y, -self.damping * y - stiffness * x - x**3 - 0.3 * x**2 * y])


class Rectifier(tj.ForcedSystem):
    load: float = 1e6
    state_names = ("v",)
    period = 0.02

    def vector_field(self, t, state):
        diode = 1e-14 * (jnp.exp((325 * jnp.sin(100 * jnp.pi * t) - state) / 0.025) - 1)
        return (diode - state / self.load) / 1e-4


def in_a_loop(pulse, phase):
    return jax.lax.fori_loop(0, 2, lambda i, total: total + pulse(phase) / 2, 0.0)


NESTINGS = {
    "loop": in_a_loop,
    "checkpoint": lambda pulse, phase: jax.checkpoint(pulse)(phase),
    "cond": lambda pulse, phase: jax.lax.cond(phase < 0.9, pulse, jnp.zeros_like, phase),
    "while": lambda pulse, phase: jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, pulse(phase)), (0, 0.0))[
        1
    ],
}


def pulsed(nesting=lambda pulse, phase: pulse(phase), shape=None):
    """x′ = −x + a pulse, so that the mean of x is the pulse's."""

    class Pulsed(tj.ForcedSystem):
        width: float = 0.002
        state_names = ("x",)
        period = 2 * jnp.pi

        def vector_field(self, t, state):
            square = lambda phase: jnp.where((phase > 0.41) & (phase < 0.41 + self.width), 1.0, 0.0)
            pulse = square if shape is None else lambda phase: shape(phase - 0.411, self.width)
            return nesting(pulse, t / self.period % 1 if shape is None else t / self.period) - state

    return Pulsed()


class Neuron(tj.ForcedSystem):
    """Hodgkin and Huxley's equations, in mV and ms."""

    hertz: float = 65.0
    height: float = 10.0
    state_names = ("v", "m", "h", "n")

    @property
    def period(self):
        return 1000 / self.hertz

    def vector_field(self, t, state):
        v, m, h, n = state
        current = 8 + jnp.where(t % self.period < 1, self.height, 0.0)
        leak = 120 * m**3 * h * (v - 50) + 36 * n**4 * (v + 78) + 0.3 * (v + 54.4)
        gate = lambda x, opening, closing: opening * (1 - x) - closing * x
        return jnp.array(
            [
                current - leak,
                gate(m, 0.1 * (v + 40) / (1 - jnp.exp(-(v + 40) / 10)), 4 * jnp.exp(-(v + 65) / 18)),
                gate(h, 0.07 * jnp.exp(-(v + 65) / 20), 1 / (1 + jnp.exp(-(v + 35) / 10))),
                gate(n, 0.01 * (v + 55) / (1 - jnp.exp(-(v + 55) / 10)), 0.125 * jnp.exp(-(v + 65) / 80)),
            ]
        )


class Rubbing(Driven):
    omega: float = 0.8
    friction: float = 0.2

    def vector_field(self, t, state):
        x, y = state
        return jnp.array([y, jnp.cos(self.omega * t) - 0.02 * y - x - self.friction * jnp.sign(y)])


class Contact(Driven):
    """Two masses and a one-sided spring."""

    omega: float = 0.5
    state_names = ("a", "b", "da", "db")

    def vector_field(self, t, state):
        a, b, da, db = state
        first = -(a - b) - 0.03 * (da - db) - 100 * jnp.maximum(a - 1, 0)
        return jnp.array([da, db, first, -(2 * b - a) - 0.03 * (2 * db - da) + 0.1 * jnp.cos(self.omega * t)])


class Relaxing(tj.ForcedSystem):
    mu: float = 100.0
    period: float = 160.0
    state_names = ("x", "y")

    def vector_field(self, t, state):
        x, y = state
        return jnp.array([y, self.mu * (1 - x**2) * y - x + jnp.cos(2 * jnp.pi * t / self.period)])


class Canard(Driven):
    """AUTO's demo frc."""

    omega: float = 100.0
    state_names = ("v", "w")

    def vector_field(self, t, state):
        v, w = state
        return jnp.array([(v * (v - 0.5) * (1 - v) - w) / 0.005, v - w - 0.5 - 0.2 * jnp.sin(self.omega * t)])

    def outputs(self, t, state):
        return {"square": state[0] ** 2}


class Junction(Driven):
    bias: float = 0.0
    state_names = ("phi", "rate")
    angles = ("phi",)

    def vector_field(self, t, state):
        phi, rate = state
        return jnp.array([rate, (self.bias + 1.1**10 * jnp.sin(t) - rate - 2 * jnp.sin(phi)) / 0.1])


class Chain(tj.ForcedSystem):
    """Duffing oscillators in a row between two walls, of which the first is driven."""

    masses: int = eqx.field(static=True)
    omega: float
    damping, force = 0.1, 0.3

    @property
    def state_names(self):
        return tuple(f"{kind}{i}" for kind in "xv" for i in range(self.masses))

    @property
    def period(self):
        return 2 * jnp.pi / self.omega

    def vector_field(self, t, state):
        x, v = jnp.split(state, 2)
        beside, drive = jnp.pad(x, 1), self.force * jnp.cos(self.omega * t) * (np.arange(self.masses) == 0)
        return jnp.concatenate([v, drive - self.damping * v - 3 * x - x**3 + beside[2:] + beside[:-2]])


class Block(Driven):
    """A mass on a spring, with dry friction. It is stuck at t = 0 of its orbit, and all but free to slip."""

    omega: float = 0.3
    force: float = 8.0

    def vector_field(self, t, state):
        x, y = state
        return jnp.array([y, self.force * jnp.cos(self.omega * t) - x - 0.1 * y - jnp.sign(y)])


class Lag(tj.ForcedSystem):
    """x′ = target − x."""

    target: float = 0.0
    state_names = ("x",)
    period = 1.0

    def vector_field(self, t, state):
        return self.target - state


class OilFilm(tj.ForcedSystem):
    """A Jeffcott rotor in two short journal bearings, at 100 Hz and in SI units. Its light journal makes it stiff."""

    state_names = ("journal_x", "journal_y", "disc_x", "disc_y", "journal_u", "journal_v", "disc_u", "disc_v")
    period = 0.01

    def vector_field(self, t, state):
        return oil_film_rates(t, state, jnp)


CENTRED = np.full(8, 1e-10)  # a start for it
_FILM_NODES, _FILM_WEIGHTS = np.pi / 2 * np.array(np.polynomial.legendre.leggauss(24))


def oil_film_rates(t, state, xp=np):
    """Only the half of each film that is being squeezed carries a load."""
    spin, clearance, viscosity, size = 200 * np.pi, 15e-6, 0.01, 3.5e-3
    journal, disc, journal_velocity, disc_velocity = state.reshape(4, 2)
    squeeze = journal_velocity + spin / 2 * xp.array([journal[1], -journal[0]])
    angles = xp.arctan2(squeeze[1], squeeze[0]) + _FILM_NODES
    normals = xp.stack([xp.cos(angles), xp.sin(angles)])
    pressures = viscosity * size**4 * (squeeze @ normals) / (clearance - journal @ normals) ** 3
    film = -normals @ (_FILM_WEIGHTS * pressures)
    shaft = 1e5 * (disc - journal) + disc_velocity - journal_velocity
    unbalance = 2e-5 * spin**2 * xp.array([-xp.sin(spin * t), xp.cos(spin * t)])
    gravity = np.array([0, -9.81])
    accelerations = (2 * film + shaft) / 1e-5 + gravity, unbalance - shaft / 0.1 + gravity
    return xp.concatenate([journal_velocity, disc_velocity, *accelerations])
