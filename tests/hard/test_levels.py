"""Orbits on the level of a conserved quantity, searches that would leave that level, and idle states."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import twistjax as tj

pytestmark = pytest.mark.slow


def scipy_map(rate, state, periods=1):
    return solve_ivp(rate, (0, periods), state, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]


class Vessels(tj.ForcedSystem):
    """Concentrations in vessels of the volumes 1 and `volume`, with a pump between them. The second may leak."""

    volume: float = 2.0
    exchange: float = 1.0
    filling: float = 1.0
    leak: float = 0.0
    state_names = ("first", "second")
    period = 1.0

    def guess(self):
        return jnp.array([self.filling, 0.5])

    def vector_field(self, t, state):
        flux = self.exchange * (state[0] - state[1]) + jnp.cos(2 * jnp.pi * t)
        return jnp.array([-flux, flux / self.volume - self.leak * state[1]])

    def exact(self, guess):
        """The orbit's state, and the multiplier of the concentrations' difference."""
        share = 1 + 1 / self.volume
        decay = self.exchange * share
        difference = -share * decay / (decay**2 + 4 * np.pi**2)
        second = (guess[0] + self.volume * guess[1] - difference) / (1 + self.volume)
        return jnp.array([second + difference, second]), jnp.exp(-decay)


def random_vessels(count):
    return [Vessels(*row) for row in np.random.default_rng(0).uniform(0.3, 3, (count, 3))]


def test_a_family_of_closed_vessels_has_the_orbit_on_the_guesss_level(tmp_path):
    for system in random_vessels(20):
        state, multiplier = system.exact(system.guess())
        orbit = tj.find_orbit(system)
        assert abs(orbit.state - state).max() <= max(orbit.error, 1e-13) <= 1e-9
        assert_allclose(orbit.multipliers, [1, multiplier], atol=1e-9)
        assert_allclose(orbit.spectral_radius, multiplier, atol=1e-9)
        assert orbit.stable
    tj.save(orbit, tmp_path / "orbit.nc")
    assert tj.load(tmp_path / "orbit.nc").stable
    with pytest.raises(ValueError, match="conserved quantity"):
        tj.smallest_push(orbit, {"first": 1})


def test_derivatives_follow_the_level_as_the_parameters_and_the_guess_move_it():
    def found(values):
        orbit = tj.find_orbit(Vessels(*values))
        return jnp.append(orbit.state, orbit.spectral_radius)

    exact = lambda values: jnp.append(*Vessels(*values).exact(Vessels(*values).guess()))
    values = jnp.array([1.7, 0.6, 2.2])
    assert_allclose(jax.jacfwd(found)(values), jax.jacfwd(exact)(values), atol=1e-8)


def test_a_parameter_that_breaks_the_conservation_has_no_derivative():
    with pytest.warns(RuntimeWarning, match="breaks a conserved quantity"):
        slopes = jax.grad(lambda system: tj.find_orbit(system).state[0])(Vessels())
    assert np.isnan(slopes.leak)
    assert_allclose(slopes.filling, 1 / 3, atol=1e-9)


def test_a_sweep_holds_each_cells_level_unless_it_leaks():
    volumes = np.array([0.5, 1.0, 3.0])
    cells = tj.sweep(Vessels(), {"volume": volumes, "leak": [0.0, 0.3]})
    states, multipliers = zip(*(Vessels(volume).exact([1.0, 0.5]) for volume in volumes), strict=True)
    assert_allclose(cells.state[:, 0], states, atol=1e-7)
    assert_allclose(cells.spectral_radius[:, 0], multipliers, atol=1e-6)
    assert_allclose(cells.mean_second[:, 1], 0, atol=1e-7)
    assert cells.stable.all()


def predation(xp, t, state, pace, season):
    prey, predators = state
    wave = xp.cos(2 * np.pi * t)
    return (pace + wave) * xp.array([prey * (1 + season * wave - predators), 0.6 * predators * (prey - 1)])


class Predation(tj.ForcedSystem):
    """With no `season` it conserves 0.6 (x − ln x) + y − ln y, and only the pace changes along each level."""

    pace: float = 0.3
    season: float = 0.0
    state_names = ("prey", "predators")
    period = 1.0

    def guess(self):
        return jnp.array([1.3, 1.2])

    def vector_field(self, t, state):
        return predation(jnp, t, state, self.pace, self.season)


def test_no_search_leaves_a_level_that_has_no_polynomial_formula():
    rng = np.random.default_rng(0)
    for pace, *guess in rng.uniform(0.1, 2.5, (30, 3)):
        orbit = tj.find_orbit(Predation(pace), guess, throw=False)
        assert not orbit.ok
    assert tj.find_orbit(Predation(), [1.0, 1.0]).ok
    with pytest.warns(UserWarning, match="conserved quantity"):
        tj.coexisting_orbits(Predation(), starts=[[1.1, 1.1]])
    with pytest.raises(tj.SolveError, match="conserved quantity"):
        tj.bifurcation_diagram(Predation(), "pace", (0.2, 0.5))
    with pytest.raises(tj.SolveError, match="conserved quantity"):
        tj.maximize(lambda orbit: orbit.mean["prey"], Predation(), {"pace": (0.2, 0.5)})


def test_a_sweep_refuses_just_the_cells_that_conserve():
    with pytest.warns(UserWarning, match="NOT_ISOLATED"):
        cells = tj.sweep(Predation(), {"season": [-0.1, 0.0, 0.05, 0.1, 0.2]})
    assert cells.ok.values.tolist() == [True, False, True, True, True]
    for season, state in zip(cells.season.values[cells.ok], cells.state.values[cells.ok], strict=True):
        assert_allclose(scipy_map(lambda t, z, s=season: predation(np, t, z, 0.3, s), state), state, atol=1e-7)


def pendulum(xp, t, state, stiffness, shake, torque):
    wave = xp.cos(2 * np.pi * t)
    return xp.array([state[1], torque * wave - (stiffness + shake * wave) * xp.sin(state[0])])


class Undamped(tj.ForcedSystem):
    stiffness: float
    shake: float
    torque: float
    state_names = ("x", "v")
    period = 1.0

    def vector_field(self, t, state):
        return pendulum(jnp, t, state, self.stiffness, self.shake, self.torque)


def test_the_isolated_orbits_of_forced_hamiltonian_systems_are_not_refused():
    rng = np.random.default_rng(0)
    for number, (stiffness, force, *guess) in enumerate(rng.uniform([1, 0.01, 0.1, 0.1], [6, 2, 0.4, 0.4], (20, 4))):
        values = (stiffness, force, 0.0) if number % 2 else (stiffness, 0.0, force)
        state = tj.find_orbit(Undamped(*values), guess).state
        assert_allclose(scipy_map(lambda t, z, p=values: pendulum(np, t, z, *p), state), state, atol=1e-9)


class Ring(tj.ForcedSystem):
    """Concentrations in a ring of vessels, whose volumes `swell`. The conserved amount then depends on time."""

    flows: jax.Array
    swell: float = 0.0
    state_names = tuple(f"c{i}" for i in range(18))
    period = 1.0

    def vector_field(self, t, state):
        phases = 2 * jnp.pi * t + np.arange(18)
        out = self.flows * (1.5 + jnp.cos(phases)) * state
        volumes = 1 + self.swell * jnp.sin(phases)
        return (jnp.roll(out, 1) - out - 2 * jnp.pi * self.swell * jnp.cos(phases) * state) / volumes


def test_many_vessels_keep_their_amount_or_are_refused():
    rng = np.random.default_rng(0)
    for flows, guess in rng.uniform(0.5, 2, (3, 2, 18)):
        orbit = tj.find_orbit(Ring(flows), guess)
        assert_allclose(orbit.state.sum(), guess.sum(), rtol=1e-12)
        assert_allclose(tj.simulate(Ring(flows), guess, 400, samples_per_period=1).states[-1], orbit.state, atol=1e-7)
        assert not tj.find_orbit(Ring(flows, swell=0.3), guess, throw=False).ok


class Wells(tj.ForcedSystem):
    """An overdamped particle with two wells, at 1 to each side of the `centre`."""

    centre: float
    state_names = ("x",)
    period = 1.0

    def vector_field(self, t, state):
        x = state - self.centre
        return x - x**3 + jnp.cos(2 * jnp.pi * t)


def test_a_search_says_when_an_offset_hides_orbits():
    starts = np.linspace(-2, 2, 9)[:, None]
    assert len(tj.coexisting_orbits(Wells(30.0), starts=30 + starts)) == 3
    with pytest.warns(UserWarning, match="Subtract the offset"):
        tj.coexisting_orbits(Wells(3e5), starts=3e5 + starts[:3])


class Float(tj.ForcedSystem):
    spring: float = 0.0
    damping: float = 1.0
    state_names = ("height", "speed")
    period = 1.0

    def vector_field(self, t, state):
        drag = self.damping * state[1] + state[1] ** 3
        return jnp.array([state[1], jnp.cos(2 * jnp.pi * t) + 0.1 - drag - self.spring * state[0]])


def test_a_state_on_which_nothing_depends_is_named():
    named = "No rate of Float depends on height[.]"
    with pytest.raises(tj.SolveError, match=named) as failure:
        tj.find_orbit(Float())
    assert failure.value.status == tj.Status.NOT_ISOLATED
    with pytest.raises(tj.SolveError, match=named):
        tj.maximize(lambda orbit: orbit.mean["speed"], Float(), {"damping": (0.5, 2)})
    with pytest.warns(UserWarning, match=named):
        cells = tj.sweep(Float(), {"spring": [1.0, 0.0, 2.0]})
    assert cells.status.values.tolist() == [0, tj.Status.NOT_ISOLATED, 0]
