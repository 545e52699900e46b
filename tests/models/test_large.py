"""A vehicle with many coordinates. The expected values are from a Newton-Euler model in SciPy."""

import jax.numpy as jnp
import pytest

import twistjax as tj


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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("links", "speed", "radius"),
    [(5, 0.09531427923500893, 0.6366509771285048), (10, 0.05005085473054594, 1.0716554871971629)],
)
def test_a_long_snake(links, speed, radius):
    orbit = tj.symmetric_orbit(snake(links))
    assert orbit.mean["v"] == pytest.approx(speed, abs=1e-9)
    assert orbit.spectral_radius == pytest.approx(radius, abs=1e-6)
