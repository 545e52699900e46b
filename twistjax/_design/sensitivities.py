"""How much each result changes with each parameter."""

import json
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array

from twistjax._bifurcations.equations import Family, critical
from twistjax._bifurcations.locate import find_bifurcation
from twistjax._core.checks import check_shapes
from twistjax._core.description import describe
from twistjax._core.system import ForcedSystem, parameters, with_arrays
from twistjax._core.tracing import compiled
from twistjax._models.twistcar import Twistcar
from twistjax._models.vehicle import Vehicle, dimensionless, scale
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.shooting import ReturnMap, symmetric_orbit

_PRECISION = 1e-12


def sensitivities(car: Twistcar | Vehicle) -> xr.Dataset:
    """The table of d ln(result)/d ln(parameter) for every parameter: the per cent gained for one per cent more.

    The variables, along the dimension `parameter`, are `speed` and a `Vehicle`'s `power`, which are means over the
    symmetric orbit, and the frequencies of the `pitchfork` and the `fold`. One that the car lacks is NaN. Each
    variable's attribute `value` is the result itself. A parameter that is zero has the sensitivity zero.
    """
    if not isinstance(car, Twistcar | Vehicle):
        raise TypeError(f"sensitivities needs a Twistcar or a Vehicle, not {type(car).__name__}. Use jax.grad.")
    car = with_arrays(car)
    model = dimensionless(car) if isinstance(car, Vehicle) else car
    found = [find_bifurcation(model, kind, "omega", throw=False) for kind in ("pitchfork", "fold")]
    return sensitivity_table(symmetric_orbit(car), {point.kind: point for point in found if point.ok})


def sensitivity_table(orbit: Orbit, bifurcations: dict[str, Any]) -> xr.Dataset:
    """The table, from the car's symmetric orbit and its dimensionless model's bifurcations in ω."""
    car: Any = orbit.system
    values = {name: float(value) for name, value in parameters(car).items()}
    names = tuple(name for name, value in values.items() if value)
    slopes = dict(zip(check_shapes(car), np.asarray(_mean_slopes(car, names, orbit.state)), strict=True))
    means = {"speed": "v", "power": "power"}
    rows = {
        row: (float(orbit.mean[name]), slopes[name] / float(orbit.mean[name]))
        for row, name in means.items()
        if name in slopes
    }
    for kind in ("pitchfork", "fold"):
        rows[kind] = (np.nan, np.full(len(names), np.nan))
        if kind in bifurcations:
            rows[kind] = _boundary_slopes(car, names, bifurcations[kind])
    table = {}
    for row, (value, slope) in rows.items():
        by_name = dict(zip(names, slope, strict=True))
        table[row] = ("parameter", [by_name.get(name, 0.0 * value) for name in values], {"value": value})
    return xr.Dataset(table, coords={"parameter": list(values)}, attrs={"system": json.dumps(describe(car))})


def _scaled(system: ForcedSystem, names: tuple[str, ...], logs: Array) -> Any:
    return system.replace(**{name: getattr(system, name) * jnp.exp(log) for name, log in zip(names, logs, strict=True)})


@compiled
def _mean_slopes(car: ForcedSystem, names: tuple[str, ...], state: Array) -> Array:
    """The means' derivatives by the logarithms. Those of a whole `Orbit` would compile its monodromy's as well."""
    half_map = ReturnMap.of(car, 1.0, mirrored=True)
    shoot = lambda state, logs: half_map.with_means(_scaled(car, names, logs), state, _PRECISION)
    (by_state, by_logs), (means_by_state, means_by_logs) = jax.jacfwd(shoot, (0, 1))(state, jnp.zeros(len(names)))
    return means_by_logs + means_by_state @ jnp.linalg.solve(jnp.eye(len(state)) - by_state, by_logs)


@compiled
def _frequency_slopes(equations: Any, u: Array) -> dict[str, Array]:
    """The derivatives of a bifurcation's ω by the model's parameters."""

    def residual(u: Array, values: dict[str, Array]) -> Array:
        system = equations.family.system.replace(**values)
        return eqx.tree_at(lambda e: e.family.system, equations, system).residual(u, _PRECISION)[0]

    others = {name: value for name, value in parameters(equations.family.system).items() if name != "omega"}
    by_u, by_values = jax.jacfwd(residual, (0, 1))(u, others)
    return {name: -jnp.linalg.solve(by_u, column)[-1] for name, column in by_values.items()}


def _boundary_slopes(car: Twistcar | Vehicle, names: tuple[str, ...], bifurcation: Any) -> tuple[float, np.ndarray]:
    orbit, omega = bifurcation.orbit, float(bifurcation.value)
    family = Family.of(with_arrays(orbit.system), ("omega",), orbit.periods, orbit.symmetric)
    slopes = _frequency_slopes(critical(family, bifurcation.kind, orbit.monodromy), np.append(orbit.state, omega))
    unit = lambda car: scale(car, "angular_frequency") if isinstance(car, Vehicle) else 1.0

    def log_frequency(logs: Array) -> Array:
        """To first order, by the chain rule from the dimensionless model."""
        other = _scaled(car, names, logs)
        model = dimensionless(other) if isinstance(other, Vehicle) else other
        return sum(slope * getattr(model, name) for name, slope in slopes.items()) / omega + jnp.log(unit(other))

    return omega * float(unit(car)), np.asarray(jax.jit(jax.grad(log_frequency))(np.zeros(len(names))))
