"""The map of straight running over δ and ω: its axes, its cells, and the curves across it."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.interpolate import PchipInterpolator

from twistjax._bifurcations.curve import bifurcation_curve
from twistjax._bifurcations.results import Bifurcation, Curve
from twistjax._chart.regions import regions_of
from twistjax._core.status import SolveError
from twistjax._design.boundaries import Boundaries
from twistjax._maps.batching import Batching, batching
from twistjax._models.twistcar import Twistcar
from twistjax._study.findings import is_wide
from twistjax._sweeps.sweep import quiet_sweep
from twistjax._tracing.model import model_of

# Cells along each axis, and their tolerance. With a steep term, as dry resistance is, a cell costs far more.
# With corners in the drive it is solved alone, and costs more again.
_RESOLUTIONS = {
    Batching.CHEAP: (256, 1e-7),
    Batching.COSTLY: (48, 1e-5),
    Batching.PARTLY: (48, 1e-5),
    Batching.NONE: (16, 1e-5),
}


class SpeedMap(NamedTuple):
    cells: xr.Dataset
    bistable: xr.DataArray  # for some of the cells
    curves: dict[str, Curve]  # the first of each kind
    against_delta: xr.Dataset  # at the car's own ω


def speed_map(
    car: Twistcar, grid: dict[str, np.ndarray], edges: dict[str, Bifurcation], pool: Executor, notes: list[str]
) -> SpeedMap:
    """Straight running in each cell, and the curves through the `edges`."""
    ends = grid["delta"][grid["delta"] != 0][[0, -1]]  # toward δ = 0, a curve would leave for infinity
    following = {kind: pool.submit(bifurcation_curve, edges[kind], "delta", tuple(ends), points=24) for kind in edges}
    cells = quiet_sweep(car, grid, tolerance=_resolution(car)[1])
    against_delta = quiet_sweep(car, {"delta": grid["delta"]})
    if failed := int((~cells.ok).sum()):
        notes.append(f"{failed:,} cells of the map failed and are blank; their status says why.")
    known = {}
    for kind, future in following.items():
        try:
            known[kind] = future.result()
        except SolveError as error:
            notes.append(f"The {kind} curve was not found. {error}")
    # Other motions are sought in about every other cell, with both ends.
    kept = np.linspace(0, len(cells.delta) - 1, len(cells.delta) // 2).round().astype(int)
    missing = set(Boundaries._fields) - set(known)
    charted = regions_of(car, cells.isel(delta=kept, omega=kept), list(known.values()), missing)
    first = {curve.kind: curve for curve in reversed(charted.curves)}
    curves = {kind: first[kind] for kind in Boundaries._fields if kind in first}
    return SpeedMap(cells, charted.bistable, curves, against_delta)


def map_grid(car: Twistcar, advised: Sequence[float], omegas: tuple[float, float]) -> dict[str, np.ndarray]:
    """A range of δ that takes in the vehicle's own and the advised ones, and this range of ω."""
    own = float(car.delta)
    positions = [*advised, own] if own or not advised else list(advised)
    deltas = min(min(positions) / 5, own), max(2.5 * positions[0], 1.25 * max(positions), 0.05)
    spaced = np.geomspace if is_wide(*omegas) else np.linspace
    cells, _ = _resolution(car)
    return {"delta": np.linspace(*deltas, cells), "omega": spaced(*omegas, cells)}


def _resolution(car: Twistcar) -> tuple[int, float]:
    return _RESOLUTIONS[batching(model_of(car))]


def crossing(curve: Curve | None, omega: float, delta: float) -> float:
    """The δ nearest to `delta` at which the curve passes `omega`, interpolated between its points; or NaN."""
    if curve is None or len(curve.states) < 2:
        return math.nan
    deltas = curve.values["delta"]
    omegas = curve.values["omega"]
    chords = np.hypot(np.diff(deltas) / deltas.max(), np.diff(omegas) / omegas.max())
    along = np.append(0, np.cumsum(chords + 1e-12))
    found = PchipInterpolator(along, deltas)(PchipInterpolator(along, omegas).solve(omega, extrapolate=False))
    return float(min(found, key=lambda value: abs(value - delta), default=math.nan))
