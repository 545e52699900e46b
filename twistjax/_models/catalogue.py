"""The models that a vehicle file can name, and from its keys to a vehicle. No text in a file is imported or run."""

import contextlib
import dataclasses
import os
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from twistjax._core.fields import real_fields, settings
from twistjax._core.parameters import scalar_parameters
from twistjax._core.paths import check_name, name_of, steps_of, value_at
from twistjax._core.system import check_parameter
from twistjax._models.library.classic_twistcar import ClassicTwistcar, TorqueTwistcar
from twistjax._models.library.long_snake import Snake
from twistjax._models.library.sleigh import ChaplyginSleigh
from twistjax._models.library.snake import RollingSnake, SkiddingSnake
from twistjax._models.library.snakeboard import Snakeboard
from twistjax._models.library.swimmer import PurcellSwimmer
from twistjax._models.mechanics import NonholonomicVehicle
from twistjax._models.vehicle import Vehicle
from twistjax._models.vehicle_file import entries_of, errors_in, parse_setting, parse_value, read_toml

Kind = type[NonholonomicVehicle]

MODELS: dict[str, Kind] = {
    "twistcar": Vehicle,
    "classic-twistcar": ClassicTwistcar,
    "torque-twistcar": TorqueTwistcar,
    "chaplygin-sleigh": ChaplyginSleigh,
    "snakeboard": Snakeboard,
    "rolling-snake": RollingSnake,
    "skidding-snake": SkiddingSnake,
    "snake": Snake,
    "purcell-swimmer": PurcellSwimmer,
}
DEFAULT_MODEL: Kind = Vehicle  # where neither a file nor a flag names one


def name_of_model(kind: type) -> str:
    """Its name in the catalogue, or else that of its class."""
    return next((name for name, each in MODELS.items() if each is kind), kind.__name__)


def _letters(name: str) -> str:
    return re.sub(r"[-_ ]", "", name.lower())


def model_named(name: str) -> Kind:
    """By its name in the catalogue, or by its class's."""
    for known, kind in MODELS.items():
        if _letters(name) in (_letters(known), _letters(kind.__name__)):
            return kind
    raise ValueError(f"unknown model {name!r}; choose from {', '.join(MODELS)}, or give --model FILE.py:Class.")


def spelled(name: str, known: Iterable[str]) -> str:
    """The known name that differs from this one in its letters' case at most; if none does, this one in lower case."""
    alike = [each for each in known if each.lower() == name.lower()]
    return name if name in alike else alike[0] if alike else name.lower()


def checked_key(kind: Kind, name: str, complaint: str, others: Iterable[str] = ()) -> str:
    """The path, with its first step spelled as one of the model's fields or of these `others`."""
    known, (first, *rest) = [*real_fields(kind), *settings(kind), *others], steps_of(name)
    first = spelled(str(first), known)
    if first not in known and first in kind._other_names:
        raise ValueError(f"{complaint} {first!r}; the file is in SI units, so give {kind._other_names[first]!r}.")
    owners = [model for model, other in MODELS.items() if first in (*real_fields(other), *other._other_names)]
    if first not in known and owners:
        model = name_of_model(kind)
        raise ValueError(f"{complaint} {first!r}; it belongs to the model {' or '.join(owners)}, and this is {model}.")
    check_name(first, known, complaint)
    return name_of(
        (first, *(step.lower() if kind in MODELS.values() and isinstance(step, str) else step for step in rest))
    )


def value_for(kind: Kind, key: str, text: str) -> Any:
    """What the text says, as the model's field holds it."""
    known = settings(kind)
    return parse_setting(key, text, known[key]) if key in known else parse_value(key, text)


class Recipe(NamedTuple):
    """A model and values for it, by path. `files` names the file of each value that came from one."""

    kind: Kind
    values: dict[str, Any]
    files: dict[str, str | os.PathLike] = {}

    def with_values(self, values: dict[str, Any]) -> "Recipe":
        """These come last, so that an entry is not lost to its whole array."""
        kept = {name: value for name, value in self.values.items() if name not in values}
        return Recipe(self.kind, kept | values, {name: file for name, file in self.files.items() if name in kept})

    def build(self) -> NonholonomicVehicle:
        """A field that is left out has its default, or follows from the others."""
        fields = {field.name: field for field in dataclasses.fields(self.kind) if field.init}
        if missing := [name for name, field in fields.items() if name not in self.values and not _has_default(field)]:
            raise ValueError(f"{name_of_model(self.kind)} has no default for {', '.join(missing)}. Give a value.")
        given = {}
        for name in (name for name in self.values if name in fields):
            with self._place(name):
                given[name] = _like(_default(fields[name]), name, self.values[name])
                check_parameter(self.kind, name, given[name])
        vehicle = self.kind(**given)
        for name in (name for name in self.values if name not in fields):
            with self._place(name):
                known = scalar_parameters(vehicle)
                path = name if name in known or self.kind in MODELS.values() else _spelled_path(name, known)
                vehicle = vehicle.replace(**{path: _like(_held(vehicle, path), path, self.values[name])})
        return vehicle

    def _place(self, name: str) -> contextlib.AbstractContextManager:
        return errors_in(self.files[name]) if name in self.files else contextlib.nullcontext()


def _spelled_path(name: str, known: Iterable[str]) -> str:
    return next((each for each in known if each.lower() == name.lower()), name)


def _has_default(field: dataclasses.Field) -> bool:
    return field.default is not dataclasses.MISSING or field.default_factory is not dataclasses.MISSING


def _default(field: dataclasses.Field) -> Any:
    if field.default_factory is not dataclasses.MISSING:
        return field.default_factory()
    return None if field.default is dataclasses.MISSING else field.default


def _held(vehicle: NonholonomicVehicle, path: str) -> Any:
    with contextlib.suppress(LookupError):
        return value_at(vehicle, steps_of(path))
    return None


def _like(old: Any, name: str, value: Any) -> Any:
    """The value in the form of the one that it replaces, if that is known."""
    if old is None:
        return value
    if isinstance(old, dict) or dataclasses.is_dataclass(old):
        raise ValueError(f"{name} has entries of its own. Give each as {name}.KEY = number.")
    if np.ndim(old) != np.ndim(value):
        raise ValueError(f"{name} must be {'an array, in square brackets' if np.ndim(old) else 'one number'}.")
    return type(old)(value.tolist()) if type(old) in (tuple, list) else value


def read_file(path: str | os.PathLike, kind: Kind | None = None, data: bytes | None = None) -> Recipe:
    """The file's model, which must be `kind` if that is given, and its values. With neither, it is a `Vehicle`."""
    table = read_toml(path, data)
    with errors_in(path):
        if kind is None or "model" not in real_fields(kind):
            for key in [key for key in table if key.lower() == "model"]:
                kind = _model_of_file(str(table.pop(key)), kind)
        kind = kind or DEFAULT_MODEL
        values = _values(kind, table)
        _check_complete(kind, values)
    return Recipe(kind, values, dict.fromkeys(values, path))


def _model_of_file(name: str, wanted: Kind | None) -> Kind:
    source, _, own = name.rpartition(":")
    if wanted is not None and wanted not in MODELS.values() and own == wanted.__name__:
        return wanted
    if source and wanted is None:
        raise ValueError(f"the model {name!r} is code, which a file never runs. If you trust it, give it as --model.")
    if source or wanted is not None and not issubclass(wanted, model_named(name)):
        assert wanted is not None
        raise ValueError(f"this file is for the model {name!r}, not for {name_of_model(wanted)}.")
    return wanted or model_named(name)


def _values(kind: Kind, table: dict[str, Any]) -> dict[str, Any]:
    known = real_fields(kind)
    for heading, inner in table.items():
        if isinstance(inner, dict) and spelled(heading, known) not in known and inner.keys() & known:
            raise ValueError(f"a vehicle file is flat, so remove the table heading [{heading}].")
    values = {}
    for name, text in entries_of(table):
        key = checked_key(kind, name, "unknown key")
        if key in values:
            raise ValueError(f"{key} is repeated.")
        values[key] = value_for(kind, key, text)
    return values


def _check_complete(kind: Kind, values: dict[str, Any]) -> None:
    """A file gives all the fields of the ready model that its class is, or derives from."""
    ours: Any = next((base for base in kind.__mro__ if base in MODELS.values()), None)
    keys = [*settings(ours), *real_fields(ours)] if ours else []
    if missing := [name for name in keys if name not in ours._may_be_left_out and name not in values]:
        raise ValueError(f"missing {', '.join(missing)}. `twistjax init` writes a complete file.")
