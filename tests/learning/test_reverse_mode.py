"""Gradients by more inputs than `FEW_DIRECTIONS`, which come from the adjoint."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import twistjax as tj
from tests.families import not_in_the_sample, sample
from twistjax._compile.program import FEW_DIRECTIONS
from twistjax._solvers.control import Control
from twistjax._solvers.integrate import integrate
from twistjax._solvers.problems import InitialValueProblem

COUNT = FEW_DIRECTIONS + 6
ORDERS = np.arange(1, COUNT + 1)


class Filter(tj.ForcedSystem):
    """x′ = −x/lag + Σ aₖ sin kt."""

    sines: jax.Array
    lag: float = 1.0

    state_names = ("x",)
    period = 2 * np.pi

    def vector_field(self, t, state):
        return jnp.sum(self.sines * jnp.sin(ORDERS * t)) - state / self.lag


def filtered(system, start, t):
    rate = 1 / system.lag
    steady = lambda t: jnp.sum(
        system.sines * (rate * jnp.sin(ORDERS * t) - ORDERS * jnp.cos(ORDERS * t)) / (rate**2 + ORDERS**2)
    )
    return steady(t) + (start - steady(0.0)) * jnp.exp(-rate * t)


def assert_same(found, right, tolerance):
    for mine, other in zip(jax.tree.leaves(found), jax.tree.leaves(right), strict=True):
        np.testing.assert_allclose(mine, other, rtol=0, atol=tolerance * (1 + abs(other).max()))


@pytest.mark.parametrize("size", [0.0, 1e-14, 0.3])
def test_a_state_at_rest_has_its_gradient_by_harmonics_that_it_never_sees(size):
    """Its hundreds of steps fill the tape several times over."""
    system = Filter(size * np.random.default_rng(0).normal(size=COUNT), lag=4.0)
    found = jax.grad(lambda *given: tj.poincare_map(*given)[0], (0, 1))(system, jnp.zeros(1))
    right = jax.grad(lambda system, start: filtered(system, start[0], 2 * np.pi), (0, 1))(system, jnp.zeros(1))
    assert_same(found, right, 1e-11)


def _field(s, y, inputs):
    return jnp.sum(inputs["sines"] * jnp.sin(ORDERS * s)) + inputs["charge"] * 1e12 - y


FILTER = InitialValueProblem(lambda inputs: jnp.zeros(1), _field)


def test_a_parameter_in_tiny_units_does_not_hide_the_errors_of_the_others():
    end = lambda inputs: integrate(inputs, Control(jnp.array(1e-11), jnp.array(1.0)), problem=FILTER).end[0]
    found = jax.grad(end)({"sines": jnp.zeros(COUNT), "charge": jnp.array(1e-12)})
    assert_same(found["sines"], jax.grad(filtered)(Filter(np.zeros(COUNT)), 0.0, 1.0).sines, 1e-10)


def _growth(s, y, weights):
    return jnp.sum(jnp.sin(weights * s)) / COUNT * y


GROWTH = InitialValueProblem(lambda weights: jnp.ones(1), _growth)
WEIGHTS, DIRECTION = np.random.default_rng(1).uniform(1, 3, (2, COUNT))


def grown(weights):
    return integrate(weights, Control(jnp.array(1e-12), jnp.array(1.0)), problem=GROWTH).end[0]


def exactly_grown(weights):
    return jnp.exp(jnp.mean((1 - jnp.cos(weights)) / weights))


def slope_of(function):
    return lambda weights: jax.jvp(function, (weights,), (DIRECTION,))[1]


@pytest.mark.parametrize(
    "transform",
    [
        pytest.param(jax.jacfwd, id="forward"),
        pytest.param(jax.hessian, id="forward over reverse"),
        pytest.param(lambda f: jax.grad(slope_of(f)), id="reverse over forward"),
        pytest.param(lambda f: jax.grad(lambda w: jnp.sum(jax.grad(lambda w: f(w) ** 2)(w) ** 2)), id="reverse twice"),
        pytest.param(
            lambda f: lambda w: jax.vmap(jax.jacrev(lambda w: f(w) * w[:3]))(jnp.stack([w, 2 * w])), id="vmap"
        ),
        pytest.param(lambda f: lambda w: jax.jacrev(jax.vmap(f))(jnp.stack([w, 2 * w])), id="reverse over vmap"),
    ],
)
def test_the_modes_nest_and_batch(transform):
    assert_same(transform(grown)(WEIGHTS), transform(exactly_grown)(WEIGHTS), 1e-11)


def test_a_field_that_has_no_reverse_mode_gets_its_gradient_forward():
    def in_a_loop(s, y, weights):
        add = lambda last: (last[0] + 1, last[1] + jnp.sin(weights[last[0]] * s))
        return jax.lax.while_loop(lambda last: last[0] < COUNT, add, (0, 0.0))[1] / COUNT * y

    problem = GROWTH._replace(field=in_a_loop)
    end = lambda weights: integrate(weights, Control(jnp.array(1e-12), jnp.array(1.0)), problem=problem).end[0]
    assert_same(jax.grad(end)(WEIGHTS), jax.grad(exactly_grown)(WEIGHTS), 1e-11)


def test_where_stiffness_is_not_known_the_implicit_method_takes_over():
    """y′ = 10⁷ (mean weight · s − y), whose solution lags its input by 10⁻⁷."""
    problem = GROWTH._replace(field=lambda s, y, weights: 1e7 * (jnp.mean(weights) * s - y))
    end = lambda weights: integrate(weights, Control(jnp.array(1e-12), jnp.array(1.0), stiff=None), problem=problem).end
    assert_same(jax.jacrev(end)(WEIGHTS), np.full((1, COUNT), (1 - 1e-7) / COUNT), 1e-12)


def test_a_nan_in_the_unused_side_of_a_where_does_no_harm():
    def masked(s, y, weights):
        return _growth(s, y, weights) + jnp.where(y < 0, weights[0] * (-y) ** 1.5 + jnp.log(-y), 0.0)

    problem = GROWTH._replace(field=masked)
    end = lambda weights: integrate(weights, Control(jnp.array(1e-12), jnp.array(1.0)), problem=problem).end[0]
    assert_same(jax.grad(end)(WEIGHTS), jax.grad(exactly_grown)(WEIGHTS), 1e-11)


def test_a_failed_run_has_no_gradient():
    assert np.isnan(jax.grad(grown)(np.append(WEIGHTS[1:], np.inf))).all()


def bumps(weights, x):
    """A smooth function in which each weight counts near a place of its own."""
    return jnp.sum(weights / (1 + (x - np.linspace(-2, 2, COUNT)) ** 2)) / COUNT


class Oscillator(tj.ForcedSystem):
    weights: jax.Array
    omega: float = 1.0
    strength: float = 0.5

    state_names = ("x", "v")

    @property
    def period(self):
        return 2 * jnp.pi / self.omega

    def vector_field(self, t, state):
        x, v = state
        return jnp.array([v, jnp.cos(self.omega * t) - 2 * x - 0.3 * v + bumps(self.weights, x) + self.force(t, x, v)])

    def outputs(self, t, state):
        return {"power": state[1] * jnp.cos(self.omega * t)}


class Rubbing(Oscillator):
    """It sticks in each period, meets a soft wall, and gets a pulse. The weights move all three."""

    def force(self, t, x, v):
        shift = bumps(self.weights, 0.0) / 10
        pulse = jnp.where(jnp.sin(self.omega * t) > 0.9 + shift, 0.2, 0.0)
        return pulse - self.strength * (1 + bumps(self.weights, x)) * jnp.sign(v) - 5 * jnp.maximum(x - 0.2 - shift, 0)


class Stiff(Oscillator):
    def force(self, t, x, v):
        return -2e5 * self.strength * (v - jnp.sin(self.omega * t) + x + x**3 - bumps(self.weights, x))


class Cornered(tj.vehicles.ChaplyginSleigh):
    weights: jax.Array = None
    mirror = None

    def prescribed(self, t):
        wave = jnp.sin(self.angular_frequency * t)
        return {"psi": jnp.minimum(wave, 0.7 + bumps(self.weights, 0.0))}

    def dissipation(self, q, dq):
        return super().dissipation(q, dq) * (1 + bumps(self.weights, 1.0))


def of_a_run(system):
    return tj.simulate(system, [0.3, 0.1], 1.5, samples_per_period=2).states[1:].ravel()


def of_an_orbit(system):
    orbit = tj.find_orbit(system)
    return jnp.array([*orbit.state, orbit.mean["power"], orbit.spectral_radius])


def of_a_path(system):
    route = tj.path(tj.simulate(system, [0.3, 0.1], 1.5, samples_per_period=2))
    return jnp.array([route.x[-1], route.y[-1], route.peak["v"]])


class Gentle(Oscillator):
    """It has a jump, a kink and a pulse, but does not stick, so that its multipliers are not zero."""

    def force(self, t, x, v):
        return jnp.where(x > 0.1 + bumps(self.weights, 0.0), -0.2 * self.strength, 0.0) - jnp.maximum(-x - 0.2, 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "results"),
    [
        (Rubbing, of_a_run),
        (Stiff, of_a_run),
        pytest.param(Gentle, of_an_orbit, marks=not_in_the_sample),
        pytest.param(Cornered, of_a_run, marks=not_in_the_sample),
        pytest.param(Cornered, of_a_path, marks=not_in_the_sample),
        pytest.param(Rubbing, of_an_orbit, marks=not_in_the_sample),
        pytest.param(Stiff, of_an_orbit, marks=not_in_the_sample),
    ],
)
def test_reverse_mode_agrees_with_forward_mode_and_with_differences(kind, results):
    rng = np.random.default_rng(2)
    for _ in range(sample(8, 3)):
        system = jax.tree.map(lambda leaf: leaf * rng.uniform(0.9, 1.1), kind(weights=rng.normal(size=COUNT)))
        direction = jax.tree.map(lambda leaf: leaf * rng.normal(size=np.shape(leaf)), system)
        moved = lambda step: jax.tree.map(lambda leaf, change: leaf + step * change, system, direction)  # noqa: B023
        _, forward = jax.jvp(results, (system,), (direction,))
        rows = eqx.filter_jacrev(results)(system)
        parts = jax.tree.map(lambda row, change: np.tensordot(row, change, np.ndim(change)), rows, direction)
        assert_same(sum(jax.tree.leaves(parts)), forward, 1e-9)
        assert_same((results(moved(1e-5)) - results(moved(-1e-5))) / 2e-5, forward, 1e-5)
