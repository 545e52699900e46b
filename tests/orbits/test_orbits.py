import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import i0, mathieu_a, mathieu_b

import twistjax as tj
from tests.compiling import jit
from tests.families import mapped
from tests.oracles import MIRROR, REFERENCE, central_difference, random_cars, scipy_flow, scipy_symmetric_orbit
from tests.systems import Duffing, Linear, Mathieu, Pendulum, Polynomial, linear_state

CAR = tj.Twistcar()


def test_defaults_are_table_1():
    for name, value in REFERENCE["defaults"].items():
        assert getattr(CAR, name) == pytest.approx(value, rel=1e-9)


@pytest.mark.parametrize("case", REFERENCE["orbits"], ids=lambda case: str(case["changes"]))
def test_reference_orbits(case):
    car = CAR.replace(**case["changes"])
    for known in case["orbits"]:
        orbits = [tj.find_orbit(car, np.add(known["state"], [0.02, -0.01, 0.005]))]
        if known["mean"][1] == 0:
            orbits.append(tj.symmetric_orbit(car, None if known["mean"][0] == 0 else [np.pi, 0, 0]))
        for orbit in orbits:
            assert_allclose(orbit.state, known["state"], rtol=0, atol=1e-8)
            assert_allclose([orbit.mean[name] for name in car.state_names], known["mean"], rtol=0, atol=1e-8)
            assert_allclose(np.abs(orbit.multipliers[:2]), known["leading_multiplier_moduli"], rtol=0, atol=1e-8)
            assert orbit.stable == known["stable"] and orbit.ok and orbit.error <= 1e-9


@pytest.mark.parametrize("car", random_cars(seed=1, count=5))
def test_random_vehicles_against_scipy_mirror_and_liouville(car):
    orbit = tj.symmetric_orbit(car)
    state, speed, radius = scipy_symmetric_orbit(car, orbit.state)
    assert_allclose([*orbit.state, orbit.mean["v"], orbit.spectral_radius], [*state, speed, radius], rtol=0, atol=1e-9)

    start = state + [0.3, -0.2, 0.05]
    end, jacobian, _, divergence = scipy_flow(car, start, 1)
    assert_allclose(tj.poincare_map(car, start), end, rtol=0, atol=1e-9)
    assert_allclose(tj.monodromy(car, start), jacobian, rtol=0, atol=1e-9)
    assert np.linalg.det(tj.monodromy(car, start)) == pytest.approx(np.exp(divergence), rel=1e-6, abs=1e-13)

    states = tj.simulate(car, start, 2).states
    assert_allclose(states[64], end, rtol=0, atol=1e-9)
    assert_allclose(tj.simulate(car, MIRROR * states[32], 2).states[:97], MIRROR * states[32:], rtol=0, atol=1e-9)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-9, 1e-12])
def test_the_error_is_honest(tolerance):
    for p in (0.01, 0.7, 3.0, 400.0):
        orbit = tj.symmetric_orbit(Linear(p), tolerance=tolerance)
        assert np.abs(orbit.state - linear_state(p)).max() <= orbit.error <= tolerance


def test_outputs_of_any_parity_are_averaged_over_the_whole_period():
    orbit, amplitude = tj.symmetric_orbit(Linear(2)), np.sqrt(0.5)
    assert_allclose([orbit.mean["square"], orbit.mean["lopsided"]], [amplitude**2 / 2, i0(amplitude)], atol=1e-10)


@pytest.mark.slow
def test_linear_derivatives_in_every_mode():
    def found(p):
        orbit = tj.symmetric_orbit(Linear(p))
        return jnp.array([*orbit.state, orbit.mean["square"], orbit.spectral_radius, jnp.abs(orbit.multipliers[1])])

    def exact(p):
        rates = -0.5 + jnp.array([1, -1]) * jnp.sqrt(0.25 - p)
        return jnp.array([*linear_state(p), 0.5 / (p**2 - 2 * p + 2), *jnp.exp(2 * jnp.pi * rates)])

    ps = jnp.array([0.1, 0.2])
    for transform in (jax.jacfwd, lambda f: jax.jacrev(jax.jacrev(f))):
        assert_allclose(mapped(transform(found))(ps), jit(jax.vmap(transform(exact)))(ps), rtol=1e-8, atol=1e-9)


def test_twistcar_derivatives_in_every_parameter():
    speed = lambda car: tj.symmetric_orbit(car).mean["v"]
    gradient = jax.grad(speed)(CAR)
    assert gradient.delta == pytest.approx(REFERENCE["derivatives"]["mean_v_by_delta"], rel=1e-7)
    assert gradient.omega == pytest.approx(REFERENCE["derivatives"]["mean_v_by_omega"], rel=1e-7)
    for name in REFERENCE["defaults"]:
        value = getattr(CAR, name)
        expected = central_difference(lambda x, name=name: speed(CAR.replace(**{name: x})), value, 1e-3 * value)
        assert getattr(gradient, name) == pytest.approx(float(expected), rel=1e-7)


@pytest.mark.parametrize(
    ("a", "trace"),
    [(mathieu_a(0, 1), 2), (mathieu_b(1, 1), -2), (mathieu_a(1, 1), -2), (mathieu_b(2, 1), 2), (mathieu_a(2, 1), 2)],
)
def test_mathieu_at_rest_has_the_right_monodromy(a, trace):
    system, rest = Mathieu(a), jnp.zeros(2)
    by_reverse_mode = jax.jacrev(lambda state: tj.poincare_map(system, state))(rest)
    for matrix in (tj.monodromy(system, rest), by_reverse_mode):
        assert np.trace(matrix) == pytest.approx(trace, abs=1e-9)
        assert np.linalg.det(matrix) == pytest.approx(1, abs=1e-9)


def test_a_neutral_orbit_is_not_called_stable():
    orbit = tj.find_orbit(Mathieu(3.0), [0.1, 0])
    assert orbit.spectral_radius == pytest.approx(1, abs=1e-10) and not orbit.stable


def test_new_values_do_not_compile_again(caplog):
    tj.symmetric_orbit(CAR), tj.find_orbit(CAR, [0, 0, 0])
    others = tj.Twistcar(delta=np.float32(0.2), omega=7), CAR.replace(amplitude=jnp.asarray(0.5))
    with jax.log_compiles():
        for car in others:
            tj.symmetric_orbit(car, tolerance=1e-7), tj.find_orbit(car, (0.1, 0, 0))
    assert "Compiling" not in caplog.text


def test_newton_is_safe_far_from_the_solution():
    rng = np.random.default_rng(2)
    for guess in rng.uniform(-1, 1, (10, 3)) * [1.2, 20, 3]:
        orbit = tj.symmetric_orbit(CAR, guess)
        assert_allclose(tj.poincare_map(CAR, orbit.state), orbit.state, rtol=0, atol=1e-9)


def test_newton_passes_the_ghost_of_a_fold():
    assert_allclose(tj.find_orbit(CAR, [0, 0, 0]).state, tj.symmetric_orbit(CAR).state, rtol=0, atol=1e-9)


def test_subharmonic_and_rotating_orbits():
    for gamma, periods, turns in ((1.073, 2, 0), (1.4, 1, 1)):
        guess = tj.simulate(Pendulum(gamma), [-np.pi / 2, 0], 60).states[-1]
        orbit = tj.find_orbit(Pendulum(gamma), guess, periods)
        states = tj.simulate(Pendulum(gamma), orbit.state, 60).states
        assert_allclose(np.abs(states[64 * periods] - states[0]), [2 * np.pi * turns, 0], atol=1e-8)
        assert orbit.stable and np.abs(states[64] - states[0]).max() > 0.01


def test_a_trajectory_says_how_wrong_it_may_be():
    exact = lambda t: (np.sin(t) + np.cos(t)) / 2
    run = tj.simulate(Linear(2), linear_state(2.0), 2.5, samples_per_period=4, tolerance=1e-4)
    assert run.t[-1] == pytest.approx(5 * np.pi) and run.states.shape == (11, 2)
    assert np.abs(run.states[:, 0] - exact(run.t)).max() <= run.error < 1e-4
    assert_allclose(run.outputs["square"], exact(run.t) ** 2, atol=1e-6)


def test_failures_say_so():
    no_orbit, explosive = Polynomial(c0=0.3, c2=0.3), Polynomial(c2=10.0)
    with pytest.raises(tj.SolveError, match="did not converge"):
        tj.find_orbit(no_orbit, [0.0])
    failed = tj.find_orbit(no_orbit, [0.0], throw=False)
    assert failed.status == tj.Status.NO_CONVERGENCE and not failed.ok and not failed.stable
    assert np.isnan([*failed.state, failed.mean["x"], failed.spectral_radius, failed.error]).all()
    with pytest.raises(tj.SolveError, match="integration failed"):
        tj.poincare_map(explosive, [1.0])
    assert np.isnan(tj.poincare_map(explosive, [1.0], throw=False)).all()
    run = tj.simulate(explosive, [1.0], 1, throw=False)
    assert not run.ok and np.isfinite(run.states[1]).all() and np.isnan(run.states[-1]).all()


@pytest.mark.slow
def test_one_failed_cell_of_a_batch_spoils_only_itself():
    solve = lambda c0, throw: tj.find_orbit(Polynomial(c0=c0, c2=0.3), [-1.0], throw=throw).state[0]
    values, slopes = jit(jax.vmap(jax.value_and_grad(lambda c0: solve(c0, False))))(jnp.array([-0.3, 0.3]))
    assert_allclose([values, slopes], [[-1, np.nan], [1 / 0.6, np.nan]], atol=1e-9)
    with pytest.raises(Exception, match="did not converge"):
        jax.block_until_ready(jit(lambda c0: solve(c0, True))(0.3))


def test_zero_amplitude_has_no_isolated_orbit():
    for solve in (tj.symmetric_orbit, tj.optimal_delta, lambda car: tj.find_orbit(car, [0.3, 0, 0])):
        with pytest.raises(tj.SolveError, match="not isolated"):
            solve(CAR.replace(amplitude=0))


def test_a_false_mirror_is_refused():
    with pytest.raises(ValueError, match="mirror"):
        tj.symmetric_orbit(Linear(2, bias=1e-6))
    assert tj.find_orbit(Linear(2, bias=0.5), [0, 0]).mean["x"] == pytest.approx(0.25, abs=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tj.Twistcar(omega=0), "omega must be positive"),
        (lambda: tj.Twistcar(delta=np.nan), "delta must be a finite"),
        (lambda: tj.Twistcar(delta="0.1"), "delta must be a real number"),
        (lambda: CAR.replace(eta=-1), "eta must be positive"),
        (lambda: CAR.replace(detla=0.1), "did you mean 'delta'"),
        (lambda: tj.symmetric_orbit(tj.Twistcar(delta=np.ones(2))), "sweep"),
        (lambda: tj.symmetric_orbit(Mathieu(1.0)), "no `mirror`"),
        (lambda: tj.symmetric_orbit(Duffing(omega=-1.0)), "period is not positive"),
        (lambda: tj.symmetric_orbit(CAR, tolerance=0), "tolerance must be"),
        (lambda: tj.find_orbit(CAR, [0, 0]), r"3 numbers \(phi, sigma, v\)"),
        (lambda: tj.find_orbit(CAR, [0, 0, np.inf]), "finite"),
        (lambda: tj.find_orbit(CAR, [0, 0, 0], 1.5), "whole number"),
        (lambda: tj.simulate(CAR, [0, 0, 0], 1e9), "limit"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("case", REFERENCE["optimal_delta"], ids=lambda case: str(case["changes"]))
def test_optimal_delta(case):
    design = tj.optimal_delta(CAR.replace(**case["changes"]))
    assert design.system.delta == pytest.approx(case["delta"], abs=1e-8)
    assert design.value == pytest.approx(case["mean_v"], rel=1e-8)
    assert design.ok and design.stable == case["stable"]


@pytest.mark.slow
def test_the_optimum_has_derivatives():
    def best(omega):
        design = tj.optimal_delta(CAR.replace(omega=omega))
        return jnp.array([design.system.delta, design.value])

    slopes = mapped(jax.jacrev(best))(jnp.array([6.88, 5.0]))
    assert slopes[0, 0] == pytest.approx(REFERENCE["derivatives"]["optimal_delta_by_omega"], rel=1e-5)
    assert_allclose(slopes[1], central_difference(best, 5.0, 1e-2), rtol=1e-6)
