"""The numbers in a track's chosen columns, and the time or the frame of each row."""

from typing import NamedTuple, Self

import numpy as np

from twistjax._tracks.bodies import Rows, rows_of
from twistjax._tracks.choice import CERTAINTIES, POSITION, Choice
from twistjax._tracks.labels import Column
from twistjax._tracks.table import Table


class Measurements(NamedTuple):
    """`raw` has each column by its place, as the file has it, in the rows that hold a measurement.

    `ticks` has those rows' times or frames, in the file's own unit. `first_tick` may be that of an earlier, empty row.
    """

    raw: dict[int, np.ndarray]
    ticks: np.ndarray
    first_tick: float

    @classmethod
    def of(cls, table: Table, choice: Choice, notes: list[str]) -> Self:
        clocks = [column for column in (choice.clock, choice.fraction) if column is not None]
        values, lines = table.numbers([column.place for column in (*clocks, *choice.columns)])
        values[np.isinf(values)] = np.nan
        _check_filled(clocks, values[:, : len(clocks)])
        ticks = values[:, 0] if clocks else np.arange(len(lines), dtype=float)
        if choice.fraction is not None:
            ticks = ticks - np.nanmin(ticks) + values[:, 1] / 1e9
        first_tick = float(np.nanmin(ticks))
        chosen = _of_one_body(choice, ticks, values[:, len(clocks) :])
        values = values[chosen]
        lines = lines[chosen]
        # A column that only numbers the rows has also counted those of the other bodies.
        only_numbers_rows = bool(clocks) and clocks[0].quantity not in ("t", "frame") and (np.diff(ticks) == 1).all()
        is_counted = not clocks or only_numbers_rows and not chosen.all()
        ticks = first_tick + _row_numbers(lines) if is_counted else ticks[chosen]
        measured = values[:, len(clocks) :]
        _check_filled(choice.columns, measured)
        is_kept = np.isfinite(measured).any(axis=1)
        if clocks and (is_copy := is_kept & _are_copies(values)).any():
            notes.append(f"Line {lines[is_copy][0]} repeats the one before. Such rows are left out: {is_copy.sum():,}.")
            is_kept &= ~is_copy
        if clocks and (wrong := np.isnan(ticks[is_kept]) | np.append(False, np.diff(ticks[is_kept]) <= 0)).any():
            remedy = "" if clocks[0].quantity in ("t", "frame") else " If it is no counter, give --column frame=."
            raise ValueError(
                f"line {lines[is_kept][wrong.argmax()]} has no {clocks[0].label!r}, or one that is not after the line "
                f"before. A file holds one run, in order.{remedy}"
            )
        raw = {column.place: numbers for column, numbers in zip(choice.columns, measured[is_kept].T, strict=True)}
        return cls(raw, ticks[is_kept], first_tick)


def _check_filled(columns: list[Column], values: np.ndarray) -> None:
    for column, numbers in zip(columns, values.T, strict=True):
        if np.isnan(numbers).all() and column.quantity not in CERTAINTIES:
            remedy = " --column theta= leaves it out." if column.quantity == "theta" else ""
            raise ValueError(f"the column {column.label!r} is empty.{remedy}")


def _of_one_body(choice: Choice, ticks: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Which rows are of the body that was asked for, or of the only one."""
    position = [choice.columns.index(column) for axis, column in choice.bodies[0].items() if axis in POSITION]
    rows = Rows(ticks, measured[:, position] if position else measured, bool(position))
    is_sample = np.isfinite(measured).any(axis=1) & ~_are_copies(np.column_stack([ticks, measured]))
    return rows_of(choice.wanted, list(choice.tags), rows, is_sample)


def _are_copies(rows: np.ndarray) -> np.ndarray:
    """Which are the same as the one before."""
    is_same = (rows[1:] == rows[:-1]) | np.isnan(rows[1:]) & np.isnan(rows[:-1])
    return np.append(False, is_same.all(axis=1))


def _row_numbers(lines: np.ndarray) -> np.ndarray:
    """An empty line or a comment among the rows may or may not stand for a sample, so it is refused."""
    steps = np.diff(lines)
    if (uneven := steps > steps.min(initial=lines[-1])).any():
        raise ValueError(
            f"line {lines[uneven.argmax()] + 1} is empty or is no sample of this run, and with no times the rows are "
            "counted. Remove it, or write NaN in it if a sample is missing."
        )
    return np.arange(len(lines), dtype=float)
