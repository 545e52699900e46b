"""How much each result changes with each parameter."""

import json

import jax
import numpy as np
import xarray as xr
from jaxtyping import Array

from twistjax._bifurcations.family import RTOL
from twistjax._bifurcations.results import Bifurcation
from twistjax._bifurcations.start import Guess
from twistjax._core.arrays import on_host
from twistjax._core.parameters import dimensionless_name, scalar_parameters
from twistjax._core.status import without_remedies
from twistjax._core.system import ForcedSystem, PlanarVehicle, with_arrays
from twistjax._design.boundaries import Boundaries, boundaries
from twistjax._design.slopes import Slopes, critical_value_slopes
from twistjax._maps.no_clock import map_for
from twistjax._maps.return_map import ReturnMap
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.path import peaks
from twistjax._orbits.shooting import find_orbit
from twistjax._orbits.speed import can_slip, ground_speed, mean_speed
from twistjax._parallel.progress import shows_progress
from twistjax._schema.systems import describe
from twistjax._schema.units import as_attributes
from twistjax._tracing.model import Model, model_of

_MEANS = {"speed": "v", "power": "power"}


@shows_progress("Sensitivities")
def sensitivities(car: PlanarVehicle) -> xr.Dataset:
    """The table of d ln(result)/d ln(parameter) for every parameter: the per cent gained for one per cent more.

    The variables, along the dimension `parameter`, are the `speed` of the vehicle's own orbit and, where there is such
    an output, its mean `power`. A `Twistcar` or a `Vehicle` also has the frequencies of the `pitchfork` and the `fold`,
    or NaN if it lacks one. Each variable's attribute `value` is the result itself. A parameter that is zero has the
    sensitivity zero.
    """
    if not isinstance(car, PlanarVehicle):
        raise TypeError(
            f"sensitivities needs a Twistcar or a Vehicle of any kind, not {type(car).__name__}. Use jax.grad."
        )
    car = with_arrays(car)
    frequency = dimensionless_name(car, car._hints().bistable_in)
    edges = boundaries(car._dimensionless(), frequency).found() if frequency and car.mirror is not None else {}
    with without_remedies():
        return sensitivity_table(car, find_orbit(car), edges)


def sensitivity_table(car: ForcedSystem, orbit: Orbit, edges: dict[str, Bifurcation]) -> xr.Dataset:
    """The table, from the vehicle's orbit and any bifurcations in ω of its dimensionless form."""
    orbit, edges = on_host((orbit, edges))
    values = {name: float(value) for name, value in scalar_parameters(car).items()}
    names = [name for name, value in values.items() if value]
    model, guess = Guess.of(model_of(car, *names, needs_clock=False), orbit)
    return_map = map_for(model, float(orbit.periods), bool(orbit.symmetric))
    unknowns = np.asarray(return_map.unknowns(np.asarray(guess.state)))
    slopes = Slopes.of(model, return_map, unknowns, model.positions(*names), RTOL)
    of_means = dict(zip(model.mean_names, model.restored(slopes.of_means()).T, strict=True))
    means = dict(orbit.mean)
    if can_slip(car):
        means["v"] = mean_speed(orbit)
        of_means["v"] = _slopes_of_ground_speed(slopes, float(orbit.tolerance))
    rows = {
        row: (_without_round_off(model, orbit, name, means[name]), dict(zip(names, of_means[name], strict=True)))
        for row, name in _MEANS.items()
        if name in model.mean_names
    }
    if frequency := car._hints().bistable_in:
        for kind in Boundaries._fields:
            rows[kind] = _boundary(car, frequency, names, edges[kind]) if kind in edges else (np.nan, {})
    table = {}
    for row, (result, slope) in rows.items():
        column = [slope.get(name, 0.0) * value / (result or np.nan) for name, value in values.items()]
        table[row] = ("parameter", column, {"value": result, **as_attributes("1")})
    return xr.Dataset(table, coords={"parameter": list(values)}, attrs={"system": json.dumps(describe(car))})


def _slopes_of_ground_speed(slopes: Slopes, tolerance: float) -> np.ndarray:
    def speed(unknowns: Array, values: Array) -> Array:
        model, state, *_ = slopes.return_map.interval(slopes.model.at(slopes.free, values), unknowns)
        return ground_speed(model, state, slopes.return_map.periods, tolerance)

    values = np.array([slopes.model.leaves[position] for position in slopes.free])
    by_state, by_values = on_host(jax.jacfwd(speed, argnums=(0, 1))(slopes.state, values))
    return slopes.of_state() @ by_state + by_values


def _without_round_off(model: Model, orbit: Orbit, name: str, mean: Array) -> float:
    """Zero where it is only round-off, whose sensitivities would be noise."""
    is_small = abs(mean) < float(orbit.tolerance) * model.scale[model.mean_names.index(name)]
    return 0.0 if is_small and abs(mean) < float(orbit.tolerance) * peaks(orbit)[name].max() else float(mean)


def _boundary(car: ForcedSystem, frequency: str, names: list[str], edge: Bifurcation) -> tuple[float, dict[str, float]]:
    """A bifurcation's frequency in the car's own units, and its derivatives by the other parameters."""
    value = edge.value * car._scale(frequency)
    others = [name for name in names if name != frequency]
    model = model_of(car, frequency, *others)
    free = model.positions(frequency, *others)
    multiplier = 1 if edge.kind == "fold" else -1
    state = np.asarray(edge.orbit.state) * np.array([car._scale(name) for name in car.state_names])
    slopes = critical_value_slopes(model.at(free[:1], [value]), ReturnMap.of(edge.orbit), state, multiplier, free, RTOL)
    return float(value), dict(zip(others, slopes, strict=True))
