"""States that dip by many orders at any time and in any analysis, and states that are small only as round-off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import twistjax as tj
from tests.compiling import jit
from tests.families import not_in_the_sample, sample
from twistjax._maps.batch_maps import BatchPoincareMap
from twistjax._tracing.model import model_of


class Logistic(tj.ForcedSystem):
    """Since (ln x)' = growth + swing cos(2πt + phase) − x, the mean of x on the positive orbit is `growth`."""

    growth: float = 5.0
    swing: float = 150.0
    phase: float = 0.0
    state_names = ("x",)
    period = 1.0

    def guess(self):
        return jnp.array([self.growth + self.swing])

    def vector_field(self, t, state):
        return state * (self.growth + self.swing * jnp.cos(2 * jnp.pi * t + self.phase) - state)


def logistics(count):
    uniform = np.random.default_rng(0).uniform
    return {"growth": 10 ** uniform(-1, 1, count), "swing": uniform(0, 400, count), "phase": uniform(0, 6.3, count)}


def test_an_orbit_is_right_wherever_its_trough_lies():
    cases = logistics(24)
    orbits = [tj.find_orbit(Logistic(*values)) for values in zip(*cases.values(), strict=True)]
    assert min(orbit.state[0] for orbit in orbits) < 1e-30
    assert_allclose([orbit.mean["x"] for orbit in orbits], cases["growth"], atol=1e-7)
    assert_allclose([orbit.spectral_radius for orbit in orbits], np.exp(-cases["growth"]), atol=1e-7)
    cells = tj.sweep(Logistic(), cases, paired=True)
    assert_allclose(cells.mean_x, cases["growth"], atol=1e-7)
    assert_allclose(cells.spectral_radius, np.exp(-cases["growth"]), atol=1e-6)


@pytest.mark.slow
@not_in_the_sample
def test_also_under_jit_and_vmap_and_in_the_plain_method():
    cases = logistics(8)
    means = jit(jax.vmap(lambda *values: tj.find_orbit(Logistic(*values)).mean["x"]))(*cases.values())
    assert_allclose(means, cases["growth"], atol=1e-7)
    run = tj.simulate(Logistic(5.0, 300.0, 1.0), [1.0], 3, samples_per_period=8, method="plain")
    assert_allclose(
        np.log(run.states), in_logarithms(lambda t, x: 5 + 300 * np.cos(2 * np.pi * t + 1) - x, run), 1e-7, 1e-7
    )


def test_a_dip_beyond_the_range_of_floats_shows_in_the_error():
    for swing, phase in np.random.default_rng(0).uniform([2300, 0.5], [5000, 1.5], (4, 2)):
        assert tj.simulate(Logistic(5.0, swing, phase), [1.0], 3).error > 1
    with pytest.raises(tj.SolveError, match="not accurate"):
        tj.poincare_map(Logistic(5.0, 3000.0, 1.5), [1.0])


@pytest.mark.slow
def test_a_branch_is_right_where_its_orbits_start_in_their_trough():
    for phase in (0.0, 3.0, 4.0):
        (branch,) = tj.bifurcation_diagram(Logistic(5.0, 10.0, phase), "swing", (0, 300)).branches
        assert branch.values[-1] == 300 and branch.states.min() < 1e-15
        assert_allclose(branch.mean["x"], 5, atol=1e-6)
        assert_allclose(branch.multipliers, np.exp(-5), atol=1e-8)


def in_logarithms(growth, run, method="DOP853"):
    """The logarithms of a run's states, by SciPy, from each state's rate of growth."""
    t = np.asarray(run.t)
    rate = lambda t, logs: growth(t, np.exp(logs))
    return solve_ivp(rate, t[[0, -1]], np.log(run.states[0]), method, t, rtol=1e-12, atol=1e-12, max_step=t[1]).y.T


class Epidemic(tj.ForcedSystem):
    """SEIR with imported cases. No state can dip alone, and a lockdown may come at any time."""

    contacts: float
    imported: float
    lockdown: float
    incubation: float = 40.0
    state_names = ("S", "E", "I")
    period = 1.0

    def rates(self, xp, t, state):
        susceptible, exposed, infected = state
        contacts = self.contacts * (1 + 0.2 * xp.cos(2 * np.pi * t)) / (1 + 30 / (1 + ((t - self.lockdown) / 1.5) ** 4))
        new = contacts * susceptible * (infected + self.imported)
        falling_ill = self.incubation * exposed
        return xp.array([0.5 * (1 - susceptible) - new, new - falling_ill, falling_ill - 70 * infected])

    def vector_field(self, t, state):
        return self.rates(jnp, t, state)


@pytest.mark.slow
def test_seasonal_epidemics_are_right_after_a_late_dip_and_say_so():
    rng = np.random.default_rng(0)
    for imported, incubation in ((0.0, 40.0), (1e-40, 60.0), (1e-20, 50.0), (1e-12, 40.0), (0.0, 30.0), (0.0, 1e6)):
        system = Epidemic(rng.uniform(150, 400), imported, rng.uniform(3, 6), incubation)
        run = tj.simulate(system, [0.5, 1e-3, 1e-3], 16, samples_per_period=4)
        right = in_logarithms(
            lambda t, z, s=system: s.rates(np, t, z) / z, run, "LSODA" if incubation > 1e3 else "DOP853"
        )
        assert right[:, 2].min() < np.log(1e-10) and right[right[:, 2].argmin() :, 2].max() > np.log(1e-4)
        assert_allclose(np.log(run.states), right, atol=1e-5)
        assert run.error < 1e-6


class Selection(tj.ForcedSystem):
    """A gene's share, under selection that reverses with the season. Its logit is swing sin(2πt) / 2π."""

    swing: float
    state_names = ("share",)
    period = 1.0

    def vector_field(self, t, state):
        return self.swing * jnp.cos(2 * jnp.pi * t) * state * (1 - state)


@pytest.mark.slow
def test_a_share_that_rounds_to_one_and_should_return_shows_in_the_error():
    for swing in np.random.default_rng(0).uniform(20, 500, sample(20, 6)):
        run = tj.simulate(Selection(swing), [0.5], 1, throw=False)
        right = 1 / (1 + np.exp(-swing * np.sin(2 * np.pi * run.t) / (2 * np.pi)))
        assert not run.ok or abs(run.states[:, 0] - right).max() < 10 * run.error, swing


class DelayedHopf(tj.ForcedSystem):
    """Its two states spiral in and out together, and both change their signs. The square of the radius is logistic."""

    swing: float
    state_names = ("x", "y")
    period = 1.0

    def vector_field(self, t, state):
        growth = 1 - self.swing * jnp.sin(2 * jnp.pi * t) - state @ state
        return growth * state + 40 * jnp.array([-state[1], state[0]])


@pytest.mark.slow
def test_an_oscillation_that_dies_down_and_regrows_keeps_its_size_and_its_phase():
    for swing in np.random.default_rng(0).uniform(100, 300, sample(4, 2)):
        run = tj.simulate(DelayedHopf(swing), [1.0, 0.0], 2, samples_per_period=8)
        rate = lambda t, u, swing=swing: 1 - swing * np.sin(2 * np.pi * t) - np.exp(2 * u)
        logs = solve_ivp(rate, (0, 2), [0.0], "DOP853", run.t, rtol=1e-13, atol=1e-13).y[0]
        assert_allclose((run.states @ np.array([1, 1j])) / np.exp(logs + 40j * run.t), 1, atol=1e-7)


class Outbreaks(tj.ForcedSystem):
    """SIR with a strong season."""

    contacts: float
    season: float
    phase: float
    state_names = ("I", "S")
    period = 1.0

    def vector_field(self, t, state):
        infected, susceptible = state
        new = self.contacts * (1 + self.season * jnp.cos(2 * jnp.pi * t + self.phase)) * susceptible * infected
        return jnp.array([new - 200 * infected, 3 * (1 - susceptible) - new])


@pytest.mark.slow
def test_lyapunov_exponents_through_dips_are_those_of_the_orbit_s_multipliers():
    troughs = []
    for values in np.random.default_rng(0).uniform([250, 0.3, 0], [400, 0.95, 6.3], (5, 3)):
        system = Outbreaks(*values)
        orbit = tj.find_orbit(system, [0.01, 0.5])
        if np.isreal(orbit.multipliers).all():  # else the average converges slowly
            exponents = tj.lyapunov_exponents(system, orbit.state, periods=10, transient=50)
            assert_allclose(exponents, np.log(abs(orbit.multipliers)), atol=1e-5)
            troughs.append(orbit.state[0])
    assert min(troughs) < 1e-20


class AtRest(tj.ForcedSystem):
    """A weight on an exponential spring, and the current in the neutral wire of three phases. All end as round-off."""

    weight: float = 9.81
    state_names = ("x", "v", "current", "charge")
    period = 1.0

    def vector_field(self, t, state):
        x, v, current, charge = state
        spring = jnp.exp(x + jnp.log(self.weight))
        phases = jnp.cos(2 * jnp.pi * (t + np.arange(3) / 3)).sum()
        return jnp.array(
            [v, (1 + jnp.cos(2 * jnp.pi * t) / 2) * (self.weight - spring) - 6 * v, phases - current, current - charge]
        )


@pytest.mark.slow
def test_a_state_that_is_only_round_off_does_not_hold_up_the_steps(monkeypatch):
    run = tj.simulate(AtRest(), [0.1, 0, 0, 0], 40, samples_per_period=1)
    assert abs(run.states[-1]).max() < 1e-14 and run.error < 1e-11
    starts = np.asarray(run.states).T
    monkeypatch.delattr(BatchPoincareMap, "_one_by_one")
    ends, steps = BatchPoincareMap(model_of(AtRest()), 1e-11)(starts[:, :-1], 1)
    assert_allclose(ends, starts[:, 1:], atol=1e-10)
    assert steps.max() < 3 * steps[0]
