"""A system as plain data, and back. Loading never imports or runs anything that the data names."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np

from twistjax._core.system import ForcedSystem, Scalar, State


class StoredSystem(ForcedSystem):
    """Stands in for a loaded system whose class is not defined here. Its parameters read as attributes."""

    description: dict[str, Any] = eqx.field(static=True)

    @property
    def state_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(self.description["state_names"])

    @property
    def period(self) -> Scalar:
        return np.asarray(self.description["period"], dtype=float)[()]  # type: ignore[return-value]

    def vector_field(self, t: Scalar, state: State) -> State:
        name = self.description["class"]
        raise ValueError(
            f"The equations of {name} are not in a saved result. Define or import {name}, then load again."
        )

    def __getattr__(self, name: str) -> Any:
        stored = vars(self).get("description", {}).get("parameters", {})
        if name not in stored:
            raise AttributeError(name)
        return _decode(stored[name], strict=False)


def describe(system: ForcedSystem) -> dict[str, Any]:
    """The system's class, states, period and parameters, ready for JSON."""
    if isinstance(system, StoredSystem):
        return system.description
    return {**_encode(system), "state_names": list(system.state_names), "period": np.asarray(system.period).tolist()}


def rebuild(description: dict[str, Any]) -> ForcedSystem:
    """The described system, if its class is defined and has the same fields, or else a `StoredSystem`."""
    try:
        return _decode(description, strict=True)
    except LookupError:
        return StoredSystem(description)


def _module_name(cls: type) -> str:
    # The built-in models are stored under the package's name, so that their private modules can move.
    return "twistjax" if cls.__module__.startswith("twistjax.") else cls.__module__


def _encode(value: Any) -> Any:
    if isinstance(value, eqx.Module):
        fields = {field.name: _encode(getattr(value, field.name)) for field in dataclasses.fields(value)}
        return {"class": type(value).__name__, "module": _module_name(type(value)), "parameters": fields}
    if eqx.is_array(value) and not np.iscomplexobj(value):
        value = np.asarray(value)
        return value.item() if value.ndim == 0 else {"array": value.tolist(), "dtype": value.dtype.name}
    if isinstance(value, tuple | list):
        return {"tuple" if isinstance(value, tuple) else "list": [_encode(entry) for entry in value]}
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {"dict": {key: _encode(entry) for key, entry in value.items()}}
    if value is None or isinstance(value, str | int) or isinstance(value, float) and math.isfinite(value):
        return value
    return {"unsaved": getattr(value, "__name__", type(value).__name__)}  # code, which a file must not carry


def _decode(value: Any, strict: bool) -> Any:
    if not isinstance(value, dict):
        return np.float64(value) if isinstance(value, float) else value
    if "array" in value:
        return np.array(value["array"], dtype=value["dtype"])
    if "tuple" in value:
        return tuple(_decode(entry, strict) for entry in value["tuple"])
    if "list" in value:
        return [_decode(entry, strict) for entry in value["list"]]
    if "dict" in value:
        return {key: _decode(entry, strict) for key, entry in value["dict"].items()}
    if not strict:
        return value
    if "unsaved" in value:
        raise LookupError(value["unsaved"])
    stored = value["parameters"]
    names = lambda cls: {field.name for field in dataclasses.fields(cls)}
    matches = [cls for cls in _subclasses(eqx.Module) if cls.__name__ == value["class"] and names(cls) == set(stored)]
    # A script's class is in `__main__` when it runs and in its own module when it is imported.
    same = [cls for cls in matches if _module_name(cls) == value["module"]]
    moved = [cls for cls in matches if "__main__" in (cls.__module__, value["module"])]
    cls = (same or moved)[-1]
    module: Any = object.__new__(cls)
    for field in dataclasses.fields(cls):
        entry = stored[field.name]
        plain = field.metadata.get("static") and isinstance(entry, float)
        object.__setattr__(module, field.name, entry if plain else _decode(entry, strict))
    return module


def _subclasses(cls: Any) -> Iterator[type]:
    for subclass in cls.__subclasses__():
        yield subclass
        yield from _subclasses(subclass)
