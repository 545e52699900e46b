"""A map of a system's own orbit over two parameters: its axes, the curves across it, and where it is bistable."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage

from twistjax._bifurcations.curve import bifurcation_curve
from twistjax._bifurcations.results import KINDS, Bifurcation, Curve
from twistjax._chart.borders import borders
from twistjax._chart.census import Census, is_quick
from twistjax._chart.chart import chart_of, take_census
from twistjax._core.system import ForcedSystem
from twistjax._design.attractors import is_wound_up
from twistjax._method import FAST
from twistjax._models.twistcar import Twistcar
from twistjax._sweeps.sweep import decide_for_grid, quiet_sweep
from twistjax._tracing.model import model_of

# Cells along each axis, and their tolerance. With a steep term, as dry resistance is, a cell costs far more.
_FINE, _COARSE = (256, 1e-7), (48, 1e-5)
_WIDE = 8.0  # a range of frequencies whose ends differ by more is cut into equal ratios
_CHART_CELLS, _COSTLY_CHART_CELLS = 128, 24  # of those along each axis, at most, that the regime chart takes


def is_wide(low: float, high: float) -> bool:
    """Whether this range needs a logarithmic axis."""
    return low > 0 and high > _WIDE * low


def map_grid(car: Twistcar, advised: Sequence[float], omegas: tuple[float, float]) -> dict[str, np.ndarray]:
    """A range of δ that takes in the vehicle's own and the advised ones, and this range of ω."""
    own = float(car.delta)
    positions = [*advised, own] if own or not advised else list(advised)
    deltas = min(min(positions) / 5, own), max(2.5 * positions[0], 1.25 * max(positions), 0.05)
    spaced = np.geomspace if is_wide(*omegas) else np.linspace
    cells, _ = _resolution(car)
    return {"delta": np.linspace(*deltas, cells), "omega": spaced(*omegas, cells)}


def speed_map(car: Twistcar, grid: dict[str, np.ndarray]) -> xr.Dataset:
    """Straight running in each cell."""
    return quiet_sweep(car, grid, tolerance=_resolution(car)[1])


def _resolution(car: Twistcar) -> tuple[int, float]:
    return _COARSE if model_of(car).equations.field_switches.kinds else _FINE


def follow(point: Bifurcation, name: str, rows: np.ndarray) -> Curve:
    """The curve through a boundary, over these values of a parameter. Toward δ = 0 it would leave for infinity."""
    return bifurcation_curve(point, name, (rows[rows != 0][0], rows[-1]), points=24)


class Regions(NamedTuple):
    """What the regime chart adds to a map. `notes` says what was not decided.

    For each cell, `bistable` says whether the own orbit is one of several, and `counts` has the stable orbits or NaN.
    """

    curves: list[Curve]
    bistable: np.ndarray
    counts: np.ndarray
    notes: tuple[str, ...]


def regions_of(
    system: ForcedSystem, cells: xr.Dataset, known: Sequence[Curve] = (), kinds: Collection[str] = KINDS
) -> Regions:
    """The `known` curves and more of these `kinds`; and where the own orbit is stable, but is not the only motion."""
    axes = {str(name): cells[name].values for name in cells.stable.dims}
    most = _CHART_CELLS if is_quick(decide_for_grid(model_of(system, *axes), axes, None, FAST)) else _COSTLY_CHART_CELLS
    taken = [np.linspace(0, length - 1, min(length, most)).round().astype(int) for length in cells.stable.shape]
    coarser = {name: axes[name][numbers] for name, numbers in zip(axes, taken, strict=True)}
    census = take_census(system, coarser, is_wound_up)  # a weak spring has dozens of such orbits
    chart = chart_of(system, census, *borders(system, census, known, kinds))
    # Each stable cell of the map is like the nearest stable one that the chart has too.
    is_charted, has_others = np.zeros((2, *cells.stable.shape), bool)
    is_charted[np.ix_(*taken)] = cells.stable.values[np.ix_(*taken)]
    points, void = _stable_points(census)
    has_others[np.ix_(*taken)] = (points - void > 1) | census.restless.reshape(census.shape)
    counts = np.where(chart.undecided, np.nan, np.maximum(chart.found - void, np.minimum(chart.found, 1)))
    closest = [abs(np.arange(some[-1] + 1)[:, None] - some).argmin(axis=1) for some in taken]
    counts = counts[np.ix_(*closest)]
    if not is_charted.any():
        return Regions(chart.curves, is_charted, counts, chart.notes)
    nearest = ndimage.distance_transform_edt(~is_charted, return_indices=True)[1]
    return Regions(chart.curves, cells.stable.values & has_others[tuple(nearest)], counts, chart.notes)


def _stable_points(census: Census) -> tuple[np.ndarray, np.ndarray]:
    """How many each cell has; and how many of those have become wound up on their way there."""
    points = np.moveaxis(census.register.points, 0, -1)
    is_void = is_wound_up(census.model, points)
    return np.isfinite(points[..., 0]).sum(axis=0).reshape(census.shape), is_void.sum(axis=0).reshape(census.shape)
