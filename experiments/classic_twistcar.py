"""The classic Twistcar, whose rider swings the steering. Run it with `python -m experiments.classic_twistcar`."""

import jax.numpy as jnp
from jax import Array

import twistjax as tj


class ClassicTwistcar(tj.NonholonomicVehicle):
    """One body on a rear axle, and a front wheel that trails the steering joint. φ = amplitude · sin(omega · t)."""

    length: float = 0.6  # m, from the rear axle to the joint
    trail: float = 0.2  # m, from the joint back to the front wheel
    com: float = 0.2  # m, from the rear axle to the centre of mass
    half_track: float = 0.2  # m
    mass: float = 40.0  # kg
    inertia: float = 1.5  # kg m²
    resistance: float = 10.0  # N s/m, of each wheel
    amplitude: float = 0.6  # rad
    omega: float = 3.0  # rad/s

    coordinates = ("x", "y", "theta", "phi")
    state_names = ("v",)
    mirror = (1,)

    @property
    def period(self) -> float:
        return 2 * jnp.pi / self.omega

    def prescribed(self, t: float) -> dict:
        return {"phi": self.amplitude * jnp.sin(self.omega * t)}

    def wheels(self, q: Array, dq: Array) -> tuple[Array, Array]:
        """The velocities of the rear axle and of the front wheel, each as (rolling, skidding)."""
        into = lambda angle: jnp.array([[jnp.cos(angle), jnp.sin(angle)], [-jnp.sin(angle), jnp.cos(angle)]])
        rear = into(q[2]) @ dq[:2]
        joint = rear + jnp.array([0, self.length * dq[2]])
        return rear, into(q[3]) @ joint - jnp.array([0, self.trail * (dq[2] + dq[3])])

    def constraints(self, q: Array, dq: Array) -> dict:
        rear, front = self.wheels(q, dq)
        return {"rear": rear[1], "front": front[1]}

    def speeds(self, q: Array, dq: Array) -> dict:
        return {"v": self.wheels(q, dq)[0][0]}

    def kinetic_energy(self, q: Array, dq: Array) -> Array:
        forward, left = self.wheels(q, dq)[0]
        return (self.mass * (forward**2 + (left + self.com * dq[2]) ** 2) + self.inertia * dq[2] ** 2) / 2

    def dissipation(self, q: Array, dq: Array) -> Array:
        rear, front = self.wheels(q, dq)
        return self.resistance * (2 * rear[0] ** 2 + 2 * (self.half_track * dq[2]) ** 2 + front[0] ** 2) / 2


if __name__ == "__main__":
    orbit = tj.symmetric_orbit(ClassicTwistcar())
    print(f"mean speed {orbit.mean['v']:.4f} m/s, peak steering torque {tj.path(orbit).peak['torque']:.2f} N m")
