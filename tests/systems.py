"""Forced systems with known answers, written as a user would write them."""

import jax
import jax.numpy as jnp

import twistjax as tj


class Linear(tj.ForcedSystem):
    """x″ + x′ + p x = cos t + bias. With no bias, x = (sin t + (p − 1) cos t)/(p² − 2p + 2)."""

    p: float
    bias: float = 0.0
    state_names = ("x", "y")
    mirror = (-1, -1)

    @property
    def period(self):
        return 2 * jnp.pi

    def vector_field(self, t, state):
        x, y = state
        return jnp.array([y, jnp.cos(t) + self.bias - y - self.p * x])

    def outputs(self, t, state):
        return {"square": state[0] ** 2, "lopsided": jnp.exp(state[0])}


def linear_state(p):
    return jnp.array([p - 1, 1.0]) / (p**2 - 2 * p + 2)


class Mathieu(tj.ForcedSystem):
    """y″ + damping y′ + (a − 2q cos 2t) y + cubic y³ = 0."""

    a: float
    q: float = 1.0
    damping: float = 0.0
    cubic: float = 0.0
    state_names = ("y", "rate")

    @property
    def period(self):
        return jnp.pi

    def vector_field(self, t, state):
        y, rate = state
        stiffness = self.a - 2 * self.q * jnp.cos(2 * t) + self.cubic * y**2
        return jnp.array([rate, -self.damping * rate - stiffness * y])


class Pendulum(tj.ForcedSystem):
    """The driven damped pendulum of Taylor's Classical Mechanics."""

    gamma: float
    state_names = ("phi", "rate")
    angles = ("phi",)

    @property
    def period(self):
        return 1.0

    def vector_field(self, t, state):
        phi, rate = state
        natural = 3 * jnp.pi
        torque = natural**2 * (self.gamma * jnp.cos(2 * jnp.pi * t) - jnp.sin(phi))
        return jnp.array([rate, torque - natural / 2 * rate])


class FitzHugh(tj.ForcedSystem):
    """The forced FitzHugh-Nagumo equations of AUTO-07p's demo ffn."""

    a: float
    forcing: float = 0.1
    state_names = ("x", "y")

    @property
    def period(self):
        return 2 * jnp.pi / 10

    def vector_field(self, t, state):
        x, y = state
        return jnp.array([3 * (x - x**3 / 3 + y - self.forcing * jnp.cos(10 * t)), -(x - self.a + 0.8 * y) / 3])


class Duffing(tj.ForcedSystem):
    """x″ + damping x′ + stiffness x + x³ = force cos(ωt − lag)."""

    damping: float = 0.08
    force: float = 0.2
    omega: float = 1.0
    stiffness: float = 0.0
    lag: float = 0.0
    state_names = ("x", "y")
    mirror = (-1, -1)

    @property
    def period(self):
        return 2 * jnp.pi / self.omega

    def vector_field(self, t, state):
        x, y = state
        drive = self.force * jnp.cos(self.omega * t - self.lag)
        return jnp.array([y, drive - self.damping * y - self.stiffness * x - x**3])


class Polynomial(tj.ForcedSystem):
    """u′ = c0 + c1 u + c2 u² + c3 u³ + c5 u⁵ for u = x − sin t, so that each root u is an orbit with x(0) = u."""

    c0: float = 0.0
    c1: float = 0.0
    c2: float = 0.0
    c3: float = 0.0
    c5: float = 0.0
    state_names = ("x",)

    @property
    def period(self):
        return 2 * jnp.pi

    def vector_field(self, t, state):
        u = state - jnp.sin(t)
        return jnp.cos(t) + 0.1 * (self.c0 + self.c1 * u + self.c2 * u**2 + self.c3 * u**3 + self.c5 * u**5)


def snake(links):
    class Snake(tj.NonholonomicVehicle):
        """Uniform links with an axle in the middle of each. The first joint is driven, and the others are sprung."""

        length: float = 0.2
        mass: float = 0.5
        stiffness: float = 0.1
        amplitude: float = 0.5
        omega: float = 3.0

        coordinates = ("x", "y", "theta", *(f"joint{i}" for i in range(1, links)))
        state_names = (*coordinates[4:], "v")
        mirror = (*[-1] * (links - 2), 1)

        @property
        def period(self):
            return 2 * jnp.pi / self.omega

        def velocities(self, q, dq):
            """Of each link's middle, along it and across; and its yaw rate. The first link leads."""
            x, y, angle, yaw, half, found = dq[0], dq[1], q[2], dq[2], self.length / 2, []
            for link in range(links):
                if link:
                    x, y = x + half * yaw * jnp.sin(angle), y - half * yaw * jnp.cos(angle)
                    angle, yaw = angle + q[2 + link], yaw + dq[2 + link]
                    x, y = x + half * yaw * jnp.sin(angle), y - half * yaw * jnp.cos(angle)
                cos, sin = jnp.cos(angle), jnp.sin(angle)
                found.append((x * cos + y * sin, y * cos - x * sin, yaw))
            return found

        def kinetic_energy(self, q, dq):
            return self.mass * sum(u**2 + w**2 + (self.length * r) ** 2 / 12 for u, w, r in self.velocities(q, dq)) / 2

        def potential_energy(self, q):
            return self.stiffness * jnp.sum(q[4:] ** 2) / 2

        def dissipation(self, q, dq):
            return (sum(u**2 for u, _, _ in self.velocities(q, dq)) + 0.01 * jnp.sum(dq[4:] ** 2)) / 2

        def constraints(self, q, dq):
            return {f"axle{i}": across for i, (_, across, _) in enumerate(self.velocities(q, dq))}

        def prescribed(self, t):
            return {"joint1": self.amplitude * jnp.sin(self.omega * t)}

        def speeds(self, q, dq):
            return {"v": self.velocities(q, dq)[0][0]}

    return Snake()


def scattered(system, rng):
    """The system with each parameter from half to twice as large."""
    return jax.tree.map(lambda value: value * 2 ** rng.uniform(-1, 1), system)
