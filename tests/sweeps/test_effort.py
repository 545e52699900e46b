"""What a sweep costs, in steps and calls; how it is watched and stopped; and which path a system takes."""

import concurrent.futures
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
from twistjax._compile.program import light_program
from twistjax._maps.blocks import block_size
from twistjax._maps.estimate import Estimate, compare
from twistjax._maps.step_counts import MOST_STEPS, StepControl, by_cost
from twistjax._parallel import workers
from twistjax._solvers.batch_integrate import integrate_batch
from twistjax._sweeps.interpolation import Nodes
from twistjax._sweeps.sweep import Sweep, quiet_sweep
from twistjax._sweeps.tile import TileSolver

LIGHT = tj.Twistcar(alpha=0.13, beta=0.18, eta=0.001, amplitude=1.5)
WILD = tj.Twistcar(alpha=0.1, beta=0.11, eta=0.097, amplitude=1.8)


def wide(count):
    return {"delta": np.linspace(0, 0.25, count), "omega": np.geomspace(0.55, 108, count)}


@pytest.fixture
def none_alone(monkeypatch):
    """No cell may be left to the solver for one orbit."""
    monkeypatch.setattr(TileSolver, "_solve_alone", lambda *_: pytest.fail("A cell was solved alone."))


def test_each_cell_has_its_own_steps_and_its_own_failure():
    @jax.jit
    def integrated(rates):
        start = np.array([[1.0, 1.0, 1.0, np.nan, 1.0]])
        rtol = np.array([1e-10, 1e-10, 1e-10, 1e-10, np.inf])
        most = np.array([1e4, 1e4, 50, 1e4, 4])
        step = np.full(5, 0.25)
        return integrate_batch(lambda s, y: [rates * (y - jnp.sin(s)) + jnp.cos(s)], start, 1.0, step, step, rtol, most)

    (end,), tries, reached = integrated(np.array([1.0, -3000.0, -3000.0, 1.0, 1.0]))
    _, with_no_stiff_cell, _ = integrated(np.ones(5))
    assert_allclose(end, np.sin(1) + np.array([np.e, 0, np.nan, np.nan, np.e]), atol=1e-9)
    assert tries[0] == with_no_stiff_cell[0] < tries[1]
    assert tries[2] == 50 and 0 < reached[2] < 1 and tries[4] == 4


def test_a_light_rotor_s_stiff_cells_are_solved_in_the_batch_and_are_right(none_alone):
    result = tj.sweep(LIGHT, wide(64))
    assert result.ok.all()
    for values, cell in cells(result, 3):
        assert_cell(cell, *scipy_symmetric_orbit(LIGHT.replace(**values), cell.state))


@pytest.mark.parametrize("foreseen", [True, False])
def test_costly_cells_do_not_hold_up_the_others(foreseen):
    """A chunk lasts as long as its costliest cell, so those should finish together, and not one in each chunk."""
    needs = np.full(block_size(3), 8.0)
    needs[::256] = 1000.0

    def integrate(cells):
        need, control = cells[0], StepControl(*cells[1:])
        taken = jnp.where(control.rtol > 0, jnp.minimum(need, control.most), 0.0)
        return jnp.stack([need, jnp.full_like(need, taken.max()), taken, taken / need])

    control = StepControl(4, needs if foreseen else 8.0, MOST_STEPS, 1e-6).stacked(len(needs))
    kernel = light_program(lambda needs, control: by_cost(integrate, needs, control, 2))
    (result, longest_beside), taken = jax.device_get(kernel(needs[None], control))
    assert np.array_equal(result, needs) and np.array_equal(taken, needs)
    assert 8 <= np.count_nonzero(longest_beside == 1000) <= 32


def test_a_cell_that_newton_does_not_reach_from_the_guess_is_reached_from_its_neighbours(none_alone):
    """The unstable orbit is at √−c0. Where that is well below the guess, the motion from the guess blows up."""
    c0 = -(np.array([3.0, 2.9, 2.8, 2.7]) ** 2)
    result = tj.sweep(Polynomial(c2=1.0), {"c0": c0}, guess=[3.0])
    assert_allclose(result.state[:, 0], np.sqrt(-c0), atol=1e-7)


def test_a_wild_car_s_cells_lie_on_one_family_and_are_right():
    with pytest.warns(UserWarning, match="of 2,304 cells failed"):
        result = tj.sweep(WILD, wide(48)).isel(delta=slice(4, None))
    assert result.ok.all() and abs(result.state.sel(component="phi").diff("omega")).max() < 0.5
    for values, cell in cells(result, 3):
        allowed = 1e-7 * max(1, float(abs(cell.state).max()) / 100)  # which is relative beyond 100
        assert_cell(cell, *scipy_symmetric_orbit(WILD.replace(**values), cell.state), allowed)


def test_cells_with_no_orbit_fail_in_the_batch_and_are_not_tried_again_alone(none_alone):
    with pytest.warns(UserWarning, match="500 of 500 cells failed"):
        result = tj.sweep(Polynomial(c2=0.3), {"c0": np.linspace(0.2, 0.4, 500)}, guess=[-1.0])
    assert (result.status == tj.Status.NO_CONVERGENCE).all()


def test_a_bar_shows_the_progress_if_it_is_asked_for(capsys):
    tj.sweep(LIGHT, wide(3))
    assert not capsys.readouterr().err
    tj.sweep(LIGHT, wide(3), progress=True), tj.basins(tj.Twistcar(), np.zeros((5, 3)), progress=True)
    shown = capsys.readouterr().err
    assert "9/9" in shown and "5/5" in shown


def test_ctrl_c_also_ends_the_tasks_that_are_running(monkeypatch):
    solver = Sweep(LIGHT, {"omega": [6.0]}, None, 1e-7).solver
    started = threading.Event()
    interrupted = threading.Event()
    outcome = concurrent.futures.Future()

    def work(is_interrupted):
        if is_interrupted:
            started.wait(60)
            raise KeyboardInterrupt
        started.set()
        interrupted.wait(60)
        try:
            solver([np.array([6.0])])
            outcome.set_result("went on")
        except concurrent.futures.CancelledError:
            outcome.set_result("stopped")

    monkeypatch.setattr(workers, "cores", lambda: 2)
    with pytest.raises(KeyboardInterrupt):
        list(workers.run(work, enumerate([False, True])))
    interrupted.set()
    assert outcome.result(60) == "stopped"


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


def test_two_passes_whose_multipliers_agree_and_whose_jacobians_do_not_are_a_miss():
    def estimate(coupling):
        jacobian = np.array([[30.0, coupling], [0.0, 0.5]])[..., None]
        return Estimate(np.ones((2, 1)), jacobian, np.ones((1, 1)), np.array([30.0]), 0.0)

    assert compare(estimate(1.0), estimate(1.0), 1e-7)[1] == 0
    assert compare(estimate(1.0), estimate(1.001), 1e-7)[1] > 1


@pytest.mark.parametrize(("lengths", "counts"), [((512, 32), (16, 36)), ((32, 512), (36, 16))])
def test_an_axis_may_have_more_nodes_than_cells(lengths, counts):
    axes = [np.linspace(-1, 1, length) for length in lengths]
    nodes = Nodes(axes, dict(enumerate(counts)))
    plane = lambda axes: np.add.outer(axes[0], 3 * axes[1]).ravel()
    table = np.full((512 * 32, 16), np.nan)
    table[: 16 * 36] = plane(nodes.axes)[:, None]
    assert_allclose(np.asarray(nodes.interpolate(table, axes))[:, 0], plane(axes), atol=1e-12)
