"""The peer for `designs`: direct collocation with CasADi and IPOPT, on the paper's equations reduced by hand.

It takes half a period in Radau intervals, with the mirror as its boundary condition. It gives no stability and no
error estimate, and checks the cap on the torque at its nodes only.
"""

from collections.abc import Callable
from typing import Any

import casadi
import numpy as np

from benchmarks.design_cases import OVERTONES

_INTERVALS, _DEGREE = 12, 5
# Table 1, in SI units.
_BODY, _LINK, _HALF_TRACK, _MASS, _INERTIA, _RESISTANCE, _FREQUENCY = 0.6, 0.2, 0.2, 40.0, 0.1695, 10.0, 1.72
_START = {"rotor_position": 0.06, "steering_stiffness": 0.0, "amplitude": 1.0}
_START |= {f"overtones.{name}": 0.0 for name in OVERTONES}


def _rates_and_torque(t: float, state: Any, values: dict[str, Any]) -> tuple[Any, Any]:
    (phi, sigma, v), position = casadi.vertsplit(state), values["rotor_position"]
    sin, cos = casadi.sin(phi), casadi.cos(phi)
    waves = {"sin1": values["amplitude"]} | {name: values[f"overtones.{name}"] for name in OVERTONES}
    rotor = 0.0  # its angular acceleration
    for name, size in waves.items():
        frequency = int(name[3:]) * _FREQUENCY
        rotor -= size * frequency**2 * float(getattr(np, name[:3])(frequency * t))
    along = _RESISTANCE * (_BODY * sin * sigma + cos * v)
    joint = values["steering_stiffness"] * phi
    moment = joint - _BODY * (sin * along + cos * joint / _LINK) - _INERTIA * rotor
    moment -= _MASS * position * v * sigma + 2 * _RESISTANCE * _HALF_TRACK**2 * sigma
    force = _MASS * position * sigma**2 - 2 * _RESISTANCE * v - cos * along + sin * joint / _LINK
    yawing = moment / (_MASS * position**2 + _INERTIA)
    steering = (_BODY * cos * sigma - sin * v) / _LINK - sigma
    return casadi.vertcat(steering, yawing, force / _MASS), _INERTIA * (yawing + rotor)


def solver_for(bounds: dict[str, tuple[float, float]], cap: float | None) -> Callable[[], float]:
    """Builds the problem. The result solves it from Table 1's values, and returns the best mean speed."""
    points = casadi.collocation_points(_DEGREE, "radau")
    differences, _, weights = casadi.collocation_coeff(points)
    length = np.pi / _FREQUENCY / _INTERVALS
    parameters, states = casadi.SX.sym("p", len(bounds)), casadi.SX.sym("x", 3, _INTERVALS * _DEGREE)
    values = _START | dict(zip(bounds, casadi.vertsplit(parameters), strict=True))
    first, residuals, torques, speed = casadi.DM([-1, -1, 1]) * states[:, -1], [], [], 0
    for interval in range(_INTERVALS):
        own = states[:, interval * _DEGREE : (interval + 1) * _DEGREE]
        slopes = casadi.horzcat(first, own) @ differences
        for node, point in enumerate(points):
            rates, torque = _rates_and_torque((interval + point) * length, own[:, node], values)
            residuals.append(slopes[:, node] - length * rates)
            torques += [] if cap is None else [torque]
        first, speed = own[:, -1], speed + own[2, :] @ weights / _INTERVALS

    problem = {"x": casadi.veccat(parameters, states), "f": -100 * speed, "g": casadi.vertcat(*residuals, *torques)}
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-8}}
    solver = casadi.nlpsol("design", "ipopt", problem, options)
    (low, high), free = np.array(list(bounds.values())).T, np.full(states.numel(), np.inf)
    limits = np.append(np.zeros(states.numel()), [cap] * len(torques))
    start = np.append([_START[name] for name in bounds], np.zeros(states.numel()))

    def solve() -> float:
        found = solver(x0=start, lbx=np.append(low, -free), ubx=np.append(high, free), lbg=-limits, ubg=limits)
        if not solver.stats()["success"]:
            raise RuntimeError(solver.stats()["return_status"])
        return -float(found["f"]) / 100

    return solve
