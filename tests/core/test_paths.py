"""A scalar inside an array, a dictionary or a nested module is a parameter like any other."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import twistjax as tj


class Motor(eqx.Module):
    gain: float = 1.0


class Nested(tj.ForcedSystem):
    """u′ = stiffness · (1, u, u²) + gain · bias, for u = x − sin t. Each root u is an orbit, with the mean u."""

    stiffness: jax.Array
    motor: Motor
    loads: dict
    state_names = ("x",)
    period = 2 * np.pi

    def vector_field(self, t, state):
        u, (c0, c1, c2) = state - jnp.sin(t), self.stiffness
        return jnp.cos(t) + c0 + c1 * u + c2 * u**2 + self.motor.gain * self.loads["bias"]


SYSTEM = Nested(np.array([0.1, -1.0, 0.0]), Motor(), {"bias": 0.2})


def test_replace_changes_one_entry_of_a_copy():
    other = SYSTEM.replace(**{"stiffness[1]": -2, "motor.gain": 3.0, "loads.bias": 0.5})
    assert [*other.stiffness, other.motor.gain, other.loads["bias"]] == [0.1, -2, 0, 3, 0.5]
    assert [*SYSTEM.stiffness, SYSTEM.motor.gain, SYSTEM.loads["bias"]] == [0.1, -1, 0, 1, 0.2]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "slope"), [("stiffness[1]", 0.3), ("motor.gain", 0.2), ("loads.bias", 1.0)])
def test_derivatives(name, slope):
    own = {"stiffness[1]": -1.0, "motor.gain": 1.0, "loads.bias": 0.2}[name]
    assert_allclose(jax.grad(lambda value: tj.find_orbit(SYSTEM.replace(**{name: value})).mean["x"])(own), slope)


def test_a_sweep_saves_and_loads(tmp_path):
    cells = tj.sweep(SYSTEM, {"stiffness[1]": [-1.0, -2.0], "motor.gain": [0.0, 1.0, 2.0]})
    assert_allclose(cells.mean_x, (0.1 + 0.2 * np.arange(3)) / [[1], [2]], atol=1e-7)
    tj.save(cells, tmp_path / "cells.nc")
    assert tj.load(tmp_path / "cells.nc").equals(cells)


@pytest.mark.slow
def test_a_fold_and_its_curve(tmp_path):
    fold = tj.find_bifurcation(SYSTEM.replace(**{"stiffness[2]": 0.5}), "fold", "stiffness[2]")
    assert_allclose(fold.value, 1 / (4 * 0.3), rtol=1e-8)
    curve = tj.bifurcation_curve(fold, "loads.bias", (0.1, 0.4))
    assert_allclose(curve.values["stiffness[2]"], 1 / (4 * (0.1 + curve.values["loads.bias"])), rtol=1e-7)
    diagram = tj.bifurcation_diagram(SYSTEM, "stiffness[2]", (0, 1))
    tj.save(diagram, tmp_path / "diagram.nc")
    assert_allclose([point.value for point in tj.load(tmp_path / "diagram.nc").bifurcations], [fold.value], rtol=1e-7)


def test_bounds_on_an_array_apply_to_each_entry():
    bounds = {"stiffness": (-0.1, 0.1), "stiffness[1]": (-3, -2), "motor": (0, 2)}
    design = tj.maximize(lambda orbit: orbit.mean["x"], SYSTEM, bounds)
    best = {"stiffness[0]": 0.1, "stiffness[1]": -2, "stiffness[2]": 0.1, "motor.gain": 2}
    assert design.parameters == pytest.approx(best)
    assert_allclose(design.value, np.roots([0.1, -2, 0.5]).min(), rtol=1e-8)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("stiffness[3]", "no .*parameter 'stiffness.3.'"),
        ("motor.gian", "did you mean 'motor.gain'"),
        ("loads[", "no .*parameter"),
    ],
)
def test_a_path_that_leads_nowhere_is_refused(name, message):
    with pytest.raises(ValueError, match=message):
        SYSTEM.replace(**{name: 1.0})
    with pytest.raises(ValueError, match=message):
        tj.sweep(SYSTEM, {name: [1.0]})


def test_a_grid_over_a_whole_array_asks_for_an_entry():
    with pytest.raises(ValueError, match=r"such as 'stiffness\[0\]'"):
        tj.sweep(SYSTEM, {"stiffness": [1.0]})
