"""How much each result changes with each parameter."""

import json

import numpy as np
import xarray as xr

from twistjax._bifurcations.family import PRECISION
from twistjax._bifurcations.results import Bifurcation
from twistjax._core.arrays import on_host
from twistjax._core.system import scalar_parameters, with_arrays
from twistjax._design.boundaries import Boundaries, boundaries
from twistjax._design.slopes import Slopes, critical_value_slopes
from twistjax._models.rotor_car import RotorCar, check_rotor_car
from twistjax._models.twistcar import Twistcar
from twistjax._models.vehicle import Vehicle, state_scale
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.return_map import ReturnMap
from twistjax._orbits.shooting import symmetric_orbit
from twistjax._programs.model import model_of
from twistjax._schema.systems import describe
from twistjax._schema.units import as_attributes

_MEANS = {"speed": "v", "power": "power"}


def sensitivities(car: Twistcar | Vehicle) -> xr.Dataset:
    """The table of d ln(result)/d ln(parameter) for every parameter: the per cent gained for one per cent more.

    The variables, along the dimension `parameter`, are `speed` and a `Vehicle`'s `power`, which are means over the
    symmetric orbit, and the frequencies of the `pitchfork` and the `fold`. One that the car lacks is NaN. Each
    variable's attribute `value` is the result itself. A parameter that is zero has the sensitivity zero.
    """
    check_rotor_car(car, "sensitivities", "jax.grad")
    car = with_arrays(car)
    return sensitivity_table(car, symmetric_orbit(car), boundaries(car._dimensionless(), "omega").found())


def sensitivity_table(car: RotorCar, orbit: Orbit, edges: dict[str, Bifurcation]) -> xr.Dataset:
    """The table, from the car's symmetric orbit and its dimensionless form's bifurcations in ω."""
    (orbit, edges), model = on_host((orbit, edges)), model_of(car)
    values = {name: float(value) for name, value in scalar_parameters(car).items()}
    names = [name for name, value in values.items() if value]
    half_map = ReturnMap(1.0, True)
    slopes = Slopes.of(model, half_map, np.asarray(orbit.state), model.positions(*names), PRECISION).of_means()
    rows = {
        row: (float(orbit.mean[name]), dict(zip(names, slopes[:, model.mean_names.index(name)], strict=True)))
        for row, name in _MEANS.items()
        if name in model.mean_names
    }
    for kind in Boundaries._fields:
        rows[kind] = _boundary(car, names, edges[kind]) if kind in edges else (np.nan, {})
    table = {}
    for row, (result, slope) in rows.items():
        column = [slope.get(name, 0.0) * value / np.float64(result) for name, value in values.items()]
        table[row] = ("parameter", column, {"value": result, **as_attributes("1")})
    return xr.Dataset(table, coords={"parameter": list(values)}, attrs={"system": json.dumps(describe(car))})


def _boundary(car: RotorCar, names: list[str], edge: Bifurcation) -> tuple[float, dict[str, float]]:
    """A bifurcation's frequency in the car's own units, and its derivatives by the other parameters."""
    frequency, others = edge.value * car._scale(car._frequency), [name for name in names if name != car._frequency]
    model, orbit = model_of(car), edge.orbit
    free = model.positions(car._frequency, *others)
    return_map, multiplier = ReturnMap(float(orbit.periods), bool(orbit.symmetric)), 1 if edge.kind == "fold" else -1
    state = orbit.state * state_scale(car)
    slopes = critical_value_slopes(model.at(free[:1], [frequency]), return_map, state, multiplier, free, PRECISION)
    return float(frequency), dict(zip(others, slopes, strict=True))
