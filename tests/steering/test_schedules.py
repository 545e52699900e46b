"""Parameters that move in time, against SciPy on equations that are derived by hand."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from PIL import Image
from scipy.integrate import solve_ivp

import twistjax as tj
from tests.commands import refuse, succeed
from tests.compiling import jit
from tests.families import sample
from tests.oracles import central_difference, vehicle_equations
from tests.systems import Linear
from twistjax._models.shapes import shapes_along

START = [0.3, 0.0, 0.0]
# The car whose SI units are those of the default `Twistcar`.
UNIT_CAR = tj.Vehicle(1.0, 1 / 3, 0.1, None, 1 / 3, 1.0, tj.Twistcar().eta, 1.0, 1.0, 6.88)


def scipy_run(car, rotor, ends, kicks=()):
    """φ, σ, v, x, y, θ, for a rotor with this acceleration, whose speed jumps by the `kicks` at the inner ends."""
    rates, share = (
        vehicle_equations(car)[0],
        car.rotor_inertia / (car.rotor_inertia + car.rotor_mass * car.rotor_position**2),
    )
    field = lambda t, y: [*rates(t, y, rotor(t)), y[2] * np.cos(y[5]), y[2] * np.sin(y[5]), y[1]]
    y = np.array([*START, 0, 0, 0])
    for start, end, kick in zip([0, *ends], ends, [*kicks, 0], strict=False):
        y = solve_ivp(field, (start + 1e-13, end - 1e-13), y, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
        y[1] -= share * kick
    return y


def chirped(w, slope, growth):
    """The acceleration of (1 + growth t) sin(w t + slope t²/2)."""

    def rotor(t):
        phase, rate, size = w * t + slope * t**2 / 2, w + slope * t, 1 + growth * t
        return (2 * growth * rate + size * slope) * np.cos(phase) - size * rate**2 * np.sin(phase)

    return rotor


def line(start, slope):
    """With its numbers in an array, so that all lines share their compiled programs."""
    terms = np.array([start, slope]) if isinstance(slope, float) else jnp.array([start, slope])
    return lambda t: jnp.asarray(terms) @ jnp.array([1.0, t])


def chirp(w, slope, growth, seconds, car=None):
    car = car or tj.Vehicle()
    schedule = {car._frequency: line(w, slope), "amplitude": line(1.0, growth)}
    return tj.simulate(car, START, seconds / car.period, schedule=schedule)


def end_of(run):
    route = tj.path(run)
    return jnp.array([*run.states[-1], route.x[-1], route.y[-1], route.theta[-1]])


def test_a_chirp_has_its_reference_values():
    right = [0.8346156928944338, -0.1347224269218606, 0.002864643289309653, 0.5230826010055554]
    right += [0.0004887848016306116, 0.39586454172977725]
    run = chirp(1.8, -0.001, 0.0, 300)
    np.testing.assert_allclose(end_of(run), right, rtol=1e-7)
    np.testing.assert_allclose(run.schedule["angular_frequency"], 1.8 - 0.001 * run.t)
    assert run.system == tj.Vehicle() and "angular_frequency scheduled from 1.5 to 1.8" in repr(run)


@pytest.mark.parametrize("seed", range(sample(10, 3)))
def test_the_rates_of_the_frequency_and_the_amplitude_count(seed):
    w, slope, growth = map(float, np.random.default_rng(seed).uniform([1, -0.03, -0.04], [3, 0.1, 0.1]))
    right = scipy_run(tj.Vehicle(), chirped(w, slope, growth), [20])
    np.testing.assert_allclose(end_of(chirp(w, slope, growth, 20)), right, atol=1e-8)


def test_a_constant_schedule_is_the_plain_system():
    plain, run = tj.simulate(tj.Vehicle(), START, 5), chirp(1.72, 0.0, 0.0, 5 * tj.Vehicle().period)
    np.testing.assert_allclose(end_of(run), end_of(plain), atol=1e-11)
    assert run.outputs.keys() == plain.outputs.keys() and plain.schedule is None
    for name, values in plain.outputs.items():
        np.testing.assert_allclose(run.outputs[name], values, atol=1e-10)


def test_a_run_is_saved_with_its_path_and_its_schedule(tmp_path):
    run = chirp(1.8, -0.01, 0.02, 20)
    for name in ("run.nc", "run.csv"):
        tj.save(run, tmp_path / name)
    loaded = tj.load(tmp_path / "run.nc")
    np.testing.assert_array_equal(end_of(loaded), end_of(run))
    np.testing.assert_allclose(pd.read_csv(tmp_path / "run.csv").amplitude, 1 + 0.02 * run.t)
    route = tj.path(loaded)
    rotor = (1 + 0.02 * run.t) * np.sin(1.8 * run.t - 0.005 * run.t**2)
    np.testing.assert_allclose(shapes_along(route.system, route)[0][:, 4], rotor, atol=1e-9)
    np.testing.assert_array_equal(
        tj.plot.trajectory(route, "amplitude").lines[0].get_ydata(), run.schedule["amplitude"]
    )


def test_any_system_keeps_its_own_equations_at_the_present_values():
    run = tj.simulate(Linear(1.0), [1, 0], times=[0.5, 7.0], schedule={"p": lambda t: 2 + jnp.sin(t), "bias": 0.3})
    field = lambda t, z: [z[1], np.cos(t) + 0.3 - z[1] - (2 + np.sin(t)) * z[0]]
    right = solve_ivp(field, (0, 7), [1, 0], "DOP853", [0.5, 7.0], rtol=1e-12, atol=1e-13).y.T
    np.testing.assert_allclose(run.states, right, atol=1e-9)


def tabled(times, frequencies, amplitudes):
    schedule = {"omega": (times, frequencies), "amplitude": (times, amplitudes)}
    return tj.simulate(tj.Twistcar(), START, 3 / tj.Twistcar().period, schedule=schedule)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(sample(5, 2)))
def test_a_table_s_corners_and_a_step_of_the_frequency_are_impulses(seed):
    rng = np.random.default_rng(seed)
    corner, (before, after), top = rng.uniform(0.5, 2.5), rng.uniform(4, 9, 2), rng.uniform(0.5, 2)
    run = tabled([0, corner, corner, 3], [before, before, after, after], [1, top, top, 1])
    rising, falling = (top - 1) / corner, (1 - top) / (3 - corner)

    def rotor(t):
        rate, growth = (before, rising) if t < corner else (after, falling)
        phase, size = before * corner + rate * (t - corner), top + growth * (t - corner)
        return 2 * growth * rate * np.cos(phase) - size * rate**2 * np.sin(phase)

    kick = (falling - rising) * np.sin(before * corner) + top * (after - before) * np.cos(before * corner)
    np.testing.assert_allclose(end_of(run), scipy_run(UNIT_CAR, rotor, [corner, 3], [kick]), atol=1e-8)


@pytest.mark.slow
def test_a_jump_of_the_drive_is_refused_however_late():
    with pytest.raises(ValueError, match="'psi' jumps at t = 2.5"):
        tabled([0, 2.5, 2.5, 3], [7, 7, 7, 7], [1, 1, 1.2, 1.2])


@pytest.mark.slow
def test_gradients_reach_a_function_s_closure_and_the_system():
    loss = lambda slope, delta: end_of(chirp(6.0, slope, 0.1, 3, tj.Twistcar(delta=delta))).sum()
    by_slope, by_delta = jax.grad(loss, (0, 1))(0.4, 0.1)
    np.testing.assert_allclose(by_slope, central_difference(lambda slope: loss(slope, 0.1), 0.4, 1e-3), rtol=1e-6)
    np.testing.assert_allclose(by_delta, central_difference(lambda delta: loss(0.4, delta), 0.1, 1e-4), rtol=1e-6)


@pytest.mark.slow
def test_gradients_reach_a_table_s_times_and_values():
    schedule = lambda knot: {"p": ([0, knot[0], 5], [1, knot[1], 2])}
    loss = lambda knot: tj.simulate(Linear(1.0), [1, 0], 1, schedule=schedule(knot)).states[-1, 0]
    knot = np.array([2.0, 3.0])
    right = [central_difference(lambda step, way=way: loss(knot + step * way), 0.0, 1e-2) for way in np.eye(2)]
    np.testing.assert_allclose(jit(jax.grad(loss))(knot), right, rtol=1e-6)


@pytest.mark.parametrize(
    ("schedule", "message"),
    [
        ({"amplitud": 1.0}, "did you mean 'amplitude'"),
        ({"amplitude": ([0, 2, 1], [1, 1, 1])}, "times must rise"),
        ({"amplitude": ([0, 1], [1, np.nan])}, "must be finite"),
        ({"amplitude": ([0, 1, 2], [1, 1])}, "equal lengths"),
        ({"amplitude": [(0, 1), (10, 2)]}, "list of rows"),
        ({"amplitude": lambda t: np.interp(t, [0, 1], [1, 2])}, "cannot be traced"),
        ({"amplitude": lambda t: jnp.ones(2)}, "one number at a time"),
        ({"angular_frequency": line(1.0, -1.0), "amplitude": line(1.0, 0.0)}, "angular_frequency must be positive"),
    ],
)
def test_a_bad_schedule_is_refused_by_name(schedule, message):
    with pytest.raises(ValueError, match=message):
        tj.simulate(tj.Vehicle(), START, 1, schedule=schedule)


@pytest.mark.slow
@pytest.mark.usefixtures("in_a_folder_of_its_own")
def test_the_command_takes_a_ramp_or_a_table():
    Path("plan.csv").write_text("\ufeffTime (s);Amplitude [rad]\r\n0;1\r\n10;1,5\r\n", encoding="utf-8")
    flags = "simulate", "--start", "0.3,0,0", "--duration", 20
    succeed(*flags, "--schedule", "plan.csv", "--out", "table.nc", "--animate")
    rotor = lambda t: chirped(1.72, 0, 0.05)(t) if t < 10 else -1.5 * 1.72**2 * np.sin(1.72 * t)
    route = tj.load("table.nc")
    right = scipy_run(tj.Vehicle(), rotor, [10, 20], [-0.05 * np.sin(17.2)])
    np.testing.assert_allclose([*route.states[-1], route.x[-1]], right[:4], atol=1e-8)
    with Image.open("table.gif") as film:
        assert route.peak["torque"] == np.inf and film.n_frames > 10
    succeed(*flags, "--ramp", "amplitude=1:2", "--out", "ramp.nc")
    route = tj.load("ramp.nc")
    np.testing.assert_allclose(route.states[-1], scipy_run(tj.Vehicle(), chirped(1.72, 0, 0.05), [20])[:3], atol=1e-8)
    assert np.isfinite(route.peak["torque"])


@pytest.mark.usefixtures("in_a_folder_of_its_own")
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,1\n1,2\n", "must name the time"),
        ("t,amplitud\n0,1\n1,2\n", "did you mean 'amplitude'"),
        ("t,angular_frequency (Hz)\n0,1\n1,2\n", "Give it in rad/s"),
        ("t [m],amplitude\n0,1\n1,2\n", "Give it in s"),
        ("t,amplitude\n0,1\n2,2\n1,2\n", "line 4"),
        ("t,omega,angular_frequency\n0,1,1\n1,2,2\n", "scheduled twice"),
    ],
)
def test_the_command_names_the_fault_in_a_table(text, message):
    Path("plan.csv").write_text(text)
    refuse(message, "simulate", "--schedule", "plan.csv")
