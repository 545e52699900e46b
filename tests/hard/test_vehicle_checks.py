"""What a vehicle's results check about its physics, and what they must not cry wolf about."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import twistjax as tj
from tests.families import not_in_the_sample, sample
from twistjax._twistcar.advice import _fastest

RIDE_ON = tj.Vehicle(
    body_length=0.65,
    steering_length=0.1,
    rotor_position=0.22,
    half_track=0.17,
    rotor_mass=18,
    rotor_inertia=0.35,
    rolling_resistance=3,
    amplitude=0.8,
    angular_frequency=4.39823,
    body_mass=4,
    body_inertia=0.2,
    steering_mass=0.6,
    steering_inertia=0.004,
    steering_stiffness=1.5,
    steering_damping=0.05,
    dry_resistance=0.8,
)


class Tethered(tj.Vehicle):
    """Each of its coefficients, if it is not zero, makes the physics depend on the position or the heading."""

    heading_spring: float = 0.0
    slope: float = 0.0
    compass: float = 0.0
    wind: float = 0.0

    def potential_energy(self, q):
        return self.heading_spring * q[2] ** 2 / 2 + self.slope * q[0] + self.compass * jnp.cos(q[2])

    def dissipation(self, q, dq):
        return super().dissipation(q, dq) + self.wind * dq[1] ** 2


def test_a_gradient_by_a_zero_coefficient_of_the_heading_is_refused():
    with pytest.raises(ValueError, match="position or heading"):
        jax.grad(lambda k: tj.symmetric_orbit(Tethered(heading_spring=k)).mean["v"])(0.0)
    with pytest.raises(ValueError, match="position or heading"):
        tj.bifurcation_diagram(Tethered(), "heading_spring", (0, 1))


@pytest.mark.slow
def test_a_family_of_hidden_dependences_is_refused_and_other_gradients_are_not():
    rng = np.random.default_rng(0)
    speed = lambda car, name: lambda value: tj.symmetric_orbit(car.replace(**{name: value})).mean["v"]
    for name in ["heading_spring", "slope", "compass", "wind"] * sample(25, 1):
        car = Tethered(rotor_mass=rng.uniform(5, 80), angular_frequency=rng.uniform(1, 5), body_mass=rng.uniform(0, 5))
        with pytest.raises(ValueError, match="position or heading"):
            jax.grad(speed(car, name))(0.0)
    own, plain = (jax.grad(speed(car, "amplitude"))(1.0) for car in (Tethered(), tj.Vehicle()))
    assert_allclose(own, plain, rtol=1e-7)


@pytest.mark.slow
def test_a_force_that_the_equations_miss_breaks_the_balance_of_energy():
    class Stepped(tj.Vehicle):
        """A derivative of its potential sees nothing of the step."""

        def potential_energy(self, q):
            return 1e-3 * (abs(q[3]) > 0.05)

    assert tj.symmetric_orbit(Stepped(), throw=False).status == tj.Status.UNBALANCED
    assert tj.simulate(Stepped(), [0, 0, 0], 2, throw=False).status == tj.Status.UNBALANCED
    with pytest.warns(UserWarning, match="UNBALANCED"):
        assert tj.sweep(Stepped(), {"amplitude": [0.01, 1.0]}).ok.values.tolist() == [True, False]


def test_a_true_mirror_is_not_reported_as_broken():
    car = tj.vehicles.ClassicTwistcar(
        resistance=20, amplitude=0.21659513590844065, angular_frequency=2.2060085836909873
    )
    assert_allclose(tj.symmetric_orbit(car).mean["v"], 0.01123, atol=5e-6)


@pytest.mark.slow
def test_a_family_of_true_mirrors():
    """In half of it, the parameters are within 1e-6 of those at which a probe's rates cancel."""
    rng, field = np.random.default_rng(0), jax.jit(lambda car, t, state: car.vector_field(t, state))
    for spread in np.repeat([1e-6, 0.5], sample(50, 4)):
        amplitude, frequency = np.array([0.21659513590844065, 2.2060085836909873]) * (
            1 + spread * rng.uniform(-1, 1, 2)
        )
        car = tj.vehicles.ClassicTwistcar(resistance=20.0, amplitude=amplitude, angular_frequency=frequency)
        state = np.array(tj.symmetric_orbit(car).state)
        run = solve_ivp(
            lambda t, z, car=car: field(car, t, z), (0, car.period), state, "DOP853", rtol=1e-10, atol=1e-12
        )
        assert_allclose(run.y[:, -1], state, atol=1e-9)


@pytest.mark.slow
@not_in_the_sample
def test_the_advice_may_put_the_rotor_over_the_axle():
    analysis = tj.analyze(RIDE_ON)
    summary = analysis.summary
    assert summary["optimal_rotor_position"] == 0
    assert_allclose([summary["mean_speed"], summary["optimal_mean_speed"]], [0.2808, 0.3529], atol=5e-5)
    assert "rotor position is 0 m, for 0.3529 m/s" in analysis.verdict


@pytest.mark.slow
def test_no_position_on_the_body_is_faster_than_the_advised_one_in_a_family():
    rng, at_the_bound = np.random.default_rng(0), 0
    names = "rotor_mass", "rotor_inertia", "amplitude", "angular_frequency", "steering_stiffness", "dry_resistance"
    cars = []
    for number in range(100):
        usual = RIDE_ON if number < 15 else RIDE_ON.replace(dry_resistance=0.0)  # which is many times as quick
        cars.append(usual.replace(**{name: getattr(usual, name) * 2 ** rng.uniform(-1, 1) for name in names}))
    for vehicle in sample(cars, [RIDE_ON, *cars[::20]]):
        car = vehicle._dimensionless()
        best = _fastest(car)
        scan = [
            tj.symmetric_orbit(car.replace(delta=delta), throw=False).mean["v"] for delta in np.linspace(0, 1, 6) ** 2
        ]
        assert best.ok and best.value >= np.nanmax(scan) - 1e-8
        at_the_bound += best.parameters["delta"] == 0
    assert at_the_bound >= sample(5, 1)
