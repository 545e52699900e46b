"""The text of a track or a schedule: its encoding and separator, the rows above its numbers, and those numbers."""

import array
import csv
import itertools
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from twistjax._core.text import PLAIN, encoding_of
from twistjax._tracks.cells import (
    COMMENT_MARKS,
    MISSING,
    is_comment,
    is_number,
    is_value,
    number,
    share_of_values,
    trimmed,
)
from twistjax._tracks.symbols import unit_named

MAX_LINES, MAX_BYTES = 2_000_000, 2**32

_CHUNK = 2**20  # bytes, and the longest line
_HEAD = 200  # lines, among which the numbers must start
_SEPARATORS = ("\t", ";", "|", ",", " ")  # the first that fits about as well as any is taken
_REMARK = re.compile(r"(?<=[\d,;|\t])\s*(?<!\d)#\s.*")  # after a row's last number
_GROUPED, _WHOLE = re.compile(r"-?[1-9]\d{0,2}[.,]\d{3}"), re.compile(r"-?\d{3}")
# Vicon puts several tables into one file, each under such a line.
_SECTION = re.compile(r'"?(Devices|Events|Joints|Model Outputs|Objects|Segments|Trajectories)"?[\s,;"]*', re.IGNORECASE)


class Table(NamedTuple):
    """`head` has the rows above the numbers that are not blank. The numbers are in the `lines`, counted from 0.

    `sample` has the first few cells of each column. A row may have as many cells as there are `labels`, or if there
    are none, as the first row has.
    """

    path: str | os.PathLike
    encoding: str
    separator: str
    head: list[list[str]]
    lines: range
    sample: list[list[str]]
    numeric: set[int]  # the columns whose sample is mostly numbers
    labels: int = 0

    @property
    def width(self) -> int:
        """Up to the last column that has anything in its sample."""
        return len(self.sample)

    def cells(self, columns: Sequence[int]) -> Iterator[tuple[int, list[str]]]:
        """Each row's line, and its text in these columns. Only blank rows and comments are passed over."""
        text = itertools.islice(_lines(self.path, self.encoding), self.lines.start, self.lines.stop)
        width = self.labels
        for line, row in enumerate(_rows(text, self.separator), start=self.lines.start + 1):
            if not "".join(row).strip():
                continue
            if is_comment(row):
                if self.may_be_a_row(row):
                    raise ValueError(f"line {line} may be a comment or a row. Remove it, or remove its first mark.")
                continue
            width = width or len(row)
            if any(map(str.strip, row[width:])) or self.separator == " " and 1 < len(row) < width:
                cause = self._cause(row, line)
                raise ValueError(f"line {line} has {len(row)} cells, and the header has {width}. {cause}")
            yield line, [row[column] if column < len(row) else "" for column in columns]

    def numbers(self, columns: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """These columns, with NaN in the gaps, and each row's line."""
        values = array.array("d")
        lines = array.array("q")
        marks = _Marks()
        for line, cells in self.cells(columns):
            values.extend(_numbers(cells, line))
            lines.append(line)
            marks.see(cells, line)
        marks.check(self.separator)
        return np.array(values).reshape(-1, len(columns)), np.array(lines)

    def may_be_a_row(self, comment: list[str]) -> bool:
        """In a first column of text, a comment's mark may just start a name such as `#2`."""
        return 0 not in self.numeric and len(comment) >= self.width > 1 and share_of_values(comment[1:]) > 0.5

    def with_labels(self, count: int) -> "Table":
        """After refusing a header that does not fit the first row."""
        table = self._replace(labels=count)
        next(table.cells(()), None)
        return table

    def _cause(self, row: list[str], line: int) -> str:
        if self.separator == "," and "." not in "".join(row) and all(map(is_number, row)):
            return "With decimal commas, separate the cells by semicolons or tabs."
        if line == self.lines.start + 1:
            return "The row above the numbers must name each column. Add such a row, or export the run with one."
        return "Remove any remark."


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

    def check(self, separator: str) -> None:
        lines, remedy = self.first_lines, "Save the file with no thousands separator."
        if len(lines) > 1:
            raise ValueError(
                f"line {lines[',']} has a comma in a number and line {lines['.']} a point, so one of them may separate "
                f"thousands. {remedy}"
            )
        if lines and self.all_grouped and (self.some_whole or separator in lines):
            ((mark, line),) = lines.items()
            raise ValueError(f"the {mark!r} in line {line} seems to separate thousands. {remedy}")


def open_table(path: str | os.PathLike, sections: Sequence[str]) -> Table:
    """The file's table; or if it has several, the first that it has of these `sections`."""
    encoding = _checked_encoding(path)
    lines = _section(path, encoding, sections)
    text = itertools.islice(_lines(path, encoding), lines.start, min(lines.stop, lines.start + _HEAD))
    head = [line.translate(PLAIN) for line in text]
    unmarked = [line for line in head if not line.lstrip().startswith(COMMENT_MARKS)]
    shares = {each: sum(map(_share_of_numbers, _rows(unmarked, each))) for each in _SEPARATORS}
    separator = next(each for each, share in shares.items() if share >= 0.8 * max(shares.values()))
    rows = {i: row for i, row in enumerate(_rows(head, separator)) if "".join(row).strip()}
    rows = {i: [cell.strip() for cell in row] for i, row in rows.items()}
    plain = {i: row for i, row in rows.items() if not is_comment(row)}
    cells = list(plain.values())
    above = _with_damaged_rows(cells, _first_of_numbers(cells))
    start = list(plain)[above]
    sample = _columns(cells[above:])
    table = Table(path, encoding, separator, [], lines, sample, _numeric(sample))
    last_of_head = list(plain)[above - 1] if above else start
    start = next((i for i in rows if last_of_head < i < start and table.may_be_a_row(rows[i])), start)
    return table._replace(head=[row for i, row in rows.items() if i < start], lines=lines[start:])


def _columns(rows: list[list[str]]) -> list[list[str]]:
    return list(map(list, itertools.zip_longest(*map(trimmed, rows), fillvalue="")))


def _numeric(columns: list[list[str]]) -> set[int]:
    """A stray word must not hide a column. It is refused by its line when the column is read."""
    is_lost = lambda cells: any(cells) and all(map(is_number, cells))
    return {place for place, cells in enumerate(columns) if share_of_values(cells) > 0.5 or is_lost(cells)}


def _first_of_numbers(rows: list[list[str]]) -> int:
    """A title may hold numbers too, so it takes some rows of them to start the table."""
    # A setting is a name and one number. A row with a frame's number alone has lost all else.
    is_data = [_share_of_numbers(row) > 0.5 or _share_of_numbers(row) == 0.5 and is_value(row[0]) for row in rows]
    is_alone = [is_value(row[0]) and not any(row[1:]) for row in rows]
    # An instrument's settings may hold a number for each channel, so rows that start with a number go first.
    is_plain_data = [mark and is_value(row[0]) for mark, row in zip(is_data, rows, strict=True)]
    has_numbers = [sum(is_number(cell) and cell.lower() not in MISSING for cell in row) > 1 for row in rows]
    for marks, length in ((is_plain_data, 3), (is_data, 1), (is_alone, 1), (has_numbers, 3)):
        if (first := next((i for i in range(len(rows) - length + 1) if all(marks[i : i + 3])), None)) is not None:
            while first and (is_alone[first - 1] or is_data[first - 1]):
                first -= 1
            return first
    raise ValueError(f"there is no table of numbers in its first {_HEAD} lines.")


def _with_damaged_rows(rows: list[list[str]], first: int) -> int:
    """Where the table starts, if some of its first rows have words or gaps among their numbers.

    Taken for the header or a title, they would be dropped in silence.
    """
    columns = _columns(rows[first:])
    numeric = _numeric(columns)

    def holds_values(row: list[str]) -> bool:
        cells = [cell for place, cell in enumerate(row) if place in numeric and cell.strip("-")]
        is_of_units = all(unit_named(cell) for cell in cells) and not all(map(is_number, cells))
        return any(map(is_value, cells)) and not is_of_units

    def is_interruption(place: int) -> bool:
        """A remark, or the header once more, below a row of numbers."""
        row = trimmed(rows[place])
        is_no_header = len(row) < len(columns) or len(set(row)) == 1 or rows[place] in rows[:place]
        return is_no_header and len(rows[place - 1]) >= len(columns) and share_of_values(rows[place - 1]) == 1

    start = first
    while start and (holds_values(rows[start - 1]) or start > 1 and is_interruption(start - 1)):
        start -= 1
    return start if start and len(rows[start - 1]) >= len(columns) else first


def _checked_encoding(path: str | os.PathLike) -> str:
    """After refusing a file that is too large, or is not text."""
    with open(path, "rb") as file:
        start = file.read(_CHUNK)
        while not start[-1:].isascii() and len(start) < 2 * _CHUNK and (more := file.read(4)):
            start += more  # up to the end of a character, in any of the UTFs
        encoding = encoding_of(start)
        counts = np.zeros(2)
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
        if "#" in line and '"' not in line and not line.lstrip().startswith("#") and (remark := _REMARK.search(line)):
            cells = next(_rows([line[: remark.start()]], separator))
            line = line[: remark.start()] if share_of_values(cells) >= 0.5 else line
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


def _numbers(cells: list[str], line: int) -> list[float]:
    try:
        return list(map(float, cells))
    except ValueError:
        pass
    try:
        return list(map(number, cells))
    except ValueError:
        wrong = next(cell for cell in cells if not is_number(cell))
    raise ValueError(
        f"line {line} has {wrong.strip()[:40]!r} in place of a number. A cell holds a plain number, with no unit or "
        "thousands separator, and nothing follows the table. Turn dates and clock times into seconds."
    )


def _share_of_numbers(row: list[str]) -> float:
    return share_of_values(row) if len(row) > 1 else 0.0
