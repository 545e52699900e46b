"""What the regime chart adds to a map of a system's own orbit: the curves, and where that orbit is one of several."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage

from twistjax._attractors.search import is_wound_up
from twistjax._bifurcations.results import KINDS, Curve
from twistjax._chart.borders import borders
from twistjax._chart.census import Census, is_quick
from twistjax._chart.chart import chart_of, take_census
from twistjax._core.system import ForcedSystem
from twistjax._method import FAST
from twistjax._sweeps.sweep import decide_for_grid
from twistjax._tracing.model import model_of

_CHART_CELLS, _COSTLY_CHART_CELLS = 128, 24  # of those along each axis, at most, that the regime chart takes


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
