"""The sweep of a `Vehicle` with link masses, torque and forces against that of the `Twistcar`."""

import twistjax as tj
from benchmarks.timing import CELLS, GRID, medians

vehicle = tj.Vehicle(body_mass=5, body_inertia=0.15, steering_mass=1, steering_inertia=0.004)
grid = {"rotor_position": 0.6 * GRID["delta"], "angular_frequency": GRID["omega"] / 4}
sweeps = (lambda: tj.sweep(tj.Twistcar(), GRID)), (lambda: tj.sweep(vehicle, grid))
assert all(run().ok.all() for run in sweeps)
reduced, full = medians(*sweeps)
print(
    f"Twistcar {reduced / CELLS * 1e6:.1f} µs a cell, Vehicle {full / CELLS * 1e6:.1f} µs: {full / reduced:.2f} times"
)
