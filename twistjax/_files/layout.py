"""Format 1: a result as named arrays, with a JSON layout that says how they fit together.

The layout names classes and fields. To rename or remove one is to change the format: see `results.FORMAT_VERSION`.
"""

import dataclasses
import typing
from typing import Any

import equinox as eqx
import numpy as np
import xarray as xr

from twistjax._bifurcations.results import Bifurcation, Branch, Curve, Diagram, SpecialPoint
from twistjax._core.description import describe, rebuild
from twistjax._core.system import ForcedSystem
from twistjax._design.design import Design
from twistjax._orbits.harmonic import FourierOrbit
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.path import Path
from twistjax._orbits.trajectory import Trajectory
from twistjax._sweeps.basins import Basins

_CLASSES = Basins, Bifurcation, Branch, Curve, Design, Diagram, FourierOrbit, Orbit, Path, SpecialPoint, Trajectory
KINDS: dict[str, type] = {cls.__name__: cls for cls in _CLASSES}


def flatten(result: Any) -> tuple[xr.Dataset, Any]:
    """The result's arrays, named by their paths such as `orbit.mean.v`, and its layout."""
    variables: dict[str, xr.Variable] = {}
    sizes: dict[str, int] = {}

    def store(array: np.ndarray, path: str, owner: str, axes: list[str]) -> dict[str, str]:
        name = path.replace("/", "_")
        name = f"{name}.{len(variables)}" if name in variables else name
        axes = [f"batch{i}" for i in range(array.ndim - len(axes))] + axes[: array.ndim]
        dims = [f"{owner}{axis}_axis" + "2" * axes[:i].count(axis) for i, axis in enumerate(axes)]
        dims = [
            dim if sizes.setdefault(dim, n) == n else f"{dim}_{n}" for dim, n in zip(dims, array.shape, strict=True)
        ]
        variables[name] = xr.Variable(dims, array)
        return {"variable": name}

    def walk(value: Any, path: str, owner: str, axes: list[str]) -> Any:
        if isinstance(value, ForcedSystem):
            return {"system": describe(value)}
        if type(value) in KINDS.values():
            prefix = f"{path}." if path else ""
            fields = {
                field.name: walk(getattr(value, field.name), prefix + field.name, prefix, _axes(field.type))
                for field in dataclasses.fields(value)
            }
            return {"kind": type(value).__name__, "fields": fields}
        if eqx.is_array(value):
            return store(np.asarray(value), path, owner, axes)
        if isinstance(value, dict):
            return {"dict": {key: walk(entry, f"{path}.{key}", owner, axes) for key, entry in value.items()}}
        if isinstance(value, list | tuple):
            entries = [walk(entry, f"{path}.{i}", owner, axes) for i, entry in enumerate(value)]
            return {"list" if isinstance(value, list) else "tuple": entries}
        if value is None or isinstance(value, str | int | float):
            return {"value": value}
        raise TypeError(f"A {type(value).__name__} is not a twistjax result, so it cannot be saved.")

    layout = walk(result, "", "", [])
    return xr.Dataset(variables), layout


def _axes(annotation: Any) -> list[str]:
    """The names of the axes in a field's jaxtyping annotation."""
    for part in (annotation, *typing.get_args(annotation)):
        if hasattr(part, "dim_str"):
            return part.dim_str.split()
    return []


def unflatten(dataset: xr.Dataset, layout: Any) -> Any:
    """The inverse of `flatten`."""
    if "system" in layout:
        return rebuild(layout["system"])
    if "kind" in layout:
        return KINDS[layout["kind"]](**{name: unflatten(dataset, entry) for name, entry in layout["fields"].items()})
    if "variable" in layout:
        return dataset[layout["variable"]].values[()]
    if "dict" in layout:
        return {key: unflatten(dataset, entry) for key, entry in layout["dict"].items()}
    if "list" in layout:
        return [unflatten(dataset, entry) for entry in layout["list"]]
    if "tuple" in layout:
        return tuple(unflatten(dataset, entry) for entry in layout["tuple"])
    return layout["value"]
