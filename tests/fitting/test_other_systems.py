import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import twistjax as tj
from tests.systems import Duffing, Linear
from twistjax._fitting.noise import is_noise


def test_an_output_alone_and_its_error_in_closed_form():
    t, p, noise = np.linspace(0, 60, 3000), 2.5, 0.01
    signal = lambda p, phase: np.exp((np.sin(t + phase) + (p - 1) * np.cos(t + phase)) / (p**2 - 2 * p + 2))
    fit = tj.fit(
        Linear(p=1.2), {"t": t, "lopsided": signal(p, 2.0) + np.random.default_rng(0).normal(0, noise, 3000)}, "p"
    )
    # The start is unknown too, which only matters to the first few seconds.
    slopes = np.column_stack([signal(p + 1e-6, 2.0), signal(p, 2.0 + 1e-6)]) - signal(p, 2.0)[:, None]
    error = noise * 1e-6 * np.linalg.inv(slopes.T @ slopes)[0, 0] ** 0.5
    assert abs(fit.values["p"] - p) < 3 * error and 0.97 < fit.errors["p"] / error < 1.1


@pytest.mark.slow
def test_a_chaotic_run_is_fitted_in_pieces():
    truth, t = {"damping": 0.3, "force": 0.5, "stiffness": -1.0}, np.arange(0, 400, 0.2)
    rate = lambda t, z: [z[1], 0.5 * np.cos(1.2 * t + 1) - 0.3 * z[1] + z[0] - z[0] ** 3]
    x, nearby = (solve_ivp(rate, (0, 400), [x, 0.3], "DOP853", t, rtol=1e-11, atol=1e-12).y[0] for x in (1, 1 + 1e-9))
    assert abs(x - nearby).max() > 1
    run = {"t": t, "x": x + np.random.default_rng(1).normal(0, 0.01, len(t))}
    fit = tj.fit(Duffing(damping=0.6, force=0.25, stiffness=-0.5), run, list(truth))
    assert all(abs(fit.values[name] - value) < 3 * fit.errors[name] < 0.005 for name, value in truth.items())
    assert_allclose(fit.system.omega, 1.2, rtol=1e-4)


@pytest.mark.parametrize("fault", ["none", "drift", "harmonic", "smoothed", "outliers"])
def test_the_test_for_noise(fault):
    phases, rng = np.linspace(0, 300, 10_000), np.random.default_rng(2)
    for _ in range(20):
        misses = rng.normal(size=len(phases))
        misses += {"drift": 0.001 * phases, "harmonic": 0.2 * np.sin(6 * np.pi * phases)}.get(fault, 0)
        misses = (misses + 0.3 * np.roll(misses, 1)) / np.hypot(1, 0.3) if fault == "smoothed" else misses
        misses[:: 5 if fault == "outliers" else 100] = 50
        assert is_noise(misses, 1.0, phases, phases) == (fault == "none")
