"""The map over two parameters: coarse, then fine, then with its boundaries."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from twistjax._bifurcations.diagram import bifurcation_diagram
from twistjax._bifurcations.results import Curve, Diagram, gaps
from twistjax._core.parameters import ready_to_vary
from twistjax._core.status import SolveError
from twistjax._core.system import ForcedSystem
from twistjax._explorer.knobs import Knob
from twistjax._explorer.outlook import own_orbit
from twistjax._models.rotor_car import RotorCar
from twistjax._study import regions
from twistjax._study.behaviour import has_the_papers_mirror
from twistjax._sweeps.sweep import quiet_sweep
from twistjax._tracing.model import model_of

# Cells along each axis, in turn. With a switch or a steep term in the equations, a cell costs far more.
_SIZES, _COSTLY_SIZES = (32, 128), (10, 32)
_TOLERANCE = 1e-6
_MOST_CURVES = 6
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

    if isinstance(system, RotorCar) and has_the_papers_mirror(system) and model.mirror is not None:
        curves = regions.with_other_curves(system, cells, {})
        yield Atlas(cells, "the bistable zone", list(curves.values()))
        yield Atlas(cells, "", list(curves.values()), regions.bistable_cells(system, cells, curves.get("fold")))
    else:
        yield Atlas(cells, "", _curves(system, x, y, grid[y.name], notes), None, notes)


def diagram(system: ForcedSystem, knob: Knob) -> Diagram:
    """From the system's own orbit, over the slider's range."""
    orbit = own_orbit(system)
    return bifurcation_diagram(system, knob.name, (knob.low, knob.high), None if orbit.symmetric else orbit, depth=1)


def _curves(system: ForcedSystem, x: Knob, y: Knob, rows: np.ndarray, notes: list[str]) -> list[Curve]:
    """Those through the bifurcations on the system's own row."""
    curves = []
    try:
        points = diagram(system, x).bifurcations
    except (SolveError, ValueError) as error:
        notes.append(f"No bifurcation curves were found. {error}")
        return []
    places = list({(point.kind, f"{point.value:.6g}"): point for point in points}.values())  # one of a mirror pair
    for point in places[:_MOST_CURVES]:
        try:
            curves.append(regions.follow(point, y.name, rows))
            notes += gaps(curves[-1])
        except (SolveError, ValueError) as error:
            notes.append(f"A {point.kind} curve was not found. {error}")
    if places[_MOST_CURVES:]:
        notes.append(f"Only the first {_MOST_CURVES} bifurcation curves are drawn.")
    return curves
