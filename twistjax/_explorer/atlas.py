"""The map over two parameters: coarse, then fine, then with its boundaries."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from twistjax._bifurcations.diagram import bifurcation_diagram
from twistjax._bifurcations.results import Curve, Diagram
from twistjax._core.parameters import ready_to_vary
from twistjax._core.system import ForcedSystem
from twistjax._explorer.knobs import Knob
from twistjax._explorer.outlook import own_orbit
from twistjax._study.regions import regions_of
from twistjax._sweeps.sweep import quiet_sweep
from twistjax._tracing.model import model_of

# Cells along each axis, in turn. With a switch or a steep term in the equations, a cell costs far more.
_SIZES, _COSTLY_SIZES = (32, 128), (10, 32)
_TOLERANCE = 1e-6
_ANY_ORBIT = "Where several orbits coexist, a cell shows any one of them, so stability can look patchy there."


class Atlas(NamedTuple):
    """The rows of `cells` run along x. `bistable` is None where it was not sought, and `next` is still to come."""

    cells: xr.Dataset
    next: str = ""
    curves: Sequence[Curve] = ()
    bistable: np.ndarray | None = None
    notes: Sequence[str] = ()


def atlases(system: ForcedSystem, x: Knob, y: Knob) -> Iterator[Atlas]:
    """Each is better than the last."""
    if x.name == y.name:
        raise ValueError("Choose two different parameters.")
    system = ready_to_vary(system, x.name, y.name)
    model = model_of(system, x.name, y.name)
    sizes = _COSTLY_SIZES if model.equations.field_switches.kinds else _SIZES
    notes = [_ANY_ORBIT] if model.mirror is None and model.state_names else []
    for size, to_come in zip(sizes, ("a finer map", "its boundaries"), strict=True):
        grid = {knob.name: np.linspace(knob.low, knob.high, size) for knob in (y, x)}
        cells = quiet_sweep(system, grid, tolerance=_TOLERANCE)
        yield Atlas(cells, to_come, notes=list(notes))

    if not model.state_names or not cells.ok.any():
        yield Atlas(cells, notes=notes)
        return
    found = regions_of(system, cells)
    yield Atlas(cells, "", found.curves, found.bistable, [*notes, *found.notes])


def diagram(system: ForcedSystem, knob: Knob) -> Diagram:
    """From the system's own orbit, over the slider's range."""
    orbit = own_orbit(system)
    return bifurcation_diagram(system, knob.name, (knob.low, knob.high), None if orbit.symmetric else orbit, depth=1)
