"""What each column of a track holds, from the rows above its numbers.

Most headers are read by their words and units alone. The exceptions keep their units or their rate elsewhere.
"""

import itertools
import re
from typing import NamedTuple

from twistjax._tracks.labels import WORDS, Column, checked, column_of, words_of
from twistjax._tracks.symbols import unit_named
from twistjax._tracks.units import is_unit

_VICON = ("Objects", "Segments", "Trajectories")
_COUNTERS = {"", "coords", "index", "sample", "unnamed 0"}  # what a first column that numbers the rows is called
_STAMP = re.compile(r"header stamp( secs?| nsecs?| nanosec)?$")


class Layout(NamedTuple):
    """The columns, and what the header or its maker's custom says of the whole."""

    columns: list[Column]
    titles: str = ""
    rate: float | None = None  # of the frames
    up: str | None = None
    rotations: tuple[str, ...] = ("helical", "XYZ", "xyz")  # what three angles may mean
    counts_from_start: bool = False  # since its clock is that of the calendar
    usual_rotation: str | None = None  # if the motion does not show which


def sections(markers: bool) -> tuple[str, ...]:
    """Which of Vicon's tables will do, the best first."""
    return _VICON[-1:] if markers else _VICON


def layout_of(head: list[list[str]]) -> Layout:
    """From the rows above the numbers."""
    for i, row in enumerate(head):
        if row[0].lower() == "format version" and len(head) > i + 4:
            return _motive(row, head[i + 1 :])
        if row[0].capitalize() in _VICON and len(head) > i + 3:
            return _plain(head[i + 2 :])._replace(rate=_rate(head[i + 1][0]), up="z", usual_rotation="helical")
        if row[0].upper() in ("MARKER_NAMES", "BODY_NAMES"):
            return _qualisys(head)
    layout = _plain(head)
    is_message = lambda column: (
        column.name.lower().startswith("field.") or _STAMP.search(" ".join(words_of(column.name)))
    )
    return _messages(layout) if any(map(is_message, layout.columns)) else layout


def _qualisys(head: list[list[str]]) -> Layout:
    """Settings, and then perhaps a row of names. Lengths are in mm, angles in degrees, and times in seconds."""
    settings = {row[0].upper(): [cell for cell in row[1:] if cell] for row in head}
    bodies = settings.get("MARKER_NAMES") or settings.get("BODY_NAMES", [])
    labels = head[-1] if any(words_of(cell)[-1:] == ["x"] for cell in head[-1][:3]) else []
    if not labels and "MARKER_NAMES" not in settings:
        raise ValueError("its columns have no names. Export the bodies with a column header.")
    units, columns, body = {"t": "s", "theta": "deg", **dict.fromkeys("xyz", "mm")}, [], ""
    for place, label in enumerate(labels or [f"{name} {axis}" for name in bodies for axis in "XYZ"]):
        # A rigid body's name stands only before its first column.
        start, _, end = label.rpartition(" ")
        body = start if start in bodies else body
        quantity = WORDS.get(end.lower(), "") if start in ("", body) else ""
        columns.append(Column(place, f"{body} {end}".strip(), body, quantity, units.get(quantity, "")))
    return Layout(columns, rate=_rate("".join(settings.get("FREQUENCY", [])[:1])), up="z")


def _messages(layout: Layout) -> Layout:
    """Of ROS, which is in SI units with z up. A message's time is its stamp. Any other is when it arrived."""
    columns = []
    for column in layout.columns:
        if stamp := _STAMP.search(" ".join(words_of(column.label))):
            is_nano = "n" in (stamp[1] or "") or not stamp[1] and column.name.lower().startswith("field.")
            quantity = "nanoseconds" if stamp[1] and is_nano else "t"
            columns.append(column._replace(body="", quantity=quantity, unit="ns" if is_nano else "s" * bool(stamp[1])))
        elif column.quantity in ("t", "frame"):
            columns.append(column._replace(quantity="arrival" * (column.quantity == "t")))
        else:
            columns.append(column._replace(unit=column.unit or "m" * (column.quantity in ("x", "y", "z"))))
    return layout._replace(columns=columns, up="z", counts_from_start=True)


def _rate(text: str) -> float | None:
    return float(text.replace(",", ".")) or None if re.fullmatch(r"\d+([.,]\d+)?", text) else None


def _motive(first: list[str], rows: list[list[str]]) -> Layout:
    settings = dict(zip(map(str.lower, first[::2]), first[1::2], strict=False))
    rotation, length = settings.get("rotation type", "Quaternion"), settings.get("length units", "")
    kinds = {"position": ("", length), "rotation": ("q", "") if rotation.lower() == "quaternion" else ("r", "deg")}
    columns = []
    for place, (body, kind, axis) in enumerate(itertools.zip_longest(rows[1], *rows[-2:], fillvalue="")):
        prefix, unit = kinds.get(kind.lower(), ("?", ""))
        of_a_body = Column(place, f"{body} {kind} {axis}", body, WORDS.get(prefix + axis.lower(), ""), unit)
        columns.append(of_a_body if kind else column_of(place, axis))
    # A marker can be listed twice: where its body would have it, and then where it was seen.
    last = {(column.body, column.quantity): column for column in columns}
    columns = [column if column in last.values() else column._replace(quantity="") for column in columns]
    orders = (rotation.upper(), rotation.lower()) if sorted(rotation.lower()) == ["x", "y", "z"] else ()
    return Layout(columns, rate=_rate(settings.get("export frame rate", "")), up="y", rotations=orders)


def _plain(head: list[list[str]]) -> Layout:
    """A row of names, perhaps with one of units below it. If the names repeat, the row above tells their bodies."""
    rows = [row[1:] if row[0] in ("#", "%") else row for row in head]
    has_units = len(rows) > 1 and _is_row_of_units(rows[-1])
    units, rows = (rows[-1], rows[:-1]) if has_units else ([], rows)
    columns = [column_of(place, label) for place, label in enumerate(rows[-1] if rows else [])]
    for place, unit in enumerate(units[: len(columns)]):
        columns[place] = columns[place]._replace(unit=unit.strip("()[]-") or columns[place].unit)
    has_many_clocks = sum(column.quantity == "t" for column in columns) > 1  # one for each run
    if len(rows) > 1 and (bodies := _bodies(rows[-2], columns)):
        columns = [
            column._replace(body=body, label=f"{body} {column.label}")
            if column.quantity not in ("t", "frame") and column.label.lower() != "coords" or has_many_clocks
            else column
            for column, body in zip(columns, bodies, strict=True)
        ]
    if any(words_of(column.name)[-2:] == ["rotation", "w"] or column.name.lower().endswith("rw") for column in columns):
        columns = [column._replace(quantity=re.sub("^r", "q", column.quantity)) for column in columns]
    if columns and " ".join(words_of(columns[0].label)) in _COUNTERS:
        columns[0] = columns[0]._replace(body="", quantity="counter")
    if any(column.quantity == "likelihood" for column in columns) and columns[0].label.lower() == "coords":
        columns = [column._replace(unit=column.unit or "px" * (column.quantity in ("x", "y"))) for column in columns]
    return Layout(list(map(checked, columns)), titles=" ".join(itertools.chain(*rows[:-1])))


def _is_row_of_units(row: list[str]) -> bool:
    cells = [cell for cell in row if cell]
    has_units = any(map(is_unit, cells)) or all(map(unit_named, cells))
    return has_units and not any(column_of(0, cell).quantity in ("x", "y", "theta") or cell == "t" for cell in cells)


def _bodies(row: list[str], columns: list[Column]) -> list[str]:
    """Each column's, if the row is one of names that each stand above a body's first column."""
    is_repeated = max(sum((each.body, each.quantity) == ("", name) for each in columns) for name in ("x", "t")) > 1
    if row[0] and not is_repeated and row[0].lower() != "bodyparts":
        return []
    names = [re.sub(r"(?i)^Global Angle( \(.*?\))? ", "", name) for name in row] + [""] * len(columns)
    for place in range(1, len(columns)):
        names[place] = names[place] or names[place - 1]
    return names[: len(columns)]
