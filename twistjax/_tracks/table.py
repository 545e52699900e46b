"""The text of a track: its encoding and separator, the rows above its numbers, and those numbers."""

import array
import csv
import itertools
import math
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from twistjax._core.text import PLAIN, encoding_of

MAX_LINES, MAX_BYTES = 2_000_000, 2**32

_CHUNK = 2**20  # bytes, and the longest line
_HEAD = 200  # lines, among which the numbers must start
_SEPARATORS = ("\t", ";", "|", ",", " ")  # the first that fits about as well as any is taken
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--"}
_GROUPED, _WHOLE = re.compile(r"-?[1-9]\d{0,2}[.,]\d{3}"), re.compile(r"-?\d{3}")
# Vicon puts several tables into one file, each under such a line.
_SECTION = re.compile(r'"?(Devices|Events|Joints|Model Outputs|Objects|Segments|Trajectories)"?[\s,;"]*', re.IGNORECASE)


class Table(NamedTuple):
    """`head` has the rows above the numbers that are not blank. The numbers are in the `lines`, counted from 0.

    `numeric` has the columns in which the first few of those lines hold numbers and no text.
    """

    path: str | os.PathLike
    encoding: str
    separator: str
    head: list[list[str]]
    lines: range
    numeric: set[int]

    def numbers(self, columns: Sequence[int], width: int | None) -> tuple[np.ndarray, np.ndarray]:
        """These columns, with NaN in the gaps, and each row's line. The `width` is the header's, if any."""
        values, lines, marks = array.array("d"), array.array("q"), _Marks()
        text = itertools.islice(_lines(self.path, self.encoding), self.lines.start, self.lines.stop)
        for line, row in enumerate(_rows(text, self.separator), start=self.lines.start + 1):
            if not "".join(row).strip() or row[0].startswith("#") and row[0].lower() not in _MISSING:
                continue
            width = width or len(row)
            if any(map(str.strip, row[width:])) or self.separator == " " and 1 < len(row) < width:
                raise ValueError(f"line {line} has {len(row)} cells, and the header has {width}.{self._cause(row)}")
            cells = [row[column] if column < len(row) else "" for column in columns]
            values.extend(_numbers(cells, line))
            lines.append(line)
            marks.see(cells, line)
        marks.check()
        return np.array(values).reshape(-1, len(columns)), np.array(lines)

    def _cause(self, row: list[str]) -> str:
        is_split = self.separator == "," and "." not in "".join(row)
        return " With decimal commas, separate the cells by semicolons or tabs." if is_split else " Remove any remark."


class _Marks:
    """Watches the points and commas in the numbers for a sign that they separate thousands."""

    def __init__(self) -> None:
        self.first_lines: dict[str, int] = {}
        self.all_grouped, self.some_whole = True, False

    def see(self, cells: list[str], line: int) -> None:
        """One row, whose first cell is the time or the frame."""
        joined = "".join(cells)
        self.first_lines |= {mark: line for mark in ".," if mark not in self.first_lines and mark in joined}
        if self.all_grouped:
            self.all_grouped = all(_GROUPED.fullmatch(cell.strip()) for cell in cells if "." in cell or "," in cell)
            self.some_whole |= any(_WHOLE.fullmatch(cell.strip()) for cell in cells[1:])

    def check(self) -> None:
        lines, remedy = self.first_lines, "Save the file with no thousands separator."
        if len(lines) > 1:
            raise ValueError(
                f"line {lines[',']} has a comma in a number and line {lines['.']} a point, so one of them may separate "
                f"thousands. {remedy}"
            )
        if lines and self.all_grouped and self.some_whole:
            ((mark, line),) = lines.items()
            raise ValueError(f"the {mark!r} in line {line} seems to separate thousands. {remedy}")


def open_table(path: str | os.PathLike, sections: Sequence[str]) -> Table:
    """The file's table; or if it has several, the first that it has of these `sections`."""
    encoding = _checked_encoding(path)
    lines = _section(path, encoding, sections)
    text = itertools.islice(_lines(path, encoding), lines.start, min(lines.stop, lines.start + _HEAD))
    head = [line.translate(PLAIN) for line in text]
    shares = {each: sum(map(_share_of_numbers, _rows(head, each))) for each in _SEPARATORS}
    separator = next(each for each, share in shares.items() if share >= 0.8 * max(shares.values()))
    rows = {i: row for i, row in enumerate(_rows(head, separator)) if "".join(row).strip()}
    cells = [[cell.strip() for cell in row] for row in rows.values()]
    above = _first_of_numbers(cells)
    columns = list(itertools.zip_longest(*cells[above:], fillvalue=""))
    numeric = {i for i, column in enumerate(columns) if all(map(_is_number, column)) and set(column) != {""}}
    return Table(path, encoding, separator, cells[:above], lines[list(rows)[above] :], numeric)


def _first_of_numbers(rows: list[list[str]]) -> int:
    """A title may hold numbers too, so it takes some rows of them to start the table."""
    # A setting is a name and one number. A row with a frame's number alone has lost all else.
    is_data = [_share_of_numbers(row) > 0.5 or _share_of_numbers(row) == 0.5 and _is_number(row[0]) for row in rows]
    is_alone = [_is_number(row[0]) and not any(row[1:]) for row in rows]
    # An instrument's settings may hold a number for each channel, so rows that start with a number go first.
    is_plain_data = [mark and _is_number(row[0]) for mark, row in zip(is_data, rows, strict=True)]
    has_numbers = [sum(_is_number(cell) and cell.lower() not in _MISSING for cell in row) > 1 for row in rows]
    for marks, length in ((is_plain_data, 3), (is_data, 1), (is_alone, 1), (has_numbers, 3)):
        if (first := next((i for i in range(len(rows) - length + 1) if all(marks[i : i + 3])), None)) is not None:
            while first and (is_alone[first - 1] or is_data[first - 1]):
                first -= 1
            return first
    raise ValueError(f"there is no table of numbers in its first {_HEAD} lines.")


def _checked_encoding(path: str | os.PathLike) -> str:
    """After refusing a file that is too large, or is not text."""
    with open(path, "rb") as file:
        start, counts = file.read(_CHUNK), np.zeros(2)
        encoding = encoding_of(start)
        if re.search("[\0-\x08]", start[:4096].decode(encoding, "replace")):
            raise ValueError("this is not text. Export the run as CSV.")
        if os.fstat(file.fileno()).st_size > MAX_BYTES:
            raise ValueError(f"it is beyond the limit of {MAX_BYTES // 2**30} GiB. Export fewer bodies or markers.")
        for chunk in itertools.chain([start], iter(lambda: file.read(_CHUNK), b"")):
            counts += chunk.count(b"\n"), chunk.count(b"\r")
            if (counts[0] or counts[1]) > MAX_LINES:
                raise ValueError(
                    f"it is beyond the limit of {MAX_LINES:,} lines. Export it at a lower rate, or split it."
                )
    return encoding


def _lines(path: str | os.PathLike, encoding: str) -> Iterator[str]:
    with open(path, encoding=encoding, errors="replace") as file:
        yield from iter(lambda: file.readline(_CHUNK), "")


def _section(path: str | os.PathLike, encoding: str, wanted: Sequence[str]) -> range:
    end = 2 * MAX_LINES + MAX_BYTES // _CHUNK  # beyond any file's
    if not any(map(_SECTION.fullmatch, itertools.islice(_lines(path, encoding), 5))):
        return range(end)
    starts = {
        i: title[1].title() for i, line in enumerate(_lines(path, encoding)) if (title := _SECTION.fullmatch(line))
    }
    found = {starts[first]: range(first, last) for first, last in itertools.pairwise([*starts, end])}
    if not found.keys() & set(wanted):
        raise ValueError(f"it has Vicon's {', '.join(found)}, and no {' or '.join(wanted)}.")
    return next(found[name] for name in wanted if name in found)


def _rows(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    """One for each line, even if a quote is left open."""
    for line in lines:
        line = line.rstrip("\n\x1a")
        if separator == " ":
            yield _words(line)
        elif '"' in line and len(line) < csv.field_size_limit():
            yield next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        else:
            yield line.split(separator)


def _words(line: str) -> list[str]:
    """A unit in brackets stays with the name before it."""
    if line.lstrip().startswith(("(", "[")):
        return line.split()
    words = re.findall(r'"[^"]*"|[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?', line)
    return [word.strip('"') for word in words]


def _number(cell: str) -> float:
    cell = cell.translate(PLAIN).strip()
    return math.nan if cell.lower() in _MISSING else float(cell.replace(",", "."))


def _numbers(cells: list[str], line: int) -> list[float]:
    try:
        return list(map(float, cells))
    except ValueError:
        pass
    try:
        return list(map(_number, cells))
    except ValueError:
        wrong = next(cell for cell in cells if not _is_number(cell))
    raise ValueError(
        f"line {line} has {wrong.strip()[:40]!r} in place of a number. A cell holds a plain number, with no unit or "
        "thousands separator, and nothing follows the table. Turn dates and clock times into seconds."
    )


def _is_number(cell: str) -> bool:
    try:
        _number(cell)
    except ValueError:
        return False
    return True


def _share_of_numbers(row: list[str]) -> float:
    cells = [cell for cell in row if cell.strip().lower() not in _MISSING]
    return sum(map(_is_number, cells)) / len(cells) if cells and len(row) > 1 else 0.0
