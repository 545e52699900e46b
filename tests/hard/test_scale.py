"""Results do not depend on units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import twistjax as tj
from tests.compiling import jit
from tests.families import not_in_the_sample, sample
from tests.hard.systems import Chain, Drum
from tests.oracles import REFERENCE


def nanometres(orbits):
    return sorted(1e9 * abs(tj.simulate(orbit.system, orbit.state, 1).states[:, 0]).max().item() for orbit in orbits)


def folds(diagram):
    assert "incomplete" not in repr(diagram) and {point.kind for point in diagram.bifurcations} == {"fold"}
    return [float(point.value) for point in diagram.bifurcations]


@pytest.mark.slow
def test_a_nanodrum_in_metres_and_seconds():
    orbits = tj.coexisting_orbits(Drum())
    assert nanometres(orbits) == pytest.approx([3.96, 16.05, 18.16], rel=3e-3)
    upper = max(orbits, key=lambda orbit: orbit.state[1])
    assert len(tj.basins(Drum(), [[x * 1e-9, 0] for x in range(-20, 21, 4)]).attractors) == 2
    assert tj.find_bifurcation(Drum(), "fold", "hertz", upper).value == pytest.approx(22_987_965, abs=1)


def test_a_nanodrum_of_high_quality():
    drum = Drum(quality=1e4, drive=3588.0467, hertz=22006375.8)
    assert nanometres(tj.coexisting_orbits(drum)) == pytest.approx([0.333, 1.489, 1.668], abs=1e-3)
    diagram = tj.bifurcation_diagram(drum, "hertz", (0.99 * 22e6, 1.01 * 22e6))
    assert folds(diagram) == pytest.approx([22_003_926, 22_008_826], abs=1)
    assert min(abs(tj.find_bifurcation(drum, "fold", "hertz").value - np.array(folds(diagram)))) < 1e-2


class Rescaled(tj.ForcedSystem):
    """x″ + 0.1 x′ + (1 − depth cos 2ωt) x + x³ = force cos ωt, with any units for x, x′ and t, and so for the rest."""

    omega: float
    force: float
    depth: float
    length: float = 1.0
    speed: float = 1.0
    second: float = 1.0
    state_names = ("x", "y")

    @property
    def period(self):
        return 2 * jnp.pi / self.omega

    def vector_field(self, t, state):
        units = jnp.array([self.length, self.speed])
        x, y = state / units
        push = self.force / self.length * jnp.cos(self.omega * t) + self.depth * jnp.cos(2 * self.omega * t) * x
        return jnp.array([y, push - 0.1 * y - x - x**3]) * units / self.second

    def outputs(self, t, state):
        return {"square": state[0] ** 2}


def findings(force, depth, omega, length=1.0, speed=1.0, second=1.0):
    """What each analysis gives, converted back."""
    system, units = Rescaled(omega / second, force * length, depth, length, speed, second), np.array([length, speed])
    orbits = tj.coexisting_orbits(system)
    diagram = tj.bifurcation_diagram(system, "omega", (0.7 / second, 2 / second), depth=1)
    point = tj.find_bifurcation(system, diagram.bifurcations[0].kind, "omega")
    other, bounds = ("force", (0.15 * length, 0.3 * length)) if force else ("depth", (0.3, 0.5))
    curve = tj.bifurcation_curve(point, other, bounds, points=6)
    starts = np.random.default_rng(0).uniform(-1.5, 1.5, (30, 2))
    cells = tj.sweep(system, {"omega": np.array([0.7, 2]) / second})
    size = lambda omega: tj.find_orbit(system.replace(omega=omega / second), orbits[-1].state).mean["square"]
    return {
        "orbits": [[*orbit.state / units, orbit.mean["square"] / length**2, orbit.spectral_radius] for orbit in orbits],
        "monodromy": tj.monodromy(system, starts[0] * units) * units / units[:, None],
        "run": tj.simulate(system, starts[0] * units, 2, samples_per_period=4).states / units,
        "bifurcations": [point.value * second for point in (point, *diagram.bifurcations)],
        "kinds": [len(point.kind) + point.subcritical for point in diagram.bifurcations],
        "curve": np.sort(curve.values["omega"][[0, -1]]) * second,
        "basins": tj.basins(system, starts * units).labels,
        "sweep": cells.state.values / units,
        "slope": jax.grad(size)(omega) / length**2,
    }


@pytest.mark.slow
@pytest.mark.parametrize("case", [(0.2, 0.0, 1.4), (0.0, 0.4, 1.05)], ids=["forced", "parametric"])
def test_rescaled_states_and_time_give_the_same_results(case):
    expected, rng = findings(*case), np.random.default_rng(round(100 * case[2]))
    assert len(expected["orbits"]) == 3 and len(set(expected["basins"])) == 2 and len(expected["kinds"]) >= 2
    for orders in [(-9, 9, -9), (9, -9, 9), rng.uniform(-9, 9, 3)][: sample(3, 2)]:
        for name, value in findings(*case, *10.0 ** np.array(orders)).items():
            assert_allclose(value, expected[name], rtol=1e-6, atol=2e-7, err_msg=f"{name} at {orders}")


@pytest.mark.slow
@not_in_the_sample
def test_scales_are_found_under_vmap_and_in_a_series_and_a_design():
    def size(length):
        system = Rescaled(1.1, 0.2 * length, 0.0, length, 1 / length)
        return tj.find_orbit(system, jnp.array([0.5 * length, 0.5 / length])).mean["square"] / length**2

    expected = float(size(1.0))
    assert_allclose(jit(jax.vmap(size))(jnp.array([1e-9, 1e9])), expected, rtol=1e-8)
    small = Rescaled(1.1, 0.2e-9, 0.0, 1e-9, 1e9)
    assert tj.harmonic_balance(small, 11, [0.5e-9, 0.5e9]).mean["square"] == pytest.approx(1e-18 * expected, rel=1e-7)
    best = lambda system: tj.maximize(lambda orbit: orbit.state[1], system, {"omega": (0.8, 1.3)}).system.omega.item()
    assert best(small.replace(force=0.05e-9)) == pytest.approx(best(Rescaled(1.1, 0.05, 0.0)), rel=1e-6)


def test_a_state_that_is_only_round_off_is_not_magnified():
    class Twins(tj.ForcedSystem):
        state_names = ("a", "b", "gap")
        period = 2 * jnp.pi

        def vector_field(self, t, state):
            a, b, gap = state
            return jnp.array([jnp.cos(t) - a, (3 * jnp.cos(t) - 3 * b) / 3, a - b - gap])

    assert_allclose(tj.find_orbit(Twins(), [0, 0, 0]).state, [0.5, 0.5, 0], atol=1e-10)


def test_an_offset_in_one_state_does_not_merge_the_orbits_of_another():
    class Gauge(tj.ForcedSystem):
        ambient: float
        state_names = ("pressure", "x")
        period = 2 * jnp.pi

        def guess(self):
            return jnp.array([self.ambient, 0.5])

        def vector_field(self, t, state):
            ripple, x = state[0] - self.ambient, state[1]
            return jnp.array([0.01 * (jnp.cos(t) + x) - ripple, 0.7 * x - x**3 + 10 * ripple])

    plain, offset = ([orbit.state - np.array([p, 0]) for orbit in tj.coexisting_orbits(Gauge(p))] for p in (0.0, 1e5))
    assert len(plain) == 3
    assert_allclose(offset, plain, atol=1e-6)


def test_a_vehicle_of_a_very_different_size():
    """Its unit of time is a millionth of Table 1's, and its unit of length too."""
    lengths = {"body_length": 0.6e-6, "steering_length": 0.2e-6, "rotor_position": 0.06e-6, "half_track": 0.2e-6}
    tiny = tj.Vehicle(**lengths, rotor_inertia=0.1695e-12, rolling_resistance=1e7, angular_frequency=1.72e6)
    expected = REFERENCE["vehicle_symmetric_orbit"]["cases"][0]["steering_yawrate_speed"]
    assert_allclose(tj.symmetric_orbit(tiny).state / np.array([1, 1e6, 1]), expected, atol=1e-9)


def test_a_long_chain_whose_far_end_a_short_run_does_not_reach():
    chain = Chain(50, 0.8)
    state = np.asarray(tj.find_orbit(chain).state)
    end = solve_ivp(jax.jit(chain.vector_field), (0, chain.period), state, "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]
    assert_allclose(end, state, rtol=0, atol=1e-9)


class Repelled(tj.ForcedSystem):
    """u runs away from its orbit at the `rate`, beside a state that settles. The means are −bias/rate and 1."""

    rate: float
    bias: float
    state_names = ("u", "calm")
    period = 1.0

    def vector_field(self, t, state):
        u, calm = state
        drive = jnp.cos(2 * jnp.pi * t)
        return jnp.array([self.rate * u + drive + self.bias, 1 + drive - calm])


@pytest.mark.slow
def test_a_state_that_runs_away_alone_does_not_loosen_the_tolerance():
    for rate, bias in np.random.default_rng(0).uniform([5, 0.5], [60, 5], (sample(8, 3), 2)):
        orbit = tj.find_orbit(Repelled(rate, bias))
        assert [orbit.mean["u"], orbit.mean["calm"]] == pytest.approx([-bias / rate, 1], abs=1e-8)
        assert orbit.error < 1e-9
