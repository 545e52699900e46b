"""Answers that owe nothing to the package: stored reference values, and SciPy on the paper's printed equations."""

import json
import math
from pathlib import Path

import numpy as np
from scipy.integrate import ode, solve_ivp

REFERENCE = json.loads((Path(__file__).parent / "reference.json").read_text())
ROBOTS = json.loads((Path(__file__).parent / "robots.json").read_text())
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


def vehicle_equations(vehicle):
    """A `Vehicle`'s rates in SI units, by Kane's method worked by hand; and its state after the start from rest."""
    p = {name: float(value) for name, value in vars(vehicle).items() if name not in ("overtones", "steering_limit")}
    waves = [
        (key[:3], int(key[3:]), float(size)) for key, size in {"sin1": p["amplitude"], **vehicle.overtones}.items()
    ]
    l1, l2, d1, d2 = p["body_length"], p["steering_length"], p["rotor_position"], p["steering_com"]
    m1, m2, spin, c = p["body_mass"] + p["rotor_mass"], p["steering_mass"], p["rotor_inertia"], p["rolling_resistance"]
    yaw_inertia = m1 * d1**2 + p["body_inertia"] + spin
    # The front link's centre of mass moves across the link at (l2 - d2) times the link's own yaw rate.
    link_inertia = p["steering_inertia"] + m2 * (l2 - d2) ** 2
    frequency, side = p["angular_frequency"], p["half_track"]
    drive = spin * frequency * sum(order * size for wave, order, size in waves if wave == "sin")
    dry = lambda speed: p["dry_resistance"] * math.tanh(speed / p["creep_speed"])

    def masses(sin, cos):
        """The entries of the mass matrix of (sigma, v)."""
        turning = link_inertia / l2**2
        return (
            yaw_inertia + l1**2 * (m2 * sin**2 + turning * cos**2),
            l1 * sin * cos * (m2 - turning),
            m1 + m2 * cos**2 + turning * sin**2,
        )

    def rates(t, state, rotor_acceleration=None):
        phi, sigma, v = np.asarray(state).tolist()[:3]  # NumPy's scalars would take twice as long
        sin, cos = math.sin(phi), math.cos(phi)
        rolling, yawing = l1 * sin * sigma + cos * v, (l1 * cos * sigma - sin * v) / l2
        steering = yawing - sigma
        along = m2 * (l2 * yawing * steering - (l2 - d2) * yawing**2) + c * rolling + dry(rolling)
        about = (m2 * (l2 - d2) * yawing - link_inertia * steering / l2) * rolling / l2
        joint = p["steering_stiffness"] * phi + p["steering_damping"] * steering
        about += joint / l2
        left, right = dry(v - side * sigma), dry(v + side * sigma)
        rotor = 0.0
        for wave, order, size in waves:
            rotor += size * order**2 * getattr(math, wave)(order * frequency * t)
        if rotor_acceleration is not None:
            rotor = -rotor_acceleration / frequency**2
        torque = spin * frequency**2 * rotor - m1 * d1 * v * sigma - 2 * c * side**2 * sigma - side * (right - left)
        torque += joint - l1 * (sin * along + cos * about)
        force = m1 * d1 * sigma**2 - 2 * c * v - left - right - cos * along + sin * about
        a, b, d = masses(sin, cos)
        return [steering, (d * torque - b * force) / (a * d - b * b), (a * force - b * torque) / (a * d - b * b)]

    return rates, np.array([0.0, -drive / masses(0.0, 1.0)[0], 0.0])


def scipy_track(vehicle, t, start, phase=0.0, offset=0j):
    """A point's x, y and the heading at the times `t`, from phi, sigma, v, x, y, heading. The `phase` is in rad."""
    rates, lead = vehicle_equations(vehicle)[0], phase / float(vehicle.angular_frequency)
    with_pose = lambda t, y: [*rates(t + lead, y), y[2] * math.cos(y[5]), y[2] * math.sin(y[5]), y[1]]
    *_, x, y, theta = solve_ivp(with_pose, (0, t[-1]), start, "DOP853", t, rtol=1e-11, atol=1e-13).y
    point = x + 1j * y + offset * np.exp(1j * theta)
    return {"t": t, "x": point.real, "y": point.imag, "theta": theta}


def with_noise(track, rng, position=5e-4, heading=3e-3):
    sizes = {"t": 0, "x": position, "y": position, "theta": heading}
    return {name: values + sizes[name] * rng.normal(size=len(values)) for name, values in track.items()}


def scipy_run(vehicle, state, periods):
    """The end state; and over the last period the mean steering angle, the mean speed and the change of heading."""
    rates, period = vehicle_equations(vehicle)[0], 2 * np.pi / float(vehicle.angular_frequency)
    solver = ode(rates).set_integrator("dop853", rtol=1e-8, atol=1e-10, nsteps=10**9).set_initial_value(state)
    start = solver.integrate((periods - 1) * period)
    with_sums = lambda t, y: [*rates(t, y), y[0] / period, y[2] / period, y[1]]
    end = solve_ivp(with_sums, (0, period), [*start, 0, 0, 0], "DOP853", rtol=1e-11, atol=1e-14).y[:, -1]
    return end[:3], *end[3:]
