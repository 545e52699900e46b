"""A GPU's sweep and basins, checked against the CPU's and timed beside `vmap` over Diffrax.

It needs only the package's own dependencies, and it leaves out the sizes that would not end within eight minutes.
With no GPU it runs the smallest sizes on the CPU, which shows only that the benchmark works.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import twistjax as tj
from benchmarks.timing import GRID, STARTS, timed
from benchmarks.wide_cases import random_car, wide_grid
from benchmarks.with_diffrax import plain_diffrax
from twistjax._sweeps.sweep import TOLERANCE, quiet_sweep

DEADLINE = time.perf_counter() + 400  # seconds, by which the last size must be expected to end
SIDES = (100, 316, 1000, 3163)
MOST_BY_VMAP = 2**17  # cells, which bounds its memory

car = tj.Twistcar()
cpu = jax.devices("cpu")[0]
has_gpu = jax.default_backend() != "cpu"
disagreements = []


def on_the_cpu(call: Callable[[], Any]) -> Any:
    with jax.default_device(cpu):
        return call()


def grid(side: int) -> dict[str, np.ndarray]:
    return {name: np.linspace(values[0], values[-1], side) for name, values in GRID.items()}


def report(name: str, agrees: bool, details: str) -> None:
    print(f"{name}: {'agrees' if agrees else 'DISAGREES'} with the CPU's; {details}", flush=True)
    if not agrees:
        disagreements.append(name)


def check_sweep(name: str, system: tj.Twistcar, axes: dict[str, np.ndarray]) -> None:
    """Each result is within its tolerance of the truth, which is relative for states beyond 100."""
    first, ours = timed(lambda: quiet_sweep(system, axes))
    theirs = on_the_cpu(lambda: quiet_sweep(system, axes))
    allowed = 2 * TOLERANCE * np.maximum(abs(theirs.state).max("component") / 100, 1)
    worst = float((abs(ours.state - theirs.state) / allowed).max())
    differing = int(((ours.ok != theirs.ok) | (ours.stable != theirs.stable)).sum())
    details = f"states differ by {worst:.2g} of what is allowed, {differing} verdicts differ, first call {first:.1f} s"
    report(name, worst <= 1 and not differing, details)


def check_basins() -> None:
    every = 2 if has_gpu else 10
    basins = lambda: tj.basins(car.replace(omega=6.4), STARTS[::every, ::every])
    first, ours = timed(basins)
    theirs = on_the_cpu(basins)
    differing = np.count_nonzero((ours.labels != theirs.labels) & ~ours.uncertain & ~theirs.uncertain)
    times = (
        f"first call {first:.1f} s, then {timed(basins)[0]:.2f} s against {timed(lambda: on_the_cpu(basins))[0]:.2f}"
    )
    report(f"basins of {ours.labels.size:,} starts", not differing, f"{differing} labels differ, {times}")


def by_vmap(axes: dict[str, np.ndarray], count: int) -> Callable[[], Any]:
    """For so many of the grid's cells, drawn at random."""
    rng = np.random.default_rng(0)
    cars = jax.tree.map(lambda value: np.full(count, value, float), car)
    cars = cars.replace(**{name: rng.choice(values, count) for name, values in axes.items()})
    return lambda: jax.block_until_ready(plain_diffrax(cars))


def time_sweeps() -> None:
    print(f"{'cells':>12}{'twistjax':>12}{'on the CPU':>12}{'vmap':>12}   µs a cell, once compiled")
    expected = 0.0
    for side in SIDES if has_gpu else SIDES[:1]:
        if time.perf_counter() + expected > DEADLINE:
            print(f"{side**2:>12,}   left out, since it would take about {expected:.0f} s")
            return
        start = time.perf_counter()
        count = min(side**2, MOST_BY_VMAP if has_gpu else 256)
        sweep = lambda side=side: quiet_sweep(car, grid(side))
        calls = [
            (sweep, side**2),
            (lambda sweep=sweep: on_the_cpu(sweep), side**2),
            (by_vmap(grid(side), count), count),
        ]
        times = []
        for call, cells in calls:
            if side != SIDES[-1]:  # which has the shapes of the size before
                call()
            times.append(timed(call)[0] / cells)
        print(f"{side**2:>12,}" + "".join(f"{each * 1e6:>12.2f}" for each in times), flush=True)
        expected = time.perf_counter() - start + 20 * side**2 * (times[0] + times[1])


print(jax.devices()[0].device_kind if has_gpu else "There is no GPU, so the CPU is compared with itself.")
check_sweep("the 256 × 256 sweep", car, GRID)
check_sweep("a wide sweep", random_car(3), wide_grid(24))
check_basins()
time_sweeps()
if disagreements:
    sys.exit(f"These disagree with the CPU's: {', '.join(disagreements)}.")
