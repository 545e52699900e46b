"""Samples at given times, a traced duration, and a path from a given pose."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import twistjax as tj
from tests.oracles import central_difference, scipy_track
from tests.systems import Linear, linear_state

TIMES = np.array([0.3, 0.3, 2.0, 20_000.5])
exact = lambda t, p=2.0: (np.sin(t) + (p - 1) * np.cos(t)) / (p**2 - 2 * p + 2)


def test_given_times_however_far_apart():
    run = tj.simulate(Linear(2.0), linear_state(2.0), times=TIMES)
    assert np.array_equal(run.t, TIMES)
    assert_allclose([run.states[:, 0], run.outputs["square"]], [exact(TIMES), exact(TIMES) ** 2], atol=1e-9)


@pytest.mark.slow
def test_a_traced_duration_and_traced_times():
    end = lambda periods: tj.simulate(Linear(2.0), linear_state(2.0), periods, throw=False).states[-1, 0]
    at = lambda t: tj.simulate(Linear(2.0), linear_state(2.0), times=[t], throw=False).states[0, 0]
    assert_allclose(jax.jit(end)(1.3), exact(2.6 * np.pi), atol=1e-9)
    rate = central_difference(exact, 2.6 * np.pi, 1e-3)
    assert_allclose([jax.grad(end)(1.3) / (2 * np.pi), jax.grad(at)(2.6 * np.pi)], rate, atol=1e-9)


@pytest.mark.slow
def test_a_path_from_a_pose_and_its_derivative_by_the_frequency_at_fixed_times():
    t, start, pose = np.array([0, 0.7, 3.1, 9.0]), [0.2, 0.0, 0.01], [1.2, -0.4, 2.9]
    route = tj.path(tj.simulate(tj.Vehicle(), start, times=t), start=pose)
    assert_allclose(
        [t, route.x, route.y, route.theta], list(scipy_track(tj.Vehicle(), t, start + pose).values()), atol=1e-9
    )
    end = lambda omega: tj.path(tj.simulate(tj.Twistcar(omega=omega), start, times=t / 4), start=pose).y[-1]
    assert_allclose(jax.grad(end)(6.88), central_difference(end, 6.88, 1e-3), rtol=1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "or else"),
        ({"periods": 1, "times": [1]}, "not both"),
        ({"times": [2, 1]}, "rising"),
        ({"times": [-1]}, "from 0"),
        ({"times": []}, "shape"),
        ({"times": [1e9]}, "limit"),
    ],
)
def test_bad_times_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        tj.simulate(Linear(2.0), [0, 0], **arguments)


def test_a_long_run_stays_within_its_error_of_the_closed_form():
    run = tj.simulate(Linear(2.0), linear_state(2.0), 20_000, samples_per_period=1)
    assert abs(np.asarray(run.states) - linear_state(2.0)).max() < 10 * run.error < 1e-8
