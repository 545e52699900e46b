import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import twistjax as tj
from tests.compiling import jit
from tests.oracles import REFERENCE, central_difference
from tests.systems import Linear, Pendulum, linear_state
from twistjax import asymptotics
from twistjax.asymptotics._pitchfork import PRINTED

CAR = tj.Twistcar()
METHODS = ("harmonic_balance", "perturbation", "polynomial", "averaging")


@pytest.mark.slow
@pytest.mark.parametrize("case", REFERENCE["pitchfork_approximations"], ids=lambda case: str(case["changes"]))
def test_reference_pitchforks(case):
    car = CAR.replace(**case["changes"])
    assert tj.find_bifurcation(car, "pitchfork", "omega").value == pytest.approx(case["shooting"], abs=1e-7)
    for method in METHODS[:2]:
        assert asymptotics.pitchfork_frequency(car, method) == pytest.approx(case[method], abs=1e-7)


@pytest.mark.parametrize("delta", [0.05, 0.1, 0.2])
def test_the_polynomial_s_root_is_the_one_that_the_paper_chose(delta):
    """The paper takes the root nearest to its harmonic balance."""
    car = CAR.replace(delta=delta, amplitude=0.1)
    roots = np.sqrt(np.roots((PRINTED @ delta ** np.arange(9))[::-1]).astype(complex))
    nearest = roots[np.abs(roots - asymptotics.pitchfork_frequency(car, "harmonic_balance")).argmin()]
    assert asymptotics.pitchfork_frequency(car, "polynomial") == pytest.approx(nearest.real, rel=1e-9)


def errors(amplitude):
    car = CAR.replace(amplitude=amplitude)
    orbit = tj.symmetric_orbit(car)
    run = tj.simulate(car, orbit.state, 2)
    phi, sigma, v = np.abs(run.states - asymptotics.symmetric_solution(car)(run.t)).max(axis=0)
    best, circling = tj.optimal_delta(car), car.replace(omega=5.4)
    zero = brentq(lambda phi: asymptotics.steering_drift(circling, phi), 0.5, 1.5)
    return {
        "phi": phi,
        "sigma": sigma,
        "v": v,
        "mean_speed": orbit.mean["v"] - asymptotics.mean_speed(car),
        "optimal_delta": best.system.delta - asymptotics.optimal_delta(car),
        "max_mean_speed": best.value - asymptotics.max_mean_speed(car),
        "pitchfork": tj.find_bifurcation(car, "pitchfork", "omega").value
        - asymptotics.pitchfork_frequency(car, "averaging"),
        "mean_angle": tj.find_orbit(circling, [zero, 0, 0]).mean["phi"] - zero,
    }


def test_each_error_falls_at_its_order():
    coarse, fine = errors(0.08), errors(0.04)
    orders = {name: float(np.log2(coarse[name] / fine[name])) for name in coarse}
    expected = {"phi": 3, "sigma": 3, "v": 4, "mean_speed": 4, "max_mean_speed": 4}
    assert orders == pytest.approx({name: expected.get(name, 2) for name in orders}, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("omega", [5.4, 9.0])
def test_the_drift_s_zeros_are_the_orbits_with_their_stability(omega):
    car = CAR.replace(amplitude=0.025, omega=omega)
    grid = np.linspace(-3.1, 3.2, 400)
    drift = np.asarray(asymptotics.steering_drift(car, grid))
    zeros = [
        brentq(lambda phi: asymptotics.steering_drift(car, phi), *grid[i : i + 2])
        for i in np.flatnonzero(np.diff(drift > 0))
    ]
    orbits = tj.coexisting_orbits(car)
    assert_allclose(zeros, [orbit.mean["phi"] for orbit in orbits], atol=5e-3)
    slopes = jax.vmap(jax.grad(lambda phi: asymptotics.steering_drift(car, phi)))(jnp.array(zeros))
    assert_allclose(slopes * car.period, [np.log(orbit.spectral_radius) for orbit in orbits], rtol=0.02)


def test_the_closed_form_is_where_the_drift_is_level():
    car = tj.Twistcar(alpha=0.5, beta=0.25, delta=0.17, eta=0.03)
    slope = lambda omega: jax.grad(lambda phi: asymptotics.steering_drift(car.replace(omega=omega), phi))(0.0)
    omega = asymptotics.pitchfork_frequency(car, "averaging")
    assert abs(slope(omega)) < 1e-12 * abs(slope(2 * omega))


def test_the_paper_s_balance():
    car = CAR.replace(amplitude=0.1, omega=5.4)
    solution, symmetric = asymptotics.symmetric_solution(car), asymptotics.solve_balance(car)
    assert_allclose(symmetric.a / solution.epsilon, [0, solution.a1, solution.a2], rtol=0.02, atol=1e-12)
    assert_allclose(
        symmetric.c[np.array([0, 3, 4])] / solution.epsilon**2, [solution.c0, solution.c1, solution.c2], rtol=0.02
    )
    left, right = (asymptotics.solve_balance(car, symmetric.a.at[0].set(a0)) for a0 in (-0.7, 0.7))
    assert right.a[0] > 0.1 and symmetric.upsilon > 0
    assert_allclose([*right.F, right.upsilon, *(left.a - right.a * np.array([-1, 1, 1]))], 0, atol=1e-10)


def test_appendix_b_with_its_misprints_corrected():
    """Transcribed from the paper. Each comment marks a change, without which the assertion fails."""
    a = a0, a1, a2 = 0.3, -0.4, 0.25
    _, b, c, F, _ = asymptotics.evaluate_balance(CAR, a)
    (b0, b1, b2), (c0, c1, c2, c3, c4) = b, c
    alpha, beta, delta, omega, inertia = CAR.alpha, CAR.beta, CAR.delta, CAR.omega, CAR.delta**2 + CAR.eta
    r2 = a1**2 + a2**2
    m11 = beta * (a0**2 + r2 / 2) - 2 * beta - beta / 96 * (8 * a0**4 + 24 * a0**2 * r2 + 3 * r2**2) + 4 * alpha**2 + 2
    m12, m13 = (a0 * x * beta * (1 - (4 * a0**2 + 3 * r2) / 24) for x in (a1, a2))
    quartic = lambda x, y: 8 * a0**4 + 36 * a0**2 * x**2 + 12 * a0**2 * y**2 + 5 * x**4 + 6 * x**2 * y**2 + y**4
    diagonal = lambda x, y: (
        -2 * alpha**2 + beta + beta / 192 * quartic(x, y) - beta * (a0**2 / 2 + 3 * x**2 / 8 + y**2 / 8) - 1
    )
    off = a1 * a2 * beta * ((6 * a0**2 + r2) / 48 - 1 / 4)
    M_b = np.array(
        [
            [m11, m12, m13],
            [-m12, diagonal(a1, a2), off + omega * inertia],
            [-m13, off - omega * inertia, diagonal(a2, a1)],
        ]
    )
    gain = beta * omega * (192 + 8 * a0**4 + 12 * a0**2 * r2 + r2**2 - 24 * (4 * a0**2 + r2)) / 192  # 24 in row 2 too
    assert_allclose(
        M_b @ b, -np.array([0, CAR.amplitude * CAR.eta * omega**2 - a2 * gain, a1 * gain]), atol=1e-14
    )  # the sign

    ab = a1 * b1 + a2 * b2
    first = (
        8 * a0**3 * b0
        + (12 * a0**2 + 3 * r2 - 6) * ab
        + 12 * a0 * b0 * (r2 - 1)
        + 6 * delta * (2 * b0**2 + b1**2 + b2**2)
    )  # no stray 12
    second = 4 * b2 * a0**3 + 3 * a0 * (b2 * a1**2 + 2 * b1 * a1 * a2 + 3 * b2 * a2**2 - 2 * b2)
    second += b0 * (12 * a0**2 * a2 + 3 * a2 * r2 - 6 * a2 + 12 * b2 * delta)
    fifth = 6 * a0**2 * (b2 * a1 + b1 * a2) + 12 * b0 * a0 * a1 * a2 + 6 * b1 * b2 * delta
    fifth += b2 * a1 * (a1**2 + 3 * a2**2 - 3) + b1 * a2 * (3 * a1**2 + a2**2 - 3)
    rows = [3 * c0, -0.5 * omega * c1 - 1.5 * c2, -1.5 * c3 + omega * c4]
    assert_allclose(rows, np.array([first, -second, -fifth]) / 12, atol=1e-14)  # the sign of all rows but the first

    steering = a0**3 * c0 / 6 - a0 * c0 - b0 * (a0**2 / 2 + r2 / 4 + beta - 1) - a0 * ab / 2 + a0 * r2 * c0 / 4
    steering += (
        (a1 * c1 + a2 * c2) * (r2 / 16 + a0**2 / 4 - 1 / 2) + a0 * (a2**2 - a1**2) * c4 / 8 + a0 * a1 * a2 * c3 / 4
    )
    assert_allclose(F[0], steering, atol=1e-14)


def test_the_symbolic_recipe_starts_from_the_same_upsilon():
    import sympy

    from experiments import biquartic

    car, a1, a2 = tj.Twistcar(alpha=0.4, beta=0.3, amplitude=1e-4), -0.3, 0.5
    epsilon, inertia, drag = car.amplitude * car.eta * car.omega**2, car.delta**2 + car.eta, 2 * car.alpha**2
    numerator = biquartic.upsilon_numerator(*map(sympy.Float, (car.beta, drag, inertia, a1, a2)))
    denominator = (
        ((1 - car.beta + drag) ** 2 + (car.omega * inertia) ** 2) ** 2 * (9 + car.omega**2) * (9 + 4 * car.omega**2)
    )
    upsilon = asymptotics.evaluate_balance(car, epsilon * np.array([0, a1, a2])).upsilon
    assert float(
        numerator.subs({biquartic.omega: car.omega, biquartic.delta: car.delta})
    ) / denominator == pytest.approx(float(upsilon) / epsilon**2, rel=1e-6)
    assert all(PRINTED[w // 2, d] == value for (w, d), value in biquartic.printed().items())


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_pitchfork_derivatives_and_no_transition(method):
    frequency = lambda delta: asymptotics.pitchfork_frequency(CAR.replace(amplitude=0.3, delta=delta), method)
    assert jax.grad(frequency)(0.1) == pytest.approx(float(central_difference(frequency, 0.1, 1e-3)), rel=1e-6)
    with pytest.raises(tj.SolveError, match="no transition"):
        frequency(3.0 if method == "averaging" else 0.95)


def test_what_the_theory_refuses():
    with pytest.raises(ValueError, match='method="perturbation"'):
        asymptotics.pitchfork_frequency(CAR.replace(beta=0.3), "polynomial")
    with pytest.raises(ValueError, match="did you mean 'averaging'"):
        asymptotics.pitchfork_frequency(CAR, "average")
    with pytest.raises(TypeError, match="reduced"):
        asymptotics.mean_speed(tj.Vehicle())


def test_the_formula_s_optimum_is_its_maximum():
    best = asymptotics.optimal_delta(CAR)
    assert best == pytest.approx(0.12770, abs=5e-6)
    assert abs(jax.grad(lambda delta: asymptotics.mean_speed(CAR.replace(delta=delta)))(best)) < 1e-13


@pytest.mark.parametrize("known", REFERENCE["orbits"][1]["orbits"], ids=lambda known: f"{known['mean'][0]:.2f}")
def test_harmonic_balance_agrees_with_shooting(known):
    car, guess = CAR.replace(omega=6.4), np.add(known["state"], 0.01)
    orbit, shot = tj.harmonic_balance(car, 32, guess), tj.find_orbit(car, guess)
    assert_allclose([*orbit.state, *orbit.mean.values()], [*shot.state, *shot.mean.values()], rtol=0, atol=1e-8)
    assert_allclose(orbit.multipliers, shot.multipliers, rtol=0, atol=1e-6)
    assert orbit.error < 1e-8 and orbit.coefficients.shape == (33, 3)
    few = tj.harmonic_balance(car, 6, guess)
    assert np.abs(few.state - shot.state).max() <= few.error <= 100 * np.abs(few.state - shot.state).max()


@pytest.mark.slow
def test_harmonic_balance_of_other_systems():
    value, slope = jit(jax.value_and_grad(lambda p: tj.harmonic_balance(Linear(p), 1).state[0]))(3.0)
    assert_allclose([value, slope], jax.value_and_grad(lambda p: linear_state(p)[0])(3.0), atol=1e-12)
    rolling = tj.find_orbit(Pendulum(1.4), tj.simulate(Pendulum(1.4), [-np.pi / 2, 0], 60).states[-1])
    series = tj.harmonic_balance(Pendulum(1.4), 48, rolling.state + 0.01)
    assert_allclose([*series.state, series.mean["phi"]], [*rolling.state, rolling.mean["phi"]], rtol=0, atol=1e-8)
