import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import simpson

import twistjax as tj
from experiments.classic_twistcar import ClassicTwistcar
from tests.oracles import REFERENCE, paper_field

KNOWN = REFERENCE["vehicle_symmetric_orbit"]
TABLE_1 = tj.Vehicle(**KNOWN["defaults"])
LOADED = TABLE_1.replace(**KNOWN["cases"][1]["changes"])
PERIODS = 50  # the same in every run, so that they share a compiled program


def perturbed(vehicle, rng):
    return jax.tree.map(lambda value: value * rng.uniform(0.7, 1.3), vehicle)


def scales(vehicle):
    rate = vehicle.rolling_resistance / vehicle.rotor_mass
    return rate, np.array([1, rate, rate * vehicle.body_length])


def test_the_derived_equations_are_the_paper_s():
    rng = np.random.default_rng(0)
    for _ in range(30):
        vehicle, t, state = perturbed(TABLE_1, rng), rng.uniform(0, 9), rng.uniform(-1, 1, 3) * [np.pi, 2, 1]
        (rate, unit), car = scales(vehicle), vehicle.reduced()
        derived = vehicle.vector_field(t / rate, state * unit) / (unit * rate)
        assert_allclose(derived, car.vector_field(t, state), rtol=1e-12, atol=1e-12)
        assert_allclose(derived, paper_field(t, state, car), rtol=1e-12, atol=1e-12)


def test_the_constraint_matrix_is_the_paper_s_and_the_mass_matrix_singular():
    theta, phi = 0.4, -0.9
    M, _, _, W, _ = jax.jit(TABLE_1.equations)(jnp.array([1, 2, theta, phi, 3]), jnp.ones(5))
    front = [-np.sin(phi + theta), np.cos(phi + theta), 0.6 * np.cos(phi) - 0.2, -0.2, 0]
    assert_allclose(W, [front, [-np.sin(theta), np.cos(theta), 0, 0, 0]], atol=1e-15)
    assert np.linalg.matrix_rank(M) < 5


@pytest.mark.slow
@pytest.mark.parametrize("case", KNOWN["cases"], ids=["massless", "loaded"])
def test_reference_orbit_forces_and_power(case):
    vehicle = TABLE_1.replace(**case["changes"])
    orbit = tj.symmetric_orbit(vehicle)
    outputs = vehicle.outputs(0.0, orbit.state)
    assert_allclose(orbit.state, case["steering_yawrate_speed"], rtol=0, atol=1e-9)
    assert_allclose([orbit.mean["v"], orbit.mean["power"]], [case["mean_speed"], case["mean_power"]], rtol=1e-8)
    found = [outputs[name] for name in ("rear_lateral_force", "front_lateral_force", "torque")]
    assert_allclose(found, [*case["rear_and_front_lateral_force_at_t0"], case["rotor_torque_at_t0"]], rtol=0, atol=1e-8)

    cell = tj.sweep(vehicle, {"rotor_position": [0.06]}).isel(rotor_position=0)
    assert_allclose(
        [*cell.state, *(cell[f"mean_{name}"] for name in orbit.mean)], [*orbit.state, *orbit.mean.values()], atol=1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize("vehicle", [TABLE_1, LOADED], ids=["massless", "loaded"])
def test_five_coordinates_agree_with_the_reduction(vehicle):
    start = [0.4, -0.1, 0.02]
    reduced, full = (
        tj.simulate(vehicle, start, PERIODS),
        tj.simulate(vehicle.unreduced(), vehicle.lift(0, start), PERIODS),
    )
    x, y, theta, phi, _, dx, dy, yaw, _, _ = full.states.T
    assert_allclose(
        np.transpose([phi, yaw, dx * np.cos(theta) + dy * np.sin(theta)]), reduced.states, rtol=0, atol=1e-7
    )
    assert full.outputs["constraint_violation"].max() < 1e-8
    route = tj.path(reduced)
    assert_allclose([route.x, route.y, route.theta], [x, y, theta], rtol=0, atol=1e-7)
    for name, values in reduced.outputs.items():
        assert_allclose(full.outputs[name], values, rtol=0, atol=1e-7)


@pytest.mark.parametrize("model", [LOADED, ClassicTwistcar()], ids=["rotor", "classic"])
def test_work_is_dissipation_plus_the_change_of_energy(model):
    @jax.jit
    def budget(vehicle, run):
        def at(t, state):
            q, dq = jnp.split(vehicle.lift(t, state), 2)
            return vehicle.kinetic_energy(q, dq) + vehicle.potential_energy(q), 2 * vehicle.dissipation(q, dq)

        return jax.vmap(at)(run.t, run.states)

    rng = np.random.default_rng(4)
    for _ in range(4):
        vehicle = perturbed(model, rng)
        run = tj.simulate(
            vehicle, rng.uniform(-0.3, 0.3, len(model.state_names)), PERIODS / 25, samples_per_period=1600
        )
        energy, loss = budget(vehicle, run)
        assert simpson(run.outputs["power"], x=run.t) == pytest.approx(
            float(simpson(loss, x=run.t) + energy[-1] - energy[0]), rel=1e-7
        )


def test_straight_at_1_72_and_a_circle_at_1_35():
    straight = tj.path(tj.symmetric_orbit(TABLE_1))
    run = tj.path(tj.simulate(TABLE_1, straight.states[0], PERIODS))
    assert straight.turn == 0 and straight.turning_radius == np.inf
    assert_allclose(
        np.transpose([run.x[::64], run.y[::64]]),
        np.outer(range(PERIODS + 1), [straight.x[-1], straight.y[-1]]),
        atol=1e-8,
    )
    assert straight.energy_per_metre == pytest.approx(0.09839642393 * TABLE_1.period / float(straight.advance))

    slow, state = TABLE_1.replace(angular_frequency=1.35), np.zeros(3)
    for _ in range(20):
        state = (run := tj.simulate(slow, state, PERIODS)).states[-1]
    circle, run = tj.path(tj.find_orbit(slow, state)), tj.path(run)
    x, y = np.asarray(run.x[::64]), np.asarray(run.y[::64])
    centre = np.linalg.lstsq(np.transpose([2 * x, 2 * y, 0 * x + 1]), x**2 + y**2)[0][:2]
    assert_allclose(centre, circle.centre, atol=1e-4)
    assert np.hypot(run.x - centre[0], run.y - centre[1]).mean() == pytest.approx(
        float(circle.turning_radius), rel=1e-4
    )
    assert run.theta[-1] == pytest.approx(PERIODS * float(circle.turn), rel=1e-4)


def test_peaks_lie_between_the_samples():
    orbit = tj.symmetric_orbit(LOADED)
    dense, peak = tj.simulate(LOADED, orbit.state, 1, samples_per_period=3200), tj.path(orbit).peak
    for name, values in {"phi": dense.states[:, 0], **dense.outputs}.items():
        assert -1e-9 <= peak[name] / np.abs(values).max() - 1 < 2e-5


def test_reduced_refuses_link_masses():
    with pytest.raises(ValueError, match="body_mass"):
        LOADED.reduced()
    assert_allclose(jax.tree.leaves(TABLE_1.reduced()), jax.tree.leaves(tj.Twistcar()), rtol=1e-14)


def test_singular_vehicles_say_so():
    with pytest.raises(tj.SolveError, match="constraints lose rank"):
        tj.symmetric_orbit(ClassicTwistcar(amplitude=1.4))  # the front axle's line then passes through the rear axle
    with pytest.raises(tj.SolveError, match="mass matrix is singular"):
        tj.symmetric_orbit(ClassicTwistcar(mass=0, inertia=0))
    with pytest.raises(tj.SolveError, match="constraints lose rank"):
        tj.simulate(ClassicTwistcar(amplitude=1.4), [0.0], PERIODS / 25, samples_per_period=1600)


def test_a_misstated_vehicle_is_refused():
    class Redundant(ClassicTwistcar):
        def constraints(self, q, dq):
            return super().constraints(q, dq) | {"again": self.wheels(q, dq)[0][1]}

    class OnASlope(ClassicTwistcar):
        def potential_energy(self, q):
            return 3.0 * q[0]

    with pytest.raises(ValueError, match="3 constraints, 1 speeds, 1 prescribed"):
        tj.poincare_map(Redundant(), [0.0])
    with pytest.raises(ValueError, match="position or heading"):
        tj.poincare_map(OnASlope(), [0.0])
