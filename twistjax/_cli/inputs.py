"""From the text of the flags to a vehicle, ranges and grids."""

import math
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from twistjax._core.checks import as_count
from twistjax._core.system import ForcedSystem, check_name, check_parameter
from twistjax._models.twistcar import Twistcar
from twistjax._models.vehicle import SI_NAMES, UNITS, Vehicle, file_values
from twistjax._models.vehicle_file import parse_number
from twistjax._sweeps.sweep import MAX_CELLS, check_size

PARAMETERS = list(UNITS | SI_NAMES)


def named(flag: str, entries: Iterable[str] | None, known: Collection[str], form: str) -> dict[str, str]:
    """The text after the equals sign in each entry, by its checked name."""
    texts: dict[str, str] = {}
    for entry in entries or ():
        name, equals, text = entry.partition("=")
        name = name.strip().lower()
        if not equals:
            raise ValueError(f"{flag} takes {form}, not {entry!r}.")
        check_name(name, known, f"{flag} has the unknown name")
        if same := [other for other in texts if SI_NAMES.get(other, other) == SI_NAMES.get(name, name)]:
            raise ValueError(
                f"{flag} has {name} repeated" + (f": it is the same as {same[0]}." if same[0] != name else ".")
            )
        texts[name] = text
    return texts


def read_vehicle(file: Path | None, overrides: list[str] | None, at_rest: bool = False) -> Vehicle:
    """The file's vehicle, or Table 1, with the values of `--set`. Zero amplitude is refused unless `at_rest`."""
    given = {} if file is None else file_values(file)
    values = {
        name: parse_number(name, text) for name, text in named("--set", overrides, PARAMETERS, "NAME=VALUE").items()
    }
    in_si = {name: value for name, value in values.items() if name in UNITS}
    vehicle = Vehicle(**given | in_si)
    for name in values.keys() - UNITS.keys():  # these are relative to the values just set
        check_parameter(Twistcar, name, values[name])
        given[SI_NAMES[name]] = values[name] * vehicle._scale(SI_NAMES[name])
    vehicle = Vehicle(**given | in_si)  # made afresh, so that a `steering_com` that is left out follows its link
    if vehicle.amplitude == 0 and not at_rest:
        raise ValueError("amplitude is 0, so the orbits are not isolated: the vehicle rests at any steering angle.")
    return vehicle


def model_for(vehicle: Vehicle, names: Collection[str]) -> ForcedSystem:
    """The dimensionless model if these are its parameters, or else the vehicle in SI units."""
    if all(name in SI_NAMES for name in names):
        return vehicle._dimensionless()
    if mixed := [name for name in names if name not in UNITS]:
        raise ValueError(
            f"{mixed[0]} is dimensionless and cannot be mixed with SI parameters; use {SI_NAMES[mixed[0]]}."
        )
    return vehicle


def numbers(name: str, text: str, form: str) -> list[float]:
    """The numbers between the colons, as many as `form` has."""
    if text.count(":") != form.count(":"):
        raise ValueError(f"{name} needs {form}, not {text!r}.")
    return [parse_number(name, part) for part in text.split(":")]


def read_grid(entries: list[str], known: Collection[str], bytes_per_cell: int) -> dict[str, Any]:
    """Evenly spaced values by name. A grid that is too large is refused before any of it is made."""
    texts = named("--grid", entries, known, "NAME=LOW:HIGH:COUNT")
    specs = {name: numbers(name, text, "LOW:HIGH:COUNT") for name, text in texts.items()}
    counts = {name: as_count(spec[2], f"The count of {name}", MAX_CELLS) for name, spec in specs.items()}
    check_size(math.prod(counts.values()), bytes_per_cell)
    return {name: np.linspace(low, high, counts[name]) for name, (low, high, _) in specs.items()}
