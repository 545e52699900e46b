"""Systems on which an integration could stall or a run could leak. Work is counted, and never timed."""

import gc
import weakref

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import twistjax as tj
from tests.families import not_in_the_sample
from tests.hard.systems import CENTRED, Block, Lag, OilFilm
from twistjax._compile.xla import is_markable, is_portable
from twistjax._flow import scales
from twistjax._flow.flow import linearised
from twistjax._flow.intervals import Interval, solve_interval
from twistjax._orbits.schedule import scheduled
from twistjax._tracing.model import model_of

STUCK = 7.00443021  # the block's position at t = 0


@pytest.fixture
def trials(monkeypatch):
    """The model and the result of each trial run."""
    found, trial = [], scales.trial

    def recorded(model, *arguments):
        found.append((model, trial(model, *arguments)))
        return found[-1][1]

    monkeypatch.setattr(scales, "trial", recorded)
    return found


def block_by_scipy(x):
    """The position a period after the block is stuck at x."""
    t, period = 0.0, 2 * np.pi / 0.3
    push = lambda t, x: 8 * np.cos(0.3 * t) - x
    while t < period:
        if abs(push(t, x)) < 1:
            rate, event = (lambda t, z: [0, 0]), (lambda t, z: 1 + 1e-11 - abs(push(t, z[0])))
        else:
            side = np.sign(push(t, x))
            rate = lambda t, z, side=side: [z[1], push(t, z[0]) - 0.1 * z[1] - side]
            event = lambda t, z, side=side, start=t: side * z[1] + 1e-3 * (t < start + 1e-3)
        event.terminal, event.direction = True, -1
        run = solve_ivp(rate, (t, period), [x, 0], "DOP853", events=event, rtol=1e-12, atol=1e-13, max_step=0.05)
        t, x = run.t[-1], run.y[0, -1]
    return x


@pytest.mark.slow
def test_a_tiny_speed_in_the_guess_is_as_good_as_zero(trials):
    assert block_by_scipy(STUCK) == pytest.approx(STUCK, abs=1e-8)
    for speed in (0.0, 3e-20, -1e-14, 1e-100):
        assert_allclose(tj.find_orbit(Block(), [7.0044, speed]).state, [STUCK, 0], atol=1e-8)
        assert all(np.isfinite(run.sizes).all() for _, run in trials)


@pytest.mark.slow
def test_sticking_loses_a_direction_however_short_the_interval():
    for periods in (1e-2, 1e-6, 1e-8):
        _, jacobian = linearised(Interval(model_of(Block()), np.array([STUCK, 1e-12]), periods), 1e-9)
        assert_allclose(jacobian, [[1, 0], [0, 0]], atol=1e-9)
    multiplier = (block_by_scipy(STUCK + 1e-4) - block_by_scipy(STUCK - 1e-4)) / 2e-4
    exponents = tj.lyapunov_exponents(Block(), [7.0, 0.0], periods=20, transient=20)
    assert_allclose(exponents, [np.log(multiplier) / Block().period, -np.inf], rtol=1e-5)


@pytest.mark.slow
@not_in_the_sample
def test_a_rotor_in_an_oil_film_is_integrated_implicitly_from_the_start(trials):
    """The positions are those on which LSODA settles."""
    orbit = tj.find_orbit(OilFilm(), CENTRED)
    assert_allclose(orbit.state[:4], [4.581728e-6, -2.77648e-7, 6.236638e-6, 3.749333e-6], atol=1e-11)
    assert orbit.stable and all(model.method.stiff for model, _ in trials)


def lag_at_the_end(times, values):
    """From rest: the convolution with its decay, by Gauss's rule on each straight piece."""
    nodes, weights = np.polynomial.legendre.leggauss(3)
    t = times[:-1, None] + np.outer(np.diff(times), (1 + nodes) / 2)
    return np.diff(times) / 2 @ (np.interp(t, times, values) * np.exp(t - times[-1])) @ weights


@pytest.mark.slow
def test_one_interval_may_pass_many_rows_of_a_table():
    times = np.linspace(0, 1, 9000)
    values = np.random.default_rng(0).normal(size=9000)
    run = tj.simulate(Lag(), [0.0], 1, samples_per_period=1, schedule={"target": (times, values)})
    assert run.states[-1, 0] == pytest.approx(lag_at_the_end(times, values), abs=1e-11)
    assert run.error < 1e-9


@pytest.mark.slow
def test_a_table_s_rows_do_not_renew_the_explicit_method_s_budget():
    """Or it would never give way to the implicit one. Here each row takes 370 steps."""
    model = model_of(scheduled(Lag(), {"target": (np.linspace(0, 2e4, 400), np.arange(400) % 2.0)}))
    end = solve_interval("state", Interval(model.using(stiff=False), np.zeros(1), 2e4), 1e-6, 1.0, None)
    assert np.isnan(end).all()


@pytest.mark.skipif(is_portable(), reason="nothing is compiled as one native function")
def test_a_long_table_and_its_derivatives_stay_in_one_native_function():
    """Otherwise each step costs in proportion to the table's length."""
    times = np.linspace(0, 1, 100_000)
    model = model_of(scheduled(Lag(), {"target": (times, times**2)}))
    solve = lambda leaves: linearised(Interval(model._replace(leaves=leaves), np.zeros(1), 1.0), 1e-9, (0,))
    assert is_markable(jax.make_jaxpr(solve)(model.leaves))


def test_a_copy_of_a_system_is_freed_and_frozen():
    copy = Lag().replace(target=1.0)
    with pytest.raises(AttributeError):
        copy.target = 2.0
    reference = weakref.ref(copy)
    del copy
    gc.collect()
    assert reference() is None


@pytest.mark.slow
def test_runs_with_a_schedule_keep_no_system():
    def systems_after_a_run(height):
        tj.simulate(Lag(), [0.0], 2, schedule={"target": ([0, 1, 2], [0, height, 1])})
        gc.collect()
        return sum(issubclass(type(each), Lag) for each in gc.get_objects())

    counts = [systems_after_a_run(height) for height in (2.0, 3.0, 4.0)]
    assert counts[2] == counts[1]
