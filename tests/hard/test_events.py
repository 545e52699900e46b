"""Pulses, jumps and kinks, which users write with `where`, `sign` and `maximum`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import twistjax as tj
from tests.compiling import jit
from tests.hard.systems import NESTINGS, Contact, Driven, Neuron, Rectifier, Rubbing, pulsed
from tests.oracles import central_difference


def test_a_rectifier_s_brief_conduction():
    assert tj.poincare_map(Rectifier(), [324.23070])[0] == pytest.approx(324.23070, abs=1e-5)
    assert tj.monodromy(Rectifier(), [324.23070])[0, 0] == pytest.approx(0.0747, abs=1e-4)
    found = [tj.find_orbit(Rectifier(), [start]).state[0] for start in (0.0, 324.2307)]
    assert [*found, tj.sweep(Rectifier(), {"load": [1e6]}).state.item()] == pytest.approx([324.23070] * 3, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("nesting", NESTINGS.values(), ids=NESTINGS)
def test_a_square_pulse_is_seen_however_it_is_nested(nesting):
    assert_allclose(tj.sweep(pulsed(nesting), {"width": [0.002, 1e-6]}).mean_x, [0.002, 1e-6], rtol=1e-6)


SHAPES = {  # each with its mean at the width 3e-4
    "gaussian": (lambda x, width: jnp.exp(-((x / width) ** 2)), 3e-4 * np.sqrt(np.pi)),
    "power": (lambda x, width: jnp.cos(np.pi * x) ** 2_000_000, 1 / np.sqrt(np.pi * 1e6) * (1 - 1 / 8e6)),
    "rational": (lambda x, width: 1 / (1 + (jnp.sin(np.pi * x) / np.pi / width) ** 6), 3e-4 * 2 * np.pi / 3),
    "threshold": (lambda x, width: 1.0 * (jnp.cos(2 * np.pi * x) > jnp.cos(np.pi * width)), 3e-4),
}


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "mean"), SHAPES.values(), ids=SHAPES)
def test_other_brief_pulses_are_seen(shape, mean):
    assert tj.sweep(pulsed(shape=shape), {"width": [3e-4]}).mean_x.item() == pytest.approx(mean, rel=1e-5)


def test_a_series_that_misses_a_pulse_says_so_in_its_error():
    series = tj.harmonic_balance(pulsed(), 2)
    exact = (np.exp(2 * np.pi * 0.412) - np.exp(2 * np.pi * 0.41)) / (np.exp(2 * np.pi) - 1)
    assert series.error >= 0.999 * abs(series.state[0] - exact) > 1e-4


def test_derivatives_by_a_switching_time_of_the_first_and_second_order():
    system = pulsed()
    start = lambda width: tj.poincare_map(system.replace(width=width), [0.0])[0]
    slope = 2 * np.pi * np.exp(2 * np.pi * (0.412 - 1))
    assert [jax.grad(start)(0.002), jax.hessian(start)(0.002)] == pytest.approx([slope, 2 * np.pi * slope], rel=1e-8)


NEAR_SPIKING = [-56.87, 0.1224, 0.4608, 0.3888]


@pytest.mark.slow
def test_a_neuron_s_response_to_the_rate_and_the_height_of_its_pulses():
    orbit = tj.find_orbit(Neuron(), NEAR_SPIKING)
    slopes = jax.grad(lambda values: tj.find_orbit(Neuron(*values), NEAR_SPIKING).state[0])(jnp.array([65.0, 10.0]))
    assert orbit.stable and slopes == pytest.approx([-0.6738, 0.09525], rel=1e-4)
    assert tj.basins(Neuron(), [orbit.state]).labels.tolist() == [0]


@pytest.mark.slow
def test_second_derivatives_get_past_a_rate_s_zero_over_zero_wherever_the_steps_fall():
    trace = lambda values: jnp.trace(tj.find_orbit(Neuron(*values), NEAR_SPIKING).monodromy)
    for hertz in np.linspace(65.1, 66.5, 8):
        expected = central_difference(lambda hertz: float(trace([hertz, 10.0])), hertz, 2e-2)
        assert jax.grad(trace)(jnp.array([hertz, 10.0]))[0] == pytest.approx(expected, rel=1e-5)


def rubbing_by_scipy(system, state):
    """One period, from each reversal or release to the next."""
    omega, friction, period = float(system.omega), float(system.friction), float(system.period)
    push, t, (x, y) = (lambda t, x: np.cos(omega * t) - x), 0.0, state
    options = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-13, "max_step": 0.05}
    while t < period:
        if stuck := y == 0 and abs(push(t, x)) < friction:
            rate, event = (lambda t, z: [0, 0]), (lambda t, z: friction + 1e-11 - abs(push(t, z[0])))
        else:
            side = np.sign(y or push(t, x))
            rate = lambda t, z, side=side: [z[1], push(t, z[0]) - 0.02 * z[1] - friction * side]
            event = lambda t, z, side=side, start=t: side * z[1] + 1e-3 * (t < start + 1e-4)
        event.terminal, event.direction = True, -1
        run = solve_ivp(rate, (t, period), [x, y], events=event, **options)
        t, x, y = run.t[-1], run.y[0, -1], 0.0 if run.status == 1 or stuck else run.y[1, -1]
    return np.array([x, y])


@pytest.mark.slow
def test_dry_friction_s_monodromy_has_the_jump_s_term():
    orbit = tj.find_orbit(Rubbing(), [2.5, 0.5])
    assert orbit.spectral_radius == pytest.approx(0.7310, abs=1e-4)
    state = np.asarray(orbit.state)
    columns = [
        central_difference(lambda h, e=e: rubbing_by_scipy(Rubbing(), state + h * e), 0, 1e-3) for e in np.eye(2)
    ]
    assert_allclose(orbit.monodromy, np.transpose(columns), atol=1e-7)
    radius = lambda friction: tj.find_orbit(Rubbing(friction=friction), state).spectral_radius
    assert jax.grad(radius)(0.2) == pytest.approx(float(central_difference(radius, 0.2, 1e-3)), rel=1e-6)

    assert tj.basins(Rubbing(), [[0, 0], [3, 1], [-2, 4], [1, 0]]).labels.tolist() == [0] * 4
    assert tj.sweep(Rubbing(), {"omega": [0.8, 0.3]}).spectral_radius[0] == pytest.approx(0.731038)
    assert_allclose([found.state for found in tj.coexisting_orbits(Rubbing())], [state], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "sign", [lambda y: jnp.copysign(1.0, y), lambda y: y / jnp.sqrt(y**2)], ids=["copysign", "ratio"]
)
def test_other_ways_to_write_a_sign(sign):
    class Other(Rubbing):
        def vector_field(self, t, state):
            x, y = state
            return jnp.array([y, jnp.cos(self.omega * t) - 0.02 * y - x - 0.2 * sign(y)])

    assert_allclose(tj.monodromy(Other(), [2.5, 0.5]), tj.monodromy(Rubbing(), [2.5, 0.5]), atol=1e-9)


@pytest.mark.slow
def test_a_mass_that_never_slips_has_an_orbit_and_no_bifurcations():
    class Held(Rubbing):
        mirror = (-1, -1)

    assert_allclose(tj.symmetric_orbit(Held(0.5, 2.0)).state, 0, atol=1e-9)
    assert not tj.bifurcation_diagram(Held(0.5, 2.0), "friction", (1.1, 3)).bifurcations


@pytest.mark.slow
def test_sticking_is_solved_also_under_vmap():
    system, starts = Rubbing(omega=0.3, friction=0.7), np.array([[0.0, 0.0], [0.9, 0.0], [-1.0, 2.0]])
    ends = jit(jax.vmap(lambda state: tj.poincare_map(system, state)))(starts)
    assert_allclose(ends, [rubbing_by_scipy(system, start) for start in starts], atol=1e-8)
    orbit = tj.find_orbit(system, [0, 0])
    slope = central_difference(lambda x: rubbing_by_scipy(system, [x, 0.0])[0], float(orbit.state[0]), 1e-4)
    assert abs(orbit.state[1]) < 1e-10 and orbit.multipliers == pytest.approx([slope, 0], abs=1e-6)


@pytest.mark.slow
def test_sticking_on_two_jumps_at_once_is_refused_by_name():
    class Pair(Driven):
        def vector_field(self, t, state):
            return 0.5 * jnp.sin(t + jnp.arange(2)) - jnp.sign(state)

    with pytest.raises(tj.SolveError, match="sticks") as caught:
        tj.simulate(Pair(), [1.0, 2.0], 1)
    assert caught.value.status == tj.Status.STICKING


@pytest.mark.slow
def test_a_branch_goes_on_through_first_contact_and_its_errors_are_true():
    diagram = tj.bifurcation_diagram(Contact(), "omega", (0.5, 0.8), depth=0)
    (branch,) = diagram.branches
    assert branch.values[[0, -1]].tolist() == [0.5, 0.8]
    orbit = tj.find_orbit(Contact(0.6), branch.states[np.argmax(branch.values > 0.6)])
    assert orbit.state == pytest.approx(np.array([0.9821, 0.6410, 0.1687, 0.0602]), abs=1e-4)

    def rate(t, z):
        a, b, da, db = z
        first = b - a - 0.03 * (da - db) - 100 * max(a - 1, 0)
        return [da, db, first, a - 2 * b - 0.03 * (2 * db - da) + 0.1 * np.cos(omega * t)]

    fold = min(diagram.bifurcations, key=lambda point: abs(point.value - 0.6534))  # which only just touches
    omega, state = float(fold.value), np.asarray(fold.orbit.state)
    end = solve_ivp(rate, (0, 2 * np.pi / omega), state, "DOP853", rtol=1e-13, atol=1e-13, max_step=2e-3).y[:, -1]
    assert fold.kind == "fold" and abs(end - state).max() < 1e-8


@pytest.mark.slow
def test_a_branch_goes_round_the_corner_where_it_grazes_a_jump():
    class Preloaded(Driven):
        force: float = 0.5

        def vector_field(self, t, state):
            x, y = state
            return jnp.array([y, self.force * jnp.cos(self.omega * t) - 0.3 * y - x - jnp.where(x > 1, 0.4, 0.0)])

    for omega in (0.8, 1.3):
        diagram = tj.bifurcation_diagram(Preloaded(omega, 0.2), "force", (0.2, 1.5), depth=0)
        assert diagram.branches[0].values[[0, -1]].tolist() == [0.2, 1.5]


@pytest.mark.slow
def test_a_contact_with_no_second_derivative_still_gives_the_first_and_says_what_it_cannot():
    class Hertz(Driven):
        force: float = 1.0
        stiffness: float = 1.0

        def vector_field(self, t, state):
            x, y = state
            return jnp.array(
                [y, self.force * jnp.cos(self.omega * t) - 0.3 * y - x - self.stiffness * jnp.maximum(x, 0) ** 1.5]
            )

    hard, state = Hertz(2.0, 1.0, 1e4), np.array([-1.0, 0.5])
    columns = [central_difference(lambda h, e=e: tj.poincare_map(hard, state + h * e), 0, 1e-3) for e in np.eye(2)]
    assert_allclose(tj.monodromy(hard, state), np.transpose(columns), atol=1e-8)

    start = lambda force: tj.find_orbit(Hertz(2.0, force), [-0.3, 0.1]).state[0]
    with pytest.warns(RuntimeWarning, match="derivative of it is NaN"):
        slope = jax.grad(start)(1.0)
    assert slope == pytest.approx(float(central_difference(start, 1.0, 1e-2)), rel=1e-6)
