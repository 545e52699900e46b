"""From the text of the flags to a vehicle, ranges and grids."""

import math
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from twistjax._cli.own_model import model_of_flag
from twistjax._core.checks import as_bounds, as_count
from twistjax._core.parameters import by_entry
from twistjax._core.paths import check_name
from twistjax._core.system import ForcedSystem, check_parameter
from twistjax._models.catalogue import DEFAULT_MODEL, Kind, Recipe, checked_key, read_file, spelled, value_for
from twistjax._models.mechanics import NonholonomicVehicle
from twistjax._models.vehicle_file import parse_number
from twistjax._parallel.size import MAX_CELLS, check_size

Namer = Callable[[str, str], str]  # from a flag and a name in it, to the checked name


def parameters_of(kind: Kind) -> Namer:
    """The model's own, and those of its dimensionless form."""
    return lambda flag, name: checked_key(kind, name, f"{flag} has the unknown name", kind._other_names)


def states_of(vehicle: ForcedSystem) -> Namer:
    """The names of the states."""

    def namer(flag: str, name: str) -> str:
        check_name(name := spelled(name, vehicle.state_names), vehicle.state_names, f"{flag} has the unknown name")
        return name

    return namer


def field_of(vehicle: NonholonomicVehicle | Kind, name: str) -> str:
    """The parameter in SI units that a dimensionless one measures. Any other is itself."""
    return name if hasattr(vehicle, name) else vehicle._other_names.get(name, name)


def named(
    flag: str, entries: Iterable[str] | None, form: str, kind: Kind, namer: Namer | None = None
) -> dict[str, str]:
    """The text after the equals sign in each entry, by its checked name, which by default is a parameter's."""
    texts: dict[str, str] = {}
    for entry in entries or ():
        name, equals, text = entry.partition("=")
        if not equals:
            raise ValueError(f"{flag} takes {form}, not {entry!r}.")
        name = (namer or parameters_of(kind))(flag, name.strip())
        if same := [other for other in texts if field_of(kind, other) == field_of(kind, name)]:
            raise ValueError(
                f"{flag} has {name} repeated" + (f": it is the same as {same[0]}." if same[0] != name else ".")
            )
        texts[name] = text
    return texts


def read_vehicle(
    file: Path | None, overrides: list[str] | None, model: str | None, base: type = NonholonomicVehicle
) -> NonholonomicVehicle:
    """The file's vehicle, or the model's defaults, or Table 1; with the values of `--set`.

    A command that can do without a vehicle says so by a wider `base` for the user's own class.
    """
    kind = None if model is None else model_of_flag(model, base)
    recipe = Recipe(kind or DEFAULT_MODEL, {}) if file is None else read_file(file, kind)
    texts = named("--set", overrides, "NAME=VALUE", recipe.kind)
    values = {name: value_for(recipe.kind, name, text) for name, text in texts.items()}
    ratios = {name: value for name, value in values.items() if field_of(recipe.kind, name) != name}
    recipe = recipe.with_values({name: value for name, value in values.items() if name not in ratios})
    vehicle = recipe.build()
    for name, value in ratios.items():  # these are relative to the values just set
        check_parameter(type(vehicle._dimensionless()), name, value)
        field = field_of(vehicle, name)
        recipe = recipe.with_values({field: value * unit_in_si(vehicle, name)})
    return recipe.build() if ratios else vehicle  # made afresh, so that a `steering_com` left out follows its link


def unit_in_si(vehicle: NonholonomicVehicle, name: str) -> float:
    """The SI value of a dimensionless parameter's 1. For any other parameter, 1."""
    field = field_of(vehicle, name)
    return float(vehicle._scale(field)) if field != name else 1.0


def check_driven(vehicle: ForcedSystem) -> None:
    """Refuse a Twistcar that has no orbit of its own."""
    if not vehicle._isolated():
        raise ValueError("amplitude is 0, so the orbits are not isolated: the vehicle rests at any steering angle.")


def model_for(vehicle: NonholonomicVehicle, names: Collection[str]) -> ForcedSystem:
    """The dimensionless model if these are its parameters, or else the vehicle in SI units."""
    if all(name in vehicle._other_names for name in names):
        return vehicle._dimensionless()
    if mixed := [name for name in names if field_of(vehicle, name) != name]:
        raise ValueError(
            f"{mixed[0]} is dimensionless and cannot be mixed with SI parameters; use {field_of(vehicle, mixed[0])}."
        )
    return vehicle


def numbers(name: str, text: str, form: str) -> list[float]:
    """The numbers between the colons, as many as `form` has."""
    if text.count(":") != form.count(":"):
        raise ValueError(f"{name} needs {form}, not {text!r}.")
    return [parse_number(name, part) for part in text.split(":")]


def read_grid(entries: list[str], kind: Kind, bytes_per_cell: int, namer: Namer | None = None) -> dict[str, Any]:
    """Evenly spaced values by name. A grid that is too large is refused before any of it is made."""
    texts = named("--grid", entries, "NAME=LOW:HIGH:COUNT", kind, namer)
    specs = {name: numbers(name, text, "LOW:HIGH:COUNT") for name, text in texts.items()}
    counts = {name: as_count(spec[2], f"The count of {name}", MAX_CELLS) for name, spec in specs.items()}
    check_size(math.prod(counts.values()), bytes_per_cell)
    return {name: np.linspace(low, high, counts[name]) for name, (low, high, _) in specs.items()}


def varied_bounds(vehicle: NonholonomicVehicle, vary: list[str]) -> dict[str, tuple[float, float]]:
    """What `--vary` says of each scalar, in SI units."""
    texts, bounds = named("--vary", vary, "NAME=LOW:HIGH", type(vehicle)), {}
    for name, text in texts.items():
        field = field_of(vehicle, name)
        if field != name and texts.keys() & {"body_length", "rotor_mass", "rolling_resistance"}:
            raise ValueError(f"{name} is relative to another parameter that is varied; use {field}.")
        bounds[field] = [unit_in_si(vehicle, name) * value for value in numbers(name, text, "LOW:HIGH")]
    return {name: as_bounds(vehicle, name, ends) for name, ends in by_entry(vehicle, bounds).items()}
