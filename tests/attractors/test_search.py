"""Where starts and pushes lead."""

import numpy as np
import pytest

import twistjax as tj
from tests.oracles import REFERENCE, scipy_run, vehicle_equations
from tests.systems import Linear
from twistjax._attractors.leaps import Leaps
from twistjax._attractors.motions import motions
from twistjax._attractors.regime import regime_of
from twistjax._attractors.search import are_bistable, attractor_from, attractors_beside
from twistjax._design.boundaries import upper_edge

CAR, KNOWN = tj.Twistcar(), REFERENCE["bifurcations"]
# The mean steering angle that is reached, by Taylor integration: from the state zero, and from rest.
REACHED = {5.4: (1.123, -1.123), 6.1: (0.9785, 0), 6.4: (0.8946, 0), 6.7: (0.7702, 0), 6.88: (0, 0)}


def mean_phi(car, start):
    orbit = attractor_from(car, np.asarray(start, dtype=float)).orbit
    return float(orbit.mean["phi"])


@pytest.mark.parametrize("omega", REACHED)
def test_rest_and_the_zero_state_end_differently(omega):
    car = CAR.replace(omega=omega)
    assert [mean_phi(car, [0, 0, 0]), mean_phi(car, car.rest())] == pytest.approx(REACHED[omega], abs=6e-4)


def test_leaps_keep_each_start_in_the_basin_that_plain_integration_gives():
    car = CAR.replace(omega=6.4)
    starts = np.random.default_rng(0).uniform(-1, 1, (12, 3)) * [2, 4, 0.5]
    plain = tj.basins(car, starts)
    assert len(set(plain.labels)) == 3
    expected = [float(plain.attractors[label].mean["phi"]) for label in plain.labels]
    assert [mean_phi(car, start) for start in starts] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("amplitude", [0.01, 0.002, 0.0015])
def test_a_drift_of_millions_of_periods_is_followed_to_the_zero_of_the_averaged_equation(amplitude):
    car = CAR.replace(amplitude=amplitude, omega=5.0)
    orbit = attractor_from(car, np.asarray(car.rest())).orbit
    phi = abs(float(orbit.mean["phi"]))
    drift = tj.asymptotics.steering_drift(car, np.array([phi - 1e-3, phi + 1e-3]))
    assert orbit.spectral_radius > 1 - 1e-5 and drift[0] > 0 > drift[1]


def test_the_regimes_change_within_a_thousandth_of_the_reference_boundaries():
    omegas = np.outer([KNOWN["pitchfork_omega"], KNOWN["fold_omega"]], [0.999, 1.001]).ravel()
    assert [regime_of(CAR.replace(omega=omega)) for omega in omegas] == ["circling", "bistable", "bistable", "straight"]
    states = tj.sweep(CAR, {"omega": omegas[1:]}).state.values
    assert are_bistable(CAR, {"omega": omegas[1:]}, states).tolist() == [True, True, False]


def test_a_stable_motion_that_is_on_no_branch_of_straight_running_is_found():
    """With the rotor on the axle and a hard drive, the vehicle backs away with its front link reversed."""
    vehicle = tj.Vehicle(rotor_position=0.0, amplitude=2.0, angular_frequency=15.0)
    car = vehicle.reduced()
    (motion,) = motions([attractor_from(car, np.asarray(car.rest()))], vehicle)
    _, phi, speed, _ = scipy_run(vehicle, vehicle_equations(vehicle)[1], 600)
    assert motion.kind == "backward" and np.cos([phi, motion.mean_steering_angle]) == pytest.approx([-1, -1])
    assert motion.mean_speed == pytest.approx(speed, rel=1e-3) and speed < 0


@pytest.mark.slow
def test_with_dry_resistance_the_zone_ends_at_the_last_of_several_folds():
    car = tj.Vehicle(dry_resistance=0.05)
    edge = float(upper_edge(car._dimensionless(), "omega")[1]) / 4
    circles = lambda factor: scipy_run(car.replace(angular_frequency=factor * edge), [1.0, 0, 0], 500)[1] > 0.3
    assert circles(0.996) and not circles(1.02)  # the first fold is 1.2 % lower


def test_a_start_that_has_not_settled_is_said_not_to_have(monkeypatch):
    monkeypatch.setattr(Leaps, "stages", lambda self: iter([]))
    monkeypatch.setattr("twistjax._attractors.labelling.FEWEST_PERIODS", 1)
    monkeypatch.setattr("twistjax._attractors.aperiodic.affordable_periods", lambda model: 64)
    vehicle = tj.Vehicle(angular_frequency=0.75)
    *_, motion = motions([attractor_from(vehicle.reduced(), np.asarray(vehicle.reduced().rest()))], vehicle)
    first, last = (scipy_run(vehicle, vehicle_equations(vehicle)[1], periods)[2] for periods in (2, 200))
    assert motion.kind == "unsettled" and last < motion.mean_speed < first


def test_pushes_that_cannot_be_integrated_leave_the_regime_unknown(monkeypatch):
    monkeypatch.setattr("twistjax._attractors.leaps.leaps", lambda batch_map, columns, starts, *_: starts * np.nan)
    assert attractors_beside(tj.symmetric_orbit(CAR)).failed
    with pytest.raises(tj.SolveError, match="regime is unknown"):
        regime_of(CAR)


def test_a_design_knows_its_regime():
    fastest = tj.optimal_delta(CAR.replace(omega=5.0))
    assert fastest.stable and fastest.regime == "bistable"
    assert len(tj.basins(fastest.system, [[phi, 0, 0] for phi in np.linspace(-1.5, 1.5, 13)]).attractors) == 3
    assert [tj.optimal_delta(CAR.replace(omega=omega)).regime for omega in (4.0, 6.88)] == ["circling", "straight"]
    with pytest.raises(TypeError, match="regime needs a vehicle"):
        _ = tj.maximize(lambda orbit: orbit.mean["square"], Linear(2.0), {"p": (0.5, 3)}).regime
