"""Stiff systems, very unstable orbits and rotating ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import twistjax as tj
from tests.hard.systems import Canard, Driven, Junction, Relaxing
from tests.systems import Duffing


@pytest.mark.slow
def test_a_relaxation_oscillator_s_starts_all_reach_its_orbit():
    result = tj.basins(Relaxing(), [[1, 0], [2, 0], [-2, 0], [0.5, 0.5]])
    assert result.labels.tolist() == [0] * 4
    assert result.attractors[0].state == pytest.approx(np.array([1.995, -0.0033]), abs=5e-5)


def test_a_stiffer_one():
    orbit = tj.find_orbit(Relaxing(1000.0, 1600.0), [2, 0])
    assert orbit.stable and orbit.state == pytest.approx(np.array([1.9896266, -3.3449e-4]), abs=5e-8)


class Follower(Driven):
    """x follows y at a high `rate`, and y′ = cos ωt − x. So y is the real part of e^(iωt)/(iω + rate/(rate + iω))."""

    rate: float = 1e8

    def vector_field(self, t, state):
        x, y = state
        return jnp.array([self.rate * (y - x), jnp.cos(self.omega * t) - x])


def follower(omega, rate=1e8):
    return (1 / (1j * omega + rate / (rate + 1j * omega))).real


@pytest.mark.slow
def test_rates_that_differ_by_1e8_with_derivatives():
    assert tj.simulate(Follower(), [3.0, follower(1.0)], 1).states[-1, 1] == pytest.approx(follower(1.0), abs=1e-7)
    start = lambda omega: tj.find_orbit(Follower(omega), [0, 0]).state[1]
    assert_allclose(jax.value_and_grad(start)(2.0), jax.value_and_grad(follower)(2.0), rtol=1e-8)
    assert tj.find_orbit(Follower(), [0, 0]).spectral_radius == pytest.approx(np.exp(-2 * np.pi), rel=1e-6)
    assert_allclose(tj.lyapunov_exponents(Follower(), [0, 0], periods=8, transient=2), [-1, 1 - 1e8], rtol=1e-6)
    rates = np.array([10, 1e4, 1e8])
    assert_allclose(tj.sweep(Follower(), {"rate": rates}).state[:, 1], follower(1.0, rates), atol=1e-7)


def test_a_smooth_system_has_neither_switches_nor_an_implicit_method():
    for system in (Duffing(), tj.Twistcar(), tj.Vehicle()):
        method = tj.symmetric_orbit(system).method
        assert method.stiff is False and method.switches is False


@pytest.mark.slow
def test_a_branch_goes_on_to_a_multiplier_of_1e20():
    (branch,) = tj.bifurcation_diagram(Canard(), "omega", (5, 100), [0.5, 0]).branches
    assert branch.values[[0, -1]].tolist() == [5, 100] and branch.spectral_radius[0] > 1e20
    assert np.sqrt(branch.mean["square"][[0, -1]]) == pytest.approx([0.511641, 0.500007], abs=1e-6)
    for omega, size in ((24.6098, 0.500484), (10.0, 0.503427), (5.0, 0.511641)):
        assert np.sqrt(tj.find_orbit(Canard(omega), [0.5, 0]).mean["square"]) == pytest.approx(size, abs=1e-6)
    (backward,) = tj.bifurcation_diagram(Canard(5.0), "omega", (5, 100), [0.5, 0]).branches
    assert_allclose(backward.multipliers[[0, -1]], branch.multipliers[[0, -1]], rtol=1e-6)


class Inverted(Driven):
    """x″ = rate² x + cos t + bend x³."""

    rate: float = np.log(1e7) / (2 * np.pi)
    bend: float = 0.0
    mirror = (-1, -1)

    def vector_field(self, t, state):
        x, y = state
        return jnp.array([y, self.rate**2 * x + jnp.cos(t) + self.bend * x**3])

    def outputs(self, t, state):
        return {"square": state[0] ** 2}


@pytest.mark.slow
@pytest.mark.parametrize("multiplier", [1e7, 1e30])
def test_an_orbit_with_a_huge_multiplier_and_its_derivatives(multiplier):
    rate = np.log(multiplier) / (2 * np.pi)
    for orbit in (tj.find_orbit(Inverted(rate=rate), [0, 0]), tj.symmetric_orbit(Inverted(rate=rate))):
        assert orbit.state == pytest.approx(np.array([-1 / (1 + rate**2), 0]), abs=1e-9)
        assert [orbit.spectral_radius, orbit.mean["square"]] == pytest.approx([multiplier, 0.5 / (1 + rate**2) ** 2])
    slope = jax.grad(lambda rate: tj.find_orbit(Inverted(rate=rate), [0, 0]).mean["square"])(rate)
    assert slope == pytest.approx(-2 * rate / (1 + rate**2) ** 3, rel=1e-7)


def test_a_search_finds_a_very_unstable_orbit_at_its_start():
    with pytest.warns(UserWarning, match="missing"):  # those in the wells on either side
        orbits = tj.coexisting_orbits(Inverted(rate=3.0, bend=-1.0), starts=[[0, 0]])
    assert any(orbit.spectral_radius > 1e8 and abs(orbit.state[0] + 0.1) < 1e-3 for orbit in orbits)


@pytest.mark.slow
def test_bifurcations_are_found_beside_a_very_unstable_direction():
    class Beside(Driven):
        """x − sin t has folds at a = ±2/√27, while y grows by e⁶³ in a period."""

        a: float = -1.0

        def vector_field(self, t, state):
            u, y = state[0] - jnp.sin(t), state[1]
            return jnp.array([jnp.cos(t) + 0.1 * (self.a + u - u**3), 10 * y + u])

    diagram = tj.bifurcation_diagram(Beside(), "a", (-1, 1), [-1.3, 0.1])
    assert [point.value for point in diagram.bifurcations] == pytest.approx(np.array([-2, 2]) / np.sqrt(27), abs=1e-8)
    assert diagram.branches[0].values[[0, -1]].tolist() == [-1, 1]


@pytest.mark.slow
def test_a_sweep_finds_each_cell_s_own_turns(tmp_path):
    biases = np.linspace(-5, 5, 41)
    with pytest.warns(UserWarning, match="8 of 41 cells failed"):
        cells = tj.sweep(Junction(), {"bias": biases})
    locked = cells.where(cells.ok, drop=True)
    turns = locked.turns.sel(component="phi")
    assert locked.sizes["bias"] == 33 and np.unique(turns).tolist() == list(range(-4, 5))
    assert_allclose(locked.mean_rate, turns, atol=1e-7)
    for bias in (-4.5, -1.0, 3.5):
        rate = lambda t, z, bias=bias: [z[1], (bias + 1.1**10 * np.sin(t) - z[1] - 2 * np.sin(z[0])) / 0.1]
        phi = solve_ivp(rate, (0, 60 * np.pi), [0, 0], "DOP853", t_eval=[58 * np.pi, 60 * np.pi], rtol=1e-8).y[0]
        assert np.diff(phi) / (2 * np.pi) == pytest.approx(turns.sel(bias=bias).item(), abs=1e-3)
    tj.save(cells, tmp_path / "steps.nc")
    assert tj.load(tmp_path / "steps.nc").identical(cells)
