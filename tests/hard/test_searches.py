"""Searches that must find everything, or say that they have not."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize_scalar

import twistjax as tj
from tests.families import sample
from tests.hard.checked import Parametrons, Tongue, Wada
from tests.hard.oracles import monodromy_at_rest, radius
from tests.hard.systems import Driven
from tests.systems import Duffing, Mathieu
from twistjax._bifurcations import resolution
from twistjax._bifurcations.step import Solution


def edges(test, low, high):
    """The two zeros of a function that dips below zero between these values."""
    middle = minimize_scalar(test, bounds=(low, high), options={"xatol": 1e-7}).x
    return [brentq(test, *ends, xtol=1e-11) for ends in ((low, middle), (middle, high))]


def check_tongue(system, bounds):
    def at_one(omega):
        stiffness = lambda t: 1 - 2 * system.damping * (1 + system.excess) * np.cos(2 * omega * t)
        field = lambda t, z: [z[1], -system.damping * z[1] - stiffness(t) * z[0]]
        return np.linalg.det(monodromy_at_rest(field, 2, 2 * np.pi / omega, 16) - np.eye(2))

    diagram = tj.bifurcation_diagram(system, "omega", bounds, depth=0)
    assert_allclose([point.value for point in diagram.bifurcations], edges(at_one, 0.98, 1.02), atol=3e-7, rtol=0)


def test_a_tongue_just_above_its_threshold():
    check_tongue(Tongue(), (0.83, 3.29))


def test_many_multipliers_that_drift_far_from_a_bifurcation_do_not_shorten_the_step():
    def at(place):
        eigenvalues = np.linspace(0.3, 0.6, 100) + place
        tangent = np.array([0, 1.0])
        solution = Solution(place * tangent, tangent, np.array([[1.0, 0]]), None, eigenvalues, 0, 0, 0, True)
        return resolution.TestValues.at(solution._replace(singular_values=np.ones(1), positive_tangent=tangent))

    assert 0 < resolution.unresolved(at(0.0), at(0.01), at(0.02)) < 1


@pytest.mark.slow
def test_a_family_of_tongues_down_to_two_thousandths_above_it():
    rng = np.random.default_rng(0)
    for excess in np.geomspace(0.002, 0.03, sample(100, 8)):
        low, high = rng.uniform([0.6, 1.2], [0.95, 4])
        check_tongue(Tongue(rng.uniform(low, high), 0.003 * 10 ** rng.uniform(), excess), (low, high))


@pytest.mark.slow
def test_narrow_tongues_of_period_doubling():
    rng = np.random.default_rng(1)
    cases = np.column_stack([0.003 * 10 ** rng.uniform(size=20), rng.uniform(0.3, 3, 20)])
    for damping, start in cases[: sample(20, 3)]:

        def at_minus_one(a, damping=damping):
            field = lambda t, z: [z[1], -damping * z[1] - (a - 2.004 * damping * np.cos(2 * t)) * z[0]]
            return np.linalg.det(monodromy_at_rest(field, 2, np.pi, 8) + np.eye(2))

        diagram = tj.bifurcation_diagram(Mathieu(start, 1.002 * damping, damping), "a", (0.3, 3), depth=0)
        assert_allclose([point.value for point in diagram.bifurcations], edges(at_minus_one, 0.9, 1.1), atol=1e-7)


class Combination(tj.ForcedSystem):
    """Two modes that a pump couples. They grow where it is near the sum of their frequencies, 1 and 1.7."""

    omega: float
    damping: float
    state_names = ("x1", "x2", "y1", "y2")

    @property
    def period(self):
        return 2 * jnp.pi / self.omega

    def vector_field(self, t, state):
        return jnp.array(self.rates(t, state, jnp))

    def rates(self, t, z, xp=np):
        pump = 1.002 * 2 * np.sqrt(1.7) * self.damping * xp.cos(self.omega * t)
        first, second = pump * z[1] - z[0] - z[0] ** 3, pump * z[0] - 1.7**2 * z[1]
        return [z[2], z[3], first - self.damping * z[2], second - self.damping * z[3]]


@pytest.mark.slow
def test_narrow_tongues_of_a_combination_resonance():
    rng = np.random.default_rng(2)
    cases = np.column_stack([0.003 * 10 ** rng.uniform(size=20), rng.uniform(2.1, 3.3, 20)])
    for damping, start in cases[: sample(20, 3)]:

        def margin(omega, damping=damping):
            return 1 - radius(monodromy_at_rest(Combination(omega, damping).rates, 4, 2 * np.pi / omega, 8))

        diagram = tj.bifurcation_diagram(Combination(start, damping), "omega", (2.1, 3.3))
        assert [point.kind for point in diagram.bifurcations] == ["neimark_sacker"] * 2
        expected = edges(margin, 2.7 - 0.8 * damping, 2.7 + 0.8 * damping)
        assert_allclose([point.value for point in diagram.bifurcations], expected, atol=1e-7)


@pytest.mark.slow
def test_the_coupled_parametrons_have_21_orbits():
    states = np.array([orbit.state for orbit in tj.coexisting_orbits(Parametrons())])
    assert len(states) == 21
    for images in (-states, states[:, [1, 0, 3, 2]]):
        assert abs(states[:, None] - images).max(axis=2).min(axis=0).max() < 1e-7


class Wells(Driven):
    """It is odd, and does not say so. Near rest, it has an orbit in each well and one between them."""

    def vector_field(self, t, state):
        x, y = state
        return jnp.array([y, (1 + 0.1 * jnp.cos(self.omega * t)) * x - 0.5 * y - x**3])


def test_the_list_is_closed_under_a_symmetry_that_is_not_declared():
    left, middle, right = (np.array(orbit.state) for orbit in tj.coexisting_orbits(Wells(), starts=[[1, 0], [0, 0]]))
    assert right[0] > 0.5
    assert_allclose([left, middle], [-right, [0, 0]], atol=1e-9)


def test_a_missing_saddle_shows_in_the_sum_of_the_indices():
    with pytest.warns(UserWarning, match="At least one orbit is missing beside the 2"):
        tj.coexisting_orbits(Wells(), starts=[[1, 0]])


def test_orbits_that_lie_far_beyond_those_found_show_in_that_sum_too():
    class Wide(tj.ForcedSystem):
        state_names = ("x", "v")
        period = 2 * np.pi / 3

        def vector_field(self, t, state):
            x, v = state
            return jnp.array([v, 0.1 * jnp.cos(3 * t) - 0.3 * v + x - 0.01 * x**3])

    with pytest.warns(UserWarning, match="At least one orbit is missing beside the 1"):
        tj.coexisting_orbits(Wide(), starts=[[0, 0]])


def test_the_count_is_not_applied_where_far_motions_escape():
    (saddle,) = tj.coexisting_orbits(Mathieu(1.0, 0.2, 0.05), periods=2)
    assert np.linalg.det(np.eye(2) - np.linalg.matrix_power(saddle.monodromy, 2)) < 0


class Rotating(tj.ForcedSystem):
    """Coupled parametrons whose averaged equations are exact: z e^(−it) follows `slow_rates`."""

    detuning: float
    damping: float
    coupling: float
    state_names = ("x1", "x2", "y1", "y2")
    period = 2 * jnp.pi

    def slow_rates(self, w):
        turning = abs(w) ** 2 - self.detuning
        return (1j * turning - self.damping) * w + 1j * (w.conj() + self.coupling * w[::-1])

    def vector_field(self, t, state):
        x, y, cos, sin = state[:2], state[2:], jnp.cos(2 * t), jnp.sin(2 * t)
        turning = 100 + x**2 + y**2 - self.detuning
        dx = -turning * y - self.damping * x - (sin * x - cos * y + self.coupling * y[::-1])
        dy = turning * x - self.damping * y + (cos * x + sin * y + self.coupling * x[::-1])
        return 0.01 * jnp.concatenate([dx, dy])


def equilibria(system, rng):
    """Of its slow equations, by Newton's method from many starts."""

    def rates(z):
        rate = system.slow_rates(z[:2] + 1j * z[2:])
        return np.concatenate([rate.real, rate.imag])

    z = rng.normal(size=(4, 3000)) * rng.uniform(0, 1.5, 3000)
    for _ in range(40):
        here = rates(z)
        jacobians = np.array([rates(z + 1e-7 * step[:, None]) - here for step in np.eye(4)]).T / 1e-7
        step = np.linalg.solve(jacobians, here.T[:, :, None])[:, :, 0].T
        z -= step / np.maximum(1, 2 * abs(step).max(axis=0))
    roots, found = z.T[abs(rates(z)).max(axis=0) < 1e-12], []
    while len(roots):
        found.append(roots[0])
        roots = roots[abs(roots - roots[0]).max(axis=1) > 1e-6]
    return np.array(found)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(sample(4, 1)))
def test_a_family_of_coupled_parametrons_has_all_its_orbits(seed):
    rng, counts = np.random.default_rng(seed), set()
    for values in rng.uniform([-1, 0.2, 0.05], [2.5, 0.9, 0.6], (25, 3))[: sample(25, 8)]:
        expected = equilibria(Rotating(*values), rng)
        states = np.array([orbit.state for orbit in tj.coexisting_orbits(Rotating(*values))])
        assert len(states) == len(expected) and abs(states[:, None] - expected).max(axis=2).min(axis=0).max() < 1e-6
        counts.add(len(states))
    assert max(counts) > 15 and len(counts) > 3


def wrong_labels(results, periods):
    """For each result on the pendulum, the starts that a precise run leaves away from their attractor."""
    starts = np.concatenate([result.states.reshape(-1, 2) for result in results]).T
    force = np.concatenate([np.full(result.labels.size, result.system.force) for result in results])

    def rate(t, z):
        x, y = z.reshape(2, -1)
        return np.concatenate([y, force * np.cos(t) - 0.2 * y - np.sin(x)])

    times = 2 * np.pi * np.arange(periods, periods + 16)
    run = solve_ivp(rate, (0, times[-1]), starts.ravel(), "DOP853", times, rtol=1e-13, atol=1e-12).y
    for result, (x, y) in zip(results, np.split(run.reshape(2, -1, 16), len(results), axis=1), strict=True):
        labels = result.labels.ravel()
        home_x, home_y = np.array([orbit.state for orbit in result.attractors] + [[0, 0]] * 3)[labels].T[:, :, None]
        gaps = np.hypot(np.sin((x - home_x) / 2), y - home_y).min(axis=1)
        yield ((gaps > 1e-2) & (labels >= 0)).reshape(result.labels.shape)


GRID = np.stack(np.meshgrid(np.linspace(-np.pi, np.pi, 24), np.linspace(-2, 4, 24)), axis=-1)


def test_labels_on_a_fractal_boundary_are_flagged_shown_and_saved(tmp_path):
    result = tj.basins(Wada(), GRID)
    (wrong,) = wrong_labels([result], 200)
    assert not (wrong & ~result.uncertain).any() and 0.05 < result.uncertain.mean() < 0.25
    ax = tj.plot.basins(result)
    assert_allclose(ax.collections[-1].get_offsets(), GRID[result.uncertain])
    assert ax.get_legend().get_texts()[-1].get_text().startswith("uncertain")
    assert f"uncertain labels: {result.uncertain.sum()}" in repr(result)
    tj.save(result, tmp_path / "basins.nc"), tj.save(result, tmp_path / "basins.csv")
    assert np.array_equal(tj.load(tmp_path / "basins.nc").uncertain, result.uncertain)
    assert "uncertain" in (tmp_path / "basins.csv").read_text()


def test_labels_on_a_smooth_boundary_are_not_flagged():
    result = tj.basins(Duffing(0.1, 0.2, 1.4, 1.0), GRID / 2)
    assert len(result.attractors) == 2 and not result.uncertain.any()


@pytest.mark.slow
def test_a_family_of_fractal_basins_has_no_wrong_label_without_a_flag():
    rng = np.random.default_rng(0)
    starts = lambda count: rng.uniform([-np.pi, -2], [np.pi, 4], (count, 2))
    forces = rng.uniform(1.62, 1.68, 100)[: sample(100, 8)]
    small = [tj.basins(Wada(force=force), starts(12), max_periods=250) for force in forces]
    for results in (small, [tj.basins(Wada(), starts(sample(1500, 200)), max_periods=250)]):
        flags = np.array([result.uncertain for result in results])
        assert not (np.array(list(wrong_labels(results, 350))) & ~flags).any() and 0.02 < flags.mean() < 0.5
