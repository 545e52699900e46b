"""For `waiting`: prints the names of some analyses, then times each one that is named on its input, compiled."""

import json
import statistics
import sys
import time
from collections.abc import Callable

import jax
import numpy as np

import twistjax as tj
from benchmarks.timing import BOUNDS, GRID

CAR, VEHICLE = tj.Twistcar(), tj.Vehicle()
LOADED = tj.Vehicle(body_mass=5, body_inertia=0.15, steering_mass=1, steering_inertia=0.004)
DELTAS, OMEGAS = GRID.values()
PHI, SIGMA = np.meshgrid(np.linspace(-np.pi, np.pi, 70), np.linspace(-2, 2, 70))
FOLD = tj.find_bifurcation(CAR, "fold", "omega")
JITTED = jax.jit(lambda delta: tj.symmetric_orbit(CAR.replace(delta=delta), throw=False).state)
CALLS = {
    "sweep, 256 × 256": lambda: tj.sweep(CAR, GRID),
    "the same with link masses": lambda: tj.sweep(
        LOADED, {"rotor_position": 0.6 * DELTAS, "angular_frequency": OMEGAS / 4}
    ),
    "diagram": lambda: tj.bifurcation_diagram(CAR, "omega", (4, 8)),
    "fold curve": lambda: tj.bifurcation_curve(FOLD, "delta", (0.02, 0.3)),
    "basins, 70 × 70": lambda: tj.basins(CAR.replace(omega=6.4), np.stack([PHI, SIGMA, 0 * PHI], axis=-1)),
    "design, five parameters": lambda: tj.maximize(
        tj.mean_speed, VEHICLE, BOUNDS, [tj.floquet_margin(0.02), tj.peak_limit("torque", 0.5)]
    ),
    "simulate, 100 periods": lambda: tj.simulate(CAR, [0.1, 0, 0], 100),
    "poincare_map": lambda: tj.poincare_map(CAR, [0.1, 0, 0]),
    "symmetric_orbit": lambda: tj.symmetric_orbit(CAR),
    "the same under jit": lambda: JITTED(0.1),
    "the same of a Vehicle": lambda: tj.symmetric_orbit(VEHICLE),
    "find_bifurcation, a fold": lambda: tj.find_bifurcation(CAR, "fold", "omega"),
    "optimal_delta": lambda: tj.optimal_delta(CAR),
}


def seconds(call: Callable) -> float:
    """The median of a fifth of a second's worth of calls, or of one."""
    times: list[float] = []
    while sum(times) < 0.2:
        start = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return statistics.median(times)


print(json.dumps(list(CALLS)), flush=True)
for line in sys.stdin:
    print(seconds(CALLS[json.loads(line)]), flush=True)
