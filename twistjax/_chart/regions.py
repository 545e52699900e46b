"""What the regime chart adds to a map of a system's own orbit: the curves, and where that orbit is one of several."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import xarray as xr

from twistjax._bifurcations.results import KINDS, Curve
from twistjax._chart.borders import borders
from twistjax._chart.chart import chart_of, search_grid
from twistjax._core.system import ForcedSystem


class Regions(NamedTuple):
    """For each cell, `bistable` says whether the own orbit is one of several, and `counts` has the stable orbits.

    A count is NaN where it was not decided, and `notes` says why.
    """

    curves: list[Curve]
    bistable: xr.DataArray
    counts: xr.DataArray
    notes: tuple[str, ...]


def regions_of(
    system: ForcedSystem, cells: xr.Dataset, known: Sequence[Curve] = (), kinds: Collection[str] = KINDS
) -> Regions:
    """In the very cells of this sweep, with the `known` curves and more of these `kinds`."""
    stable = cells.stable
    axes = {str(name): cells[name].values for name in stable.dims}
    search = search_grid(system, axes, cells.state.where(stable).values, as_built=True)
    chart = chart_of(system, search, *borders(system, search, known, kinds))
    bistable = stable & search.is_multistable().reshape(stable.shape)
    return Regions(chart.curves, bistable, chart.stable_orbits, chart.notes)
