"""A motion, and so a regime, is named for what the vehicle does."""

import dataclasses

import numpy as np
import pytest

import twistjax as tj
from tests.families import not_in_the_sample
from tests.oracles import scipy_run, vehicle_equations
from twistjax._attractors.gait import own_orbit
from twistjax._attractors.motions import Motion, periodic_motion
from twistjax._attractors.regime import regime_of
from twistjax._study.wording import ending, headline


@pytest.mark.parametrize("seed", range(4))
def test_an_unstable_car_stalls_if_its_front_wheel_ends_sideways_and_else_circles(seed):
    rng = np.random.default_rng(seed)
    position = rng.uniform(0.04, 0.07) if seed % 2 else rng.uniform(0, 1e-3)
    vehicle = tj.Vehicle(rotor_position=position, angular_frequency=rng.uniform(1.1, 1.3))
    steering = scipy_run(vehicle, vehicle_equations(vehicle)[1] + [1.4, 0, 0], 100)[1]
    assert regime_of(vehicle) == ("stalled" if abs(np.cos(steering)) < 0.1 else "circling")


@pytest.mark.parametrize("amplitude", [0.1, 0.01, 0.002])
def test_a_weak_drive_is_slow_but_does_not_stall(amplitude):
    cars = [tj.Twistcar(amplitude=amplitude, omega=omega) for omega in (4.0, 9.0)]
    assert [regime_of(car) for car in cars] == ["circling", "straight"]


def test_an_unstable_gait_s_headline_says_what_the_vehicle_does_instead():
    gait = periodic_motion(tj.symmetric_orbit(tj.Twistcar()))
    speed = f"{gait.mean_speed:.4g}"
    starts = {"stalled": "stalls", "unsettled": "does not settle", "straight": "runs straight only in another gait"}
    for kind, does in starts.items():
        text = headline("unstable", gait, Motion(kind))
        assert text == f"The vehicle {does}. Straight running, at {speed}, is unstable."


@pytest.mark.slow
@not_in_the_sample
def test_a_snake_that_a_push_has_jammed_is_stalled():
    snake = tj.vehicles.Snake()
    jammed = tj.find_orbit(snake, [1.4976, -0.0897, -1.37, -0.0153])
    motion = periodic_motion(jammed, float(tj.mean_speed(tj.symmetric_orbit(snake))))
    assert jammed.stable and 0 < jammed.mean["v"] ** 2 < 1e-10
    assert ending(motion) == "stalled, getting nowhere"


def test_if_newton_fails_from_the_guess_the_own_orbit_is_where_that_leads(monkeypatch):
    def failing_with_no_guess(system, guess=None, **options):
        orbit = tj.find_orbit(system, guess, **options)
        return orbit if guess is not None else dataclasses.replace(orbit, status=np.int32(tj.Status.NO_CONVERGENCE))

    monkeypatch.setattr("twistjax._attractors.gait.find_orbit", failing_with_no_guess)
    car = tj.Twistcar(omega=5.4)
    end = tj.simulate(car, car.guess(), 3000, samples_per_period=1).states[-1]
    assert own_orbit(car).state == pytest.approx(np.asarray(end), abs=1e-6)
