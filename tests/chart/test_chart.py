"""Regime charts, against long runs of a fixed-step integrator that is written here."""

import functools
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

import twistjax as tj
from tests.commands import refuse, succeed
from tests.oracles import REFERENCE, paper_field
from tests.systems import Duffing, Mathieu

POINTS, STARTS = 12, 40


def counts_by_brute_force(field, period, starts, periods, is_angle=0):
    """The distinct ends of the starts, which run along the last axis, at each point along the one before.

    An end that repeats only after two periods is one orbit with the end that lies between.
    """
    z, step, ends = starts, period / 64, []
    for _ in range(periods):
        for t in np.arange(64)[:, None, None] * step:
            k1 = field(t, z)
            k2 = field(t + step / 2, z + step / 2 * k1)
            k3 = field(t + step / 2, z + step / 2 * k2)
            z = z + step / 6 * (k1 + 2 * k2 + 2 * k3 + field(t + step, z + step * k3))
        ends = [*ends[-2:], np.where(np.reshape(is_angle, (-1, 1, 1)), np.exp(1j * z), z)]
    assert abs(ends[0] - ends[2]).max() < 1e-4
    gaps = np.min([abs(end[..., None] - ends[2][:, :, None]).max(axis=0) for end in ends[1:]], axis=0)
    return (1 / (gaps < 1e-2).sum(axis=2)).sum(axis=1).round()


def seeded_cells(chart):
    """As many from each region, three cells or more from its edge, where motions settle soon."""
    counts, rng = chart.stable_orbits, np.random.default_rng(0)
    regions = [ndimage.binary_erosion(counts == n, iterations=2) for n in np.unique(chart.found)]
    rows, columns = np.vstack([rng.choice(np.argwhere(inside), POINTS // len(regions)) for inside in regions]).T
    first, second = (chart.axes[name] for name in chart.parameters)
    return first[rows, None], second[columns, None], counts.values[rows, columns]


def box(*sizes):
    return np.random.default_rng(1).uniform(-1, 1, (len(sizes), POINTS, STARTS)) * np.reshape(sizes, (-1, 1, 1))


def check_borders(chart):
    """Wherever the count changes between two cells, a curve passes."""
    spacings = {name: np.diff(values)[0] for name, values in chart.axes.items()}
    in_cells = lambda curve, name: (curve.values[name] - chart.axes[name][0]) / spacings[name]
    lines = [in_cells(curve, chart.parameters[0]) + 1j * in_cells(curve, chart.parameters[1]) for curve in chart.curves]
    points = np.concatenate([np.linspace(line[:-1], line[1:], 20).ravel() for line in lines])
    changes = np.argwhere(abs(np.diff(chart.stable_orbits.values, axis=0)) > 0) @ [1, 1j] + 0.5
    assert len(changes) and abs(changes[:, None] - points).min(axis=1).max() < 0.8


@functools.cache
def chart_of_the_car():
    return tj.regime_chart(tj.Twistcar(), {"delta": (0.05, 0.4), "omega": (3.5, 9)})


@pytest.mark.slow
def test_the_twistcar():
    chart = chart_of_the_car()
    assert np.unique(chart.stable_orbits).tolist() == [1, 2, 3] and not chart.notes
    assert sorted(curve.kind for curve in chart.curves) == ["fold", "pitchfork"]
    check_borders(chart)
    for curve in chart.curves:
        order = np.argsort(curve.values["delta"])
        omega = np.interp(0.1, curve.values["delta"][order], curve.values["omega"][order])
        assert omega == pytest.approx(REFERENCE["bifurcations"][f"{curve.kind}_omega"], abs=0.01)
    delta, omega, counts = seeded_cells(chart)
    car = type("Cars", (), vars(tj.Twistcar()) | {"delta": delta, "omega": omega})
    starts = box(np.pi, 0.5, 0.02)
    starts[0, :, :10] /= 30  # the basin of straight running can be narrow
    starts[1:, :, :10] = np.transpose(
        [tj.Twistcar(delta=d, omega=w).guess()[1:] for d, w in np.hstack([delta, omega])]
    )[..., None]
    found = counts_by_brute_force(lambda t, z: paper_field(t, z, car), 2 * np.pi / omega, starts, 800, [1, 0, 0])
    np.testing.assert_array_equal(counts, found)


@pytest.mark.slow
def test_a_duffing_oscillator():
    chart = tj.regime_chart(Duffing(damping=0.1, stiffness=1.0), {"omega": (0.6, 2.2), "force": (0.02, 0.8)})
    assert [point.kind for curve in chart.curves for point in curve.special_points] == ["cusp"]
    check_borders(chart)
    omega, force, counts = seeded_cells(chart)
    field = lambda t, z: np.array([z[1], force * np.cos(omega * t) - 0.1 * z[1] - z[0] - z[0] ** 3])
    np.testing.assert_array_equal(counts, counts_by_brute_force(field, 2 * np.pi / omega, box(2.5, 4), 200))
    assert set(counts) == {1, 2}


@pytest.mark.slow
def test_a_parametron_whose_oscillation_takes_two_periods():
    chart = tj.regime_chart(Mathieu(1.0, damping=0.1, cubic=1.0), {"a": (0.2, 1.8), "q": (0.0, 0.4)})
    assert sorted(curve.kind for curve in chart.curves) == ["fold", "period_doubling"]
    check_borders(chart)
    a, q, counts = seeded_cells(chart)
    field = lambda t, z: np.array([z[1], -0.1 * z[1] - (a - 2 * q * np.cos(2 * t) + z[0] ** 2) * z[0]])
    starts = box(1.5, 1.5) * np.geomspace(0.02, 1, STARTS)
    np.testing.assert_array_equal(counts, counts_by_brute_force(field, np.full((1, 1), np.pi), starts, 600))
    assert set(counts) == {1, 2} and chart.undecided.mean() < 0.01  # on a border, a motion settles too slowly


class Hopf(tj.ForcedSystem):
    """z′ = (growth + i spin − |z|²) z: at rest, or else on a circle that the forcing period does not fit."""

    growth: float = 0.0
    spin: float = 1.0
    state_names = ("x", "y")
    period = 1.0

    def vector_field(self, t, state):
        x, y = state
        return (self.growth - x**2 - y**2) * state + self.spin * jnp.array([-y, x])


@functools.cache
def chart_with_a_torus():
    return tj.regime_chart(Hopf(), {"growth": (-1.0, 0.9), "spin": (0.9, 1.3)}, cells=8)


def test_a_cell_whose_motion_never_repeats_is_marked():
    chart = chart_with_a_torus()
    assert (chart.stable_orbits.sel(growth=slice(-1, 0)) == 1).all()
    assert (chart.stable_orbits.sel(growth=slice(0, 1)) == 0).all() and not chart.chaotic.any()
    assert np.array_equal(chart.quasiperiodic, chart.found == 0) and "quasi-periodic motion: 50.0%" in repr(chart)
    ((kind, growth),) = [(curve.kind, curve.values["growth"]) for curve in chart.curves]
    assert kind == "neimark_sacker" and abs(growth).max() < 1e-7


def test_it_is_drawn_saved_and_loaded(tmp_path):
    chart = chart_with_a_torus()
    legend = tj.plot.regime_chart(chart).get_legend()
    assert [text.get_text() for text in legend.texts][:2] == ["one stable orbit", "quasi-periodic motion"]
    for name in ("chart.nc", "chart.csv"):
        tj.save(chart, tmp_path / name)
    loaded = tj.load(tmp_path / "chart.nc")
    assert loaded.stable_orbits.identical(chart.stable_orbits) and repr(loaded) == repr(chart)
    np.testing.assert_array_equal(pd.read_csv(tmp_path / "chart.csv").stable_orbits, chart.stable_orbits.values.ravel())


class Stiff(tj.ForcedSystem):
    """y follows x at once, and x′ = bias + slope y − y³. That has two stable states where 27 bias² < 4 slope³."""

    bias: float = 0.0
    slope: float = 1.0
    state_names = ("x", "y")
    period = 1.0

    def vector_field(self, t, state):
        x, y = state
        return jnp.array([self.bias + self.slope * y - y**3, 2e4 * (x - y)])


@pytest.mark.slow
def test_a_stiff_system_is_charted_one_state_at_a_time():
    counts = tj.regime_chart(Stiff(), {"bias": (-0.9, 1.0), "slope": (-0.5, 2.0)}, cells=3).stable_orbits
    assert not tj.method_for(Stiff()).vectorised
    np.testing.assert_array_equal(counts, 1 + (27 * counts.bias**2 < 4 * counts.slope**3))


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"omega": (3, 9)}, "ranges of two parameters"),
        ({"omega": (3, 9), "delt": (0, 1)}, "did you mean 'delta'"),
        ({"omega": (9, 3), "delta": (0, 1)}, "range of omega is empty"),
    ],
)
def test_bad_bounds_are_refused(bounds, message):
    with pytest.raises(ValueError, match=message):
        tj.regime_chart(tj.Twistcar(), bounds)


@pytest.mark.slow
@pytest.mark.usefixtures("in_a_folder_of_its_own")
def test_the_command():
    printed = succeed("chart", "--range", "delta=0.05:0.4", "--range", "omega=3.5:9", "--cells", 20)
    assert "3 stable orbits" in printed and Path("out/chart.png").exists()
    np.testing.assert_array_equal(tj.load("out/chart.nc").stable_orbits, chart_of_the_car().stable_orbits[::5, ::5])
    refuse("needs --range twice", "chart", "--range", "omega=3:9")


def test_a_parameter_may_have_any_name():
    class Counted(tj.ForcedSystem):
        count: float = 1.0
        values: float = 0.0
        state_names = ("x",)
        period = 1.0

        def vector_field(self, t, state):
            return self.values + jnp.sin(2 * jnp.pi * t) - self.count * state

    assert (tj.regime_chart(Counted(), {"count": (1, 2), "values": (0, 1)}, cells=2).stable_orbits == 1).all()
