"""Files that commit 26d4b4a wrote, with the kinds and the fields that it added to format 1."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import twistjax as tj

FOLDER = Path(__file__).parent.parent / "format_1" / "26d4b4a"


def stored(name):
    return tj.load(FOLDER / f"{name}.nc")


def test_an_orbit_keeps_its_method_and_its_errors():
    orbit = stored("orbit")
    assert orbit.method.name == "fast" and orbit.multiplier_error == pytest.approx(4.8e-10, rel=0.02)
    assert_allclose(orbit.multipliers, [0.959222, 0.0552769, 3.43654e-07], rtol=1e-5)


def test_a_push():
    push = stored("push")
    assert push.ok and push.size == pytest.approx(0.235816, abs=1e-6)
    assert push.ends.mean["phi"] == pytest.approx(-0.894602, abs=1e-6)


def test_a_regime_chart():
    chart = stored("chart")
    assert np.unique(chart.stable_orbits, return_counts=True)[1].tolist() == [50, 43, 51]
    assert [curve.kind for curve in chart.curves] == ["fold", "pitchfork"]


def test_a_fit():
    fit = stored("fit")
    assert fit.values == pytest.approx({"rolling_resistance": 8.304012464644144}, rel=1e-15)
    assert fit.errors == pytest.approx({"rolling_resistance": 0.02200962417409784}, rel=1e-15)
    assert "explains 88%" in str(fit)


def test_a_robust_design():
    design = stored("robust")
    assert [design.value, design.nominal_value] == pytest.approx([0.0482148, 0.0484631], abs=1e-7)
    assert design.worst_case == pytest.approx({"delta": 0.148297}, abs=1e-6)


def test_a_scheduled_run_still_gives_its_path():
    run = stored("scheduled")
    assert run.schedule["amplitude"][-1] == pytest.approx(0.817349, abs=1e-6)
    for route in (stored("path"), tj.path(run)):
        assert [route.x[-1], route.theta[-1]] == pytest.approx([0.041904, -0.199843], abs=1e-6)
