"""A car's map over two parameters: its axes, the curves across it, and where in it the car is bistable.

The first parameter, which for `analyze` is δ, numbers the map's rows. Boundaries are sought along them, in the second.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import ndimage

from twistjax._bifurcations.curve import bifurcation_curve
from twistjax._bifurcations.results import Bifurcation, Curve
from twistjax._core.status import SolveError
from twistjax._design.attractors import are_bistable
from twistjax._design.boundaries import boundary
from twistjax._models.rotor_car import RotorCar
from twistjax._models.twistcar import Twistcar
from twistjax._sweeps.sweep import quiet_sweep
from twistjax._tracing.model import model_of

Values = dict[str, np.ndarray]  # by parameter

# Cells along each axis, and their tolerance. With a steep term, as dry resistance is, a cell costs far more.
_FINE, _COARSE = (256, 1e-7), (48, 1e-5)
_WIDE = 8.0  # a range of frequencies whose ends differ by more is cut into equal ratios
_LINES = 9  # of the lattice of first samples, each way
_INSIDE = 2.5  # cells from a zone's edge, which is known to about one
_REFINEMENTS, _MORE_SAMPLES = 3, 48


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


def with_other_curves(car: RotorCar, cells: xr.Dataset, known: dict[str, Curve]) -> dict[str, Curve]:
    """The `known` curves, and those that cross the map although the car's own row does not lead to them."""
    curves, axes = dict(known), _axes(cells)
    if "pitchfork" not in curves:
        changes = np.diff(cells.stable.values, axis=1) & cells.ok.values[:, 1:] & cells.ok.values[:, :-1]
        curves |= _curve_near(car, "pitchfork", _places(axes, changes), axes)
    if "fold" not in curves and (pitchfork := curves.get("pitchfork")) is not None:
        places = {name: pitchfork.values[name][pitchfork.subcritical] for name in axes}
        curves |= _curve_near(car, "fold", places, axes)
    return {kind: curves[kind] for kind in ("pitchfork", "fold") if kind in curves}


def _axes(cells: xr.Dataset) -> Values:
    return {str(name): cells[name].values for name in cells.stable.dims}


def _places(axes: Values, chosen: np.ndarray) -> Values:
    """The parameters of the chosen cells."""
    return {name: axes[name][numbers] for name, numbers in zip(axes, np.nonzero(chosen), strict=True)}


def _curve_near(car: RotorCar, kind: str, places: Values, axes: Values) -> dict[str, Curve]:
    """The first curve that one of a few of these places leads to. The regions are right without it, if less sharp."""
    first, second = axes
    count = len(places[first])
    for i in dict.fromkeys(int(share * count) for share in (0.5, 0.2, 0.8)) if count else ():
        point = boundary(car.replace(**{name: places[name][i] for name in axes}), kind, second)
        try:
            if point.ok:
                return {kind: follow(point, first, axes[first])}
        except SolveError:
            continue
    return {}


def bistable_cells(car: RotorCar, cells: xr.Dataset, fold: Curve | None) -> np.ndarray:
    """Where straight running is stable, and a push can still lead to another motion.

    The fold curve only cuts the stable cells into zones. Pushes are tried at some cells of each zone, and every other
    cell is taken to be like the nearest of those. Where two in one zone differ, more are tried between them.
    """
    zones = _zones(cells, fold)
    tried, bistable = np.zeros(zones.shape, bool), np.zeros(zones.shape, bool)
    samples = _first_samples(zones)
    for _ in range(1 + _REFINEMENTS):
        if not (new := samples & ~tried).any():
            break
        tried[new], bistable[new] = True, are_bistable(car, _places(_axes(cells), new), cells.state.values[new])
        for zone in np.unique(zones[tried]):
            nearest = ndimage.distance_transform_edt(~tried | (zones != zone), return_indices=True)[1]
            bistable = np.where(zones == zone, bistable[tuple(nearest)], bistable)
        samples = _in_doubt(zones, bistable)
    return bistable


def _zones(cells: xr.Dataset, fold: Curve | None) -> np.ndarray:
    """0 where straight running is not stable. Elsewhere, 1 more than the times that the fold passes above the cell."""
    axes = _axes(cells)
    rows, columns = np.ix_(*axes.values())
    above = np.zeros(cells.stable.shape, int)
    points = np.column_stack([fold.values[name] for name in axes]) if fold is not None else np.zeros((0, 2))
    for ends in zip(points[:-1], points[1:], strict=True):
        (left, start), (right, end) = sorted(map(tuple, ends))
        above += (rows > left) & (rows <= right) & (columns < np.interp(rows, [left, right], [start, end]))
    return cells.stable.values * (1 + above)


def _first_samples(zones: np.ndarray) -> np.ndarray:
    """A lattice, and along each of its columns the cell that is deepest in each zone, however thin that is."""
    samples = np.zeros(zones.shape, bool)
    lines = np.linspace(0, len(zones) - 1, _LINES).astype(int)
    for zone in np.unique(zones[zones > 0]):
        depth = ndimage.distance_transform_edt(zones == zone)
        samples[np.ix_(lines, lines)] |= depth[np.ix_(lines, lines)] > _INSIDE
        samples[lines, depth[lines].argmax(axis=1)] |= depth[lines].max(axis=1) > 1
        samples.flat[depth.argmax()] = True
    return samples


def _in_doubt(zones: np.ndarray, bistable: np.ndarray) -> np.ndarray:
    """Some of the cells that differ from a neighbour in their own zone."""
    doubt = np.zeros(zones.shape, bool)
    doubt[1:] |= (zones[1:] == zones[:-1]) & (bistable[1:] != bistable[:-1])
    doubt[:, 1:] |= (zones[:, 1:] == zones[:, :-1]) & (bistable[:, 1:] != bistable[:, :-1])
    cells, some = np.flatnonzero(doubt), np.zeros(zones.shape, bool)
    some.flat[cells[:: len(cells) // _MORE_SAMPLES + 1]] = True
    return some
