"""The ready models. The known values are from Newton-Euler equations integrated by SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import simpson

import twistjax as tj
from tests.families import not_in_the_sample, sample
from tests.oracles import ROBOTS, central_difference
from twistjax._attractors.search import attractors_beside
from twistjax._core.fields import settings
from twistjax.vehicles import ChaplyginSleigh, ClassicTwistcar, RollingSnake, SkiddingSnake, Snakeboard, TorqueTwistcar

AS_BUILT = tj.Vehicle(**ROBOTS["orbits"][-1]["changes"], overtones={"cos2": 0.1, "sin3": 0.03})
MODELS = [getattr(tj.vehicles, name)() for name in tj.vehicles.__all__]
KINDS_OF_DRIVE = [TorqueTwistcar(), SkiddingSnake(), tj.vehicles.PurcellSwimmer()]  # a torque, joints, and no mass
name_of = lambda vehicle: type(vehicle).__name__


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "speed"),
    [
        (ChaplyginSleigh, 0.2878323675),
        (Snakeboard, 0.0284110518),
        (TorqueTwistcar, 0.1342878158),
        (SkiddingSnake, -0.0867457033),
    ],
)
def test_known_speeds(kind, speed):
    orbit = tj.symmetric_orbit(kind())
    assert orbit.stable
    assert_allclose(orbit.mean["v"], speed, rtol=0, atol=1e-9)


def test_a_motor_s_force_counts_in_the_torque_and_the_power():
    orbit = tj.symmetric_orbit(TorqueTwistcar())
    assert_allclose([orbit.mean["power"], tj.path(orbit).peak["torque"]], [0.9137332157, 2], rtol=1e-8)


@pytest.mark.parametrize(("trail", "com"), [(0.2, 0.2), (-0.2, 0.02), (-0.2, 0.1), (-0.2, 0.18)])
def test_the_classic_twistcar_at_a_small_amplitude_and_its_reversal(trail, com):
    car = ClassicTwistcar(trail=trail, com=com, inertia=0.3, amplitude=1e-3)
    moment = car.inertia + car.mass * com * (com + trail)
    formula = (
        (car.amplitude * car.angular_frequency) ** 2 * trail * moment / (6 * car.resistance * (car.length - trail) ** 2)
    )
    assert_allclose(tj.symmetric_orbit(car, tolerance=1e-12).mean["v"], formula, rtol=1e-3)
    assert (formula > 0) == (trail > 0 or 0.05 < com < 0.15)


def test_the_rolling_snake_has_no_state_and_a_known_step():
    orbit = tj.find_orbit(RollingSnake())
    route = tj.path(orbit)
    assert orbit.state.shape == (0,) and orbit.stable
    assert_allclose([route.x[-1], route.y[-1], route.theta[-1]], [0.049992417, -0.027346582, 0], atol=1e-9)


def test_a_snake_that_starts_at_its_singularity_says_so_and_spoils_no_sweep():
    with pytest.raises(tj.SolveError, match="constraints lose rank"):
        tj.find_orbit(tj.vehicles.RollingSnake(front_offset=0.8))
    snake = tj.vehicles.RollingSnake()
    with pytest.warns(UserWarning, match="SINGULAR_CONSTRAINTS"):
        statuses = tj.sweep(snake, {"front_offset": [snake.front_offset, 0.8]}).status.values
    assert statuses.tolist() == [tj.Status.OK, tj.Status.SINGULAR_CONSTRAINTS]


def test_a_snake_that_passes_its_singularity_says_so():
    with pytest.raises(tj.SolveError, match="constraints lose rank"):
        tj.find_orbit(RollingSnake(rear_offset=0.1, front_offset=-0.1))


@pytest.mark.slow
@not_in_the_sample
def test_a_snake_that_hardly_skids_is_stiff_and_moves_as_one_that_rolls():
    rolling = RollingSnake()
    gait = {name: getattr(rolling, name) for name in ("rear_offset", "front_offset", "amplitude")}
    route = tj.path(tj.find_orbit(SkiddingSnake(**gait, skid_resistance=2e5)))
    assert_allclose([route.x[-1], route.y[-1]], [0.049992417, -0.027346582], rtol=1e-3)


@pytest.mark.slow
def test_pushes_that_overflow_in_long_steps_are_followed_in_shorter_ones():
    found = attractors_beside(tj.find_orbit(SkiddingSnake()))
    assert not found.failed and not found.others


def test_a_large_sweep_of_a_vehicle_with_no_state():
    frequencies, lengths = np.linspace(1, 4, 128), np.linspace(0.05, 0.8, 128)
    cells = tj.sweep(RollingSnake(), {"link_length": lengths, "angular_frequency": frequencies}, tolerance=1e-6)
    own = tj.find_orbit(RollingSnake(link_length=0.8, angular_frequency=1.0)).mean["v"]
    assert cells.ok[-1].all()
    assert_allclose(cells.mean_v[-1], own * frequencies, atol=1e-6)  # its path does not depend on its pace


@pytest.mark.slow
def test_speed_and_energy_objectives_of_a_vehicle_with_no_state():
    def energy(amplitude):
        return tj.energy_per_metre(tj.find_orbit(RollingSnake(amplitude=amplitude)))

    assert_allclose(jax.grad(energy)(0.4), central_difference(energy, 0.4, 1e-3), rtol=1e-7)
    least_speed = lambda orbit: tj.mean_speed(orbit) - 0.01
    design = tj.maximize(lambda o: -tj.energy_per_metre(o), RollingSnake(), {"amplitude": (0.1, 0.5)}, [least_speed])
    assert_allclose(design.orbit.mean["v"], 0.01, rtol=1e-6)
    assert -design.value < energy(design.parameters["amplitude"] + 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("model", [AS_BUILT, *sample(MODELS, KINDS_OF_DRIVE)], ids=name_of)
def test_work_is_dissipation_plus_the_change_of_energy(model):
    rng = np.random.default_rng(2)
    vehicle = jax.tree.map(lambda value: value * rng.uniform(0.8, 1.2), model)
    run = tj.simulate(vehicle, rng.uniform(-0.1, 0.1, len(model.state_names)), 1.3, samples_per_period=20_000)

    def budget(t, state):
        q, dq = jnp.split(vehicle.lift(t, state), 2)
        loss = jax.grad(vehicle.dissipation, 1)(q, dq) @ dq
        return vehicle.kinetic_energy(q, dq) + vehicle.potential_energy(q), loss

    energy, loss = np.asarray(jax.jit(jax.vmap(budget))(run.t, run.states))
    work = simpson(run.outputs["power"], x=run.t)
    assert_allclose(work, simpson(loss, x=run.t) + energy[-1] - energy[0], rtol=1e-7)


@pytest.mark.parametrize("vehicle", [tj.Vehicle(), *MODELS], ids=name_of)
def test_each_model_has_units_and_an_outline_that_moves_with_its_joints(vehicle):
    assert set(vars(vehicle)) - set(settings(type(vehicle))) <= set(vehicle._units())
    poses = np.outer([0.0, 0.3], np.ones(len(vehicle.coordinates)))
    straight, bent = (np.hstack(list(vehicle.outline(q).values())) for q in poses)
    assert np.nanmax(abs(bent - straight)) > 0.01


def test_a_force_on_an_unknown_coordinate_is_refused():
    class Misspelt(TorqueTwistcar):
        def forces(self, t, q, dq):
            return {"fi": 1.0}

    with pytest.raises(ValueError, match="forces acts on the unknown coordinate 'fi'"):
        tj.symmetric_orbit(Misspelt())
