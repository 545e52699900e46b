"""From `--schedule` and `--ramp` to the tables of a schedule."""

import re
from pathlib import Path

import numpy as np

from twistjax._cli.inputs import field_of, named, numbers, parameters_of, unit_in_si
from twistjax._core.parameters import unit_of
from twistjax._models.mechanics import NonholonomicVehicle
from twistjax._tracks.cells import MISSING, is_value
from twistjax._tracks.header import Header, header_of
from twistjax._tracks.labels import Column, column_of
from twistjax._tracks.layouts import plain_columns
from twistjax._tracks.symbols import unit_named
from twistjax._tracks.table import Table, open_table
from twistjax._tracks.units import other_unit_in

Tables = dict[str, tuple[np.ndarray, np.ndarray]]  # times and values, by parameter

_LABEL = re.compile(r"[#%]?\s*(.*?)\s*(?:\((.*)\)|\[(?![\d,\s]+\])(.*)\])?")  # a name, and perhaps its unit in brackets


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
    header = header_of(table)
    columns = plain_columns(header)
    table = table.with_labels(len(columns))
    clocks = [column for column in columns if _is_the_time(column) and not _is_parameter(vehicle, column.name)]
    others = [column for column in columns if column not in clocks and not _is_idle(vehicle, table, column)]
    if len(clocks) != 1 or not others:
        raise ValueError("the line above the numbers must name the time, once, and parameters, as in t,amplitude.")
    named = [("t", clocks[0].unit), *(_name_and_unit(vehicle, header, column) for column in others)]
    names = [name for name, _ in named]
    sizes = [_size(name, unit, "s" if name == "t" else unit_of(vehicle, name), header.titles) for name, unit in named]
    rows, lines = table.numbers([column.place for column in (*clocks, *others)])
    rows *= sizes
    if (wrong := np.isinf(rows).any(axis=1) | ~(np.diff(rows[:, 0], prepend=-np.inf) >= 0)).any():
        raise ValueError(f"line {lines[wrong.argmax()]} must have finite numbers, and a time no less than the last.")
    known = ~np.isnan(rows)
    if not known.any(axis=0).all():
        raise ValueError(f"the column {names[known.any(axis=0).argmin()]} has no numbers.")
    return [(name, (rows[known[:, i], 0], rows[known[:, i], i])) for i, name in enumerate(names) if i]


def _is_parameter(vehicle: NonholonomicVehicle, name: str) -> bool:
    try:
        parameters_of(type(vehicle))("the header", name)
    except ValueError:
        return False
    return True


def _is_the_time(column: Column) -> bool:
    """By its label, and not by its unit alone: a `duration` or a `ramp time` is none."""
    labelled = column_of(column.place, column.label)
    return labelled.quantity == "t" and not labelled.body


def _is_idle(vehicle: NonholonomicVehicle, table: Table, column: Column) -> bool:
    """Whether it holds only remarks, nothing, or the rows' numbers. Other numbers need a parameter's name."""
    if _is_parameter(vehicle, _split(column.label)[0]) or _is_parameter(vehicle, column.name):
        return False
    cells = [cell.strip() for _, (cell,) in table.cells([column.place])]
    if column.quantity == "counter":
        return any(cells == [str(first + row) for row in range(len(cells))] for first in (0, 1))
    return not any(is_value(cell.split()[0]) for cell in cells if cell.lower() not in MISSING)


def _name_and_unit(vehicle: NonholonomicVehicle, header: Header, column: Column) -> tuple[str, str]:
    """What a track would take for a unit may be part of a parameter's name, as in `gains[0]` or `rotor.m`."""
    name, unit = _split(column.label)
    if _is_parameter(vehicle, name):
        unit = header.unit(column.place) or unit
    else:
        name = "_".join(column.name.split())
        unit = column.unit
    return parameters_of(type(vehicle))("the header", name), unit


def _split(label: str) -> tuple[str, str]:
    match = _LABEL.fullmatch(label)
    assert match is not None
    return match[1], (match[2] or match[3] or "").strip()


def _size(name: str, unit: str, own: str | None, titles: str) -> float:
    """That of a column's `unit`, in the parameter's `own`."""
    stated = unit_named(unit)
    wanted = unit_named(own or "")
    if not unit and wanted is not None and (word := other_unit_in(titles, wanted.kind)):
        raise ValueError(f"{name} has no unit, and a comment speaks of {word!r}. Add its unit, as in {name} ({own}).")
    if not unit or unit == own:
        return 1.0
    if stated is None or wanted is None or stated.kind != wanted.kind:
        raise ValueError(f"{name} is given in {unit}. Give it in {own or 'its own unit, and leave that out'}.")
    return stated.size / wanted.size
