"""What orbits with no clock, with impacts and with stops cost, on one core."""

import numpy as np

import twistjax as tj
from benchmarks.timing import medians, timed
from experiments.walker import GUESS, Walker
from tests.gaits.systems import Ball, VanDerPol, one_bounce

CELLS = 64
CASES = {
    "van der Pol": (VanDerPol(), "mu", (0.5, 3), [2.0, 0.0]),
    "walker": (Walker(), "slope", (0.007, 0.014), GUESS),
    "ball": (Ball(), "acceleration", (1.15, 1.3), np.asarray(one_bounce(1.2, 0.5)[1])),
    "car with stops": (tj.Vehicle(steering_limit=0.42, restitution=0.9), "steering_limit", (0.38, 0.46), None),
    "car whose stops chatter": (tj.Vehicle(steering_limit=0.25, restitution=0.3), "steering_limit", (0.2, 0.3), None),
    "car with no stops": (tj.Vehicle(), "rotor_position", (0.05, 0.1), None),
}

for name, (system, parameter, bounds, guess) in CASES.items():
    orbit = lambda system=system, guess=guess: tj.find_orbit(system, guess)
    grid = {parameter: np.linspace(*bounds, CELLS)}
    sweep = lambda system=system, grid=grid, guess=guess: tj.sweep(system, grid, guess=guess)
    first, _ = timed(orbit)
    assert sweep().ok.all()
    alone, together = medians(orbit, sweep, rounds=3)
    print(f"{name}: first orbit {first:.0f} s, then {alone * 1e3:.0f} ms; {together / CELLS * 1e3:.2g} ms a cell")
