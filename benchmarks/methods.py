"""What each fast path buys over the plain method, what portability costs, and the cost of tracing at each call."""

import os

import numpy as np

import twistjax as tj
from benchmarks.timing import medians, timed
from tests.systems import Duffing, snake
from twistjax._tracing.model import model_of

CAR = tj.Twistcar()


class OwnVehicle(tj.Vehicle):
    """The same physics, which counts as a user's."""


def sweep(count: int, method: str | tj.Method = "auto", portable: bool = False) -> float:
    """The seconds for each cell, once compiled."""
    os.environ["TWISTJAX_PORTABLE"] = str(int(portable))
    grid = {"delta": np.linspace(0.02, 0.4, count), "omega": np.linspace(3, 12, count)}
    (seconds,) = medians(lambda: tj.sweep(CAR, grid, method=method), rounds=3)
    del os.environ["TWISTJAX_PORTABLE"]
    return seconds / count**2


fast = sweep(256)
for name, seconds in {
    "fast, 256 × 256": fast,
    "portable, 256 × 256": sweep(256, portable=True),
    "fast, 16 × 16, too few to interpolate": sweep(16),
    "one cell at a time, 16 × 16": sweep(16, tj.Method(name="fast", vectorised=False)),
    "plain, 16 × 16": sweep(16, "plain"),
}.items():
    print(f"sweep, {name}: {seconds * 1e6:.1f} µs a cell, {seconds / fast:.1f} times the first", flush=True)

own, plain = medians(lambda: tj.symmetric_orbit(CAR), lambda: tj.symmetric_orbit(CAR, method="plain"), rounds=51)
print(f"symmetric_orbit: {own * 1e3:.1f} ms, and {plain / own:.1f} times that by the plain method")

for system in (Duffing(), OwnVehicle()):
    tracing, whole = medians(lambda s=system: model_of(s), lambda s=system: tj.symmetric_orbit(s), rounds=51)
    print(f"{type(system).__name__}: tracing takes {tracing * 1e3:.1f} ms, {tracing / whole:.0%} of symmetric_orbit")

for links in (5, 10):
    print(
        f"a snake of {links} links, compiled and solved: {timed(lambda n=links: tj.symmetric_orbit(snake(n)))[0]:.0f} s"
    )
