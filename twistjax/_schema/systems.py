"""A system as plain data, and back. Loading never imports or runs anything that the data names."""

import dataclasses
import inspect
import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from twistjax._core.arrays import on_host
from twistjax._core.fields import Scalar
from twistjax._core.system import ForcedSystem, State
from twistjax._models.catalogue import MODELS
from twistjax._models.closed_loop import OWN_FIELDS, ClosedLoop, Wiring, loop_class
from twistjax._models.dimensionless import LoadedTwistcar, ScaledVehicle
from twistjax._models.twistcar import Twistcar
from twistjax._models.unreduced import Unreduced

# The names under which the package's own models are stored, so that their classes can move or be renamed.
# A field that a stored system lacks takes its default, which must therefore mean what its absence meant.
BUILT_IN: dict[str, type[ForcedSystem]] = {
    "Twistcar": Twistcar,
    "LoadedTwistcar": LoadedTwistcar,
    "ScaledVehicle": ScaledVehicle,
    "Unreduced": Unreduced,
    **{kind.__name__: kind for kind in MODELS.values()},
}
_NAMES: dict[type, str] = {cls: name for name, cls in BUILT_IN.items()}
_PACKAGE = "twistjax"
# The functions that a network may hold and still load whole. A file names one, and never holds its code.
_ACTIVATIONS: dict[str, Any] = {
    **{name: getattr(jax.nn, name) for name in ("relu", "leaky_relu", "elu", "gelu", "silu", "softplus", "sigmoid")},
    "tanh": jnp.tanh,
    "sin": jnp.sin,
    "identity": inspect.signature(eqx.nn.MLP.__init__).parameters["final_activation"].default,
}


class StoredSystem(ForcedSystem):
    """Stands in for a loaded system whose class is not defined here. Its parameters read as attributes."""

    description: dict[str, Any] = eqx.field(static=True)

    @property
    def state_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(self.description["state_names"])

    @property
    def period(self) -> Scalar:
        return np.asarray(self.description["period"], dtype=float)[()]  # type: ignore[return-value]

    def _has_clock(self) -> bool:
        return self.description["period"] is not None

    def vector_field(self, t: Scalar, state: State) -> State:
        name = self.description["class"]
        if "open" in self.description:
            raise ValueError(
                f"The equations of {name} are not in a saved result. It loads whole if its law is an Equinox module, "
                "and that class and the system's are defined."
            )
        raise ValueError(
            f"The equations of {name} are not in a saved result. Define or import {name}, with the fields "
            f"{', '.join(self.description['parameters'])}, then load again."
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
    return {
        **_encode(system),
        "state_names": list(system.state_names),
        "period": np.asarray(on_host(system).period).tolist() if system._has_clock() else None,
    }


def rebuild(description: dict[str, Any]) -> ForcedSystem:
    """The described system, if its class is defined and fits the stored fields, or else a `StoredSystem`."""
    try:
        return _decode(description, strict=True)
    except LookupError:
        return StoredSystem(description)


def _stored_name(cls: Any) -> dict[str, Any]:
    if issubclass(cls, ClosedLoop):
        opened = {"open": _stored_name(cls._open_class), "wiring": cls._wiring._asdict()}
        return {"class": cls.__name__, "module": _PACKAGE, **opened}
    if cls in _NAMES:
        return {"class": _NAMES[cls], "module": _PACKAGE}
    return {"class": cls.__name__, "module": cls.__module__}


def _encode(value: Any) -> Any:
    if isinstance(value, eqx.Module):
        fields = {field.name: _encode(getattr(value, field.name)) for field in dataclasses.fields(value)}
        return {**_stored_name(type(value)), "parameters": fields}
    if eqx.is_array(value) and not np.iscomplexobj(value):
        value = np.asarray(value)
        return value.item() if value.ndim == 0 else {"array": value.tolist(), "dtype": value.dtype.name}
    if isinstance(value, tuple | list):
        return {"tuple" if isinstance(value, tuple) else "list": [_encode(entry) for entry in value]}
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {"dict": {key: _encode(entry) for key, entry in value.items()}}
    if value is None or isinstance(value, str | int) or isinstance(value, float) and math.isfinite(value):
        return value
    if names := [name for name, function in _ACTIVATIONS.items() if function is value]:
        return {"activation": names[0]}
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
    if "activation" in value:
        return _ACTIVATIONS[value["activation"]]
    if "unsaved" in value:
        raise LookupError(value["unsaved"])
    cls, stored = _class_of(value), value["parameters"]
    module: Any = object.__new__(cls)  # a constructor would refuse the NaN of a failed result
    for field in dataclasses.fields(cls):
        if field.name not in stored:
            entry = _default(field)
        elif field.metadata.get("static") and isinstance(stored[field.name], float):
            entry = stored[field.name]
        else:
            entry = _decode(stored[field.name], strict)
        object.__setattr__(module, field.name, entry)
    return module


def _class_of(description: dict[str, Any]) -> Any:
    if "open" in description:
        fields = description["parameters"].keys() - OWN_FIELDS
        wiring = Wiring(**{part: tuple(names) for part, names in description["wiring"].items()})
        return loop_class(_class_of(description["open"] | {"parameters": fields}), wiring)
    name, module = description["class"], description["module"]
    if module == _PACKAGE:
        candidates: list[type] = [BUILT_IN[name]]
    else:
        named = [cls for cls in _subclasses(eqx.Module) if cls.__name__ == name and cls not in _NAMES]
        # A script's class is in `__main__` when it runs and in its own module when it is imported.
        candidates = [cls for cls in named if "__main__" in (cls.__module__, module)]
        candidates += [cls for cls in named if cls.__module__ == module]
    return [cls for cls in candidates if _fits(cls, set(description["parameters"]))][-1]


def _fits(cls: Any, stored: set[str]) -> bool:
    """Whether the class has all the stored fields, and no others but those of a built-in model with their defaults.

    Nothing says what a new field of the user's own was before, so its default could give other equations.
    """
    ours = [field for base in cls.__mro__ if base in BUILT_IN.values() for field in dataclasses.fields(base)]
    added = [field for field in dataclasses.fields(cls) if field.name not in stored]
    known = stored <= {field.name for field in dataclasses.fields(cls)}
    return known and all(any(field is own for own in ours) and _has_default(field) for field in added)


def _has_default(field: dataclasses.Field) -> bool:
    return field.default is not dataclasses.MISSING or field.default_factory is not dataclasses.MISSING


def _default(field: dataclasses.Field) -> Any:
    """The field's value in a system that was stored without it; None if there is none."""
    if field.default_factory is not dataclasses.MISSING:
        return field.default_factory()
    if field.default is dataclasses.MISSING:
        return None
    is_parameter = isinstance(field.default, float) and not field.metadata.get("static")
    return np.float64(field.default) if is_parameter else field.default


def _subclasses(cls: Any) -> Iterator[type]:
    for subclass in cls.__subclasses__():
        yield subclass
        yield from _subclasses(subclass)
