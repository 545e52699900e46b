"""The map of straight running over δ and ω: its axes, its cells, and the curves across it."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from twistjax._bifurcations.curve import bifurcation_curve
from twistjax._bifurcations.results import Bifurcation, Curve
from twistjax._models.twistcar import Twistcar
from twistjax._sweeps.sweep import quiet_sweep
from twistjax._tracing.model import model_of

# Cells along each axis, and their tolerance. With a steep term, as dry resistance is, a cell costs far more.
_FINE, _COARSE = (256, 1e-7), (48, 1e-5)
_WIDE = 8.0  # a range of frequencies whose ends differ by more is cut into equal ratios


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


def thinned(car: Twistcar, cells: xr.Dataset) -> xr.Dataset:
    """Those of the map's cells in which other motions are sought: about every other one, with both ends."""
    return cells.isel(
        {
            name: np.linspace(0, len(cells[name]) - 1, len(cells[name]) // 2).round().astype(int)
            for name in cells.stable.dims
        }
    )


def _resolution(car: Twistcar) -> tuple[int, float]:
    return _COARSE if model_of(car).equations.field_switches.kinds else _FINE


def follow(point: Bifurcation, name: str, rows: np.ndarray) -> Curve:
    """The curve through a boundary, over these values of a parameter. Toward δ = 0 it would leave for infinity."""
    return bifurcation_curve(point, name, (rows[rows != 0][0], rows[-1]), points=24)
