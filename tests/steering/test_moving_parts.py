"""A mass or a length that changes in time is refused, and a prescribed coordinate does its job. So does a run-up."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import twistjax as tj
from tests.steering.test_schedules import START, UNIT_CAR, chirp, chirped, end_of, scipy_run
from twistjax._core.parameters import scalar_parameters
from twistjax._models.reduction import in_frame


class InTheWind(tj.vehicles.ChaplyginSleigh):
    """Its new names do not say what they are."""

    a: float = 0.1  # the wind
    b: float = 0.2  # where a vane is
    c: float = 0.3  # its drag
    d: float = 0.1  # a load
    e: float = 0.1  # a steady force
    state_names = ("v", "sigma", "theta")

    def kinetic_energy(self, q, dq):
        return super().kinetic_energy(q, dq) + self.d * dq[:2] @ dq[:2]

    def dissipation(self, q, dq):
        along, across = in_frame(q[2], dq[0] - self.a, dq[1])
        return self.e * along + dq[2] + super().dissipation(q, dq) + self.c * (across + self.b * dq[2]) ** 2


@pytest.mark.parametrize(
    ("system", "expected"),
    [
        (tj.Twistcar(), "beta delta eta"),
        (tj.vehicles.PurcellSwimmer(), "link_length"),
        (tj.vehicles.SkiddingSnake(), "link_inertia link_length link_mass"),
        (InTheWind(), "b com d inertia mass rotor_inertia"),
    ],
)
def test_masses_and_lengths_are_found_from_the_equations(system, expected):
    found = [name for name in scalar_parameters(system) if system._masses_and_lengths([name])]
    assert sorted(found) == expected.split()


def test_no_schedule_law_or_input_changes_them():
    car, message = tj.Vehicle(), "cannot change in time.*`prescribed`"
    with pytest.raises(ValueError, match=message):
        tj.simulate(car, START, 1, schedule={"rotor_mass": ([0, 1], [40, 41])})
    with pytest.raises(ValueError, match=message):
        tj.closed_loop(tj.Twistcar(), lambda t, seen: {"delta": 0.1 + seen["v"]}, response_time=1.0)
    with pytest.raises(ValueError, match=message):
        tj.simulate(car.unreduced(), np.zeros(10), 1, schedule={"vehicle.body_length": lambda t: 0.6 + t})
    with pytest.raises(ValueError, match="leave its rate out"):
        tj.simulate(car.unreduced(), np.zeros(10), 1, schedule={"vehicle.amplitude": lambda t: 1 + t})


class WithSlider(tj.NonholonomicVehicle):
    """A body on ice, with a mass that slides along it."""

    mass: float = 1.0
    slider_mass: float = 1.0
    slider_position: float = 0.1
    coordinates = ("x", "y", "theta", "slide")
    state_names = ("v",)
    period = 2 * np.pi

    def prescribed(self, t):
        return {"slide": self.slider_position}

    def constraints(self, q, dq):
        return {"side": in_frame(q[2], dq[0], dq[1])[1], "yaw": dq[2]}

    def speeds(self, q, dq):
        return {"v": in_frame(q[2], dq[0], dq[1])[0]}

    def kinetic_energy(self, q, dq):
        forward = self.speeds(q, dq)["v"]
        return (self.mass * forward**2 + self.slider_mass * (forward + dq[3]) ** 2) / 2


@pytest.mark.slow
def test_a_prescribed_slider_leaves_the_centre_of_mass_where_it_is():
    for mass, slider, stroke in np.random.default_rng(0).uniform([5, 5, 0.05], [50, 50, 0.3], (5, 3)):
        car = WithSlider(slider_mass=slider)
        terms = np.array([0.1 + stroke / 2, -stroke / 2])
        slide = lambda t, terms=terms: jnp.asarray(terms) @ jnp.array([1.0, jnp.cos(t)])
        schedule = {"slider_position": slide, "mass": ([0, 9], np.full(2, mass))}
        run = tj.simulate(car, [0], times=np.linspace(0, np.pi, 5), schedule=schedule)
        np.testing.assert_allclose(run.states[:, 0], -slider / (mass + slider) * stroke / 2 * np.sin(run.t), atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_a_vehicle_s_frequency_may_start_at_zero(seed):
    slope, growth = map(float, np.random.default_rng(seed).uniform([0.05, -0.04], [0.3, 0.1]))
    run = chirp(0.0, slope, growth, 20)
    np.testing.assert_allclose(end_of(run), scipy_run(tj.Vehicle(), chirped(0, slope, growth), [20]), atol=1e-8)
    assert run.schedule["angular_frequency"][0] == 0 and np.isfinite(run.outputs["torque"]).all()


@pytest.mark.slow
def test_it_may_start_with_no_slope_too():
    run = tj.simulate(tj.Twistcar(), START, times=[3.0], schedule={"omega": lambda t: t**2})
    rotor = lambda t: 2 * t * np.cos(t**3 / 3) - t**4 * np.sin(t**3 / 3)
    np.testing.assert_allclose(run.states[-1], scipy_run(UNIT_CAR, rotor, [3])[:3], atol=1e-9)


class Unbalanced(tj.ForcedSystem):
    omega: float = 2.0
    state_names = ("x", "v")
    period = property(lambda self: 2 * jnp.pi / self.omega)

    def vector_field(self, t, state):
        return jnp.array([state[1], self.omega**2 * jnp.cos(self.omega * t) - 0.1 * state[1] - state[0]])


@pytest.mark.slow
def test_a_rotor_waits_runs_up_and_runs_down():
    for wait, rise, top in np.random.default_rng(0).uniform([0, 3, 0.5], [3, 9, 3], (4, 3)):
        table = np.array([wait, wait + rise, wait + 2 * rise]), np.array([0, top, 0])

        def field(t, y, table=table):
            omega = np.interp(t, *table)
            return [y[1], omega**2 * np.cos(y[2]) - 0.1 * y[1] - y[0], omega]

        right = solve_ivp(field, (0, 25), [0, 0, 0], "DOP853", rtol=1e-12, atol=1e-13, max_step=0.2).y[:2, -1]
        run = tj.simulate(Unbalanced(), [0, 0], times=[25.0], schedule={"omega": table})
        np.testing.assert_allclose(run.states[-1], right, atol=1e-8)
