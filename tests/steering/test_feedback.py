"""Closed loops, against reference values and SciPy on equations that are derived by hand."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import twistjax as tj
from tests.families import not_in_the_sample, sample
from tests.oracles import central_difference, vehicle_equations
from tests.systems import Linear, Pendulum, linear_state
from twistjax._models.algebraic_loop import fixed_point

CAR = tj.Vehicle(angular_frequency=1.35)


class OnSteering(eqx.Module):
    gain: float

    def __call__(self, t, seen):
        return {"overtones.sin2": self.gain * seen["phi"]}


def steered(gain, car=CAR, lag=2.0):
    return tj.closed_loop(car, OnSteering(gain), response_time=lag)


def scipy_loop(car, lag, wanted, start, seconds):
    """φ, σ, v, b, b′ for the rotor's angle sin wt + b sin 2wt. `wanted(phi, torque)` is the law."""
    rates, w = vehicle_equations(car)[0], float(car.angular_frequency)

    def field(t, y):
        b, rate = y[3:]

        def with_acceleration(acceleration):
            rotor = (acceleration - 4 * w**2 * b) * np.sin(2 * w * t) + 4 * w * rate * np.cos(2 * w * t)
            rotor -= w**2 * np.sin(w * t)
            own = rates(t, y, rotor)
            return own, wanted(y[0], car.rotor_inertia * (own[1] + rotor)) - b - 2 * lag * rate - lag**2 * acceleration

        acceleration = brentq(lambda value: with_acceleration(value)[1], -1e3, 1e3, xtol=1e-15)
        return [*with_acceleration(acceleration)[0], rate, acceleration]

    return solve_ivp(field, (0, seconds), start, "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]


def test_feedback_on_the_steering_makes_a_circling_car_run_straight():
    loop = steered(1.5)
    orbit = tj.find_orbit(loop)
    assert isinstance(loop, tj.Vehicle) and loop.state_names[3:] == ("overtones.sin2", "overtones.sin2_rate")
    assert loop.mirror == (-1, -1, 1, -1, -1) and loop.angles == () and steered(0.0).angles == ("phi",)
    assert orbit.mean["v"] == pytest.approx(0.0037551366783656697, rel=1e-7)
    assert orbit.spectral_radius == pytest.approx(0.9596884141433129, rel=1e-7)


def test_a_zero_gain_is_the_plain_system():
    orbit, plain = tj.find_orbit(steered(0.0)), tj.find_orbit(CAR)
    np.testing.assert_allclose(orbit.state, [*plain.state, 0, 0], atol=1e-10)
    assert orbit.spectral_radius == pytest.approx(float(plain.spectral_radius), rel=1e-8)
    assert orbit.mean["power"] == pytest.approx(float(plain.mean["power"]), rel=1e-8)


@pytest.mark.parametrize("seed", range(sample(5, 2)))
def test_a_run_sets_out_from_the_system_s_value(seed):
    gain, lag, first, w = np.random.default_rng(seed).uniform([-2, 0.3, 0.01, 1], [2, 3, 0.2, 2.5])
    car = tj.Vehicle(angular_frequency=w, overtones={"sin2": first})
    run = tj.simulate(steered(gain, car, lag), [0.3, 0, 0], 3)
    right = scipy_loop(car, lag, lambda phi, torque: gain * phi, [0.3, 0, 0, first, 0], 3 * car.period)
    np.testing.assert_allclose(run.states[-1], right, atol=1e-8)
    np.testing.assert_allclose(
        run.outputs["psi"], np.sin(w * run.t) + run.states[:, 3] * np.sin(2 * w * run.t), atol=1e-12
    )


@pytest.mark.slow
def test_a_law_may_read_the_torque_that_it_changes():
    shape = lambda torque: 3 * jnp.arctan(torque)
    loop = tj.closed_loop(CAR, lambda t, seen: {"overtones.sin2": shape(seen["torque"])}, response_time=0.8)
    right = scipy_loop(CAR, 0.8, lambda phi, torque: float(shape(torque)), [0.3, 0, 0, 0, 0], CAR.period)
    np.testing.assert_allclose(tj.simulate(loop, [0.3, 0, 0], 1).states[-1], right, atol=1e-8)


def test_an_algebraic_loop_is_solved_with_its_derivatives():
    linear = lambda gain: fixed_point(lambda x: gain * x + 1, jnp.zeros(1))[0]
    assert (linear(3.0), jax.grad(linear)(3.0)) == (-0.5, 0.25)
    root = lambda size: fixed_point(lambda x: size - x**3, jnp.zeros(1))[0]
    np.testing.assert_allclose([root(2.0), jax.grad(root)(2.0), jax.hessian(root)(2.0)], [1, 1 / 4, -6 / 64])
    assert np.isnan(fixed_point(lambda x: x**2 + 1, jnp.zeros(1))[0])


@pytest.mark.slow
def test_the_heading_is_a_state_only_for_a_law_that_reads_it():
    car = tj.Vehicle(steering_stiffness=0.464)
    loop = tj.closed_loop(car, lambda t, seen: {"overtones.sin2": -0.5 * seen["theta"]}, response_time=2.0)
    orbit = tj.symmetric_orbit(loop)
    assert loop.state_names[3] == "theta"
    assert orbit.mean["v"] == pytest.approx(0.015676584093750313, rel=1e-7)
    assert orbit.spectral_radius == pytest.approx(0.9631619428630236, rel=1e-7)
    q, dq = np.split(loop.lift(0.0, orbit.state), 2)
    assert q[2] == orbit.state[3] and dq[0] + 1j * dq[1] == pytest.approx(orbit.state[2] * np.exp(1j * q[2]))
    unpacking = lambda t, seen: (lambda phi, **others: {"overtones.sin2": phi})(**seen)
    assert "theta" not in tj.closed_loop(car, unpacking, response_time=2.0).state_names


@pytest.mark.slow
@not_in_the_sample
def test_the_analyses_vary_a_gain():
    loop, critical = steered(1.5), 0.9242623033867089
    assert tj.find_bifurcation(loop, "pitchfork", "law.gain").value == pytest.approx(critical, rel=1e-7)
    diagram = tj.bifurcation_diagram(loop, "law.gain", (0.8, 1.6), depth=0)
    assert [float(point.value) for point in diagram.bifurcations] == pytest.approx([critical], rel=1e-6)
    cells = tj.sweep(loop, {"law.gain": [0.92, 0.93, 1.5], "angular_frequency": [1.35]})
    assert cells.stable.values.ravel().tolist() == [False, True, True]
    design = tj.maximize(lambda orbit: -orbit.system.law.gain, loop, {"law.gain": (0.5, 2)}, [tj.floquet_margin(0)])
    assert design.parameters["law.gain"] == pytest.approx(critical, rel=1e-5)


@pytest.mark.slow
def test_the_spectral_radius_has_a_gradient_by_a_gain():
    radius = lambda gain: tj.find_orbit(steered(gain)).spectral_radius
    np.testing.assert_allclose(jax.grad(radius)(1.5), central_difference(radius, 1.5, 1e-2), rtol=1e-6)


def test_any_system_takes_a_law_that_closes_over_a_traced_value():
    def state(wanted):
        return tj.find_orbit(tj.closed_loop(Linear(1.0), lambda t, seen: {"p": wanted}, response_time=0.5)).state[:2]

    np.testing.assert_allclose(jax.jacfwd(state)(3.0), jax.jacfwd(linear_state)(3.0), rtol=1e-7)


@pytest.mark.parametrize("target", [-1.5, 1.5, 10.0])
def test_an_angle_is_none_for_a_clipped_law(target):
    law = lambda t, seen: {"overtones.sin2": jnp.clip(seen["theta"] - target, -0.1, 0.1)}
    assert tj.closed_loop(CAR, law, response_time=2.0).angles == ("phi",)


def test_an_angle_stays_one_if_the_law_is_periodic_in_it():
    loop = lambda shape: tj.closed_loop(Pendulum(1.0), lambda t, seen: {"gamma": shape(seen["phi"])}, response_time=1)
    assert loop(jnp.cos).angles == ("phi",) and loop(jnp.tanh).angles == ()


@pytest.mark.slow
def test_a_schedule_moves_a_closed_loop_s_gain_and_its_drive():
    law = lambda t, seen: {"amplitude": 1 + seen["v"] - 0.1 * seen["amplitude_rate"]}
    loop = tj.closed_loop(tj.Twistcar(), law, response_time=1.0)
    run = tj.simulate(loop, [0.3, 0, 0], times=[2.0], schedule={"omega": lambda t: 6 + t, "response_time": 0.5})
    rates = vehicle_equations(tj.Vehicle(1.0, 1 / 3, 0.1, None, 1 / 3, 1.0, loop.eta, 1.0))[0]

    def field(t, y):
        size, growth, phase, w = y[3], y[4], 6 * t + t**2 / 2, 6 + t
        acceleration = (1 + y[2] - 0.1 * growth - size - growth) / 0.25
        rotor = (acceleration - size * w**2) * np.sin(phase) + (2 * growth * w + size) * np.cos(phase)
        return [*rates(t, y, rotor), growth, acceleration]

    right = solve_ivp(field, (0, 2), [0.3, 0, 0, 1, 0], "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
    np.testing.assert_allclose(run.states[-1], right, atol=1e-8)
    with pytest.raises(ValueError, match="amplitude is set by the law"):
        tj.simulate(loop, [0.3, 0, 0], 1, schedule={"amplitude": 1.0})


def test_a_closed_loop_is_saved_and_pickled_whole(tmp_path):
    orbit = tj.find_orbit(steered(1.5))
    tj.save(orbit, tmp_path / "orbit.nc")
    for system in (tj.load(tmp_path / "orbit.nc").system, pickle.loads(pickle.dumps(orbit.system))):
        np.testing.assert_array_equal(tj.find_orbit(system).state, orbit.state)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (
            lambda t, seen: {"amplitude": seen["heading"]},
            "signal 'heading'; choose from phi, .*torque, x, y, theta",
        ),
        (lambda t, seen: {"rudder": 0.0}, "'rudder'.* Its parameters are body_length, "),
        (lambda t, seen: seen["phi"], "must return wanted values by parameter"),
        (lambda t, seen: {"amplitude": 1.0 if seen["phi"] > 0 else 0.5}, "cannot be traced"),
    ],
)
def test_a_bad_law_is_refused_by_name(law, message):
    with pytest.raises(ValueError, match=message):
        tj.closed_loop(CAR, law, response_time=1.0)


def test_a_lag_must_be_positive_and_a_loop_is_closed_once():
    with pytest.raises(ValueError, match="response_time must be positive"):
        steered(1.0, lag=0.0)
    with pytest.raises(ValueError, match="already has a `law`"):
        steered(1.0, steered(1.0))
