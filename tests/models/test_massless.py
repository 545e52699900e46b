"""Motions with no inertia. The known speed is from a Newton-Euler model in SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import twistjax as tj
from tests.families import not_in_the_sample
from tests.models import newton_euler
from tests.oracles import central_difference
from tests.systems import scattered
from twistjax._models.library.chain import link_velocities
from twistjax._tracing.jaxprs import is_affine
from twistjax._tracing.model import model_of
from twistjax._tracing.switches import Kind
from twistjax.vehicles import PurcellSwimmer

SPEED = 0.030550030527800753
RADIUS = 1.7762477998e-05  # by Liouville's formula, on `newton_euler.swimmer`


class Skidding(tj.Vehicle):
    """Its front wheel skids, so nothing but drag and the spring moves the massless front link."""

    skid: float = 200.0

    def constraints(self, q, dq):
        return {"rear": super().constraints(q, dq)["rear"]}

    def dissipation(self, q, dq):
        return super().dissipation(q, dq) + self.skid * super().constraints(q, dq)["front"] ** 2 / 2


class InThickMud(PurcellSwimmer):
    quadratic: float = 5.0

    def dissipation(self, q, dq):
        along, _, _ = link_velocities(q, dq, 3, self.link_length)
        cubes = jnp.sum(abs(along) ** 3) / 3
        return super().dissipation(q, dq) + self.quadratic * self.drag_along * self.link_length * cubes


@jax.jit
def swimming(swimmer, t, rear):
    outputs = swimmer.outputs(t, jnp.array([rear]))
    return swimmer.vector_field(t, jnp.array([rear]))[0], outputs["v"], outputs["torque"]


def test_the_swimmer_has_its_known_speed_and_exact_gradients():
    orbit = tj.symmetric_orbit(PurcellSwimmer())
    assert_allclose([orbit.mean["v"], orbit.spectral_radius], [SPEED, RADIUS], rtol=1e-7)
    speed = lambda stiffness: tj.symmetric_orbit(PurcellSwimmer(stiffness=stiffness)).mean["v"]
    assert_allclose(jax.grad(speed)(1.0), central_difference(speed, 1.0, 1e-3), rtol=1e-6)
    assert PurcellSwimmer().rest().tolist() == [0]


def test_a_microswimmer_in_si_units_moves_as_a_large_one():
    size, drag, rate = 2e-6, 3e-3, 40.0
    values = {"drag_along": drag, "drag_across": 2 * drag, "stiffness": drag * size**3 * rate}
    orbit = tj.symmetric_orbit(PurcellSwimmer(link_length=size, angular_frequency=3 * rate, **values))
    assert_allclose([orbit.mean["v"] / (size * rate), orbit.spectral_radius], [SPEED, RADIUS], rtol=1e-7)


def test_a_family_of_swimmers_obeys_resistive_force_theory():
    rng = np.random.default_rng(0)
    for _ in range(100):
        point = scattered(PurcellSwimmer(), rng), rng.uniform(0, 3), rng.uniform(-2, 2)
        assert_allclose(swimming(*point), newton_euler.swimmer(*point), rtol=1e-9, atol=1e-11)


def test_a_reciprocal_stroke_goes_nowhere_and_any_other_does_not_depend_on_its_pace():
    step = lambda **values: tj.path(tj.find_orbit(PurcellSwimmer(rear_driven=True, **values))).advance
    for amplitude, rear, lag in np.random.default_rng(0).uniform([0.2, 0.2, 0], [1.5, 1.5, 2], (10, 3)):
        assert step(amplitude=amplitude, rear_amplitude=rear, lag=np.pi * int(lag)) < 1e-9
    assert step() > 0.05 and step(angular_frequency=0.1) == pytest.approx(float(step()), rel=1e-8)


@pytest.mark.slow
def test_drag_that_is_not_linear_is_solved_with_its_derivatives():
    rng = np.random.default_rng(1)
    for _ in range(100):
        point = scattered(InThickMud(), rng), rng.uniform(0, 3), rng.uniform(-2, 2)
        assert_allclose(swimming(*point), newton_euler.swimmer(*point, point[0].quadratic), rtol=1e-8, atol=1e-10)
    swimmer = InThickMud()
    rate = lambda rear: newton_euler.swimmer(swimmer, 0.3, rear, swimmer.quadratic)[0]
    slope = jax.grad(lambda rear: swimmer.vector_field(0.3, jnp.array([rear]))[0])(0.4)
    assert_allclose(slope, central_difference(rate, 0.4, 1e-3), rtol=1e-7)
    assert model_of(swimmer).equations.field_switches.kinds.count(Kind.KINK) <= 3 * 4  # none is the solver's own


@pytest.mark.slow
@not_in_the_sample
def test_a_massless_joint_in_a_vehicle_with_mass():
    rng, field = np.random.default_rng(2), jax.jit(lambda car, t, state: car.vector_field(t, state))
    car = Skidding(steering_stiffness=0.3, steering_damping=0.05)
    for _ in range(100):
        point = scattered(car, rng), rng.uniform(0, 3), rng.uniform(-1, 1, 3)
        assert_allclose(field(*point), newton_euler.skidding_car(*point), rtol=1e-9, atol=1e-11)
    orbit = tj.symmetric_orbit(car)
    rates = lambda t, state: newton_euler.skidding_car(car, t, state)
    assert_allclose(
        solve_ivp(rates, (0, car.period), orbit.state, "DOP853", rtol=1e-11, atol=1e-13).y[:, -1],
        orbit.state,
        atol=1e-9,
    )
    assert_allclose(car.rest(), tj.Vehicle().rest(), atol=1e-12)
    with pytest.raises(ValueError, match="has no speed of its own"):
        tj.symmetric_orbit(car.replace(steering_inertia=1e-3))
    with pytest.raises(ValueError, match="lacks a speed"):
        jax.grad(lambda inertia: tj.symmetric_orbit(car.replace(steering_inertia=inertia)).mean["v"])(0.0)
    with pytest.raises(tj.SolveError, match="some drag"):
        tj.symmetric_orbit(car.replace(skid=0.0, steering_damping=0.0))
    with pytest.raises(ValueError, match="no unreduced form"):
        car.unreduced()


@pytest.mark.parametrize(
    ("function", "affine"),
    [
        (lambda x: jax.grad(lambda x: jnp.sum((jnp.sin(2.0) * x - 1) ** 2) / 3 + x[0] * x[1])(x), True),
        (lambda x: x * x[0], False),
        (lambda x: 1 / x, False),
        (jnp.abs, False),
        (lambda x: x.astype(int) * 1.0, False),
        (lambda x: jnp.where(x > 0, x, 2 * x), False),
    ],
)
def test_only_linear_drag_is_taken_for_linear(function, affine):
    assert is_affine(jax.make_jaxpr(function)(np.ones(2))) == affine
