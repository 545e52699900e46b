"""The Twistcar with a spring, a damper, dry resistance and overtones."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import twistjax as tj
from tests.families import sample
from tests.oracles import ROBOTS, central_difference, scipy_run, vehicle_equations
from twistjax._tracing.model import model_of

SPRUNG, _, _, _, LOPSIDED, EVERYTHING = (tj.Vehicle(**case["changes"]) for case in ROBOTS["orbits"])


@pytest.mark.slow
@pytest.mark.parametrize("case", ROBOTS["orbits"][sample(0, 4) :], ids=lambda case: "+".join(case["changes"]))
def test_reference_orbits(case):
    """The last two cases have every part between them."""
    orbit = tj.find_orbit(tj.Vehicle(**case["changes"]))
    route = tj.path(orbit)
    assert_allclose(orbit.state, case["state"], rtol=0, atol=1e-9)
    assert_allclose([orbit.mean["v"], orbit.mean["power"]], [case["mean_speed"], case["mean_power"]], rtol=1e-8)
    assert_allclose([orbit.spectral_radius, route.turn], [case["spectral_radius"], case["turn"]], rtol=0, atol=1e-8)
    assert_allclose(route.peak["torque"], case["peak_torque"], rtol=2e-5)  # the reference was sampled


def test_the_equations_and_the_start_from_rest_are_those_worked_by_hand():
    rng = np.random.default_rng(1)
    for _ in range(10):
        vehicle = EVERYTHING.replace(overtones={"sin2": 0.1, "cos3": 0.05, "sin25": 0.001})
        vehicle = jax.tree.map(lambda value: value * rng.uniform(0.7, 1.3), vehicle)
        (rates, rest), t, state = (
            vehicle_equations(vehicle),
            rng.uniform(0, 9),
            rng.uniform(-1, 1, 3) * [4, 0.01, 0.003],
        )
        assert_allclose(vehicle.vector_field(t, state), rates(t, state), rtol=1e-11, atol=1e-13)
    assert_allclose(vehicle.rest(), rest, rtol=1e-12, atol=1e-15)


def test_parts_that_are_zero_are_not_in_the_equations():
    size = lambda vehicle, *varied: len(str(model_of(vehicle, *varied).equations.field.jaxpr))
    idle = tj.Vehicle(creep_speed=0.5, overtones={"cos2": 0.0})
    assert "tanh" not in str(model_of(idle).equations.field.jaxpr) and idle.mirror == (-1, -1, 1)
    assert size(idle) == size(tj.Vehicle()) < size(tj.Vehicle(), "steering_stiffness")


def test_a_vehicle_with_overtones_has_a_hash():
    assert len({LOPSIDED, LOPSIDED.replace(amplitude=1.0), tj.Vehicle()}) == 2


def test_a_spring_unwinds_the_angle_and_an_even_overtone_breaks_the_mirror():
    assert tj.Vehicle().angles == ("phi",) and SPRUNG.angles == () and LOPSIDED.mirror is None
    with pytest.raises(ValueError, match="mirror"):
        tj.symmetric_orbit(LOPSIDED)
    with pytest.raises(ValueError, match="steering_stiffness"):
        SPRUNG.reduced()


@pytest.mark.slow
def test_a_grid_and_a_derivative_from_zero_stiffness():
    cells = tj.sweep(tj.Vehicle(), {"steering_stiffness": [0.0, 0.2]})
    assert_allclose(cells.mean_v, [0.007578, ROBOTS["orbits"][0]["mean_speed"]], rtol=1e-4)
    assert_allclose(cells.state[1], ROBOTS["orbits"][0]["state"], atol=1e-7)
    speed = lambda stiffness: tj.symmetric_orbit(tj.Vehicle(steering_stiffness=stiffness)).mean["v"]
    assert_allclose(jax.grad(speed)(0.2), central_difference(speed, 0.2, 1e-3), rtol=1e-6)
    assert_allclose(jax.grad(speed)(0.0), (4 * speed(1e-5) - speed(2e-5) - 3 * speed(0.0)) / 2e-5, rtol=1e-4)


def test_a_grid_from_a_zero_even_overtone_finds_the_gait_that_turns():
    cells = tj.sweep(tj.Vehicle(rotor_position=0.0926), {"overtones.cos2": [0.0, 0.1]})
    assert abs(cells.mean_phi[0]) < 1e-7
    assert_allclose(cells.state[1], ROBOTS["orbits"][4]["state"], atol=1e-7)


def test_the_pitchfork_with_a_weak_spring_and_damper():
    vehicle = tj.Vehicle(steering_stiffness=0.001, steering_damping=0.001)
    assert_allclose(tj.find_bifurcation(vehicle, "pitchfork", "angular_frequency").value, 1.48333628, atol=1e-8)


@pytest.mark.slow
def test_the_best_spring_is_found_from_none_and_every_start_ends_on_its_gait():
    design = tj.maximize(tj.mean_speed, tj.Vehicle(), {"steering_stiffness": (0.0, 2.0)})
    best = ROBOTS["best_spring"]
    assert_allclose(design.parameters["steering_stiffness"], best["steering_stiffness"], atol=2e-6)
    assert_allclose(design.value, best["mean_speed"], rtol=1e-8)
    assert design.regime == "straight"
    for phi in (1.5, 3.0):
        assert_allclose(scipy_run(design.system, [phi, 0, 0], 30)[0], design.orbit.state, atol=1e-5)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"overtones": {"sin26": 0.1}}, "highest order is 25"),
        ({"overtones": {"sin1": 0.1}}, "start at order 2"),
        ({"overtones": {"tan3": 0.1}}, "unknown key 'tan3'"),
        ({"overtones": {"sin3": np.nan}}, "overtones.sin3 must be a finite"),
        ({"overtones": [0.1]}, "must be a dictionary"),
        ({"steering_stiffness": -0.1}, "steering_stiffness must not be negative"),
        ({"dry_resistance": -1}, "dry_resistance must not be negative"),
        ({"creep_speed": 0}, "creep_speed must be positive"),
    ],
)
def test_bad_values_are_refused(values, message):
    for make in (tj.Vehicle, tj.Vehicle().replace):
        with pytest.raises(ValueError, match=message):
            make(**values)


def test_a_subclass_that_made_a_damper_of_the_same_name_does_not_get_two():
    class Damped(tj.Vehicle):
        steering_damping: float = 0.05

        def dissipation(self, q, dq):
            return super().dissipation(q, dq) + self.steering_damping * dq[3] ** 2 / 2

    state = [0.3, -0.1, 0.01]
    assert_allclose(Damped().vector_field(0.4, state), tj.Vehicle(steering_damping=0.05).vector_field(0.4, state))
