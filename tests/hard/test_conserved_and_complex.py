"""States that are not free real numbers: unit quaternions, and complex amplitudes."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import twistjax as tj
from tests.families import WHOLE, sample


class Helix(tj.ForcedSystem):
    """A magnet along the body's x axis, turned against drag by a field that goes round a cone.

    Its attitude is a quaternion. The `restoring` rate draws that to the length 1. The field turns twice in a period,
    since one turn changes the quaternion's sign.
    """

    omega: float = 0.6
    cone: float = 0.3
    tilt: float = 0.4
    restoring: float = 0.0
    state_names = ("a", "b", "c", "d")

    @property
    def period(self):
        return 4 * jnp.pi / self.omega

    def guess(self):
        return jnp.array([0.8, 0.36, 0.0, 0.48])

    def vector_field(self, t, state):
        scalar, vector = state[0], state[1:]
        field = jnp.array([jnp.cos(self.omega * t), jnp.sin(self.omega * t), self.cone])
        in_body = field + 2 * jnp.cross(vector, jnp.cross(vector, field) - scalar * field)
        mobility = jnp.array([[1.0, self.tilt, 0.2], [self.tilt, 2.0, 0.1], [0.2, 0.1, 3.0]])
        spin = mobility @ jnp.cross(jnp.array([1.0, 0, 0]), in_body)
        turning = jnp.append(-vector @ spin, scalar * spin + jnp.cross(vector, spin)) / 2
        return turning - self.restoring * (state @ state - 1) * state


class TwoLevel(tj.ForcedSystem):
    """Shirley's two-level system, with a field that rotates."""

    gap: float = 1.0
    drive: float = 0.3
    state_names = ("up", "down")
    period = 2 * jnp.pi

    def vector_field(self, t, state):
        coupling = self.drive * jnp.exp(1j * t)
        return -1j * jnp.array([[self.gap, coupling.conj()], [coupling, -self.gap]]) @ state


class Split(TwoLevel):
    """As the refusal says."""

    state_names = ("up", "down", "up_imaginary", "down_imaginary")

    def vector_field(self, t, state):
        rate = super().vector_field(t, state[:2] + 1j * state[2:])
        return jnp.concatenate([rate.real, rate.imag])


def test_a_search_does_not_shrink_a_quaternion():
    with pytest.raises(tj.SolveError, match="conserved quantity, in a, b, c, d") as failure:
        tj.find_orbit(Helix(omega=0.7, cone=0.4, tilt=0.8))  # which does not lock to the field
    assert failure.value.status == tj.Status.NOT_ISOLATED


@pytest.mark.slow
def test_a_family_of_quaternions_has_the_orbits_on_which_the_motions_end():
    rng, solved = np.random.default_rng(0), 0
    for omega, cone, tilt in rng.uniform([0.2, 0, 0], [0.7, 0.4, 0.8], (16, 3)):
        guess = rng.normal(size=4)
        system, guess = Helix(omega, cone, tilt), guess / np.linalg.norm(guess)
        before, end = np.array(tj.simulate(system, guess, 60, samples_per_period=1).states[-2:])
        if abs(end - before).max() < 1e-9:
            orbit = tj.find_orbit(system, end.round(1) / np.linalg.norm(end.round(1)))
            assert_allclose(orbit.state, end, atol=1e-7)
            assert orbit.stable
            assert_allclose(tj.find_orbit(system.replace(restoring=1.0), end.round(2)).state, end, atol=1e-7)
            solved += 1
    assert solved > 3  # the others have not locked to the field


@pytest.mark.slow
def test_no_analysis_leaves_a_conserved_quantitys_level_silently():
    locked = Helix(omega=0.21, cone=0.33, tilt=0.73)
    assert_allclose(np.linalg.norm(tj.sweep(locked, {"omega": [0.2, 0.22]}).state, axis=1), 1, atol=1e-9)
    if WHOLE:  # it compiles a whole solver
        orbit = tj.find_orbit(locked)
        near = orbit.state.round(2) / np.linalg.norm(orbit.state.round(2))
        plain = tj.sweep(locked, {"omega": [0.21]}, guess=near, method="plain")  # a search under jit and vmap
        assert_allclose(plain.state[0], orbit.state, atol=1e-7)
        assert plain.stable.all()
    assert tj.harmonic_balance(Helix(), 8, throw=False).status == tj.Status.NOT_ISOLATED
    with pytest.raises(tj.SolveError, match="conserved quantity"):
        tj.bifurcation_diagram(Helix(), "omega", (0.4, 0.8))
    with pytest.warns(UserWarning, match="conserved quantity"):
        tj.coexisting_orbits(Helix())


def test_complex_rates_and_states_are_refused_with_the_way_to_split_them():
    for call in (tj.monodromy, tj.find_orbit, tj.basins, lambda system, state: tj.simulate(system, state, 1)):
        with pytest.raises(ValueError, match="TwoLevel.vector_field is complex.*rate.real, rate.imag"):
            call(TwoLevel(), [1.0, 0.0])
    with pytest.raises(ValueError, match="state is complex"):
        tj.monodromy(Split(), np.array([1j, 0, 0, 0]))


@pytest.mark.slow
def test_a_family_of_split_systems_matches_rabis_solution():
    for gap, drive in np.random.default_rng(0).uniform(0, 2, (sample(100, 5), 2)):
        with pytest.raises(ValueError, match="complex"):
            tj.monodromy(TwoLevel(gap, drive), [1.0, 0.0])
        exact = -expm(-2j * np.pi * np.array([[gap - 0.5, drive], [drive, 0.5 - gap]]))
        expected = np.block([[exact.real, -exact.imag], [exact.imag, exact.real]])
        assert_allclose(tj.monodromy(Split(gap, drive), [1.0, 0, 0, 0]), expected, atol=1e-9)
