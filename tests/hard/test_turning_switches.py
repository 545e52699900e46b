"""Switches that swing many times in a period, or that hide in a sort, a loop or a callback."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import twistjax as tj
from tests.compiling import jit
from tests.families import not_in_the_sample, sample
from twistjax._tracing.model import model_of


class Chopped(tj.ForcedSystem):
    """A low-pass filter of pulses that last the share `duty` of each of the `cycles`. The mean of x is that share."""

    cycles: float = 32.0
    duty: float = 0.1
    phase: float = 0.0
    state_names = ("x",)
    period = 1.0

    def vector_field(self, t, state):
        carrier = jnp.cos(2 * jnp.pi * self.cycles * t + self.phase)
        return jnp.where(carrier < -jnp.cos(jnp.pi * self.duty), 1.0, 0.0) - state


def choppers():
    """Among them are counts that keep time with even steps, and carriers that start at a crest."""
    rng = np.random.default_rng(0)
    cycles = np.append([8.0, 32, 64, 96, 256], rng.integers(3, 300, 15))
    return {"cycles": cycles, "duty": 10 ** rng.uniform(-3, -0.01, 20), "phase": rng.uniform(0, 6, 20) * (cycles % 2)}


def test_no_pulse_of_a_chopper_is_missed():
    cases = choppers()
    for cycles, duty, phase in zip(*cases.values(), strict=True):
        assert_allclose(tj.find_orbit(Chopped(cycles, duty, phase)).mean["x"], duty, atol=1e-9)
    assert_allclose(tj.sweep(Chopped(), cases, paired=True).mean_x, cases["duty"], atol=1e-7)


def test_the_mean_s_slope_by_the_duty_counts_every_pulse():
    assert jax.grad(lambda duty: tj.find_orbit(Chopped(64.0, duty)).mean["x"])(0.01) == pytest.approx(1, abs=1e-7)


@pytest.mark.slow
@not_in_the_sample
def test_nor_is_one_missed_under_jit_and_vmap():
    cases = choppers()
    ends = jit(jax.vmap(lambda *values: tj.poincare_map(Chopped(*values), [0.0])[0]))(*cases.values())
    for end, (cycles, duty, phase) in zip(ends, zip(*cases.values(), strict=True), strict=True):
        middles = (np.arange(-2, cycles + 2) + 0.5 - phase / (2 * np.pi)) / cycles
        on, off = (np.clip(middles + side * duty / cycles / 2, 0, 1) for side in (-1, 1))
        assert end == pytest.approx((np.exp(off - 1) - np.exp(on - 1)).sum(), abs=1e-9)


class Detector(tj.ForcedSystem):
    """An envelope detector, whose diode conducts briefly at the crests of a modulated carrier."""

    cycles: float
    depth: float
    leak: float
    state_names = ("x",)
    period = 1.0

    def signal(self, t, xp=jnp):
        return (1 + self.depth * xp.cos(2 * np.pi * t)) * xp.sin(2 * np.pi * self.cycles * t)

    def vector_field(self, t, state):
        return 2000 * jnp.maximum(self.signal(t) - state, 0) - self.leak * state


@pytest.mark.slow
def test_envelope_detectors_agree_with_short_steps():
    rng = np.random.default_rng(1)
    for cycles in (20.0, 32.0, *rng.integers(5, 80, 2))[: sample(4, 2)]:
        detector = Detector(float(cycles), rng.uniform(0.1, 0.6), rng.uniform(0.5, 4))
        orbit = tj.find_orbit(detector)
        rate = lambda t, y, d=detector: [2000 * max(d.signal(t, np) - y[0], 0) - d.leak * y[0], y[0]]
        run = solve_ivp(rate, (0, 1), [orbit.state[0], 0], "DOP853", rtol=1e-11, atol=1e-12, max_step=0.02 / cycles)
        assert_allclose(run.y[:, -1], [orbit.state[0], orbit.mean["x"]], atol=1e-7)


WIDTH, CENTRES = 1e-4, np.linspace(0.1, 0.9, 40)
OF_16TH_POWER = 4 / 3 * np.sin(np.pi / 16) / (2 * np.pi / 16)
tents = lambda t: 1 - ((t - CENTRES) / WIDTH) ** 2  # each has the area 4/3 WIDTH above zero


def in_a_long_loop(t):
    add_one = lambda carry: (carry[0] + 1, carry[1] + jnp.maximum(tents(t)[carry[0]], 0))
    return jax.lax.while_loop(lambda carry: carry[0] < 40, add_one, (0, 0.0))[1]


HIDING_PLACES = {
    "the largest of many": lambda t: jnp.append(tents(t), 0).max(),
    "the place of the least": lambda t: jnp.append(tents(t), 0)[jnp.append(-tents(t), 0).argmin()],
    "a sort": lambda t: jnp.sort(jnp.append(tents(t), 0))[-1],
    "a power of a power": lambda t: (1 / (1 + jnp.square(((t - CENTRES) / WIDTH) ** 4) ** 2)).sum() * OF_16TH_POWER,
    "a long loop": in_a_long_loop,
    "a complex exponential": lambda t: abs(jnp.exp(3j * t - ((t - CENTRES) / WIDTH) ** 2)).sum() * 4 / 3 / np.pi**0.5,
}


def driven_by(pulses, steps=0):
    class Driven(tj.ForcedSystem):
        state_names = ("x",)
        period = 1.0
        min_steps_per_period = steps

        def vector_field(self, t, state):
            return pulses(t % 1) - state

    return Driven()


@pytest.mark.slow
@pytest.mark.parametrize("pulses", HIDING_PLACES.values(), ids=HIDING_PLACES)
def test_pulses_are_found_wherever_they_are_made(pulses):
    end = tj.poincare_map(driven_by(pulses), [0.0])[0]
    assert end == pytest.approx(4 / 3 * WIDTH * np.exp(CENTRES - 1).sum(), rel=1e-6)


def from_python(t):
    bump = lambda t: np.exp(-(((t - 0.41) / 0.002) ** 2))
    return jax.pure_callback(bump, jax.ShapeDtypeStruct((), float), jax.lax.stop_gradient(t), vmap_method="expand_dims")


@pytest.mark.slow
def test_a_callback_of_the_time_is_refused_unless_its_steps_are_declared():
    opaque = driven_by(from_python)
    analyses = (
        tj.find_orbit,
        lambda system: tj.simulate(system, [0.0], 1),
        lambda system: tj.basins(system, [[0.0]]),
    )
    for analysis in analyses:
        with pytest.raises(ValueError, match="uses pure_callback.*min_steps_per_period"):
            analysis(opaque)
    assert tj.find_orbit(opaque, throw=False).status == tj.Status.OPAQUE
    end = tj.poincare_map(driven_by(from_python, steps=100), [0.0])[0]
    assert end == pytest.approx(0.002 * np.pi**0.5 * np.exp(0.41 - 1 + 0.001**2), abs=1e-10)


def test_a_runtime_check_is_no_opaque_callback():
    assert not model_of(driven_by(lambda t: eqx.error_if(t, t < -1, "too early"))).equations.opaque_operations


@pytest.mark.slow
def test_a_series_does_not_miss_a_pulse_in_an_output():
    class Gated(tj.ForcedSystem):
        state_names = ("x",)
        period = 1.0

        def vector_field(self, t, state):
            return jnp.cos(2 * jnp.pi * t) - state

        def outputs(self, t, state):
            return {"gate": jnp.where(abs(t % 1 - 0.411) < 1e-4, 1.0, 0.0)}

    assert tj.harmonic_balance(Gated(), 2).mean["gate"] == pytest.approx(2e-4, abs=1e-10)
