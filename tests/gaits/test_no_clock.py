"""Orbits that find their own period."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import twistjax as tj
from experiments.self_excited import SelfExcited
from tests.compiling import jit
from tests.families import not_in_the_sample, sample
from tests.gaits.systems import KNOWN, Lorenz, Ring, VanDerPol, five_percent_off, outer_ring


def assert_is_known(orbit, known, name):
    assert_allclose([orbit.period, orbit.mean[name]], [known["period"], known["mean"]], rtol=1e-8)
    assert_allclose(orbit.spectral_radius, known["spectral_radius"], rtol=1e-6, atol=1e-7)
    assert len(orbit.multipliers) == len(orbit.state) - 1


@pytest.mark.parametrize("known", KNOWN["van_der_pol"])
def test_van_der_pol(known):
    orbit = tj.find_orbit(VanDerPol(**known["given"]), five_percent_off(known["state"]))
    assert_is_known(orbit, known, "square")


@not_in_the_sample
def test_a_mirror_holds_over_half_of_the_period():
    known = KNOWN["van_der_pol"][0]
    orbit = tj.symmetric_orbit(VanDerPol(), [1.0, 1.0])
    assert_is_known(orbit, known, "square")
    run = tj.simulate(VanDerPol(), orbit.state, times=np.array([0, 0.5]) * orbit.period)
    assert_allclose(run.states[1], -orbit.state, atol=1e-8)


@pytest.mark.slow
def test_the_shortest_orbit_of_lorenz_though_it_is_unstable():
    for seed in range(sample(8, 2)):
        orbit = tj.find_orbit(Lorenz(), five_percent_off(KNOWN["lorenz"]["state"], seed))
        assert_is_known(orbit, KNOWN["lorenz"], "z")


@pytest.mark.slow
@not_in_the_sample
def test_the_self_excited_car():
    known = KNOWN["self_excited"]
    orbit = tj.find_orbit(SelfExcited(steering_stiffness=0.464), five_percent_off(known["state"]))
    assert_is_known(orbit, known, "v")
    assert_allclose(tj.path(orbit).t[-1], known["period"], rtol=1e-8)


def ring_numbers(mu, b):
    orbit = tj.find_orbit(Ring(mu, b), [3.0, 2.5])
    return jnp.array([orbit.period, orbit.spectral_radius, orbit.mean["x"]])


def closed_forms(mu, b):
    return jnp.array([*outer_ring(mu, b)[1:], 1 + mu])


def test_values_and_gradients_of_random_rings():
    for mu, b in np.random.default_rng(0).uniform([0.05, -1], [0.5, 0], (5, 2)):
        assert_allclose(ring_numbers(mu, b), closed_forms(mu, b), rtol=1e-7, atol=1e-10)
    for differentiate in (jax.jacfwd, jax.jacrev):
        found, right = (differentiate(function, (0, 1))(mu, b) for function in (ring_numbers, closed_forms))
        assert_allclose(found, right, rtol=1e-6, atol=1e-8)


@pytest.mark.slow
@not_in_the_sample
def test_the_search_can_be_compiled_whole():
    mus = np.array([0.1, 0.4])
    found = jit(jax.vmap(ring_numbers, (0, None)))(mus, -0.5)
    assert_allclose(found, [closed_forms(mu, -0.5) for mu in mus], rtol=1e-7)


@pytest.mark.parametrize("mu, guess", [(-0.3, [1.0, 2.5]), (-0.001, [1.0, 2.1]), (-0.3, [0.7, 2.0])])
def test_an_equilibrium_is_no_orbit(mu, guess):
    with pytest.raises(tj.SolveError, match="equilibrium"):
        tj.find_orbit(Ring(mu), guess)


def test_an_orbit_in_a_continuum_is_not_called_isolated():
    for guess in np.random.default_rng(0).uniform(1.1, 3, (4, 2)):
        with pytest.raises(tj.SolveError, match="conserve"):
            tj.find_orbit(Ring(0.0, 0.0, 0.0), guess)


def test_a_sweep_has_the_periods_and_marks_the_cells_with_no_orbit():
    mus, bs = np.array([-0.2, 0.1, 0.3, 0.5]), np.array([-1.0, -0.5])
    with pytest.warns(UserWarning, match="2 with status 25"):
        cells = tj.sweep(Ring(), {"mu": mus, "b": bs}, guess=[3.0, 2.5])
    _, periods, multipliers = outer_ring(mus[1:, None], bs)
    assert not cells.ok[0].any() and cells.ok[1:].all()
    assert_allclose([cells.period[1:], cells.spectral_radius[1:]], [periods, multipliers], rtol=1e-6)


@pytest.mark.slow
def test_a_branch_folds_and_then_shrinks_to_an_equilibrium(tmp_path):
    diagram = tj.bifurcation_diagram(Ring(b=1.0), "mu", (-1, 1), [3.0, 2.5])
    (fold,) = diagram.bifurcations
    assert fold.kind == "fold"
    assert_allclose([fold.value, fold.orbit.period], [-0.25, 2 * np.pi / 1.5], rtol=1e-7)
    (branch,) = diagram.branches
    s = 2 * np.pi / branch.period - 1
    assert_allclose(branch.values, s * s - s, atol=1e-7)
    assert "shrank to an equilibrium" in branch.ends and s.min() < 0.01
    tj.save(diagram, tmp_path / "diagram.nc")
    assert_allclose(tj.load(tmp_path / "diagram.nc").branches[0].period, branch.period, rtol=0)
    tj.save(diagram, tmp_path / "diagram.csv")
    assert_allclose(np.genfromtxt(tmp_path / "diagram.csv", delimiter=",", names=True)["period"], branch.period, rtol=0)
    assert tj.plot.diagram(diagram, "period").get_ylabel() == "period"


@pytest.mark.slow
@not_in_the_sample
def test_a_curve_of_folds():
    fold = tj.bifurcation_diagram(Ring(b=1.0), "mu", (-1, 1), [3.0, 2.5]).bifurcations[0]
    curve = tj.bifurcation_curve(fold, "b", (0.5, 2))
    b = curve.values["b"]
    assert_allclose([curve.values["mu"], curve.period], [-b * b / 4, 2 * np.pi / (1 + b / 2)], rtol=1e-7)


@pytest.mark.slow
@not_in_the_sample
def test_the_basin_of_a_ring_is_outside_the_unstable_one():
    ring = Ring(-0.16, 1.0)  # with rings at s = 0.2 and 0.8
    starts = np.random.default_rng(0).uniform([0, 1.2], [1.7, 2.9], (64, 2))
    is_outside = ((starts - [0.84, 2]) ** 2).sum(axis=1) > 0.2
    assert np.array_equal(tj.basins(ring, starts).labels, np.where(is_outside, 0, tj.Basins.UNSETTLED))


class TwoRings(tj.ForcedSystem):
    """The circles of radius 1 and 3 are stable, and have the same period and the same means."""

    state_names = ("x", "y")

    def vector_field(self, t, state):
        x, y = state
        s = x * x + y * y
        growth = (1 - s) * (4 - s) * (9 - s) / 100
        return jnp.array([growth * x - y, growth * y + x])


@pytest.mark.slow
@not_in_the_sample
def test_orbits_are_told_apart_by_their_curves():
    found = tj.attractors(TwoRings(), starts=[[0.5, 0.0], [0.0, 1.5], [2.5, 0.0], [0.0, -3.2]])
    assert_allclose(sorted(np.hypot(*each.state) for each in found), [1, 3], rtol=1e-7)


def test_a_period_that_is_never_used_is_pointed_out():
    class WithAPeriod(VanDerPol):
        period = 2 * np.pi

    with pytest.warns(UserWarning, match="never reads the time"):
        tj.find_orbit(WithAPeriod(), [2.0, 0.0], throw=False)


def test_a_system_that_reads_the_time_needs_a_period():
    class Forced(VanDerPol):
        def vector_field(self, t, state):
            return super().vector_field(t, state) + jnp.sin(t)

    with pytest.raises((TypeError, ValueError), match="period"):
        tj.find_orbit(Forced(), [2.0, 0.0])


class Driven(tj.ForcedSystem):
    omega: float = 1.0

    state_names = ("x",)

    @property
    def period(self):
        return 2 * np.pi / self.omega

    def vector_field(self, t, state):
        return jnp.cos(self.omega * t) - state


@pytest.mark.slow
def test_a_law_sets_the_frequency():
    loop = tj.closed_loop(Driven(), lambda t, seen: {"omega": 1 + seen["x"] ** 2}, response_time=0.5)
    assert loop.state_names == ("x", "drive_phase", "omega", "omega_rate")

    def rates(t, state):
        x, phase, omega, rate = state
        return [np.cos(phase) - x, omega, rate, (1 + x * x - omega - rate) / 0.25]

    turned = lambda t, state: np.sin(state[1] / 2)
    run = solve_ivp(rates, (0, 60), [0.3, 0.1, 1, 0], "DOP853", events=turned, rtol=1e-12, atol=1e-12)
    found = tj.simulate(loop, [0.3, 0.1, 1, 0], times=np.array([0.0, 60.0]))
    assert_allclose(found.states[-1], run.y[:, -1], atol=1e-6)
    assert_allclose(tj.find_orbit(loop, [0.3]).period, np.diff(run.t_events[0])[-1], rtol=1e-8)
