"""A law or a schedule must keep its parameter within its range at every instant. The answers are closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import twistjax as tj

pytestmark = pytest.mark.slow

LAG = 0.5
GAIN = 1 / (1 + LAG**2)  # of the lag, at the frequency 1


class Leaky(tj.ForcedSystem):
    leak: float = 1.0
    state_names = ("x",)
    period = 2 * np.pi

    def __check_init__(self):
        if not 0 <= self.leak <= 3:
            raise ValueError("leak must be from 0 to 3.")

    def vector_field(self, t, state):
        return jnp.cos(t) - (1 + self.leak) * state


class Swing(eqx.Module):
    """In the steady state, the leak swings about `mean` by `size`."""

    mean: float
    size: float
    phase: float = 0.0

    def __call__(self, t, seen):
        return {"leak": self.mean + self.size / GAIN * jnp.sin(t + self.phase + 2 * jnp.arctan(LAG))}


def swinging(mean, size, phase=0.0):
    loop = tj.closed_loop(Leaky(), Swing(mean, size, phase), response_time=LAG)
    return loop, np.array([0, mean + size * np.sin(phase), size * np.cos(phase)])


def test_a_family_that_just_leaves_its_range_or_just_does_not():
    rng = np.random.default_rng(0)
    for _ in range(20):
        mean, beyond = rng.uniform(0.3, 2.7), rng.choice([-1, 1]) * 10 ** rng.uniform(-4, -1)
        loop, start = swinging(mean, min(mean, 3 - mean) + beyond, rng.uniform(-1, 1))
        expected = tj.Status.OUT_OF_RANGE if beyond > 0 else tj.Status.OK
        assert tj.simulate(loop, start, 1, samples_per_period=1, throw=False).status == expected
        assert tj.find_orbit(loop, throw=False).status == expected
    with pytest.raises(tj.SolveError, match="leak must not go below 0 or go above 3"):
        tj.find_orbit(swinging(1.0, 1.1)[0])


def test_a_map_and_the_exponents_are_refused_out_of_range():
    inside, outside = swinging(1.0, 0.99), swinging(1.0, 1.01)
    for analysis in (tj.poincare_map, lambda *start: tj.lyapunov_exponents(*start, periods=2, transient=0)):
        assert np.isfinite(analysis(*inside)).all()
        with pytest.raises(tj.SolveError, match="out of its range"):
            analysis(*outside)


def test_sweeps_and_diagrams_stop_at_the_range():
    loop = swinging(1.0, 0.5)[0]
    with pytest.warns(UserWarning, match="OUT_OF_RANGE"):
        cells = tj.sweep(loop, {"law.size": [0.5, 0.99, 1.01, 1.3], "law.mean": [1.0, 1.6]})
    assert cells.ok.values.T.tolist() == [[True, True, False, False], [True] * 4]
    (branch,) = tj.bifurcation_diagram(loop, "law.size", (0.2, 2)).branches
    assert branch.values.max() == pytest.approx(1, abs=1e-3) and "out of its range" in branch.ends[1]


def test_a_start_or_a_push_fails_if_its_transient_leaves_the_range():
    loop = swinging(1.0, 0.0)[0]
    least = -np.e / LAG  # from the rate r, the leak is 1 + r t exp(−t/LAG)
    with pytest.warns(UserWarning, match="2 starts.*out of its range"):
        found = tj.basins(loop, [[0, 1, share * least] for share in (0, 0.99, 1.01, -1.9, -2.1)])
    assert found.labels.tolist() == [0, 0, tj.Basins.FAILED, 0, tj.Basins.FAILED]
    push = tj.smallest_push(tj.find_orbit(loop), {"leak_rate": -1}, tolerance=1e-2, throw=False)
    assert push.status == tj.Status.OUT_OF_RANGE


def test_a_target_that_is_clipped_to_the_range_is_accepted():
    law = lambda t, seen: {"leak": jnp.clip(9 * jnp.sin(t), 0, 3)}
    loop = tj.closed_loop(Leaky(0.0), law, response_time=0.05)
    assert tj.simulate(loop, [0.0], 2).ok and tj.find_orbit(loop).ok


def test_a_family_of_schedules_that_dip_between_the_samples():
    rng = np.random.default_rng(0)
    for _ in range(10):
        middle, width, least = rng.uniform(1, 5), 10 ** rng.uniform(-4, -1), rng.choice([-1, 1]) * 1e-6
        terms = np.array([middle, width, 1 - least])

        def dip(t, terms=terms):
            middle, width, depth = jnp.asarray(terms)
            return 1 - depth * jnp.exp(-(((t - middle) / width) ** 2))

        for schedule in (dip, (middle + width * np.array([-1, 0, 1]), np.array([1, least, 1]))):
            run = tj.simulate(Leaky(), [0.0], 1, samples_per_period=1, schedule={"leak": schedule}, throw=False)
            assert run.status == (tj.Status.OK if least > 0 else tj.Status.INVALID_PARAMETERS)
    with pytest.raises(ValueError, match="leak must not go below 0"):
        tj.simulate(Leaky(), [0.0], 1, samples_per_period=1, schedule={"leak": ([1, 2, 3], [1, -0.1, 1])})


def test_a_declared_range_holds_for_traced_values():
    law = lambda t, seen: {"rolling_resistance": seen["v"], "overtones.sin2": 0.0}
    loop = tj.closed_loop(tj.Vehicle(), law, response_time=1.0)
    assert jax.jit(lambda mass: loop.replace(rotor_mass=mass)._state_bounds())(9.0) == {"rolling_resistance": (0, None)}
