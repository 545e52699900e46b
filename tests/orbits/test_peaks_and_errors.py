"""A path's peaks and its error, against closed forms, however the run was sampled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import twistjax as tj
from tests.compiling import jit
from twistjax._core.system import PlanarVehicle

pytestmark = pytest.mark.slow


class Cart(PlanarVehicle):
    """u + iw rings freely, and steers. v is a sawtooth, and the output `cut` is its part below `level`."""

    ring: float = 40.0
    decay: float = 0.5
    duty: float = 0.3
    level: float = 0.1
    state_names = ("u", "w", "v")
    period = 1.0

    def vector_field(self, t, state):
        u, w, _ = state
        slope = jnp.where(t % 1 < self.duty, 1.0, -self.duty / (1 - self.duty))
        return jnp.array([-self.decay * u - self.ring * w, self.ring * u - self.decay * w, slope])

    def outputs(self, t, state):
        return {"cut": jnp.where(state[2] < self.level, state[2], 0.0)}

    def _pose_rate(self, t, state):
        return jnp.array([1.0, 0.0, state[0]])


START = [1.0, 0.0, 0.0]
GEAR = 1e3  # from a speed to a position, whose error is then far above the states'


def random_carts(count):
    rng = np.random.default_rng(32)
    return [Cart(*rng.uniform([5, 0.1, 0.2, 0.05], [900, 2, 0.8, 0.15])) for _ in range(count)]


def exact_peaks(cart):
    """w = exp(−decay t) sin(ring t) is highest at its first crest."""
    crest = jnp.arctan2(cart.ring, cart.decay)
    w = jnp.exp(-cart.decay * crest / cart.ring) * jnp.sin(crest)
    return {"u": 1.0, "w": w, "v": cart.duty, "cut": cart.level}


def assert_same(found, right):
    assert_allclose([found[name] for name in right], list(right.values()), atol=1e-6)


@pytest.mark.parametrize(
    "sampling",
    [
        {"periods": 3, "samples_per_period": 1},
        {"periods": 3, "samples_per_period": 64},
        {"times": [0, 2.9]},
        {"periods": 3, "samples_per_period": 1, "schedule": {"level": lambda t: 0.1 + 0 * t}},
    ],
)
def test_peaks_lie_between_the_samples_at_crests_kinks_and_jumps(sampling):
    for cart in random_carts(6):
        route = tj.path(tj.simulate(cart, START, **sampling))
        assert route.ok
        assert_same(route.peak, exact_peaks(cart) | ({"cut": 0.1} if "schedule" in sampling else {}))


def test_peaks_cover_the_given_times_and_no_more():
    assert_same(tj.path(tj.simulate(Cart(), START, times=[1.4, 1.9])).peak, {"v": 0.3 * 0.6 / 0.7, "cut": 0.1})


def test_peaks_have_their_derivatives_under_jit():
    def peaks(values):
        cart = Cart(*values)
        return tj.path(tj.simulate(cart, START, 2, samples_per_period=1)).peak

    values = jnp.array([17.0, 0.8, 0.37, 0.12])
    slopes, found = jit(jax.jacfwd(lambda values: (peaks(values),) * 2, has_aux=True))(values)
    assert_same(found, exact_peaks(Cart(*values)))
    assert_same(slopes, jax.jacfwd(lambda values: exact_peaks(Cart(*values)))(values))


class Unstable(PlanarVehicle):
    """Its orbit is the real part of exp(2πit) / (2πi − growth), with the multiplier exp(growth)."""

    growth: float = 1.0
    state_names = ("v",)
    period = 1.0

    def vector_field(self, t, state):
        return self.growth * state + jnp.cos(2 * jnp.pi * t)

    def _pose_rate(self, t, state):
        return jnp.array([GEAR * state[0], 0.0, 0.0])


def test_the_error_of_a_run_s_path_covers_its_position():
    for growth in np.random.default_rng(32).uniform(0.5, 3, 6):
        amplitude = 1 / (2j * np.pi - growth)
        for times in (np.arange(6.0), np.array([4.0, 5.0])):
            run = tj.simulate(Unstable(growth), [amplitude.real], times=times, tolerance=1e-5)
            route = tj.path(run)
            assert max(abs(route.x).max(), run.error) <= route.error < 1e3 * GEAR * run.error  # x returns to 0


def test_the_error_of_an_orbit_s_path_grows_with_its_multiplier_until_it_fails(tmp_path):
    for growth in (-1.0, 5.0, 12.0):
        route = tj.path(tj.find_orbit(Unstable(growth), [0.0]))
        exact = GEAR * ((np.exp(2j * np.pi * np.asarray(route.t)) - 1) / (2j * np.pi * (2j * np.pi - growth))).real
        assert route.ok and abs(route.x - exact).max() <= route.error < 1e-3
    tj.save(route, tmp_path / "path.nc")
    assert tj.load(tmp_path / "path.nc").error == route.error
    lost = tj.path(tj.find_orbit(Unstable(40.0), [0.0]))
    assert lost.status == tj.Status.INACCURATE and np.isnan(lost.peak["v"])


class Flashing(PlanarVehicle):
    """Its outputs have spikes that leave no trace in the state."""

    when: float
    width: float
    state_names = ("v",)
    period = 1.0

    def vector_field(self, t, state):
        return jnp.cos(2 * jnp.pi * t) - state

    def outputs(self, t, state):
        offset = (t % 1 - self.when) / self.width
        return {"square": jnp.where(abs(offset) < 1, 3.0, 0.1), "bell": 2 * jnp.exp(-((offset - 50) ** 2))}

    def _pose_rate(self, t, state):
        return jnp.array([state[0], 0.0, 0.0])


def test_a_spike_in_an_output_alone_is_found():
    rng = np.random.default_rng(0)
    for _ in range(8):
        system = Flashing(rng.uniform(0.1, 0.8), 10 ** rng.uniform(-6, -3))
        for motion in (tj.simulate(system, [0.0], 1, samples_per_period=1), tj.find_orbit(system)):
            assert_same(tj.path(motion).peak, {"square": 3.0, "bell": 2.0})
