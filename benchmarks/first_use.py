"""A newcomer's first script, for `waiting`: an orbit, a diagram, a fold and an optimum of a Duffing oscillator."""

import jax.numpy as jnp

import twistjax as tj


class Duffing(tj.ForcedSystem):
    damping: float = 0.1
    force: float = 0.3
    omega: float = 1.2
    state_names = ("x", "y")
    mirror = (-1, -1)

    @property
    def period(self) -> float:
        return 2 * jnp.pi / self.omega

    def vector_field(self, t: float, state: jnp.ndarray) -> jnp.ndarray:
        x, y = state
        return jnp.array([y, self.force * jnp.cos(self.omega * t) - self.damping * y - x - x**3])

    def outputs(self, t: float, state: jnp.ndarray) -> dict[str, jnp.ndarray]:
        return {"square": state[0] ** 2}


system = Duffing()
orbit = tj.symmetric_orbit(system)
diagram = tj.bifurcation_diagram(system, "omega", (0.8, 2.5))
fold = tj.find_bifurcation(system, "fold", "omega")
best = tj.maximize(lambda orbit: orbit.mean["square"], system, {"omega": (0.8, 2.5)}, [tj.floquet_margin(0.1)])
print(orbit.state, len(diagram.bifurcations), fold.value, best.parameters)
