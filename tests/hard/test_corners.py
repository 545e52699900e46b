"""A corner in a vehicle's drive is an impulse. The reference is SciPy, with a jump in the speeds at each corner."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import twistjax as tj
from tests.families import WHOLE, sample
from tests.hard.oracles import radius, run_with_corners
from tests.oracles import MIRROR, central_difference
from twistjax._flow.drive import drive_status
from twistjax._tracing.model import model_of


class Triangle(tj.Vehicle):
    """Its triangle wave is cut off at the share `top` of its height."""

    top: float = 1.0

    def prescribed(self, t):
        wave = 2 / jnp.pi * jnp.arcsin(jnp.sin(self.angular_frequency * t))
        return {"psi": self.amplitude * jnp.clip(wave, -self.top, self.top)}


class Table(tj.Vehicle):
    """It has a corner at t = 0."""

    mirror = None

    def prescribed(self, t):
        return {"psi": jnp.interp(t / self.period % 1, PHASES, ANGLES)}


PHASES, ANGLES = np.array([0, 0.13, 0.5, 0.51, 1]), np.array([0, 0.9, -0.2, -0.3, 0])


def plain(car):
    return tj.Vehicle(**{name: value for name, value in vars(car).items() if name != "top"})


def half_period(car, state):
    """The mirrored map, and the mean speed."""
    phases = np.unique([0, car.top / 4, 0.5 - car.top / 4, 0.5])
    angles = car.amplitude * np.minimum(4 * phases, np.minimum(car.top, 2 - 4 * phases))
    end, speed = run_with_corners(plain(car), state, phases * 2 * np.pi / car.angular_frequency, angles)
    return MIRROR * end, speed


def test_a_triangle_wave_drives_the_car():
    orbit = tj.symmetric_orbit(Triangle())
    assert_allclose([orbit.mean["v"], orbit.spectral_radius], [0.009877337495376207, 0.7197334948842393], rtol=1e-8)
    assert_allclose(half_period(Triangle(), orbit.state)[0], orbit.state, atol=1e-10)


def test_a_measured_table_with_a_thousand_corners_is_no_fault():
    phases = np.linspace(0, 1, 1001)
    angles = np.round(np.sin(2 * np.pi * phases) * 652) / 652  # as from an encoder of 12 bits

    class Measured(Table):
        def prescribed(self, t):
            return {"psi": jnp.interp(t / self.period % 1, phases, angles)}

    assert drive_status(model_of(Measured())) == tj.Status.OK


def test_a_jump_in_a_drive_is_refused_by_name():
    class Square(tj.Vehicle):
        def prescribed(self, t):
            return {"psi": jnp.sign(jnp.cos(self.angular_frequency * t))}

    with pytest.raises(ValueError, match="Square.prescribed: 'psi' jumps by -2 at 0.25 of the period"):
        tj.simulate(Square(), [0, 0, 0], 1)


@pytest.mark.slow
def test_a_corner_whose_derivative_is_lost_in_round_off_is_refused_by_name():
    class Rounded(tj.vehicles.ClassicTwistcar):
        sharpness: float = 1.0

        def prescribed(self, t):
            return {"phi": 0.3 * jnp.arcsin(self.sharpness * jnp.sin(self.angular_frequency * t + 0.1))}

    with pytest.raises(ValueError, match="'phi' has no finite derivative at 0.2341 of the period"):
        tj.find_orbit(Rounded())
    assert tj.find_orbit(Rounded(sharpness=0.999)).ok


@pytest.mark.slow
def test_a_family_of_cut_off_triangles():
    rng = np.random.default_rng(0)
    ranges = {"top": (0.1, 1), "amplitude": (0.2, 1.5), "angular_frequency": (1, 4), "rotor_position": (0.03, 0.3)}
    ranges |= {"steering_stiffness": (0.05, 1), "body_mass": (0, 8), "steering_mass": (0, 2)}
    for _ in range(sample(100, 5)):
        car = Triangle(**{name: rng.uniform(*ends) for name, ends in ranges.items()})
        orbit = tj.symmetric_orbit(car)
        state = np.array(orbit.state)
        end, speed = half_period(car, state)
        assert_allclose([*end, speed], [*state, orbit.mean["v"]], atol=1e-9)
    slopes = [central_difference(lambda x, d=d: half_period(car, state + x * d)[0], 0.0, 1e-4) for d in np.eye(3)]
    assert_allclose(orbit.spectral_radius, radius(np.array(slopes)) ** 2, rtol=1e-6)
    sprung = tj.symmetric_orbit(Triangle(steering_stiffness=0.464))
    assert_allclose([sprung.mean["v"], sprung.spectral_radius], [0.01636610664972339, 0.02346594141249901], rtol=1e-7)


@pytest.mark.slow
def test_gradients_and_sweeps_see_the_corners():
    speed = lambda top: tj.symmetric_orbit(Triangle(top=top)).mean["v"]
    assert_allclose(jax.grad(speed)(0.7), central_difference(speed, 0.7, 1e-3), rtol=1e-6)
    cells = tj.sweep(Triangle(), {"top": [0.4, 1.0]})
    for top, state, mean in zip(cells.top.values, cells.state.values, cells.mean_v.values, strict=True):
        assert_allclose(np.append(*half_period(Triangle(top=top), state)), [*state, mean], atol=1e-7)


@pytest.mark.slow
def test_a_run_has_the_speeds_just_after_each_corner():
    start, period = np.array([0.2, 0.1, 0.01]), 2 * np.pi / 1.72
    times, angles = np.append(PHASES, 1 + 0.1) * period, np.append(ANGLES, 0.9 * 0.1 / 0.13)
    run = tj.simulate(Table(), start, times=[0, period, times[-1]])
    assert_allclose(run.states[0], start, atol=1e-12)
    assert_allclose(run.states[-1], run_with_corners(tj.Vehicle(), start, times, angles)[0], atol=1e-9)
    just_after = run_with_corners(
        tj.Vehicle(), start, np.append(times[:-1], period + 1e-9), [*ANGLES, 0.9e-9 / times[1]]
    )
    assert_allclose(run.states[1], just_after[0], atol=1e-6)
    if WHOLE:  # it takes longer to compile than the rest, and the next test has the same for a triangle
        assert tj.path(run).peak["torque"] == np.inf


@pytest.mark.slow
def test_the_peak_torque_at_a_corner_is_unbounded_and_results_say_so():
    orbit = tj.symmetric_orbit(Triangle())
    route = tj.path(orbit)
    assert route.peak["torque"] == np.inf and "unbounded" in repr(route)
    assert_allclose(
        route.peak["sigma"],
        abs(tj.simulate(Triangle(), orbit.state, 1, samples_per_period=4096).states[:, 1]).max(),
        rtol=2e-3,
    )
    with pytest.raises(ValueError, match="peak of torque is unbounded"):
        tj.peak_limit("torque", 1.0)(orbit)
    assert_allclose(np.min(tj.peak_limit("psi", 1.5)(orbit)), 0.5, atol=1e-8)
    with pytest.raises(ValueError, match="corner"):
        tj.harmonic_balance(Triangle(), 8)
