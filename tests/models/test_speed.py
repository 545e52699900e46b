"""One speed: the mean of `v` where the reference point rolls, and else the speed over the ground."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import twistjax as tj
from tests.models import newton_euler
from twistjax._explorer.branches import branches
from twistjax._explorer.knobs import knobs_of
from twistjax._explorer.signals import measures
from twistjax._models.catalogue import MODELS
from twistjax._orbits.speed import can_slip
from twistjax.vehicles import PurcellSwimmer, SkiddingSnake

SWIMMER = PurcellSwimmer()


class Sleigh(tj.NonholonomicVehicle):
    """Its reference point is on the blade."""

    inertia: float = 0.3
    coordinates = ("x", "y", "theta", "psi")
    state_names = ("v", "sigma")
    mirror = (1, -1)
    period = 2.0

    def prescribed(self, t):
        return {"psi": jnp.sin(np.pi * t)}

    def constraints(self, q, dq):
        return {"blade": dq[1] * jnp.cos(q[2]) - dq[0] * jnp.sin(q[2])}


class OffTheBlade(Sleigh):
    ahead: float = 0.0

    def constraints(self, q, dq):
        return {"blade": super().constraints(q, dq)["blade"] - self.ahead * dq[2]}


def speed_by_scipy(swimmer):
    """On equations that were derived by hand. Only the start is ours, and SciPy's motion must return to it."""

    def rates(t, y):
        forward, left, yaw, rear_rate, _ = newton_euler.swimmer_motion(swimmer, t, y[0])
        velocity = (forward + 1j * left) * np.exp(1j * y[1])
        return [rear_rate, yaw, velocity.real, velocity.imag]

    period = 2 * np.pi / swimmer.angular_frequency
    start = float(tj.find_orbit(swimmer).state[0])
    rear, _, x, y = solve_ivp(rates, (0, period), [start, 0, 0, 0], "DOP853", rtol=1e-9, atol=1e-10).y[:, -1]
    assert abs(rear - start) < 1e-7
    return np.hypot(x, y) / period


@pytest.mark.slow
def test_a_family_of_swimmers_has_scipy_s_speed_alone_and_in_a_sweep():
    rng = np.random.default_rng(33)
    ranges = {"stiffness": (0.2, 3.0), "amplitude": (0.3, 1.8), "angular_frequency": (1.5, 3.0)}
    cases = {name: rng.uniform(*ends, 3) for name, ends in ranges.items()}
    swimmers = [SWIMMER.replace(**{name: values[i] for name, values in cases.items()}) for i in range(3)]
    right = list(map(speed_by_scipy, swimmers))
    assert_allclose([tj.mean_speed(tj.find_orbit(swimmer)) for swimmer in swimmers], right, rtol=1e-6)
    cells = tj.sweep(SWIMMER, cases, paired=True)
    assert_allclose(cells.mean_speed, right, rtol=1e-6)
    assert cells.mean_speed.units == "m/s" and (abs(cells.mean_v / cells.mean_speed - 1) > 0.1).all()


def test_an_orbit_of_two_periods_has_the_same_speed():
    once = tj.find_orbit(SWIMMER)
    assert_allclose(tj.mean_speed(tj.find_orbit(SWIMMER, once.state, 2)), speed_by_scipy(SWIMMER), rtol=1e-6)


@pytest.mark.parametrize("kind", MODELS.values())
def test_the_library_s_models_know_what_their_constraints_show(kind):
    constraints = lambda self, q, dq: kind.constraints(self, q, dq)
    restated = type(kind)("Restated", (kind,), {"constraints": constraints})
    assert can_slip(kind()) == can_slip(restated()) == (kind in (PurcellSwimmer, SkiddingSnake))


def test_a_user_s_vehicle_slips_if_any_of_its_builds_would_also_under_jit_and_in_a_loop():
    assert not can_slip(Sleigh()) and can_slip(OffTheBlade())
    assert jax.jit(lambda ahead: can_slip(OffTheBlade(ahead=ahead)))(0.0)
    assert not jax.jit(lambda inertia: can_slip(Sleigh(inertia)))(0.2)
    loop = lambda vehicle: tj.closed_loop(vehicle, lambda t, seen: {"amplitude": 1 - seen["v"]}, response_time=0.3)
    assert can_slip(loop(SkiddingSnake())) and not can_slip(loop(tj.Vehicle())._dimensionless())


def test_a_vehicle_that_rolls_keeps_the_mean_of_v():
    orbit = tj.symmetric_orbit(tj.Twistcar())
    assert tj.mean_speed(dataclasses.replace(orbit, mean={"v": -1.5})) == -1.5


@pytest.mark.slow
def test_the_swimmer_s_speed_has_derivatives_and_a_true_optimum():
    over_the_ground = lambda stiffness: speed_by_scipy(SWIMMER.replace(stiffness=stiffness))
    slope = (over_the_ground(1.001) - over_the_ground(0.999)) / 0.002
    sensitivity = tj.sensitivities(SWIMMER).speed
    assert_allclose(sensitivity.sel(parameter="stiffness") * sensitivity.value, slope, rtol=1e-4)
    design = tj.maximize(tj.mean_speed, SWIMMER, {"stiffness": (0.05, 5.0)})
    less, own, more = (over_the_ground(design.parameters["stiffness"] + step) for step in (-0.01, 0, 0.01))
    assert less < own > more
    assert_allclose(design.value, own, rtol=1e-6)


@pytest.mark.slow
def test_the_explorer_s_map_and_diagram_show_the_speed_over_the_ground():
    swimmer = PurcellSwimmer(rear_driven=True)
    assert next(iter(measures(swimmer))) == "mean_speed"
    (branch,) = branches(swimmer, knobs_of(swimmer)["angular_frequency"]).diagram.branches
    step = tj.path(tj.find_orbit(swimmer)).advance  # which does not depend on the pace
    assert_allclose(branch.mean["speed"], step * branch.values / (2 * np.pi), rtol=1e-6)
