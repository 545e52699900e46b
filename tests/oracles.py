"""Answers that owe nothing to the package: stored reference values, and SciPy on the paper's printed equations."""

import json
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

REFERENCE = json.loads((Path(__file__).parent / "reference.json").read_text())
MIRROR = np.array([-1.0, -1.0, 1.0])


def paper_field(t, z, car):
    phi, sigma, v = z
    alpha1, psi_ddot = 1 + 4 * car.alpha**2, -car.amplitude * car.omega**2 * np.sin(car.omega * t)
    yaw = 2 * car.eta * psi_ddot + v * np.sin(2 * phi) + (alpha1 - np.cos(2 * phi) + 2 * car.delta * v) * sigma
    return np.array(
        [
            (-v * np.sin(phi) + (-car.beta + np.cos(phi)) * sigma) / car.beta,
            -yaw / (2 * (car.delta**2 + car.eta)),
            car.delta * sigma**2 - 0.5 * sigma * np.sin(2 * phi) - 0.5 * (5 + np.cos(2 * phi)) * v,
        ]
    )


def scipy_flow(car, state, periods, precision=1e-13):
    """The end state, its Jacobian by complex steps, the mean speed, and the integral of the divergence."""

    def rate(t, y):
        stepped = paper_field(t, y[:3, None] + 1e-30j * np.eye(3), car)
        jacobian = stepped.imag / 1e-30
        return np.concatenate(
            [stepped.real[:, 0], (jacobian @ y[3:12].reshape(3, 3)).ravel(), [y[2], np.trace(jacobian)]]
        )

    duration = periods * 2 * np.pi / car.omega
    start = np.concatenate([state, np.eye(3).ravel(), [0, 0]])
    y = solve_ivp(rate, (0, duration), start, method="DOP853", rtol=precision, atol=precision / 10).y[:, -1]
    return y[:3], y[3:12].reshape(3, 3), y[12] / duration, y[13]


def scipy_symmetric_orbit(car, guess, precision=1e-13):
    """Polish a guess by Newton's method. Returns the state, the mean speed and the spectral radius."""
    state = np.array(guess, dtype=float)
    for _ in range(20):
        end, jacobian, speed, _ = scipy_flow(car, state, 0.5, precision)
        jacobian = MIRROR[:, None] * jacobian
        step = np.linalg.solve(np.eye(3) - jacobian, MIRROR * end - state)
        state += step
        if np.abs(step).max() < max(1e-10, 10 * precision):
            return state, speed, np.abs(np.linalg.eigvals(jacobian)).max() ** 2
    raise AssertionError("SciPy found no orbit near the guess")


def random_cars(seed, count):
    import twistjax as tj

    rng = np.random.default_rng(seed)
    ranges = {"alpha": (0.2, 0.6), "beta": (0.15, 0.8), "delta": (0.03, 0.6), "eta": (0.005, 0.05)}
    ranges |= {"amplitude": (0.1, 2), "omega": (2, 15)}
    return [tj.Twistcar(**{name: rng.uniform(*ends) for name, ends in ranges.items()}) for _ in range(count)]


def central_difference(function, x, step):
    """Fourth order."""
    return (8 * (function(x + step) - function(x - step)) - (function(x + 2 * step) - function(x - 2 * step))) / (
        12 * step
    )
