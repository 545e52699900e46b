"""States that dip by many orders and regrow, and jumps that are crossed at the same instant."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import twistjax as tj
from tests.families import sample
from tests.oracles import central_difference


class Seasonal(tj.ForcedSystem):
    """Since (ln x)' = growth + cos ωt − x², the mean of x² on an orbit is `growth`. And x never changes its sign."""

    growth: float
    omega: float
    state_names = ("x", "other")

    @property
    def period(self):
        return 2 * jnp.pi / self.omega

    def vector_field(self, t, state):
        x, other = state
        return jnp.array([(self.growth + jnp.cos(self.omega * t) - x**2) * x, 0.05 * (1 - other)])

    def outputs(self, t, state):
        return {"square": state[0] ** 2}


def seasons(count):
    rng = np.random.default_rng(0)
    return [Seasonal(rng.uniform(0.2, 0.7), 10 ** rng.uniform(-2.2, -1)) for _ in range(count)]


def test_an_orbit_s_mean_is_right_after_a_dip():
    for system in seasons(100):
        assert_allclose(tj.find_orbit(system, [1.2, 1]).mean["square"], system.growth, atol=1e-8)


def test_a_run_is_right_within_a_dip():
    system = Seasonal(0.4, 0.01)
    run = tj.simulate(system, [1.2, 1], 1, samples_per_period=16)
    # Bernoulli's equation: 1/x² is linear.
    exponent = lambda t: 2 * (0.4 * t + np.sin(0.01 * t) / 0.01)
    built_up = lambda t: quad(lambda s: 2 * np.exp(exponent(s) - exponent(t)), 0, t, epsabs=0, limit=500)[0]
    right = [(np.exp(-exponent(t)) / 1.2**2 + built_up(t)) ** -0.5 for t in np.array(run.t)]
    assert min(right) < 1e-40
    assert_allclose(run.states[:, 0], right, rtol=1e-6)


@pytest.mark.slow
def test_a_start_keeps_its_side_through_a_dip():
    starts = np.column_stack([np.linspace(-2, 2, 12), np.ones(12)])
    for system in seasons(5):
        result = tj.basins(system, starts, max_periods=40)
        assert [np.sign(result.attractors[label].state[0]) for label in result.labels] == list(np.sign(starts[:, 0]))


class Twins(tj.ForcedSystem):
    """Like oscillators with dry friction and a preload, which a spring joins."""

    coupling: float
    friction: float
    preload: float
    state_names = ("x1", "v1", "x2", "v2")
    period = 2 * np.pi / 1.4

    def vector_field(self, t, state):
        x, v = state[::2], state[1::2]
        forces = jnp.cos(1.4 * t) - self.friction * jnp.sign(v) - self.preload * jnp.sign(x)
        return jnp.column_stack([v, forces - 0.02 * v - x + self.coupling * (x[::-1] - x)]).ravel()


@pytest.mark.slow
def test_each_of_two_jumps_at_once_has_its_own_saltation():
    rng, guess = np.random.default_rng(0), [-1, 0.3, -1, 0.3]
    cases = {"coupling": rng.uniform(0.05, 0.5, 12), "friction": rng.uniform(0, 0.1, 12), "preload": 0.2}
    cells = tj.sweep(Twins(0.1, 0.1, 0.2), cases, guess=guess, paired=True)
    for number, state in enumerate(cells.state.values[: sample(12, 3)]):
        twins = Twins(cases["coupling"][number], cases["friction"][number], 0.2)
        along = lambda way, twins=twins, state=state: lambda step: tj.poincare_map(twins, state + step * way)
        monodromy = np.transpose([central_difference(along(way), 0.0, 1e-5) for way in np.eye(4)])
        assert_allclose(tj.find_orbit(twins, state).monodromy, monodromy, atol=1e-3)
        assert_allclose(cells.spectral_radius[number], abs(np.linalg.eigvals(monodromy)).max(), atol=1e-3)
