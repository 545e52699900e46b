"""A dependence on what is no state is found wherever it lies, and one that cancels is none."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import twistjax as tj
from twistjax._core.mechanism import NEGLIGIBLE
from twistjax._models.dependence import dependence
from twistjax._models.layout import layout_of

# Each is zero to round-off except within a few units of u = 0, or beyond.
FEATURES = [
    lambda u: jnp.maximum(u, 0) ** 2,
    lambda u: jnp.exp(-(u**2)),
    lambda u: 1 / (1 + u**8),
    lambda u: 1.0 * ((u > 0) & (u < 1)),
    lambda u: jnp.tanh(u + 1) - jnp.tanh(u - 1),
    lambda u: jax.nn.relu(u) - jax.nn.relu(u - 1),
    lambda u: jnp.where(jnp.floor(u) == 0, 1.0, 0.0),
    lambda u: jnp.interp(u, jnp.array([-1.0, 0, 1]), jnp.array([0.0, 1, 0])),
    lambda u: jnp.array([0.0, 1, 0])[jnp.clip(u.astype(int), 0, 2)],
    lambda u: jax.lax.cond(abs(u) < 1, lambda: 1 - u**2, lambda: 0.0),
    lambda u: jax.lax.fori_loop(0, 3, lambda i, total: total + jnp.exp(-((u - i) ** 2)), 0.0),
]


class Field(tj.vehicles.ChaplyginSleigh):
    """A sleigh among all the features, each in the potential, the drag, the mass, a constraint and a force."""

    sizes: jax.Array = None  # by part and feature
    coordinate: jax.Array = None  # a unit vector
    place: float = 0.0
    width: float = 1.0

    def _sum(self, part, q):
        u = (self.coordinate @ q - self.place) / self.width
        return self.sizes[part] @ jnp.array([feature(u) for feature in FEATURES])

    def potential_energy(self, q):
        return self._sum(0, q)

    def dissipation(self, q, dq):  # which brakes only in fast reverse
        return super().dissipation(q, dq) + self._sum(1, q) * jnp.minimum(dq[2] + 5, 0) ** 2

    def kinetic_energy(self, q, dq):
        return super().kinetic_energy(q, dq) * (1 + self._sum(2, q))

    def constraints(self, q, dq):
        return {"blade": super().constraints(q, dq)["blade"] + self._sum(3, q) * dq[2]}

    def forces(self, t, q, dq):  # which do no work
        field = self._sum(4, q)
        return {"x": field * dq[1], "y": -field * dq[0]}


@pytest.mark.slow
def test_a_family_of_distant_and_narrow_features_is_found():
    rng = np.random.default_rng(0)
    none = np.zeros((5, len(FEATURES)))
    sleigh = Field(sizes=none, coordinate=np.zeros(4))
    change = jax.jit(lambda vehicle: dependence(vehicle, layout_of(sleigh).ignorable))
    for index, coordinate in itertools.product(np.ndindex(none.shape), np.eye(3, 4)):
        place = rng.choice([-1, 1]) * 10 ** rng.uniform(0.5, 3)
        sleigh = sleigh.replace(coordinate=coordinate, place=place, width=10 ** rng.uniform(-4, -1))
        sizes = none.copy()
        sizes[index] = 10 ** rng.uniform(-3, 3)
        assert change(sleigh) < NEGLIGIBLE < change(sleigh.replace(sizes=sizes)), index


def point(q, ahead):
    return q[:2] + ahead * jnp.array([jnp.cos(q[2]), jnp.sin(q[2])])


def bungee(q):
    """From the body to the front link."""
    end = point(q, 0.6) - 0.2 * jnp.array([jnp.cos(q[2] + q[3]), jnp.sin(q[2] + q[3])])
    return end - point(q, 0.1)


def along_a_chain(q, dq):
    def link(carry, bend):
        angle, velocity = carry
        velocity += 0.1 * dq[2] * jnp.array([-jnp.sin(angle), jnp.cos(angle)])
        return (angle + bend, velocity), abs(velocity @ jnp.array([jnp.cos(angle), jnp.sin(angle)]))

    return jax.lax.scan(link, (q[2], dq[:2]), q[3:])[1].sum()


@pytest.mark.parametrize(
    "drag",
    [
        lambda q, dq: jnp.maximum(jnp.hypot(*bungee(q)) - 0.3, 0) ** 2,
        lambda q, dq: jnp.exp(-jnp.linalg.norm(bungee(q))),
        lambda q, dq: (dq[0] ** 2.0 + dq[1] ** 2) ** 1.5,
        lambda q, dq: jnp.tanh((jnp.arctan2(dq[1], dq[0]) - q[2] + np.pi) % (2 * np.pi) - np.pi),
        lambda q, dq: abs(((dq[0] + 1j * dq[1]) / jnp.exp(1j * q[2])).imag) + abs(dq[0] + 1j * dq[1]),
        lambda q, dq: jnp.array([0, 0, 1.0, 2, 0]) @ abs(dq) + jnp.tanh(q)[3],
        lambda q, dq: jax.lax.cond(q[3] > 0, lambda: dq[:2] @ dq[:2], lambda: dq[3] ** 2),
        lambda q, dq: jax.lax.fori_loop(3, 5, lambda i, total: total + abs(q[i]), 0.0),
        lambda q, dq: jax.lax.while_loop(lambda x: x < 9, lambda x: 2 * x + q[3] ** 2, 1.0),
        lambda q, dq: jnp.interp(bungee(q) @ dq[:2], jnp.arange(3.0), jnp.array([0.0, 1, 4])),
        lambda q, dq: dq[:2] @ jnp.linalg.solve(jnp.eye(2) + jnp.outer(bungee(q), bungee(q)), dq[:2]),
        along_a_chain,
    ],
)
def test_what_cancels_is_no_dependence(drag):
    class Valid(tj.Vehicle):
        def dissipation(self, q, dq):
            return super().dissipation(q, dq) + drag(q, dq)

    assert jax.jit(lambda: dependence(Valid(), layout_of(Valid()).ignorable))() < NEGLIGIBLE / 100


@pytest.mark.slow
def test_a_subclass_s_own_equations_and_outputs_are_looked_into():
    class Muddy(tj.Vehicle):
        def equations(self, q, dq, t=None, states=None):
            terms = super().equations(q, dq, t, states)
            return terms._replace(D=terms.D * jnp.where(q[1] > 7, 2, 1))

    class Sensing(tj.Vehicle):
        def outputs(self, t, state):
            q, dq = jnp.split(self.lift(t, state), 2)
            return {"forward": dq[0], "speed": jnp.hypot(dq[0], dq[1]), "arrived": 1.0 * (q[0] > 7)}

    assert "Add 'y', 'theta' to" in Muddy()._dependence_in_words()
    assert "Add 'x', 'theta' to" in Sensing()._dependence_in_words()


@pytest.mark.slow
def test_a_run_refuses_a_distant_wall_and_a_constraint_that_is_not_linear():
    class Hindered(tj.vehicles.ChaplyginSleigh):
        wall: float = 0.0
        belt: float = 0.0

        def potential_energy(self, q):
            return self.wall * jnp.maximum(q[0] - 40, 0) ** 2

        def constraints(self, q, dq):
            return {"blade": super().constraints(q, dq)["blade"] - self.belt}

    assert tj.simulate(Hindered(), [0, 0], 1).ok
    with pytest.raises(ValueError, match="Add 'x', 'theta' to its state_names"):
        tj.simulate(Hindered(wall=500.0), [0, 0], 1)
    with pytest.raises(ValueError, match="not linear in the velocities"):
        tj.simulate(Hindered(belt=0.1), [0, 0], 1)
