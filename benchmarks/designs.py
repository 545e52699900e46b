"""Three designs beside CasADi with IPOPT: each one's first call in a new process with no cache, and then compiled."""

import sys

import twistjax as tj
from benchmarks.design_cases import CASES, OVERTONES
from benchmarks.timing import in_process, medians, peak_memory, timed
from benchmarks.with_casadi import solver_for


def compare(name: str) -> None:
    bounds, cap = CASES[name]
    has_overtones = any(key.startswith("overtones") for key in bounds)
    vehicle = tj.Vehicle(overtones=dict.fromkeys(OVERTONES, 0.0)) if has_overtones else tj.Vehicle()
    limits = [] if cap is None else [tj.peak_limit("torque", cap)]
    ours = lambda: tj.maximize(tj.mean_speed, vehicle, bounds, limits)
    building, theirs = timed(lambda: solver_for(bounds, cap))
    solving, speed = timed(theirs)
    first, design = timed(ours)
    again, their_again = medians(ours, theirs, rounds=15)
    print(f"{name}: {design.value:.8f} m/s, from which CasADi's differs by {speed / design.value - 1:.0e} of it")
    print(f"  first call {first:.1f} s, {first / (building + solving):.0f} times CasADi's {building + solving:.2f} s")
    print(f"  compiled {1e3 * again:.0f} ms; CasADi's {1e3 * their_again:.0f} ms over ours {their_again / again:.2f}")
    print(f"  {len(design.history['objective'])} iterations; peak memory {peak_memory():.0f} MB")


if sys.argv[1:]:
    compare(sys.argv[1])
else:
    for case in CASES:
        in_process("benchmarks.designs", 1, case)
