"""Diagrams and a fold curve on one core, beside AUTO-07p."""

import shutil
import statistics
import sys
from collections.abc import Callable

import numpy as np

import twistjax as tj
from benchmarks import with_auto
from benchmarks.timing import timed
from tests.gaits.systems import KNOWN, VanDerPol
from tests.hard.systems import Chain


def contest(name: str, ours: Callable, theirs: Callable, rounds: int) -> None:
    first, result = timed(ours)
    turns = [(timed(ours)[0], *theirs()) for _ in range(rounds)]
    own, peer = (statistics.median(turn[side] for turn in turns) for side in (0, 1))
    values, points = turns[-1][2:4]
    print(f"{name}: twistjax {own:.2f} s ({first:.0f} s with compilation), AUTO {peer:.2f} s: {peer / own:.2f} × ours")
    found = np.unique([round(float(point.value), 5) for point in getattr(result, "bifurcations", ())])
    count = sum(len(branch.states) for branch in getattr(result, "branches", [result]))
    print(f"  {count} and {points} points; bifurcations at {found} and {np.unique(np.round(values, 5))}", flush=True)


if not all(shutil.which(tool, path=with_auto.ENVIRONMENT["PATH"]) for tool in ("auto-07p", "gfortran")):
    print("Skipped, since AUTO is not installed. On Debian: apt-get install auto-07p gfortran")
    sys.exit()

car = tj.Twistcar()
with with_auto.running(with_auto.CAR) as ask:
    contest("Twistcar diagram", lambda: tj.bifurcation_diagram(car, "omega", (4, 8)), lambda: ask("diagram"), 7)
    fold = tj.find_bifurcation(car, "fold", "omega")
    contest("fold curve", lambda: tj.bifurcation_curve(fold, "delta", (0.02, 0.3)), lambda: ask("fold_curve"), 7)
period = KNOWN["van_der_pol"][1]["period"]  # at mu = 20
ours = lambda: tj.bifurcation_diagram(VanDerPol(0.1), "mu", (0.1, 20), [2.0, 0.0])
for intervals in (40, 80):
    with with_auto.running(with_auto.van_der_pol(intervals)) as ask:
        contest(f"van der Pol, on AUTO's mesh of {intervals}", ours, lambda ask=ask: ask("diagram"), 7)
        errors = abs(np.array([ours().branches[0].period.max(), ask("diagram")[3]]) / period - 1)
        print(f"  the last period is off by {errors[0]:.0e} and {errors[1]:.0e}")
for masses, bounds, rounds in ((10, (0.8, 2.5), 3), (50, (0.8, 1.05), 1)):
    with with_auto.running(with_auto.chain(masses, Chain.damping, Chain.force, bounds)) as ask:
        ours = lambda masses=masses, bounds=bounds: tj.bifurcation_diagram(
            Chain(masses, bounds[0]), "omega", bounds, depth=0
        )
        contest(f"Duffing chain of {2 * masses} states", ours, lambda ask=ask: ask("diagram"), rounds)
