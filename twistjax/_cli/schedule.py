"""From `--schedule` and `--ramp` to the tables of a schedule."""

import re
from pathlib import Path

import numpy as np

from twistjax._cli.inputs import field_of, named, numbers, parameters_of, unit_in_si
from twistjax._core.parameters import unit_of
from twistjax._models.mechanics import NonholonomicVehicle
from twistjax._tracks.table import open_table

Tables = dict[str, tuple[np.ndarray, np.ndarray]]  # times and values, by parameter

_LABEL = re.compile(r"#?\s*(.*?)\s*(?:\((.*)\)|\[(?![\d,\s]+\])(.*)\])?")  # a name, and perhaps its unit in brackets


def read_schedule(vehicle: NonholonomicVehicle, file: Path | None, ramps: list[str] | None, duration: float) -> Tables:
    """In SI units. A ramp lasts for the whole run."""
    texts = named("--ramp", ramps, "NAME=FROM:TO", type(vehicle))
    given = [
        (name, (np.array([0, duration]), np.array(numbers(name, text, "FROM:TO")))) for name, text in texts.items()
    ]
    if file is not None:
        try:
            given += _read(vehicle, file)
        except ValueError as error:
            raise ValueError(f"{file}: {error}") from None
    tables: Tables = {}
    for name, (times, values) in given:
        if (field := field_of(vehicle, name)) in tables:
            raise ValueError(f"{field} is scheduled twice.")
        tables[field] = times, values * unit_in_si(vehicle, name)
    return tables


def _read(vehicle: NonholonomicVehicle, file: Path) -> list[tuple[str, tuple[np.ndarray, np.ndarray]]]:
    """A column for the time and one for each parameter. A cell may be empty, and that parameter then skips the row."""
    table = open_table(file, ())
    header = table.head[-1] if table.head else []
    while header and not header[-1]:
        header = header[:-1]
    labels = [_name_and_unit(label) for label in header]
    if len(labels) < 2 or labels[0][0].lower() not in ("t", "time"):
        raise ValueError("the line above the numbers must name the time and then parameters, as in t,amplitude.")
    names = ["t", *(parameters_of(type(vehicle))("the header", name) for name, _ in labels[1:])]
    for name, (_, unit) in zip(names, labels, strict=True):
        own = "s" if name == "t" else unit_of(vehicle, name)
        if unit and unit != own:
            raise ValueError(f"{name} is given in {unit}. Give it in {own or 'its own unit, and leave that out'}.")
    rows, lines = table.numbers(range(len(names)), len(names))
    if (wrong := np.isinf(rows).any(axis=1) | ~(np.diff(rows[:, 0], prepend=-np.inf) >= 0)).any():
        raise ValueError(f"line {lines[wrong.argmax()]} must have finite numbers, and a time no less than the last.")
    known = ~np.isnan(rows)
    if not known.any(axis=0).all():
        raise ValueError(f"the column {names[known.any(axis=0).argmin()]} has no numbers.")
    return [(name, (rows[known[:, i], 0], rows[known[:, i], i])) for i, name in enumerate(names) if i]


def _name_and_unit(label: str) -> tuple[str, str]:
    match = _LABEL.fullmatch(label)
    assert match is not None
    return match[1], (match[2] or match[3] or "").strip()
