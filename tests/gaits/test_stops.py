"""A vehicle's rigid stops: impulses, chatter and contact."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import twistjax as tj
from tests.families import not_in_the_sample
from tests.gaits.systems import KNOWN, Sliders, five_percent_off
from tests.oracles import central_difference, vehicle_equations
from tests.systems import scattered
from twistjax._explorer.knobs import knobs_of
from twistjax._files.vehicles import write_vehicle

FAR = 1e3  # from its stop, for a slider that is to play no part


def momentum(cart, states):
    *_, v, a_rate, b_rate = np.transpose(states)
    return v + cart.mass * (v + a_rate) + cart.other_mass * (v + b_rate)


def test_chatter_follows_the_geometric_series_and_ends_in_contact():
    for mass, restitution in np.random.default_rng(0).uniform([0.2, 0.1], [2, 0.6], (5, 2)):
        cart = Sliders(mass, other_push=0.0, restitution=restitution)
        run = tj.simulate(cart, [1.0, FAR, 0.2, 0.0, 0.0], 1)
        fall = np.sqrt(2 * mass / (1 + mass))
        flights = 2 * fall * restitution ** np.arange(1, 4)
        assert_allclose(run.impacts.t[:4], fall + np.cumsum([0, *flights]), atol=1e-9)
        assert_allclose(momentum(cart, run.states), momentum(cart, run.states[0]), atol=1e-10)
        assert_allclose([run.states[-1, 0], run.states[-1, 3], run.outputs["first_force"][-1]], [0, 0, 1], atol=1e-9)


def test_two_stops_hold_at_once():
    cart = Sliders(other_push=0.7)
    run = tj.simulate(cart, [1.0, 0.4, 0.2, 0.0, 0.3], 2)
    speed = momentum(cart, run.states[0]) / (1 + cart.mass + cart.other_mass)
    assert_allclose(run.states[-1], [0, 0, speed, 0, 0], atol=1e-9)
    assert_allclose([run.outputs["first_force"][-1], run.outputs["second_force"][-1]], [1, 0.7], atol=1e-9)
    assert run.states[:, :2].min() > -1e-15


def test_contact_ends_when_its_force_would_pull():
    cart = Sliders(wave=2.0, other_push=0.0)
    run = tj.simulate(cart, [0.0, FAR, 0.0, 0.0, 0.0], 1)
    t, release = np.asarray(run.t), 2 * np.pi / 3
    since = np.maximum(t - release, 0)
    lifted = -(since**2) / 2 + 2 * (np.cos(release + since) - np.cos(release) + np.sin(release) * since)
    first = t < run.impacts.t[0] if len(run.impacts) else t >= 0
    assert_allclose(run.states[first, 0], 3 * lifted[first], atol=1e-8)
    assert_allclose(run.outputs["first_force"][t < release], 1 + 2 * np.cos(t[t < release]), atol=1e-9)


def test_a_start_beyond_a_stop_is_refused():
    with pytest.raises(ValueError, match="beyond.*first"):
        tj.simulate(Sliders(), [-0.1, FAR, 0.0, 0.0, 0.0], 1)


@pytest.mark.slow
def test_gradients_pass_through_chatter_contact_and_release():
    def end(given):
        cart = Sliders(given[0], wave=given[1], restitution=given[2], other_push=0.0, drag=0.3)
        return tj.poincare_map(cart, jnp.array([0.05, FAR, 0.0, 0.0, 0.0]))[np.array([0, 2, 3])]

    given = np.array([0.5, 2.0, 0.4])
    differences = [central_difference(lambda h, way=way: end(given + h * way), 0.0, 1e-4) for way in np.eye(3)]
    assert_allclose(jax.jacrev(end)(given).T, differences, rtol=1e-6, atol=1e-7)


def car_of(known):
    return tj.Vehicle(steering_limit=known["given"]["limit"], restitution=known["given"]["restitution"])


@pytest.mark.slow
@pytest.mark.parametrize("known", KNOWN["end_stops"])
def test_the_twistcar_with_stops(known):
    orbit = tj.symmetric_orbit(car_of(known))
    again = tj.symmetric_orbit(orbit.system, five_percent_off(orbit.state))
    assert_allclose([orbit.mean["v"], again.mean["v"]], known["mean_speed"], rtol=1e-8)
    assert_allclose(orbit.spectral_radius, known["spectral_radius"], atol=1e-7)


@pytest.mark.slow
@not_in_the_sample
def test_the_multipliers_of_random_cars_are_those_of_their_maps():
    """Some of them bounce, some are in contact at t = 0, and some never reach their stops."""
    for limit, restitution, frequency in np.random.default_rng(0).uniform([0.15, 0, 1.5], [0.6, 0.8, 3], (30, 3)):
        car = tj.Vehicle(steering_limit=limit, restitution=restitution, angular_frequency=frequency)
        orbit = tj.symmetric_orbit(car)
        assert_allclose(tj.poincare_map(car, orbit.state), orbit.state, atol=1e-8)
        assert_allclose(np.trace(tj.monodromy(car, orbit.state)), orbit.multipliers.sum().real, atol=1e-6)


def bounced(car, start, duration):
    """By SciPy's events. An impulse at the joint acts on the speeds as the torque of a spring there does."""
    rates, stiffer = (vehicle_equations(car.replace(steering_stiffness=k))[0] for k in (car.steering_stiffness, 9.0))
    gap = lambda t, state: car.steering_limit**2 - state[0] ** 2
    gap.terminal, gap.direction = True, -1
    t, state = 0.0, np.array(start)
    while True:
        run = solve_ivp(rates, (t, duration), state, "DOP853", events=gap, rtol=1e-12, atol=1e-14, max_step=0.02)
        t, state = run.t[-1], run.y[:, -1]
        if not run.status:
            return state
        way = np.subtract(stiffer(t, state), rates(t, state))
        steering = rates(t, state)[0]
        state = state - way * (1 + car.restitution) * steering / (rates(t, state + way)[0] - steering)


@pytest.mark.slow
@not_in_the_sample
def test_random_cars_bounce_as_kane_s_equations_say():
    rng = np.random.default_rng(0)
    base = tj.Vehicle(body_mass=5, steering_mass=1, steering_inertia=0.004, steering_com=0.05, steering_stiffness=0.1)
    for _ in range(5):
        car = scattered(base, rng).replace(steering_limit=0.2, restitution=rng.uniform(0.9, 1))
        run = tj.simulate(car, [0.0, 0.5, 0.0], 1)
        assert len(run.impacts)
        assert_allclose(run.states[-1], bounced(car, [0.0, 0.5, 0.0], float(car.period)), atol=1e-7)


@pytest.mark.slow
@not_in_the_sample
@pytest.mark.parametrize("known", KNOWN["end_stops"])
def test_the_car_s_loads_and_gradients(known):
    car = car_of(known)
    orbit = tj.symmetric_orbit(car)
    run = tj.simulate(car, orbit.state, 1, samples_per_period=4096)
    assert_allclose(np.mean(abs(run.states[1:, 0]) > car.steering_limit - 1e-9), known["share_in_contact"], atol=2e-3)
    route = tj.path(orbit)
    assert route.peak["left_stop_force"] == route.peak["front_lateral_force"] == np.inf
    assert_allclose(route.peak["phi"], car.steering_limit, rtol=1e-9)

    speed = lambda limit: tj.symmetric_orbit(car.replace(steering_limit=limit)).mean["v"]
    limit = float(car.steering_limit)
    assert_allclose(jax.grad(speed)(limit), central_difference(speed, limit, 1e-5), rtol=1e-5)


@pytest.mark.slow
@not_in_the_sample
def test_the_motor_pays_for_the_drag_and_for_what_the_impacts_lose():
    car = car_of(KNOWN["end_stops"][0])
    orbit = tj.symmetric_orbit(car)
    run = tj.simulate(car, orbit.state, 1, samples_per_period=4096)
    drag = jax.vmap(lambda t, state: 2 * car.dissipation(*jnp.split(car.lift(t, state), 2)))(run.t, run.states).mean()
    speeds = jax.vmap(car.vector_field)(run.impacts["left_stop"].t, run.impacts["left_stop"].before)[:, 0]
    # Each impulse is in proportion to its speed, and loses half of (1 − restitution) times their product.
    lost = (1 - car.restitution) * orbit.mean["left_stop_force"] * (speeds**2).sum() / speeds.sum()
    assert lost > 0.01 * drag  # far beyond the error of the sampled drag
    assert_allclose(orbit.mean["power"], drag + lost, rtol=1e-3)


def test_a_vehicle_file_and_the_explorer_have_the_stops(tmp_path):
    for car in (tj.Vehicle(), tj.Vehicle(steering_limit=0.42, restitution=0.9)):
        write_vehicle(car, tmp_path / "car.toml")
        assert tj.Vehicle.from_file(tmp_path / "car.toml") == car
        knobs = knobs_of(car)
        assert knobs["steering_limit"].low < 0.1 and knobs["restitution"].high == 1


@pytest.mark.parametrize("given", [{"steering_limit": 0.0}, {"restitution": 1.1}, {"restitution": -0.1}])
def test_impossible_stops_are_refused(given):
    with pytest.raises(ValueError, match=next(iter(given))):
        tj.Vehicle(**{"steering_limit": 0.4} | given)


def test_the_reduced_model_does_not_drop_the_stops():
    with pytest.raises(ValueError, match="stops"):
        tj.Vehicle(steering_limit=0.4).reduced()
