"""The map over two parameters: coarse, then fine, then with its boundaries."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from twistjax._attractors.gait import own_orbit
from twistjax._bifurcations.results import Curve
from twistjax._chart.chart import model_for_chart
from twistjax._chart.regions import regions_of
from twistjax._core.parameters import ready_to_vary
from twistjax._core.system import ForcedSystem
from twistjax._explorer.knobs import Knob
from twistjax._maps.batching import Batching, batching
from twistjax._models.matrices import LARGEST_WRITTEN_OUT
from twistjax._orbits.round_off import signal_sizes
from twistjax._sweeps.sweep import quiet_sweep
from twistjax._tracing.model import model_of

# Cells along each axis, in turn. The last are also those of the regime chart.
_SIZES, _COSTLY_SIZES = (32, 128), (10, 32)
_TOLERANCE = 1e-6
_ANY_ORBIT = "Where several orbits coexist, a cell shows any one of them, so stability can look patchy there."


class Atlas(NamedTuple):
    """The rows of `cells` run along x. `next` is still to come, and `sizes` tells the signals' round-off.

    `bistable` and the `counts` of stable orbits are None where they were not sought.
    """

    cells: xr.Dataset
    sizes: dict[str, float]
    next: str = ""
    curves: Sequence[Curve] = ()
    bistable: np.ndarray | None = None
    counts: np.ndarray | None = None
    notes: Sequence[str] = ()


def atlases(system: ForcedSystem, x: Knob, y: Knob) -> Iterator[Atlas]:
    """Each is better than the last."""
    if x.name == y.name:
        raise ValueError("Choose two different parameters.")
    sizes = signal_sizes(system, own_orbit(system).state)
    system = ready_to_vary(system, x.name, y.name)
    model = model_of(system, x.name, y.name)
    is_large = len(getattr(system, "coordinates", ())) > LARGEST_WRITTEN_OUT
    ends_and_middle = {knob.name: np.linspace(knob.low, knob.high, 3) for knob in (y, x)}
    is_cheap = batching(model_for_chart(system, ends_and_middle)) == Batching.CHEAP
    resolutions = _SIZES if is_cheap and not is_large else _COSTLY_SIZES
    notes = [_ANY_ORBIT] if model.mirror is None and model.state_names else []
    for size, to_come in zip(resolutions, ("a finer map", "its boundaries"), strict=True):
        grid = {knob.name: np.linspace(knob.low, knob.high, size) for knob in (y, x)}
        cells = quiet_sweep(system, grid, tolerance=_TOLERANCE)
        yield Atlas(cells, sizes, to_come, notes=list(notes))

    if not model.state_names or not cells.ok.any():
        yield Atlas(cells, sizes, notes=notes)
        return
    found = regions_of(system, cells)
    yield Atlas(cells, sizes, "", found.curves, found.bistable.values, found.counts.values, [*notes, *found.notes])
