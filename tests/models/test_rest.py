"""The state of a vehicle that stood still."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import twistjax as tj
from experiments.classic_twistcar import ClassicTwistcar
from tests.oracles import vehicle_equations

LOADED = tj.Vehicle(body_mass=5.0, body_inertia=0.2, steering_mass=3.0, steering_inertia=0.01, steering_com=0.06)


def test_rest_keeps_the_angular_momentum_at_zero():
    car = tj.Twistcar(amplitude=0.7)
    assert_allclose(car.rest(), [0, -car.eta * 0.7 * 6.88 / (0.01 + car.eta), 0], rtol=1e-14)
    assert_allclose(tj.Vehicle(amplitude=0.7).rest(), car.rest() / 4, rtol=1e-13, atol=1e-16)
    rates, rest = vehicle_equations(LOADED)
    assert_allclose(LOADED.vector_field(0.3, [0.7, -0.4, 0.3]), rates(0.3, [0.7, -0.4, 0.3]), rtol=1e-12)
    assert_allclose(LOADED.rest(), rest, rtol=1e-13, atol=1e-16)
    assert_allclose(LOADED._dimensionless().rest(), 4 * rest, rtol=1e-13, atol=1e-16)
    slope = jax.grad(lambda amplitude: LOADED.replace(amplitude=amplitude).rest()[1])(2.0)
    assert slope == pytest.approx(rest[1], rel=1e-12)


@pytest.mark.slow
def test_rest_is_the_limit_of_a_drive_that_is_faded_in():
    """With the steering turned at t = 0, the impulse also pushes this vehicle forward."""

    class Turned(ClassicTwistcar):
        fade: float = 0.0

        def prescribed(self, t):
            (name,) = super().prescribed(t)
            return {name: 0.4 + 0.5 * jnp.sin(t - self.fade * jnp.tanh(t / (self.fade + 1e-300)))}

    class Sudden(Turned):
        def prescribed(self, t):
            return dict.fromkeys(super().prescribed(t), 0.4 + 0.5 * jnp.sin(t))

    slow = Turned(fade=1e-6)
    run = solve_ivp(lambda t, z: np.asarray(slow.vector_field(t, z)), (0, 2e-5), [0.0], rtol=1e-7, atol=1e-10)
    assert abs(run.y[0, -1]) > 1e-3 and Sudden().rest()[0] == pytest.approx(run.y[0, -1], rel=1e-3)
    with pytest.raises(tj.SolveError, match="mass matrix is singular"):
        Sudden(mass=0, inertia=0).rest()


def test_rest_is_refused_where_it_is_not_known():
    class Drifting(tj.Twistcar):
        def vector_field(self, t, state):
            return super().vector_field(t, state) + 0.01

    class Sprung(tj.Vehicle):
        rest: float = 0.1

    with pytest.raises(ValueError, match="Drifting has its own vector_field"):
        Drifting().rest()
    assert_allclose(Sprung()._dimensionless().rest(), tj.Twistcar().rest(), atol=1e-13)
