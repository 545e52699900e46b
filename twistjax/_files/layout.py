"""A result as named arrays, with a JSON layout that says how they fit together. `_schema` says what is stored."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import xarray as xr

from twistjax._attractors.basins import Basins
from twistjax._attractors.push import Push
from twistjax._attractors.record import Attractor
from twistjax._bifurcations.results import Bifurcation, Branch, Curve, Diagram, SpecialPoint
from twistjax._chart.chart import RegimeChart
from twistjax._core.parameters import unit_of
from twistjax._core.system import ForcedSystem
from twistjax._design.design import Design
from twistjax._design.front import ParetoFront
from twistjax._fitting.result import Fit
from twistjax._method import Method, Record
from twistjax._orbits.harmonic import FourierOrbit
from twistjax._orbits.impacts import Impacts
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.path import Path
from twistjax._orbits.trajectory import Trajectory
from twistjax._schema import results as schema
from twistjax._schema.methods import describe_method, rebuild_method
from twistjax._schema.systems import describe, rebuild
from twistjax._schema.units import Attributes, as_attributes, of_states

_CLASSES = (
    Attractor,
    Basins,
    Bifurcation,
    Branch,
    Curve,
    Design,
    Diagram,
    Fit,
    FourierOrbit,
    Impacts,
    Orbit,
    ParetoFront,
    Path,
    Push,
    RegimeChart,
    SpecialPoint,
    Trajectory,
)
KINDS: dict[str, type] = {cls.__name__: cls for cls in _CLASSES}


class _Place(NamedTuple):
    """Where a value stands in a result."""

    path: str = ""
    owner: str = ""  # the path of the result that it is a field of, with a dot
    field: schema.Field = schema.Field()
    system: ForcedSystem | None = None
    parameter: str = ""  # which is varied in that result
    key: str = ""

    def attributes(self) -> Attributes:
        if self.system is None or self.field.unit is None:
            return {}
        if self.field.unit == schema.STATES:
            return of_states(self.system)
        units = self.system._units() | {schema.PURE: "1"}
        if (units.get("power"), units.get("x")) == ("W", "m"):
            units[schema.ENERGY_PER_METRE] = "J/m"
        name = {schema.KEY: self.key, schema.PARAMETER: self.parameter}.get(self.field.unit, self.field.unit)
        return as_attributes(units.get(name) or unit_of(self.system, str(name)))


def flatten(result: Any) -> tuple[xr.Dataset, Any]:
    """The result's arrays, named by their paths such as `orbit.mean.v`, and its layout."""
    writer = _Writer()
    layout = writer.value(result, _Place())
    return xr.Dataset(writer.variables), layout


class _Writer:
    """Each method collects the arrays in a value, and returns its layout."""

    def __init__(self) -> None:
        self.variables: dict[str, xr.Variable] = {}
        self.sizes: dict[str, int] = {}

    def value(self, value: Any, place: _Place) -> Any:
        entry = lambda key: self.value(value[key], place._replace(path=f"{place.path}.{key}", key=key))
        if isinstance(value, ForcedSystem):
            return {"system": describe(value)}
        if isinstance(value, Method):
            return {"method": describe_method(value)}
        if type(value) in KINDS.values():
            return self.result(value, place)
        if isinstance(value, xr.Dataset):
            return self.table(value, place)
        if eqx.is_array(value):
            return self.array(np.asarray(value), place)
        if isinstance(value, dict):
            return {"dict": {key: entry(key) for key in value}}
        if isinstance(value, list | tuple):
            return {"list" if isinstance(value, list) else "tuple": [entry(i) for i in range(len(value))]}
        if value is None or isinstance(value, str | int | float):
            return {"value": value}
        raise TypeError(f"A {type(value).__name__} is not a twistjax result, so it cannot be saved.")

    def result(self, result: Any, place: _Place) -> Any:
        kind, owner = type(result).__name__, f"{place.path}." if place.path else ""
        system = getattr(getattr(result, "orbit", None) or result, "system", place.system)
        place = place._replace(owner=owner, system=system, parameter=getattr(result, "parameter", place.parameter))
        fields = {
            name: self.value(getattr(result, name), place._replace(path=owner + name, field=field))
            for name, field in schema.RESULTS[kind].items()
        }
        return {"kind": kind, "fields": fields}

    def table(self, table: xr.Dataset, place: _Place) -> Any:
        """Columns along one dimension, each with its attributes."""
        (axis,), columns = table.dims, {}
        for name, column in table.variables.items():
            inner = _Place(f"{place.path}.{name}", f"{place.path}.", schema.Field(str(axis)))
            columns[name] = [self.array(column.values, inner), column.attrs]
        attributes = self.value(table.attrs, _Place(place.path, f"{place.path}.", schema.Field("entry")))
        return {"table": columns, "axis": axis, "attributes": attributes}

    def array(self, array: np.ndarray, place: _Place) -> Any:
        name, axes = place.path.replace("/", "_"), place.field.axes.split()
        name = f"{name}.{len(self.variables)}" if name in self.variables else name
        axes = [f"batch{i}" for i in range(array.ndim - len(axes))] + axes[: array.ndim]
        dims = [f"{place.owner}{axis}_axis" + "2" * axes[:i].count(axis) for i, axis in enumerate(axes)]
        dims = [
            dim if self.sizes.setdefault(dim, n) == n else f"{dim}_{n}"
            for dim, n in zip(dims, array.shape, strict=True)
        ]
        self.variables[name] = xr.Variable(dims, array, place.attributes())
        return {"variable": name}


def unflatten(dataset: xr.Dataset, layout: Any) -> Any:
    """The inverse of `flatten`."""
    if "system" in layout:
        return rebuild(layout["system"])
    if "kind" in layout:
        fields = {name: unflatten(dataset, entry) for name, entry in layout["fields"].items()}
        if "method" in schema.RESULTS[layout["kind"]]:
            fields["_record"] = Record(fields.pop("method", None), np.shape(fields["status"]))
        return KINDS[layout["kind"]](**fields)
    if "method" in layout:
        return rebuild_method(layout["method"])
    if "table" in layout:
        columns = {
            name: (layout["axis"], unflatten(dataset, own), attributes)
            for name, (own, attributes) in layout["table"].items()
        }
        return xr.Dataset(columns, attrs=unflatten(dataset, layout["attributes"]))
    if "variable" in layout:
        return dataset[layout["variable"]].values[()]
    if "dict" in layout:
        return {key: unflatten(dataset, entry) for key, entry in layout["dict"].items()}
    if "list" in layout:
        return [unflatten(dataset, entry) for entry in layout["list"]]
    if "tuple" in layout:
        return tuple(unflatten(dataset, entry) for entry in layout["tuple"])
    return layout["value"]
