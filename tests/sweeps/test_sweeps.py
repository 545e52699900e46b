import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import twistjax as tj
from tests.oracles import scipy_symmetric_orbit
from tests.systems import Duffing, Linear, Mathieu, Polynomial, linear_state

CAR = tj.Twistcar()


def cells(dataset, count, seed=0):
    """Some cells at random, the one with the largest error estimate, and two corners."""
    rng, dims = np.random.default_rng(seed), dataset.ok.dims
    places = [[rng.integers(n) for n in dataset.ok.shape] for _ in range(count)]
    places += [np.unravel_index(dataset.error.values.argmax(), dataset.ok.shape), [0] * len(dims), [-1] * len(dims)]
    for place in places:
        cell = dataset.isel(dict(zip(dims, place, strict=True)))
        yield {name: float(cell[name]) for name in dims}, cell


def assert_cell(cell, state, speed, radius, tolerance=1e-7):
    assert np.abs(cell.state.values - state).max() <= cell.error + 1e-11 and cell.error <= tolerance
    assert abs(cell.mean_v - speed) <= tolerance and abs(cell.spectral_radius - radius) <= 10 * tolerance
    assert cell.stable == (radius < 1)


def test_the_main_sweep_against_scipy():
    grid = {"omega": np.linspace(3, 12, 96), "delta": np.linspace(0.02, 0.4, 128)}
    result = tj.sweep(CAR, grid)
    assert result.ok.dims == ("omega", "delta") and result.state.shape == (96, 128, 3) and result.ok.all()
    assert (result.mean_phi == 0).all() and (np.diff(np.abs(result.multipliers), axis=-1) <= 1e-12).all()
    for values, cell in cells(result, 8):
        assert_cell(cell, *scipy_symmetric_orbit(CAR.replace(**values), cell.state))


@pytest.mark.slow
def test_the_hard_sweep_has_no_wrong_and_no_failed_cell():
    grid = {"delta": np.geomspace(0.005, 0.8, 7), "omega": np.geomspace(0.4, 30, 8)}
    result = tj.sweep(CAR, grid | {"amplitude": [0.05, 1, 2], "eta": [0.002, 0.0118, 0.05]})
    assert result.ok.all()
    for values, cell in cells(result, 6):
        assert_cell(cell, *scipy_symmetric_orbit(CAR.replace(**values), cell.state))
    for values, cell in cells(result, 150):
        orbit = tj.symmetric_orbit(CAR.replace(**values))
        assert_cell(cell, orbit.state, orbit.mean["v"], orbit.spectral_radius)


@pytest.mark.parametrize("tolerance", [1e-4, 1e-7, 1e-11])
@pytest.mark.parametrize("p", [np.linspace(0.3, 2, 3000), np.geomspace(0.01, 3000, 900), np.array([2.0])])
def test_every_cell_against_a_closed_form(p, tolerance):
    result = tj.sweep(Linear(1.0), {"p": p}, tolerance=tolerance)
    error = np.abs(result.state.values - np.asarray(jax.vmap(linear_state)(p))).max(axis=1)
    assert (error <= result.error + 1e-16).all() and (result.error <= tolerance).all()
    assert_allclose(result.mean_square, 0.5 / (p**2 - 2 * p + 2), rtol=0, atol=tolerance)
    assert_allclose(
        result.spectral_radius, np.exp(2 * np.pi * (np.sqrt(0.25 - p + 0j).real - 0.5)), rtol=0, atol=10 * tolerance
    )


def test_multipliers_are_controlled_where_the_state_is_at_rest():
    result = tj.sweep(Mathieu(1.0), {"a": np.linspace(-2, 30, 64), "q": np.linspace(0.1, 4, 40)})
    assert result.ok.all()
    for values, cell in cells(result, 60):
        radius = np.abs(np.linalg.eigvals(tj.monodromy(Mathieu(**values), [0, 0]))).max()
        assert abs(cell.spectral_radius - radius) <= 1e-6 * max(1, radius / 100)
    assert not result.stable.any()


def test_a_jump_between_families_is_not_interpolated_over():
    system = Duffing(damping=0.1, force=0.3, stiffness=1.0)
    result = tj.sweep(system, {"omega": np.linspace(0.8, 2.5, 400)})
    assert result.ok.all()
    for values, cell in cells(result, 60):
        orbit = tj.symmetric_orbit(system.replace(**values), cell.state.values)
        assert_allclose(cell.state, orbit.state, rtol=0, atol=1e-7)
        assert cell.stable == orbit.stable


@pytest.mark.slow
def test_a_field_with_a_kink_and_a_look_up():
    class Rough(Linear):
        def vector_field(self, t, state):
            x, y = state
            spring = jnp.interp(x, jnp.array([-9, -0.2, 0.2, 9]), jnp.array([-9, -0.1, 0.1, 9]))
            return jnp.array([y, jnp.cos(t) - y * jnp.abs(y) - self.p * spring])

    result = tj.sweep(Rough(1.0), {"p": np.linspace(0.5, 2, 12)})
    for values, cell in cells(result, 12):
        orbit = tj.symmetric_orbit(Rough(**values))
        assert_allclose(cell.state, orbit.state, rtol=0, atol=1e-7)
        assert abs(cell.spectral_radius - orbit.spectral_radius) <= 1e-6


def test_a_cell_that_fails_is_nan_with_its_cause():
    with pytest.warns(UserWarning, match="1 of 2 cells failed"):
        result = tj.sweep(Polynomial(c2=0.3), {"c0": [-0.3, 0.3]}, guess=[-1.0])
    assert result.status.values.tolist() == [tj.Status.OK, tj.Status.NO_CONVERGENCE]
    assert_allclose(result.state[:, 0], [-1, np.nan], atol=1e-7)
    assert np.isnan(result.spectral_radius[1]) and np.isnan(result.mean_x[1]) and not result.stable[1]
    with pytest.warns(UserWarning, match="2 of 3 cells failed"):
        statuses = tj.sweep(CAR, {"amplitude": [-1, 0, 1]}).status.values.tolist()
    assert statuses == [tj.Status.INVALID_PARAMETERS, tj.Status.NOT_ISOLATED, tj.Status.OK]
    with pytest.warns(UserWarning, match="BROKEN_SYMMETRY"):
        statuses = tj.sweep(Linear(2), {"bias": [0, 0.1]}).status.values.tolist()
    assert statuses == [tj.Status.OK, tj.Status.BROKEN_SYMMETRY]


def test_a_guess_chooses_the_reversed_orbit():
    cell = tj.sweep(CAR, {"omega": [6.88]}, guess=[np.pi, 0, 0]).isel(omega=0)
    assert_allclose([*cell.state, cell.mean_phi], [3.838725375, -0.3816257658, 0.066182438, np.pi], rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({}, "must map parameters"),
        ({"omgea": [1]}, "did you mean 'omega'"),
        ({"omega": []}, "non-empty"),
        ({"omega": [1, np.nan]}, "finite"),
        ({"omega": ["a"]}, "real numbers"),
        ({"omega": [-1, -2]}, "omega must be positive"),
        ({name: np.linspace(1, 2, 1000) for name in ("omega", "delta", "eta")}, "limit"),
    ],
)
def test_a_bad_grid_is_refused(grid, message):
    with pytest.raises(ValueError, match=message):
        tj.sweep(CAR, grid)
