"""Runs as rigs give them: with a measured input or no drive, with correlated noise, or with too little to decide."""

import json
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

import twistjax as tj
from experiments import silverbox
from tests.commands import refuse, succeed
from tests.families import sample
from tests.oracles import vehicle_equations
from twistjax._fitting.colour import Remainder, remainder

TRUTH = {"w0": 429.25, "damping": 21.18, "cubic": 3.953, "gain": 1.01}


def coloured(rng, count, correlation):
    """Noise of size 1."""
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], rng.normal(size=count + 200))[200:]


def circuit(seed, zero=0.0, count=600):
    """The Silverbox's equation by SciPy, for a sum of sines with no common period."""
    rng, t = np.random.default_rng(seed), np.arange(count) / silverbox.RATE
    rates, phases = rng.uniform(50, 600, 20), rng.uniform(0, 7, 20)
    u = lambda t: 0.004 * np.sin(np.multiply.outer(t, rates) + phases).sum(axis=-1)
    w0, damping, cubic, gain = TRUTH.values()
    field = lambda t, z: [z[1], w0**2 * (gain * u(t) - z[0] - cubic * z[0] ** 3) - 2 * damping * z[1]]
    q = solve_ivp(field, (0, t[-1]), [0.05, 10], "DOP853", t, rtol=1e-10, atol=1e-12).y[0]
    return {"t": t, "V1": u(t), "V2": q + zero + 2e-4 * coloured(rng, count, 0.8)}


def fit_circuit(runs, **options):
    return tj.fit(silverbox.Silverbox(), runs, list(TRUTH), inputs={"u": "V1"}, per_run="zero", **options)


def test_a_measured_input_and_a_zero_for_each_run(tmp_path):
    fit = fit_circuit([circuit(0, 0.003), circuit(1, -0.01)])
    assert all(abs(fit.values[name] - right) < 3 * fit.errors[name] < 0.05 * right for name, right in TRUTH.items())
    assert (abs(fit.per_run["zero"] - [0.003, -0.01]) < 3 * fit.per_run_errors["zero"]).all()
    assert fit.explained > 0.999 and "correlated noise" in fit.verdict and not fit.warnings
    assert fit.verdict.startswith("The model fits.")
    tj.save(fit, tmp_path / "fit.nc")
    loaded = tj.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit) and loaded.system == fit.system
    assert_allclose(loaded.correlation, fit.correlation)
    for ours, theirs in zip(fit.residuals, loaded.residuals, strict=True):
        xr.testing.assert_identical(ours, theirs)


def test_the_output_may_be_sparser_than_the_input():
    run = circuit(2)
    run["V2"][np.arange(600) % 3 != 1] = np.nan
    assert_allclose(list(fit_circuit(run).values.values())[:4], list(TRUTH.values()), rtol=0.02)


@pytest.mark.parametrize(
    ("change", "inputs", "message"),
    [
        ({}, {"u": "V3"}, "lacks the input column 'V3'"),
        ({}, {"uu": "V1"}, "did you mean 'u'"),
        ({}, {"gain": "V1"}, "gain follows an input"),
        ({"V1": np.where(abs(np.arange(600) - 300) < 9, np.nan, 1)}, {"u": "V1"}, "has a gap"),
    ],
)
def test_a_bad_input_is_refused(change, inputs, message):
    with pytest.raises(ValueError, match=message):
        tj.fit(silverbox.Silverbox(), circuit(0) | change, list(TRUTH), inputs=inputs)


def test_a_damped_system_with_no_drive_has_no_orbit():
    with pytest.raises(tj.SolveError, match="comes to rest"):
        tj.find_orbit(silverbox.Silverbox())


class ByItsRotor(tj.Vehicle):
    rotor: float = 0.0

    def prescribed(self, t):
        return {"psi": self.rotor}


@pytest.mark.slow
def test_a_vehicle_follows_its_recorded_rotor_angle():
    rates, t = vehicle_equations(tj.Vehicle())[0], np.arange(0, 20, 0.02)
    acceleration = lambda t: -(1.7**2) * np.sin(1.7 * t) - 0.3 * 2.9**2 * np.cos(2.9 * t)
    field = lambda t, y: [*rates(t, y, acceleration(t)), y[2] * np.cos(y[5]), y[2] * np.sin(y[5]), y[1]]
    *_, x, y, theta = solve_ivp(field, (0, 20), [0.2, 0, 0, 1, 2, 0.5], "DOP853", t, rtol=1e-11, atol=1e-13).y
    run = {"t": t, "x": x, "y": y, "theta": theta, "encoder": np.sin(1.7 * t) + 0.3 * np.cos(2.9 * t)}
    fit = tj.fit(ByItsRotor(rolling_resistance=15.0), run, "rolling_resistance", inputs={"rotor": "encoder"})
    assert fit.values["rolling_resistance"] == pytest.approx(10, rel=1e-4)


class Resonator(tj.ForcedSystem):
    damping: float = 0.2
    natural: float = 3.0
    force: float = 0.5
    omega: float = 3.45
    state_names = ("x", "v")
    period = property(lambda self: 2 * jnp.pi / self.omega)

    def vector_field(self, t, state):
        x, v = state
        return jnp.array([v, self.force * jnp.cos(self.omega * t) - self.damping * v - self.natural**2 * x])


FREE, T = ["damping", "natural", "force"], np.arange(400) / 20


def response(damping, transient):
    """Of x″ + damping x′ + 3.3² x = 0.7 cos 3.45 t."""
    steady = 0.7 * np.exp(3.45j * T) / (3.3**2 - 3.45**2 + 3.45j * damping)
    return (steady + transient * np.exp((-damping / 2 + 1j * np.sqrt(3.3**2 - damping**2 / 4)) * T)).real


def test_a_free_decay_pays_no_heed_to_the_period():
    x = response(0.3, 1) - response(0.3, 0) + np.random.default_rng(0).normal(0, 0.004, len(T))
    fit = tj.fit(Resonator(force=0.0, omega=0.01), {"t": T, "x": x}, FREE[:2])
    assert np.all(abs(np.array(list(fit.values.values())) - [0.3, 3.3]) < 3 * np.array(list(fit.errors.values())))
    assert fit.system.omega == 0.01 and np.isnan(fit.residuals[0].period) and fit.remainder == "white noise"


@pytest.mark.slow
def test_the_intervals_cover_the_truth_under_correlated_noise():
    misses = []
    for seed in range(sample(50, 10)):
        rng = np.random.default_rng(seed)
        run = {"t": T, "x": response(0.3, 1) + 0.01 * coloured(rng, len(T), rng.uniform(0.7, 0.9))}
        fit = tj.fit(Resonator(), run, FREE)
        misses.append(
            [(fit.values[name] - right) / fit.errors[name] for name, right in zip(FREE, (0.3, 3.3, 0.7), strict=True)]
        )
    # For either count, right intervals would pass the first bound 99 times in 100, and the second more often still.
    assert (np.sum(np.abs(misses) < 1.96, axis=0) >= sample(44, 8)).all()
    assert (np.std(misses, axis=0) > sample(0.7, 0.4)).all()


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, sample(6, 2)))])
def test_one_steady_run_gives_no_confident_resonance(seed):
    rng = np.random.default_rng(seed)
    start = Resonator(*([0.06, 3.3, 0.7] * rng.uniform([0.3, 0.8, 0.5], [3, 1.2, 2])))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = tj.fit(start, {"t": T, "x": response(0.06, 0) + rng.normal(0, 0.004, len(T))}, FREE, throw=False)
    assert any(words in text for text in fit.warnings for words in ("fit as well", "fits as well", "tell apart"))


def test_a_steady_run_may_be_above_its_resonance_or_below():
    run = {"t": T, "x": response(0.06, 0) + np.random.default_rng(0).normal(0, 0.004, len(T))}
    with pytest.warns(UserWarning, match="Another explanation fits as well: natural = 3.59"):
        fit = tj.fit(Resonator(0.06, 3.2, 0.7), run, "natural")
    assert fit.errors["natural"] == pytest.approx(np.sqrt(2 * 3.45**2 - 3.3**2) - 3.3, rel=0.02)


@pytest.mark.parametrize("correlation", [0.0, 0.7, 0.9])
def test_what_is_left_is_told_apart(correlation):
    phases, rng = np.linspace(0, 60, 2000), np.random.default_rng(0)
    kind = lambda misses: remainder(misses, misses.std(), phases, phases)
    for _ in range(20):
        noise = coloured(rng, len(phases), correlation)
        assert kind(noise) == (Remainder.CORRELATED_NOISE if correlation else Remainder.WHITE_NOISE)
        for physics in (2 * np.sin(6 * np.pi * phases), 2 * np.sin(4.1 * phases), (phases - 30) / 10):
            assert kind(noise + physics) == Remainder.MISSING_PHYSICS


@pytest.mark.slow
@pytest.mark.usefixtures("in_a_folder_of_its_own")
def test_the_command_fits_any_system():
    for seed, zero in enumerate((0.003, -0.01)):
        run = circuit(seed, zero)
        np.savetxt(
            f"{seed}.csv",
            np.column_stack([1e3 * run["V1"], run["V2"]]),
            delimiter=";",
            header="V1 (mV);v2",
            comments="",
        )
    model = "--model", f"{silverbox.__file__}:Silverbox"
    flags = *model, "0.csv", "1.csv", "--rate", silverbox.RATE, "--input", "u=V1", "--per-run", "zero"
    printed = succeed("fit", *flags, "--free", ",".join(TRUTH))
    found = json.loads(Path("out/fit.json").read_text())
    right = fit_circuit([circuit(0, 0.003), circuit(1, -0.01)]).values
    assert_allclose([found["parameters"][name]["value"] for name in right], list(right.values()), rtol=1e-6)
    assert "zero, run 2" in printed and "follows V1" in Path("out/report.html").read_text(encoding="utf-8")
    assert "Wrote" in succeed("init", "box.toml", *model)
    succeed("fit", "out/fitted.toml", *flags, "--out", "again")
    refuse("not a subclass of twistjax.NonholonomicVehicle", "analyze", *model)
