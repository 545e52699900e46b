import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import twistjax as tj
from experiments.steepest_slope import OnASlope
from tests.families import not_in_the_sample
from tests.fitting.cases import BOUNDS, FREE, SIMULATED, TRUTH, WRONG, misses, noisy_run
from tests.models.newton_euler import car_on_a_slope
from tests.oracles import ROBOTS, scipy_track


def test_the_simulated_run_is_fitted_to_its_cramer_rao_bounds():
    fit = tj.fit(WRONG, tj.read_track(SIMULATED), FREE)
    assert fit.ok and not fit.warnings and fit.system.rotor_inertia == fit.values["rotor_inertia"]
    for name, bound in BOUNDS.items():
        assert abs(fit.values[name] - getattr(TRUTH, name)) < 3 * bound and 1 < fit.errors[name] / bound < 1.1
    (residuals,), start = fit.residuals, ROBOTS["fit"]["start"]
    assert_allclose([*residuals.state, *residuals.pose, residuals.phase], start, atol=0.01)
    assert_allclose([residuals[name].noise for name in residuals], [5e-4, 5e-4, 3e-3], rtol=0.05)
    assert_allclose(np.diag(fit.correlation), 1)


def test_a_run_with_no_noise_gives_the_values_themselves():
    fit = tj.fit(WRONG, scipy_track(TRUTH, np.linspace(0, 30, 400), [0.3, 0, 0, 1, 2, 3], 4.0), FREE)
    assert_allclose(list(fit.values.values()), [getattr(TRUTH, name) for name in FREE], rtol=1e-6)


@pytest.mark.slow
@not_in_the_sample
def test_a_slope_is_fitted_with_the_heading_measured_askew_or_not_at_all():
    truth, t = OnASlope(steering_stiffness=0.464, grade=5e-4), np.linspace(0, 30, 400)
    rates = lambda t, state: car_on_a_slope(truth, t + 0.7, state)
    *_, theta, x, y = solve_ivp(rates, (0, 30), [0.2, 0, 0, 2.2, 1, 2], "DOP853", t, rtol=1e-11, atol=1e-13).y
    for run in ({"t": t, "x": x, "y": y, "theta": theta + 0.3}, {"t": t, "x": x, "y": y}):
        fit = tj.fit(truth.replace(grade=0.0, rolling_resistance=15.0), run, ["grade", "rolling_resistance"])
        assert_allclose(list(fit.values.values()), [5e-4, 10], rtol=1e-6)
        assert_allclose(fit.residuals[0].pose, [1, 2, 2.2], atol=1e-6)


@pytest.mark.slow
def test_a_start_far_from_the_gait_is_found():
    assert np.all(abs(misses(tj.fit(WRONG, noisy_run(TRUTH, 0, steering=1.2), FREE))) < 3)


@pytest.mark.slow
def test_runs_at_other_frequencies_share_the_parameters_and_the_offset():
    runs = [noisy_run(TRUTH.replace(angular_frequency=each), 1, offset=0.3 + 0.05j) for each in (3.9, 1.1)]
    del runs[1]["theta"]
    fit = tj.fit(WRONG, runs, [*FREE, "offset"])
    assert np.all(abs(misses(fit)) < 3) and fit.errors["rolling_resistance"] < BOUNDS["rolling_resistance"]
    assert_allclose([fit.values["offset_ahead"], fit.values["offset_left"]], [0.3, 0.05], atol=5e-4)
    assert_allclose([2 * np.pi / each.period for each in fit.residuals], [3.9, 1.1], rtol=3e-4)
    assert fit.system.angular_frequency == pytest.approx(3.9, rel=1e-4)


def test_a_given_offset_outliers_gaps_and_a_heading_that_is_wrapped_and_askew():
    run, rng = noisy_run(TRUTH, 2, offset=-0.1 + 0.2j), np.random.default_rng(0)
    for name, size in {"x": 0.3, "y": 0.02, "theta": 3.0}.items():
        run[name][rng.choice(len(run["t"]), 30, replace=False)] += size * rng.uniform(0.3, 1, 30)
    run["theta"], run["y"][300:420] = np.angle(np.exp(1j * (run["theta"] + 1.3))), np.nan
    kept = rng.random(len(run["t"])) < 0.7
    fit = tj.fit(WRONG, {name: values[kept] for name, values in run.items()}, FREE, offset=(-0.1, 0.2))
    assert np.all(abs(misses(fit)) < 3) and fit.errors["rolling_resistance"] < 0.03
    assert 12 < fit.residuals[0].x.outliers < 30 and fit.residuals[0].heading_bias == pytest.approx(1.3, abs=2e-3)


@pytest.mark.slow
def test_a_long_run_that_leaves_straight_running_and_circles():
    truth = TRUTH.replace(steering_stiffness=0.0, angular_frequency=1.0)
    run = noisy_run(truth, 3, periods=200, rate=3, steering=0.0)
    fit = tj.fit(WRONG, run, FREE)
    assert (
        abs(run["theta"][-1] - run["theta"][0]) > 0.5
        and np.all(abs(misses(fit, truth)) < 3)
        and fit.values["steering_stiffness"] >= 0
    )


@pytest.mark.slow
def test_a_run_with_dry_friction_is_flagged_if_it_is_fitted_without():
    with pytest.warns(UserWarning, match="looks like missing physics.*biased"):
        fit = tj.fit(WRONG, noisy_run(TRUTH.replace(dry_resistance=0.1), 4), FREE)
    assert fit.ok and fit.remainder == "missing physics" and "missing physics" in repr(fit)
    assert fit.verdict.startswith("The model does not fit, so do not trust its values.")
    decimals = re.findall(r"= \d+\.(\d+) ± \d+\.(\d+)", repr(fit))
    assert decimals and all(len(value) == len(error) for value, error in decimals)


@pytest.mark.slow
def test_masses_and_resistances_scaled_together_cannot_be_told_apart():
    scaled = ["rotor_mass", "rotor_inertia", "rolling_resistance"]
    with pytest.warns(UserWarning) as caught:
        fit = tj.fit(
            tj.Vehicle(rolling_resistance=7), noisy_run(tj.Vehicle(), 5), [*scaled, "half_track", "creep_speed"]
        )
    together, alone = sorted(str(warning.message) for warning in caught)
    assert "cannot tell apart rotor_mass, rotor_inertia and rolling_resistance" in together
    assert "do not decide creep_speed" in alone
    assert [name for name, error in fit.errors.items() if error < np.inf] == ["half_track"]
    assert_allclose(fit.correlation[:3, :3], 1)
    assert_allclose([fit.system.reduced().omega, fit.values["half_track"]], [6.88, 0.2], rtol=0.03)


@pytest.mark.slow
def test_a_run_that_no_motion_resembles_fails():
    rng = np.random.default_rng(6)
    run = {"t": np.arange(300) / 10} | {name: np.cumsum(rng.normal(0, 0.002, 300)) for name in ("x", "y", "theta")}
    fit = tj.fit(WRONG, run, FREE, throw=False)
    assert fit.status == tj.Status.NO_FIT and not fit.ok and np.isnan(list(fit.values.values())).all()


T = np.linspace(0, 20, 50)


@pytest.mark.parametrize(
    ("run", "free", "message"),
    [
        ({"t": T, "x": T}, ["rotor_inertai"], "did you mean 'rotor_inertia'"),
        ({"t": T, "x": T}, [], "at least one"),
        ({"t": T, "x": T}, ["amplitude", "amplitude"], "repeated"),
        ({"t": T, "heading": T}, FREE, "signal that Vehicle lacks, 'heading'"),
        ({"x": T}, FREE, "times `t`"),
        ({"t": T[::-1], "x": T}, FREE, "rising"),
        ({"t": T, "x": T[1:]}, FREE, "one number for each time"),
        ({"t": T[:5], "x": T[:5]}, FREE, "only 5 samples of x"),
        ({"t": T / 100, "x": T}, FREE, "Check the unit of its times"),
        ({"t": T, "theta": T}, [*FREE, "offset"], "position x, y was tracked"),
    ],
)
def test_bad_input_is_refused(run, free, message):
    with pytest.raises(ValueError, match=message):
        tj.fit(WRONG, run, free)
