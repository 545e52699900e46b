"""The rows of one body, in a table that lists several below one another or in turns."""

import array
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from twistjax._tracks.cells import MISSING, is_number, number
from twistjax._tracks.gaps import JUMP, are_placeholders
from twistjax._tracks.labels import Column, listed, words_of
from twistjax._tracks.table import Table
from twistjax._tracks.units import option

_OF_NO_QUANTITY = ("", "counter", "body")
_SOURCES = {"sensor", "channel", "marker"}  # above numbers, these words more often name what was measured


class Tags(NamedTuple):
    """A column that may say whose each row is. `codes` has, for each row, a place among the `names`."""

    column: Column
    names: list[str]
    codes: np.ndarray
    is_text: bool

    @property
    def is_named(self) -> bool:
        """Whether its label says that it tells whose each row is."""
        return self.column.names_bodies or self.is_text and not _SOURCES.isdisjoint(words_of(self.column.name)[-1:])

    def code_of(self, name: str) -> int | None:
        """In any letter case, if that leaves no doubt."""
        name = _plain(name)
        alike = [code for code, each in enumerate(self.names) if each.lower() == name.lower()]
        return self.names.index(name) if name in self.names else alike[0] if len(alike) == 1 else None


def read_tags(table: Table, columns: list[Column]) -> list[Tags]:
    """Of those columns that hold text, or whole numbers of no known quantity."""
    columns = [column for column in columns if _may_hold_tags(table, column)]
    known: list[dict[str, int]] = [{} for _ in columns]
    codes = array.array("q")
    for _, cells in table.cells([column.place for column in columns]) if columns else ():
        codes.extend(seen.setdefault(cell, len(seen)) for seen, cell in zip(known, cells, strict=True))
    found = []
    for place, (column, cells_seen) in enumerate(zip(columns, known, strict=True)):
        names, merged = np.unique([_plain(cell) for cell in cells_seen], return_inverse=True)
        is_text = not all(map(is_number, names))
        found.append(Tags(column, names.tolist(), merged[codes[place :: len(columns)]], is_text))
    return found


def _may_hold_tags(table: Table, column: Column) -> bool:
    cells = table.sample[column.place] if column.place < table.width else []
    cells = [_plain(cell) for cell in cells if cell.lower() not in MISSING]
    if not (column.names_bodies or len(set(cells)) < len(cells)):
        return False
    is_whole = all(cell.removeprefix("-").isdecimal() for cell in cells)
    return column.place not in table.numeric or is_whole and not column.unit and column.quantity in _OF_NO_QUANTITY


def _plain(cell: str) -> str:
    """So that `1.0` is the same tag as `1`."""
    cell = cell.strip()
    return str(int(number(cell))) if cell[:1].isdecimal() and is_number(cell) and number(cell).is_integer() else cell


class Rows(NamedTuple):
    """Each row's time or frame, and its position; or if there `is_position` none, all that was measured."""

    ticks: np.ndarray
    values: np.ndarray
    is_position: bool


def rows_of(wanted: Sequence[str], tags: list[Tags], rows: Rows, is_sample: np.ndarray) -> np.ndarray:
    """Which rows have all the `wanted` tags. If the samples among them are of several bodies, that is refused."""
    chosen = np.ones(len(is_sample), bool)
    for name in wanted:
        having = [each for each in tags if each.code_of(name) is not None]
        keys = [each for each in having if _parts_bodies(each, rows, chosen & is_sample)]
        keys = keys or [each for each in having if each.is_text or each.is_named]
        if not keys:
            raise ValueError(f"it has no body {name!r}. Name the column of the bodies with --column body=NAME.")
        chosen &= keys[0].codes == keys[0].code_of(name)
    if not chosen.any():
        raise ValueError(f"no row is of {':'.join(wanted)!r}.")
    for each in tags:
        if _parts_bodies(each, rows, chosen & is_sample):
            names = [":".join([*wanted, each.names[code]]) for code in np.unique(each.codes[chosen & is_sample])]
            raise ValueError(
                f"by the column {each.column.label or each.column.place + 1!r}, its rows are of several bodies or "
                f"runs: {listed(names)}. Choose one with {option('body')}. Only if they are all the same one, give "
                "--column body= (in Python, columns={'body': None})."
            )
    return chosen


def _parts_bodies(tags: Tags, rows: Rows, among: np.ndarray) -> bool:
    """Whether the label says so; or each tag has times of its own; or the track jumps where the tag changes."""
    codes = tags.codes[among]
    present, counts = np.unique(codes, return_counts=True)
    if len(present) < 2 or counts.max() < 2:
        return False
    if tags.is_named and sum(tags.names[code] != "" for code in present) > 1:
        return True
    if np.median(counts) < 2:  # it is a measurement, or a remark
        return False
    ticks = rows.ticks[among]
    if (np.diff(ticks) <= 0).any() and (_steps_within(codes, ticks) > 0).all():
        return True
    return (rows.is_position or tags.is_text) and _jumps_between(codes, rows.values[among])


def _steps_within(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """From each row to the next that has the same tag."""
    order = np.argsort(codes, kind="stable")
    return np.diff(values[order], axis=0)[np.diff(codes[order]) == 0]


def _jumps_between(codes: np.ndarray, points: np.ndarray) -> bool:
    known = np.isfinite(points).all(axis=1) & ~are_placeholders(points)
    codes = codes[known]
    points = points[known]
    within = np.linalg.norm(_steps_within(codes, points), axis=1)
    between = np.linalg.norm(np.diff(points, axis=0)[np.diff(codes) != 0], axis=1)
    return bool(within.size and between.size and np.median(between) > JUMP * np.quantile(within, 0.99))
