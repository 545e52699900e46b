"""The collocation by which a design follows a smooth orbit, and the shooting that takes over where it cannot."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.special import i0, i1

import twistjax as tj
from tests.oracles import central_difference
from tests.systems import Duffing, Linear, linear_state
from twistjax._design.collocation import Collocator, Unresolved, can_collocate
from twistjax._design.slopes import Slopes
from twistjax._maps.return_map import ReturnMap
from twistjax._orbits.peaks import window_peaks_with_slopes
from twistjax._tracing.model import model_of


def collocated(system, names, state, mirrored, turns=(0.0, 0.0)):
    model = model_of(system, *names)
    collocator = Collocator(ReturnMap(1.0, mirrored, np.array(turns)), model.positions(*names), 128, 1e-9)
    return collocator.through(model, np.asarray(state))


@pytest.mark.parametrize("mirrored", [True, False])
def test_a_linear_family_with_its_means_peaks_and_slopes(mirrored):
    for p in np.random.default_rng(0).uniform(0.2, 5, 20):
        found, swing = collocated(Linear(p), ["p"], [0.0, 0.0], mirrored), (p**2 - 2 * p + 2) ** -0.5
        slope = (1 - p) * swing**3
        assert_allclose(found.state, linear_state(p), atol=1e-12)
        assert_allclose(found.state_slopes[0], central_difference(linear_state, p, 1e-3), atol=1e-9)
        lopsided, square = [i0(swing), i1(swing) * slope], [swing**2 / 2, swing * slope]
        assert_allclose(found.means, [[0, 0], [0, 0], lopsided, square], atol=1e-12)
        peaks = window_peaks_with_slopes(found.signals[:, 0])
        assert_allclose(peaks[peaks[:, 0].argmax()], [swing, slope], atol=1e-10)


def test_a_nonlinear_family_closes_under_scipy_and_has_the_slopes_of_shooting():
    counts = set()
    for force, omega in np.random.default_rng(0).uniform([0.1, 0.4], [3, 1], (20, 2)):
        system = Duffing(0.4, force, omega, 1.0)
        state = np.asarray(tj.symmetric_orbit(system).state)
        found = collocated(system, ["force", "omega"], state, mirrored=True)
        rate = lambda t, z, force=force, omega=omega: [z[1], force * np.cos(omega * t) - 0.4 * z[1] - z[0] - z[0] ** 3]
        end = solve_ivp(rate, (0, np.pi / omega), found.state, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
        assert_allclose(-end, found.state, atol=1e-8)
        model = model_of(system)
        shot = Slopes.of(model, ReturnMap(1.0, True, 0.0), state, model.positions("force", "omega"), 1e-11)
        assert_allclose(found.state_slopes, shot.of_state(), atol=1e-6)
        counts.add(len(found.nodes))
    assert len(counts) > 2


class Upright(tj.ForcedSystem):
    """A pendulum whose angle counts from the top, so that it swings about π. Its torque comes in bursts."""

    bursts: float = 0.0
    force: float = 0.5
    state_names, angles, mirror, period = ("angle", "rate"), ("angle",), (-1, -1), 2 * np.pi

    def vector_field(self, t, state):
        torque = self.force * jnp.cos(t) * jnp.exp(-self.bursts * jnp.sin(t) ** 2)
        return jnp.array([state[1], torque + 2 * jnp.sin(state[0]) - state[1]])

    def guess(self):
        return jnp.array([np.pi, 0.0])

    def outputs(self, t, state):
        return {"v": state[1] ** 2}


def test_an_orbit_about_the_reflection_of_a_turn():
    orbit = tj.symmetric_orbit(Upright())
    found = collocated(Upright(), ["bursts"], [3.0, 0.0], mirrored=True, turns=(2 * np.pi, 0.0))
    assert_allclose(found.state, orbit.state, atol=1e-9)
    assert_allclose(found.means[:, 0], [np.pi, 0, orbit.mean["v"]], atol=1e-9)


def test_an_angle_that_goes_round_is_left_to_shooting():
    model, turn = model_of(Upright()), np.array([2 * np.pi, 0.0])
    assert can_collocate(model, ReturnMap(1.0, True, turn)) and not can_collocate(model, ReturnMap(1.0, False, turn))


def test_shooting_takes_over_on_the_way_to_an_orbit_with_too_many_harmonics():
    sharp = Upright(bursts=2000.0)
    with pytest.raises(Unresolved):
        collocated(sharp, ["bursts"], [np.pi, 0.0], mirrored=True, turns=(2 * np.pi, 0.0))
    design = tj.maximize(lambda orbit: -jnp.log(orbit.mean["v"]), Upright(), {"bursts": (0, 2000)})
    assert design.parameters["bursts"] == 2000
    assert_allclose(design.value, -np.log(tj.symmetric_orbit(sharp).mean["v"]), rtol=1e-6)


def test_a_criterion_that_comes_to_use_the_monodromy_only_later_gets_its_derivative():
    """The determinant of Duffing's monodromy matrix is exp(−damping · period)."""
    weight = np.exp(-np.pi) / (2 * np.pi)  # so that the slope is zero at a damping of 0.5

    def objective(orbit):
        damping, inverse = orbit.system.damping, 1 / jnp.linalg.det(orbit.monodromy)
        return damping - weight * jnp.where(damping < 0.3, np.exp(0.6 * np.pi), inverse)

    design = tj.maximize(objective, Duffing(0.1, 0.2, 1.0, 2.0), {"damping": (0.05, 1)})
    assert_allclose(design.parameters["damping"], 0.5, atol=1e-6)
