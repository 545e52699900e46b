"""The heading as a state, and other states that a subclass adds. The known speed is from a Newton-Euler model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import twistjax as tj
from experiments.dc_motor import MotorCar
from experiments.steepest_slope import OnASlope
from tests.families import not_in_the_sample
from tests.models import newton_euler
from tests.oracles import central_difference
from tests.systems import scattered

UPHILL = OnASlope(steering_stiffness=0.464)


def by_scipy(rates, car, start, t):
    run = solve_ivp(lambda t, y: rates(car, t, y), (0, t[-1]), start, "DOP853", t, rtol=1e-11, atol=1e-13)
    return run.y


def test_the_car_on_a_slope_has_its_known_speed_and_inherits_its_symmetries():
    assert UPHILL.mirror == (-1, -1, 1, -1) and UPHILL.angles == ("theta",) and OnASlope().angles == ("phi", "theta")
    orbit = tj.symmetric_orbit(UPHILL)
    assert_allclose([orbit.mean["v"], orbit.spectral_radius], [0.014598948179252034, 1.0004488269891896], rtol=1e-8)
    route = tj.path(orbit)
    assert route.turn == 0 and route.turning_radius == np.inf and abs(route.y[-1]) < 1e-9 < route.x[-1]
    assert_allclose(UPHILL.rest(), [*tj.Vehicle().rest(), 0], atol=1e-12)


def test_paths_on_a_slope_start_on_the_state_s_heading(tmp_path):
    rng = np.random.default_rng(0)
    for _ in range(10):
        car, start = scattered(UPHILL.replace(grade=0.01), rng), rng.uniform(-1, 1, 4) * [0.5, 0.5, 0.1, 7]
        route = tj.path(tj.simulate(car, start, 2), start=(1, 2, start[3]))
        expected = by_scipy(newton_euler.car_on_a_slope, car, [*start, 1, 2], np.asarray(route.t))
        assert_allclose([*route.states.T, route.x, route.y, route.theta], [*expected, expected[3]], atol=1e-8)
    with pytest.raises(ValueError, match="whose heading is a state"):
        tj.path(tj.simulate(car, start, 2), start=(1, 2, 0))
    tj.save(route, tmp_path / "path.csv")
    assert (tmp_path / "path.csv").read_text().startswith("t,x,y,theta,phi,sigma,v,front")


@pytest.mark.slow
def test_gradients_on_a_slope_and_a_heading_that_no_mirror_keeps():
    speed = lambda grade: tj.symmetric_orbit(UPHILL.replace(grade=grade)).mean["v"]
    assert_allclose(jax.grad(speed)(1e-4), central_difference(speed, 1e-4, 1e-6), rtol=1e-6)

    class Askew(OnASlope):
        across: float = 0.0

        def potential_energy(self, q):
            return super().potential_energy(q) + self.across * q[1]

    assert Askew().mirror == UPHILL.mirror and Askew(across=0.01).mirror is None
    seen = []
    jax.eval_shape(lambda car: seen.append(car.mirror), Askew())
    assert seen == [UPHILL.mirror]


@pytest.mark.slow
@not_in_the_sample
def test_a_dependence_on_a_coordinate_that_is_no_state_is_refused_by_name():
    class InAValley(OnASlope):
        def potential_energy(self, q):
            return super().potential_energy(q) + q[1] ** 2

    class WithNoHeading(OnASlope):
        state_names = tj.Vehicle.state_names

    with pytest.raises(ValueError, match="Add 'y'"):
        tj.symmetric_orbit(InAValley())
    with pytest.raises(ValueError, match="Add 'theta' to its state_names"):
        tj.symmetric_orbit(WithNoHeading())


@pytest.mark.slow
def test_a_motor_s_current_is_a_state_and_end_stops_hold_the_steering():
    car = MotorCar(voltage=8.0, steering_stiffness=0.1)
    assert car.mirror == (-1, -1, 1, -1, -1) and not car.rest().any()
    orbit = tj.symmetric_orbit(car)
    run = tj.simulate(car, orbit.state, 1)
    assert_allclose(run.states.T, by_scipy(newton_euler.motor_car, car, orbit.state, np.asarray(run.t)), atol=1e-8)
    assert_allclose(run.states[-1], orbit.state, atol=1e-8)
    assert abs(run.states[:, 0]).max() > car.stop
    assert_allclose(run.outputs["torque"], car.motor_constant * run.states[:, 4], atol=1e-12)


def test_a_slight_or_distant_dependence_on_what_is_no_state_is_seen():
    class Magnetic(tj.vehicles.PurcellSwimmer):
        potential_energy = lambda self, q: 1e-19 * (q[4] ** 2 - jnp.cos(q[2]))

    class WithRotorStop(MotorCar):
        potential_energy = lambda self, q: jnp.maximum(-q[4] - 3, 0) ** 3

    class InGusts(MotorCar):
        first_order = lambda self, t, q, dq, states: ({"current": jnp.sin(t)}, {"x": states["current"]})

    swimmer = Magnetic(link_length=1e-6, drag_along=3e-3, drag_across=6e-3)
    for vehicle, name in ((swimmer, "theta"), (WithRotorStop(), "psi"), (InGusts(), "theta")):
        assert f"Add '{name}'" in vehicle._dependence_in_words()


def test_states_in_another_order_keep_their_signs_and_a_helper_keeps_its_name():
    class Reordered(tj.Vehicle):
        state_names = ("v", "phi", "sigma")
        first_order = lambda self, t, y: y

    assert Reordered().mirror == (1, -1, -1)
    assert jax.eval_shape(Reordered().equations, np.zeros(5), np.zeros(5), 0.0).F.shape == (5,)


def test_equations_give_the_applied_forces():
    car, q = tj.vehicles.TorqueTwistcar(), np.array([0, 0, 0.1, 0.2])
    terms = jax.jit(car.equations)(q, q, 0.4)
    M, _, D, _, _ = terms
    assert_allclose(terms.F, [0, 0, 0, 2 * np.sin(1.2)])
    assert M is terms.M and terms._replace(D=2 * D).F is terms.F
    assert len(jax.tree.leaves(jax.eval_shape(car.equations, q, q))) == 4
    forces = jax.jit(lambda q: MotorCar().equations(q, q, 0.0, states={"current": 0.3}).F)(np.zeros(5))
    assert_allclose(forces, [0, 0, 0, 0, 0.6])


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"state_names": ("phi", "sigma", "v", "heat")}, "heat, whose rate is not known.*first_order"),
        ({"state_names": ("phi", "sigma", "v", "x")}, "depends on the heading"),
        ({"state_names": ("phi", "v")}, "lacks sigma"),
        ({"first_order": lambda *_: ({"phi": jnp.ones(())}, {})}, "gives a rate of phi"),
        ({"first_order": lambda *_: {}}, "two dictionaries"),
    ],
)
def test_states_that_do_not_fit_the_physics_say_what_to_give(members, message):
    with pytest.raises(ValueError, match=message):
        tj.symmetric_orbit(type("Misstated", (tj.Vehicle,), members)())
