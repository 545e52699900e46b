"""What a sweep costs, counted in steps and calls; how it is watched and stopped; and which path a system takes."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import twistjax as tj
from tests.oracles import scipy_symmetric_orbit
from tests.sweeps.test_sweeps import assert_cell, cells
from tests.systems import Linear, Polynomial
from twistjax._maps import kernel
from twistjax._maps.batch_maps import MOST_STEPS
from twistjax._parallel import workers
from twistjax._solvers.batch_integrate import integrate_batch
from twistjax._sweeps.sweep import Sweep, quiet_sweep
from twistjax._sweeps.tile import TileSolver

LIGHT = tj.Twistcar(alpha=0.13, beta=0.18, eta=0.001, amplitude=1.5)
WILD = tj.Twistcar(alpha=0.1, beta=0.11, eta=0.097, amplitude=1.8)


def wide(count):
    return {"delta": np.linspace(0, 0.25, count), "omega": np.geomspace(0.55, 108, count)}


@pytest.fixture
def steps(monkeypatch):
    """For each chunk, the steps of its cells. No cell may be left to the solver for one orbit."""
    found, shoot = [], kernel.shoot

    def counted(*arguments):
        result = shoot(*arguments)
        found.extend(chunk for chunk in result[-2].reshape(-1, kernel._NATIVE_WIDTH) if chunk.any())
        return result

    monkeypatch.setattr(kernel, "shoot", counted)
    monkeypatch.setattr(TileSolver, "_solve_alone", lambda *_: pytest.fail("A cell was solved alone."))
    return found


def test_each_cell_has_its_own_steps_and_its_own_failure():
    rates, start = np.array([1.0, -3000.0, -3000.0, 1.0, 1.0]), np.array([[1.0, 1.0, 1.0, np.nan, 1.0]])
    rtol, most = np.array([1e-10, 1e-10, 1e-10, 1e-10, np.inf]), np.array([1e4, 1e4, 50, 1e4, 4])
    rate, step = lambda s, y: [rates * (y - jnp.sin(s)) + jnp.cos(s)], np.full(5, 0.25)
    (end,), tries, reached = jax.jit(lambda: integrate_batch(rate, start, 1.0, step, step, rtol, most))()
    assert_allclose(end, np.sin(1) + np.array([np.e, 0, np.nan, np.nan, np.e]), atol=1e-9)
    assert tries[0] < 8 < 3000 / 6 < tries[1] and tries[2] == 50 and 0 < reached[2] < 0.1 and tries[4] == 4


def test_a_light_rotor_s_stiff_cells_are_right_and_do_not_hold_up_the_others(steps):
    result = tj.sweep(LIGHT, wide(64))
    assert result.ok.all() and np.max(steps) > 10 * np.median(steps)
    assert np.sum(np.max(steps, axis=1)) < 1.6 * np.sum(np.mean(steps, axis=1))
    for values, cell in cells(result, 3):
        assert_cell(cell, *scipy_symmetric_orbit(LIGHT.replace(**values), cell.state))


def test_a_cell_that_newton_does_not_reach_from_the_guess_is_reached_from_its_neighbours():
    with pytest.warns(UserWarning, match="of 2,304 cells failed"):
        result = tj.sweep(WILD, wide(48)).isel(delta=slice(4, None))
    assert result.ok.all() and abs(result.state.sel(component="phi").diff("omega")).max() < 0.5
    for values, cell in cells(result, 3):
        allowed = 1e-7 * max(1, float(abs(cell.state).max()) / 100)  # which is relative beyond 100
        assert_cell(cell, *scipy_symmetric_orbit(WILD.replace(**values), cell.state), allowed)


def test_the_effort_on_cells_with_no_orbit_is_bounded(steps):
    with pytest.warns(UserWarning, match="500 of 500 cells failed"):
        result = tj.sweep(Polynomial(c2=0.3), {"c0": np.linspace(0.2, 0.4, 500)}, guess=[-1.0])
    assert (result.status == tj.Status.NO_CONVERGENCE).all() and np.sum(steps) / 500 < MOST_STEPS


def test_a_bar_shows_the_progress_if_it_is_asked_for(capsys):
    tj.sweep(LIGHT, wide(3))
    assert not capsys.readouterr().err
    tj.sweep(LIGHT, wide(3), progress=True), tj.basins(tj.Twistcar(), np.zeros((5, 3)), progress=True)
    shown = capsys.readouterr().err
    assert "9/9" in shown and "5/5" in shown


def test_ctrl_c_also_ends_the_tasks_that_are_running(monkeypatch):
    started, ended, solver = threading.Event(), threading.Event(), Sweep(LIGHT, {"omega": [6.0]}, None, 1e-7).solver

    def work(is_interrupted):
        if is_interrupted:
            started.wait(60)
            raise KeyboardInterrupt
        started.set()
        try:
            for _ in range(10**5):
                solver([np.array([6.0])])
        finally:
            ended.set()

    monkeypatch.setattr(workers, "cores", lambda: 2)
    with pytest.raises(KeyboardInterrupt):
        list(workers.run(work, enumerate([False, True])))
    assert ended.wait(60)


@pytest.mark.slow
@pytest.mark.parametrize(
    "system",
    [tj.Twistcar(), tj.Vehicle(body_mass=5, steering_stiffness=0.1, dry_resistance=0.05, overtones={"sin3": 0.1})]
    + [getattr(tj.vehicles, name)() for name in tj.vehicles.__all__ if name != "Snake"],  # its matrices are too large
    ids=lambda system: type(system).__name__,
)
def test_the_built_in_models_are_vectorised(system):
    assert tj.sweep_method(system) == "vectorised"


def test_a_system_that_is_not_vectorised_is_told_why():
    class Running(Linear):
        vector_field = lambda self, t, state: Linear.vector_field(self, t, state) * jnp.cumprod(state**0)

    class Kinked(Linear):
        vector_field = lambda self, t, state: Linear.vector_field(self, t, state).at[1].add(-abs(state[0]) * state[1])

    assert tj.sweep_method(Running(2.0)).startswith("by plain vmap: the operation cumprod")
    assert tj.sweep_method(tj.Twistcar(eta=1e-5, delta=0.0)).startswith("one cell at a time")
    assert tj.sweep_method(Kinked(2.0)) == "vectorised"


def test_a_large_multiplier_is_not_accepted_on_a_lucky_agreement():
    rng = np.random.default_rng(101)
    alpha, beta, eta = np.exp(rng.uniform(*np.log([[0.08, 0.05, 0.001], [1, 1.5, 0.3]])))
    car = tj.Twistcar(alpha=alpha, beta=beta, eta=eta, amplitude=rng.uniform(0.1, 3))
    cells = quiet_sweep(car, {"delta": np.linspace(0, 0.4, 128), "omega": np.geomspace(0.5, 130, 128)})
    assert float(cells.spectral_radius[0, 77]) == pytest.approx(33.77788218, abs=1e-6)  # by Taylor integration
