"""Systems that can stall an integrator: dry friction that sticks, a stiff oil film, and long tables."""

import gc
import resource
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

import twistjax as tj
from benchmarks.timing import medians, timed
from tests.hard.systems import CENTRED, Block, Lag, OilFilm, oil_film_rates


def sticking() -> None:
    orbit_from = lambda speed: lambda: tj.find_orbit(Block(), [7.00443012, speed])
    zero, tiny = medians(orbit_from(0.0), orbit_from(3e-20))
    print(
        f"sticking: an orbit from a speed of 0 takes {zero * 1e3:.0f} ms, and from 3e-20 {tiny / zero:.1f} times that"
    )
    exponents = lambda: np.asarray(tj.lyapunov_exponents(Block(), [7.0, 0.0], periods=200, transient=20))
    exponents()
    seconds, found = timed(exponents)
    print(f"  exponents {found}, in {seconds / 220 * 1e3:.1f} ms a period")


def oil_film() -> None:
    allowed = np.repeat([1e-13, 1e-10], 4)
    theirs, run = timed(lambda: solve_ivp(oil_film_rates, (0, 0.8), CENTRED, "LSODA", [0.8], rtol=1e-7, atol=allowed))
    ours, orbit = timed(lambda: tj.find_orbit(OilFilm(), CENTRED))
    gap = abs(orbit.state[:4] - run.y[:4, -1]).max()
    print(f"oil film: {ours:.0f} s with compilation, {ours / theirs:.1f} times LSODA's time to settle; gap {gap:.0e} m")


def run_with_table(rows: int) -> Callable[[], tj.Trajectory]:
    times = np.linspace(0, 2, rows)
    return lambda: tj.simulate(Lag(), [0.0], 2, schedule={"target": (times, np.sin(7 * times))})


def megabytes_after(calls: int) -> float:
    for _ in range(calls):
        run_with_table(3)()
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 2**20


def schedules() -> None:
    before = megabytes_after(50)
    print(f"schedules: 200 more runs keep {megabytes_after(200) - before:.1f} MB")
    short, long = medians(run_with_table(10_000), run_with_table(100_000), rounds=3)
    print(f"  10,000 rows take {short:.2f} s, and 100,000 take {long / short:.1f} times that")


schedules()
sticking()
oil_film()
