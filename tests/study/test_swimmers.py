"""What is said of vehicles that have no wheels, no states, or a heading of their own."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import twistjax as tj
from experiments.dc_motor import MotorCar
from tests.families import not_in_the_sample
from twistjax._attractors.motions import advance_of, motions, periodic_motion
from twistjax._attractors.record import Attractor
from twistjax._attractors.regime import regime_of
from twistjax._explorer.search import Wish, best
from twistjax._explorer.verdict import verdicts
from twistjax._models.library.chain import link_velocities
from twistjax._models.shapes import shapes_along
from twistjax._study.obstacles import lack_of_drive

SWIMMER = tj.vehicles.PurcellSwimmer(rear_driven=True)


class Steered(tj.vehicles.PurcellSwimmer):
    def prescribed(self, t):
        return {name: swing + 0.5 for name, swing in super().prescribed(t).items()}


class Magnetic(tj.NonholonomicVehicle):
    """Two links, whose head turns toward a swinging field either way round; or with a negative one, across it."""

    field: float
    coordinates = ("x", "y", "theta", "phi")
    state_names = ("theta", "phi")
    mirror = (-1, -1)
    period = 2 * np.pi / 3

    def forces(self, t, q, dq):
        return {"theta": self.field * jnp.sin(2 * (0.6 * jnp.sin(3 * t) - q[2]))}

    def potential_energy(self, q):
        return q[3] ** 2 / 2

    def dissipation(self, q, dq):
        along, across, yaw = link_velocities(q, dq, 2, 1.0)
        return jnp.sum(along**2 + 2 * (across**2 + yaw**2 / 12)) / 2


def ground_speed(vehicle):
    route = tj.path(tj.simulate(vehicle, [], 1))
    return float(np.hypot(route.x[-1], route.y[-1]) / route.t[-1])


def test_a_biased_stroke_circles_though_the_swimmer_has_no_state_to_show_it():
    assert periodic_motion(tj.symmetric_orbit(Steered(rear_driven=True))).kind == "circling"


def test_the_verdict_s_one_speed_is_that_over_the_ground():
    verdict = next(verdicts(SWIMMER))
    assert verdict.speed == f"{ground_speed(SWIMMER):.4g} m/s"
    assert f"running straight, at {verdict.speed}." in verdict.lines[0]


def test_an_unsettled_swimmer_s_speed_is_over_the_ground_too():
    (motion,) = motions([Attractor("unsettled", np.zeros(0))], SWIMMER)
    assert motion.mean_speed == pytest.approx(ground_speed(SWIMMER), rel=1e-4)


def test_a_swimmer_whose_stroke_is_reversed_runs_backward():
    reversed_stroke = SWIMMER.replace(lag=-SWIMMER.lag)
    assert tj.path(tj.simulate(reversed_stroke, [], 1)).x[-1] < 0 < tj.path(tj.simulate(SWIMMER, [], 1)).x[-1]
    assert [regime_of(each) for each in (SWIMMER, reversed_stroke)] == ["straight", "backward"]


def test_a_scallop_has_no_advance_and_no_sensitivities_of_its_speed():
    scallop = SWIMMER.replace(rear_amplitude=0.5, lag=0.0)
    assert advance_of(tj.path(tj.symmetric_orbit(scallop))) == 0 and regime_of(scallop) == "stalled"
    assert tj.sensitivities(scallop).speed.isnull().all()


@pytest.mark.slow
def test_the_fastest_swimmer_is_the_fastest_over_the_ground():
    amplitude = best(SWIMMER, Wish("speed", {"amplitude": (0.2, 3.0)}, {}, False))[0]["amplitude"]
    less, own, more = (ground_speed(SWIMMER.replace(amplitude=amplitude + step)) for step in (-0.01, 0, 0.01))
    assert less < own > more


@pytest.mark.slow
@not_in_the_sample
def test_gaits_that_differ_only_in_their_heading_are_all_listed():
    text = " ".join(list(verdicts(Magnetic(2.0)))[-1].lines)
    assert "After a push it can end up running straight on the heading 3.142 rad" in text and "steering" not in text
    gaits = {gait.name: gait.start[0] for gait in list(verdicts(Magnetic(-2.0)))[-1].gaits}
    assert gaits["straight, near 90°"] > 1 and gaits["straight, near 270°"] < -1


@pytest.mark.slow
@not_in_the_sample
def test_a_motor_s_voltage_is_its_drive_and_its_rotor_is_seen_to_turn():
    assert "Raise voltage above 0" in lack_of_drive(MotorCar(voltage=0.0)) and not lack_of_drive(MotorCar())
    route = tj.path(tj.simulate(MotorCar(), np.zeros(5), 1, samples_per_period=512))
    angle = shapes_along(MotorCar(), route)[0][:, 4]
    assert_allclose(np.gradient(angle, route.t)[9:-1], route.states[9:-1, 3], atol=1e-3)
