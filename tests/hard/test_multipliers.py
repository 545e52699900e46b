"""Multipliers where the flow contracts and grows by many orders, and orbits with very large ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import twistjax as tj
from tests.compiling import jit
from tests.families import WHOLE, sample
from tests.hard.checked import Exchange, Softening
from tests.hard.oracles import monodromy_at_rest, multiple_shooting, radius
from tests.systems import Mathieu

ISOLA = np.array([-44.90956981, 22.33780182])


def radius_of_exchange(omega, gamma):
    def field(t, z):
        flux = (z[0] - z[1]) * np.cos(omega * t)
        return -z[0] - flux, flux - gamma * z[1]

    return radius(monodromy_at_rest(field, 2, 2 * np.pi / omega, 256))


@pytest.mark.parametrize(
    ("gamma", "omega", "expected"), [(0.6, 0.015, 1.98083e-22), (0.3, 0.03, 1.186835e9), (0.3, 0.05, 256_490)]
)
def test_a_flow_that_contracts_and_then_grows(gamma, omega, expected):
    orbit = tj.find_orbit(Exchange(omega, gamma))
    assert_allclose(orbit.spectral_radius, expected, rtol=3e-6)
    assert abs(orbit.spectral_radius - radius_of_exchange(omega, gamma)) < orbit.multiplier_error < 1e-6 * expected
    # Liouville's formula: their product is the exponential of the trace's integral.
    assert_allclose(np.log(abs(orbit.multipliers)).sum(), -(1 + gamma) * 2 * np.pi / omega, atol=1e-5)


@pytest.mark.slow
def test_a_family_of_such_flows_has_its_radius_within_the_bound():
    rng = np.random.default_rng(0)
    cases = np.column_stack([np.geomspace(0.012, 0.2, 100), rng.uniform(0.1, 0.9, 100)])
    for omega, gamma in cases[:: sample(1, 11)]:
        orbit, expected = tj.find_orbit(Exchange(omega, gamma)), radius_of_exchange(omega, gamma)
        assert abs(orbit.spectral_radius - expected) < orbit.multiplier_error < 1e-5 * expected
        assert orbit.stable == (expected < 1)


@pytest.mark.slow
def test_sweeps_the_plain_method_and_jit_get_them_right_too():
    omegas, system = np.array([0.015, 0.03, 0.05]), Exchange(0.015)
    expected = [radius_of_exchange(omega, 0.6) for omega in omegas]
    assert_allclose(tj.sweep(system, {"omega": omegas}).spectral_radius, expected, rtol=1e-4)
    assert_allclose(radius(tj.monodromy(system, [0, 0])), expected[0], rtol=1e-6)
    if WHOLE:  # each compiles a whole solver
        assert_allclose(tj.find_orbit(system, method="plain").spectral_radius, expected[0], rtol=1e-6)
        assert_allclose(jit(tj.find_orbit)(system).spectral_radius, expected[0], rtol=1e-6)


def test_stability_is_not_claimed_within_the_error():
    """The multipliers are a complex pair, so Liouville's formula gives their modulus."""
    system = Mathieu(2.5, 1.0, 1e-8)
    rough, fine = (tj.find_orbit(system, tolerance=tolerance) for tolerance in (1e-4, 1e-11))
    for orbit in (rough, fine):
        assert abs(orbit.spectral_radius - np.exp(-1e-8 * np.pi / 2)) < orbit.multiplier_error
    assert fine.stable and rough.spectral_radius < 1 - 1e-9 and not rough.stable


def isola(walk):
    """By SciPy, at each omega and force of a walk in short steps from (0.25, 0.33): the state and spectral radius."""
    field = lambda omega, force: (
        lambda t, z: [z[1], force * np.cos(omega * t) - 0.01 * z[1] - z[0] + 2.5e-4 * z[0] ** 3]
    )
    period, times = 8 * np.pi, np.arange(17) * np.pi / 2
    ahead = solve_ivp(field(0.25, 0.33), (0, period / 2), ISOLA, "DOP853", times[:9], rtol=1e-10).y.T
    back = solve_ivp(field(0.25, 0.33), (period, period / 2), ISOLA, "DOP853", times[15:8:-1], rtol=1e-10).y.T
    nodes = np.vstack([ahead, back[::-1]])
    for omega, force in walk:
        nodes, monodromy = multiple_shooting(field(omega, force), nodes, 2 * np.pi / omega)
        yield nodes[0], radius(monodromy)


def test_the_isolas_orbit_is_found():
    orbit, [(state, expected)] = tj.find_orbit(Softening(), ISOLA), isola([(0.25, 0.33)])
    assert_allclose(orbit.state, state, atol=1e-8)
    assert abs(orbit.spectral_radius - expected) < orbit.multiplier_error < 1e-3 * expected and expected > 2e6


@pytest.mark.slow
def test_a_family_of_orbits_on_the_isola():
    walk = [0.25, 0.33] + np.random.default_rng(0).uniform([-2e-4, -2e-4], [4e-4, 6e-4], (100, 2)).cumsum(axis=0)
    walk = walk[: sample(100, 5)]
    # One shot mostly falls off this orbit, however good the guess, and takes seconds to give up.
    digits = np.resize([6, 10, 11, 12, 13], len(walk))
    for (omega, force), (state, expected), known in zip(walk, isola(walk), digits, strict=True):
        orbit = tj.find_orbit(Softening(omega, force), state.round(known))
        assert_allclose(orbit.state, state, atol=1e-8)
        assert abs(orbit.spectral_radius - expected) < orbit.multiplier_error < 1e-3 * expected
