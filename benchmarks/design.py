"""A design in five parameters with stability and torque limits, beside SciPy with finite differences."""

import functools

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import minimize, minimize_scalar

import twistjax as tj
from benchmarks.timing import BOUNDS, medians, timed
from tests.oracles import paper_field, scipy_symmetric_orbit

VEHICLE, TORQUE, MARGIN = tj.Vehicle(), 0.5, 0.02
LOW, HIGH = np.array(list(BOUNDS.values())).T
last_state = [np.array([-0.44, -0.61, 0.036])]


@functools.cache
def by_scipy(x: tuple[float, ...]) -> np.ndarray:
    """The scaled objective and constraints, from the paper's equations, each orbit starting from the last."""
    vehicle = VEHICLE.replace(**dict(zip(BOUNDS, LOW + (HIGH - LOW) * x, strict=True)))
    car, rate = vehicle.reduced(), vehicle.rolling_resistance / vehicle.rotor_mass
    last_state[0], speed, radius = scipy_symmetric_orbit(car, last_state[0], 1e-10)
    half = np.pi / car.omega
    run = solve_ivp(
        paper_field, (0, 1.1 * half), last_state[0], "DOP853", args=(car,), rtol=1e-10, atol=1e-10, dense_output=True
    )
    spin = lambda t: np.abs(paper_field(t, run.sol(t), car)[1] - car.amplitude * car.omega**2 * np.sin(car.omega * t))
    times = np.linspace(0.03, 1.07, 105) * half
    near = times[spin(times).argmax()] + np.array([-0.01, 0.01]) * half
    torque = (
        -minimize_scalar(lambda t: -spin(t), bounds=near, options={"xatol": 1e-8}).fun * vehicle.rotor_inertia * rate**2
    )
    return np.array([-100 * speed * rate * vehicle.body_length, 1 - MARGIN - radius, TORQUE - torque])


ours = lambda: tj.maximize(tj.mean_speed, VEHICLE, BOUNDS, [tj.floquet_margin(MARGIN), tj.peak_limit("torque", TORQUE)])
first, design = timed(ours)
(warm,) = medians(ours, rounds=3)
start = (np.array([getattr(VEHICLE, name) for name in BOUNDS]) - LOW) / (HIGH - LOW)
options = {"method": "SLSQP", "bounds": [(0, 1)] * 5, "options": {"ftol": 1e-8, "eps": 1e-6}}
constraints = {"type": "ineq", "fun": lambda x: by_scipy(tuple(x))[1:]}
theirs, found = timed(lambda: minimize(lambda x: by_scipy(tuple(x))[0], start, constraints=constraints, **options))
print(
    f"twistjax: {warm:.1f} s ({first:.0f} s with compilation), {design.value:.8f} m/s, "
    f"residual {design.residual:.0e}, held by {', '.join(design.active)}"
)
print(
    f"SciPy:    {theirs:.1f} s ({theirs / warm:.1f} times), {-found.fun / 100:.8f} m/s, "
    f"{by_scipy.cache_info().misses} orbits, {found.message}"
)
