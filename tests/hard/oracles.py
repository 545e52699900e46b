"""Independent answers for the hard problems: SciPy on fields that are written again in NumPy."""

import functools

import numpy as np
from scipy.integrate import solve_ivp

from tests.oracles import vehicle_equations


def pieces(field, nodes, period):
    """From each of the `nodes` through its share of the period: the ends, and their Jacobians by complex steps."""
    count, n = nodes.shape
    starts, length = np.arange(count)[:, None] * period / count, period / count
    rate = lambda t, y: np.array(field(starts + t, y.reshape(n, count, n))).ravel()
    first = nodes.T[:, :, None] + 1e-30j * np.eye(n)[:, None, :]
    # The tangents are stored at their full size, so that the step control sees them.
    packed = lambda z: np.concatenate([z.real.ravel(), z.imag.ravel() * 1e30])
    unpacked = lambda y: y[: len(y) // 2] + 1e-30j * y[len(y) // 2 :]
    run = solve_ivp(
        lambda t, y: packed(rate(t, unpacked(y))), (0, length), packed(first), "DOP853", rtol=3e-14, atol=1e-15
    )
    ends = unpacked(run.y[:, -1]).reshape(n, count, n)
    return ends.real[:, :, 0].T, ends.imag.transpose(1, 0, 2) * 1e30


def product(jacobians):
    return functools.reduce(np.matmul, jacobians[::-1])


def monodromy_at_rest(field, n, period, count=1):
    return product(pieces(field, np.zeros((count, n)), period)[1])


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def multiple_shooting(field, nodes, period):
    """The nodes of the orbit near these, and its monodromy matrix."""
    count, n = nodes.shape
    for _ in range(12):
        ends, jacobians = pieces(field, nodes, period)
        matrix = -np.roll(np.eye(count * n), n, axis=1)
        for k, jacobian in enumerate(jacobians):
            matrix[k * n : (k + 1) * n, k * n : (k + 1) * n] += jacobian
        step = np.linalg.solve(matrix, (np.roll(nodes, -1, axis=0) - ends).ravel()).reshape(count, n)
        nodes = nodes + step
        if np.abs(step).max() < 1e-10:
            return nodes, product(jacobians)
    raise AssertionError("SciPy found no orbit near the nodes")


def run_with_corners(vehicle, state, times, rotor_angles):
    """A plain `Vehicle` whose rotor moves in straight lines through these points. Each corner is a jump in the speeds.

    Returns the last state and the mean speed.
    """
    coasting = vehicle_equations(vehicle.replace(amplitude=0.0))[0]
    driven = vehicle_equations(vehicle.replace(amplitude=1.0, angular_frequency=1.0))[0]
    per_rotor_speed = lambda state: np.subtract(driven(-np.pi / 2, state), coasting(0, state))
    speeds, y = np.diff(rotor_angles) / np.diff(times), np.append(state, 0.0)
    for start, end, change in zip(times, times[1:], np.diff(speeds, prepend=speeds[0]), strict=False):
        y[:3] += change * per_rotor_speed(y)
        y = solve_ivp(lambda t, y: [*coasting(t, y), y[2]], (start, end), y, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    return y[:3], y[3] / (times[-1] - times[0])
