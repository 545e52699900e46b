"""Resonances that are a tiny part of the range."""

import jax.numpy as jnp
import numpy as np
import pytest

import twistjax as tj
from tests.families import sample
from tests.hard.systems import Driven, Parametron, Resonator
from tests.systems import Mathieu


def averaged_folds(damping, cubic, force):
    """The turning points of the averaged response, ω² = 1 + 3/4 cubic a² ± √(force²/a² − damping² ω²)."""
    a = np.geomspace(1e-3, 1.01, 400_001) * force / damping
    backbone = 1 + 0.75 * cubic * a**2
    room = force**2 / a**2 - damping**2 * backbone
    flank = np.sqrt(backbone[room > 0] + np.sign(cubic) * np.sqrt(room[room > 0]))  # to which the peak bends
    return np.sort([flank[abs(flank - 1).argmin()], np.sqrt(backbone[room > 0][-1])])


def test_the_upper_branch_is_among_the_coexisting_orbits():
    orbits = sorted(tj.coexisting_orbits(Resonator(1.003)), key=lambda orbit: np.hypot(*orbit.state))
    assert [np.hypot(*orbit.state) for orbit in orbits] == pytest.approx([0.0170, 0.0849, 0.0927], abs=1e-4)
    assert [bool(orbit.stable) for orbit in orbits] == [True, False, True]
    sizes = sorted(np.hypot(*orbit.state) for orbit in tj.coexisting_orbits(Resonator(1.004, 1e-5, 9e-4, 5e-5)))
    assert sizes == pytest.approx([5e-5 / (1.004**2 - 1), *[np.sqrt((1.004**2 - 1) / 0.75 / 9e-4)] * 2], rel=5e-3)


@pytest.mark.parametrize("start", [0.5, 1.0, 1.003, 1.5])
def test_a_peak_of_quality_100000_is_one_open_curve_with_both_folds(start):
    diagram = tj.bifurcation_diagram(Resonator(start, 1e-5, 9e-4, 5e-5), "omega", (0.5, 1.5))
    (branch,) = diagram.branches
    assert sorted(branch.values[[0, -1]]) == [0.5, 1.5] and set(branch.ends) == {"reached the end of the range"}
    assert [point.kind for point in diagram.bifurcations] == ["fold", "fold"]
    offsets = np.array([point.value for point in diagram.bifurcations]) - 1
    assert offsets == pytest.approx(np.array(averaged_folds(1e-5, 9e-4, 5e-5)) - 1, rel=5e-3)


def test_a_fold_s_value_is_found_where_its_orbit_is_ill_conditioned():
    found = tj.find_bifurcation(Resonator(0.999, 1e-4, 1.0, 5e-6), "fold", "omega")
    assert found.value - 1 == pytest.approx(averaged_folds(1e-4, 1.0, 5e-6)[1] - 1, rel=2e-3) and found.error < 1e-8


def edges(system):
    diagram = tj.bifurcation_diagram(system, "omega", (0.6, 3))
    assert "incomplete" not in repr(diagram) and len(diagram.branches) == 2
    return np.array([point.value for point in diagram.bifurcations if point.kind == "pitchfork"])


@pytest.mark.slow
def test_a_narrow_tongue_is_found_over_a_wide_range():
    assert edges(Parametron(2.0)) == pytest.approx([0.998976, 1.000986], abs=1e-6)
    half_width = np.sqrt(1.1e-5**2 - 1e-5**2) / 2  # by averaging
    assert edges(Parametron(2.0, 1e-5, 2.2e-5)) - 1 == pytest.approx([-half_width, half_width], rel=1e-3)
    found = tj.find_bifurcation(Parametron(2.0, 1e-5, 2.2e-5), "pitchfork", "omega", tolerance=1e-6)
    assert found.value - 1 == pytest.approx(half_width, rel=1e-3)


def random_resonator(seed):
    """A peak that bends either way by 3 to 300 times its width, with a start anywhere beside it."""
    uniform = np.random.default_rng(seed).uniform
    damping, size = 10 ** uniform(-4.7, -3.5), 10 ** uniform(-6, 3)
    bend = min(damping * 10 ** uniform(0.5, 2.5), 0.005) * (1 if seed % 2 else -1)
    return Resonator(uniform(0.7, 1.4), damping, 8 / 3 * bend / size**2, damping * size)


@pytest.mark.slow
def test_random_narrow_peaks_are_open_curves_with_two_folds_and_three_orbits_between():
    for seed in range(sample(13, 4)):
        system = random_resonator(seed)
        folds = averaged_folds(float(system.damping), float(system.cubic), float(system.force)) - 1
        diagram = tj.bifurcation_diagram(system, "omega", (0.6, 1.5), depth=0)
        assert sorted(diagram.branches[0].values[[0, -1]]) == pytest.approx([0.6, 1.5]), seed
        assert [point.kind for point in diagram.bifurcations] == ["fold", "fold"], seed
        values = np.array([point.value for point in diagram.bifurcations])
        assert values - 1 == pytest.approx(folds, rel=1e-2), seed
        assert abs(values - tj.find_bifurcation(system, "fold", "omega").value).min() < 1e-8, seed
        orbits = tj.coexisting_orbits(system.replace(omega=values.mean()))
        below_the_barrier = [orbit for orbit in orbits if abs(system.cubic) * (orbit.state**2).sum() < 0.5]
        assert sorted(bool(orbit.stable) for orbit in below_the_barrier) == [False, True, True], seed


def test_ill_conditioned_orbits_in_large_units_are_listed():
    damping, size = 2e-5, 1e4
    peak = damping, 8 / 3 * 100 * damping / size**2, damping * size  # bent by 100 times its width
    orbits = tj.coexisting_orbits(Resonator(averaged_folds(*peak).mean(), *peak))
    assert sorted(bool(orbit.stable) for orbit in orbits) == [False, True, True]


@pytest.mark.parametrize(("start", "end"), [(1.05, 10.6), (1.5, 20)])
def test_the_first_steps_do_not_leap_over_a_tongue(start, end):
    diagram = tj.bifurcation_diagram(Parametron(start), "omega", (0.6, end), depth=0)
    assert [point.value for point in diagram.bifurcations] == pytest.approx([0.998976, 1.000986], abs=1e-6)


@pytest.mark.slow
def test_the_small_orbits_inside_a_narrow_tongue_are_found():
    damping, depth = 1e-3, 4e-3
    by_averaging = np.sqrt(depth**2 / 4 - damping**2)
    for cubic in (-1.0, 1.0, -1e6, 1e6):
        orbits = tj.coexisting_orbits(Mathieu(1.0, depth / 2, damping, cubic), periods=2)
        (size,) = [np.hypot(*orbit.state) for orbit in orbits if orbit.stable]
        assert 0.75 * abs(cubic) * size**2 == pytest.approx(by_averaging, rel=2e-2)


def test_a_sweep_reaches_the_top_of_a_peak_in_large_units():
    class Metered(Resonator):
        def outputs(self, t, state):
            return {"square": state[0] ** 2}

    omega = np.array([0.6, 0.8, 0.9999, 1.0, 1.0001, 1.2, 1.5, 2.0, 3.0])
    cells = tj.sweep(Metered(1.3, 1e-4, 0.0, 1e3), {"omega": omega})
    exact = 1e3 / (1 - omega**2 + 1e-4j * omega)
    found = cells.state.values[:, 0] - 1j * cells.state.values[:, 1] / omega
    assert found == pytest.approx(exact, rel=1e-8) and (abs(found - exact) <= 2 * cells.error).all()
    assert cells.mean_square.values == pytest.approx(abs(exact) ** 2 / 2, rel=1e-7)


def test_slowly_attracting_orbits_collect_their_starts_when_the_units_are_uneven():
    class Bell(Driven):
        def vector_field(self, t, state):
            (x, y), natural = state, 1e4
            return jnp.array([y, natural**2 * (4e-4 * jnp.cos(self.omega * t) - x - 10 * x**3) - 40 * y])

    bell, sizes = Bell(10150.0), np.array([0.1, 1e3])
    starts = np.random.default_rng(0).uniform(-1, 1, (12, 2)) * sizes
    result = tj.basins(bell, starts)
    assert set(result.labels) == {0, 1}
    for start, label in zip(starts, result.labels, strict=True):
        end = tj.simulate(bell, start, 800, samples_per_period=1).states[-1]
        assert end / sizes == pytest.approx(result.attractors[label].state / sizes, abs=0.01)
