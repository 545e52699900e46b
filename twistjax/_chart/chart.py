"""The regime chart: how many stable orbits coexist over two parameters, and the curves between the regions."""

from collections.abc import Mapping

import equinox as eqx
import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int

from twistjax._attractors.following import LONGEST_PERIOD
from twistjax._attractors.grid import GridSearch
from twistjax._attractors.record import APERIODIC_KINDS
from twistjax._bifurcations.results import Curve, gaps
from twistjax._chart.borders import borders
from twistjax._core.arrays import is_traced
from twistjax._core.checks import as_bounds, as_count, check_has_states
from twistjax._core.parameters import ready_to_vary, unit_of
from twistjax._core.printing import extent
from twistjax._core.status import Status
from twistjax._core.system import ForcedSystem, with_arrays
from twistjax._flow.validity import check_system, check_varied
from twistjax._maps.batching import budget
from twistjax._method import FAST
from twistjax._parallel.progress import shows_progress
from twistjax._schema.units import as_attributes
from twistjax._sweeps.grids import decide_for_grid
from twistjax._tracing.model import Model, model_of

_MOST_CELLS = 1024  # along each axis


class RegimeChart(eqx.Module):
    """`stable_orbits` counts the stable periodic orbits in each cell, and `curves` are the bifurcations between.

    A mirror pair counts as two. An orbit of several periods counts once, whichever period it starts with.
    A cell that could not be decided is NaN in `stable_orbits`. `found` has the orbits that were found there all the
    same, and `notes` gives the causes. `axes` holds the cells' values of the two `parameters`.
    `chaotic` and `quasiperiodic` mark the cells that have such an attractor too, or are None if that is not known.
    """

    system: ForcedSystem
    parameters: tuple[str, str] = eqx.field(static=True)
    axes: dict[str, Float[np.ndarray, " cell"]]
    found: Int[np.ndarray, "first second"]
    undecided: Bool[np.ndarray, "first second"]
    curves: list[Curve]
    notes: tuple[str, ...] = eqx.field(static=True)
    chaotic: Bool[np.ndarray, "first second"] | None = eqx.field(kw_only=True, default=None)
    quasiperiodic: Bool[np.ndarray, "first second"] | None = eqx.field(kw_only=True, default=None)

    @property
    def stable_orbits(self) -> xr.DataArray:
        """Over the two parameters."""
        units = {name: as_attributes(unit_of(self.system, name)) for name in self.parameters}
        coordinates = [(name, self.axes[name], units[name]) for name in self.parameters]
        return xr.DataArray(np.where(self.undecided, np.nan, self.found), coordinates, name="stable_orbits")

    def __repr__(self) -> str:
        ranges = " and ".join(f"{name} {extent(self.axes[name])}" for name in self.parameters)
        lines = [f"Regime chart of {type(self.system).__name__} for {ranges}"]
        lines += [f"{name}: {cells.mean():.1%} of the cells" for name, cells in regions_in(self).items()]
        lines += [f"curves[{number}]: {curve.kind}" for number, curve in enumerate(self.curves)]
        return "\n  ".join([*lines, *self.notes])


def regions_in(chart: RegimeChart) -> dict[str, Bool[np.ndarray, "first second"]]:
    """The decided cells, by the name of what they hold. Those with nothing but orbits come first."""
    chaotic, on_a_torus = (np.False_ if mask is None else mask for mask in (chart.chaotic, chart.quasiperiodic))
    others = {"": ~chaotic & ~on_a_torus, "quasi-periodic motion": on_a_torus, "chaos": chaotic}
    regions = {}
    for other, cells in others.items():
        for count in np.unique(chart.found[cells & ~chart.undecided]):
            orbits = {0: "" if other else "no stable orbit", 1: "one stable orbit"}.get(count, f"{count} stable orbits")
            regions[" and ".join(filter(None, [other, orbits]))] = cells & ~chart.undecided & (chart.found == count)
    return regions


@shows_progress("Regime chart")
def regime_chart(
    system: ForcedSystem, bounds: Mapping[str, tuple[float, float]], *, cells: int | None = None
) -> RegimeChart:
    """Count the stable periodic orbits over the plane of two parameters, and trace the bifurcations between regions.

    `bounds` gives the range of each, and `cells` the number of values along each. That is 96 by default, or 24 for
    a system that is stiff, has switches or has over six states.

    No guess is needed: many starts are followed, and each orbit that is found is continued through the plane.
    Orbits of up to 16 periods count. One can be missed if few starts reach it.
    A motion that reaches none is run as in `attractor_map`. If that leaves it unsettled, its cell is undecided.
    """
    if not isinstance(bounds, Mapping) or len(bounds) != 2:
        raise ValueError(
            'bounds must give the ranges of two parameters, as in {"delta": (0.02, 0.4), "omega": (3, 12)}.'
        )
    if is_traced(system := with_arrays(system)):
        raise TypeError("regime_chart cannot be traced.")
    system = ready_to_vary(system, *bounds)
    ranges = {name: np.array(as_bounds(system, name, ends)) for name, ends in bounds.items()}
    check_has_states(model_of(system), "other orbit than its own")
    if cells is None:
        cells = budget(model_for_chart(system, ranges)).cells
    count = as_count(cells, "cells", _MOST_CELLS, least=2)
    search = search_grid(system, {name: np.linspace(low, high, count) for name, (low, high) in ranges.items()})
    return chart_of(system, search, *borders(system, search), search.aperiodic_kinds())


def search_grid(
    system: ForcedSystem, axes: dict[str, np.ndarray], known: np.ndarray | None = None, as_built: bool = False
) -> GridSearch:
    """Over these rising values of two parameters. The state of one stable orbit in each cell may be `known`, or NaN."""
    model = model_for_chart(system, axes)
    with np.errstate(all="ignore"):  # a state that overflows becomes NaN
        search = GridSearch(model, axes, as_built)
        if search.status.all():
            check_system(model.at(model.equations.scalars, search.columns[:, 0]))
        search.cover(None if known is None else model.scaled(known).reshape(-1, known.shape[-1]).T)
    return search


def model_for_chart(system: ForcedSystem, axes: dict[str, np.ndarray]) -> Model:
    """With the method and the scale that suit these values of two parameters."""
    model = model_of(system, *axes)
    check_varied(model, model.positions(*axes))
    return decide_for_grid(model, axes, None, FAST)


def chart_of(
    system: ForcedSystem, search: GridSearch, curves: list[Curve], unexplained: int, kinds: dict | None = None
) -> RegimeChart:
    """With so many places at which an orbit was lost that lie on none of the curves; and any `aperiodic_kinds`."""
    is_unsettled = search.has_aperiodic if kinds is None else kinds["unsettled"]
    causes = {
        f"a motion there settles on no orbit of up to {LONGEST_PERIOD} periods.": is_unsettled,
        "the search was still finding new orbits next to them.": search.unfinished & ~is_unsettled,
        **{f"{Status(code).message}": search.status == code for code in np.unique(search.status) if code},
    }
    notes = [f"{some.sum():,} cells are undecided: {cause}" for cause, some in causes.items() if some.any()]
    if unexplained:
        notes.append(f"Some borders have no curve: an orbit ends at {unexplained:,} other places.")
    notes += [gap for curve in curves for gap in gaps(curve)]
    first, second = search.axes
    undecided = np.any(list(causes.values()), axis=0).reshape(search.shape)
    found = search.counts().reshape(search.shape)
    masks = {} if kinds is None else {kind: kinds[kind].reshape(search.shape) for kind in APERIODIC_KINDS}
    return RegimeChart(system, (first, second), search.axes, found, undecided, curves, tuple(notes), **masks)
