"""What each column of a track holds, from the rows above its numbers.

Most headers are read by their words and units alone. The exceptions keep their units or their rate elsewhere.
"""

import itertools
import math
import re
from typing import NamedTuple

from twistjax._tracks.cells import is_comment, is_number, number
from twistjax._tracks.header import Header, header_of
from twistjax._tracks.labels import WORDS, Column, checked, column_of, words_of
from twistjax._tracks.symbols import unit_named
from twistjax._tracks.table import Table

_VICON = ("Objects", "Segments", "Trajectories")
_COUNTERS = {"", "coords", "index", "sample", "unnamed 0"}  # what a first column that numbers the rows is called
_STAMP = re.compile(r"(?:header |^)stamp( secs?| nsecs?| nanosec)?$")
_OF_A_MESSAGE = re.compile(r"header stamp( secs?| nsecs?| nanosec)?$|^stamp (nsecs?|nanosec)$")
_QUALISYS_WORDS = WORDS | {"roll": "rx", "pitch": "ry", "yaw": "rz"}
_QUALISYS_WORDS |= {f"rot[{i}]": f"m{i % 3}{i // 3}" for i in range(9)}  # the matrix, column by column


class TableLayout(NamedTuple):
    """The columns, and what the header or its maker's custom says of the whole."""

    columns: list[Column]
    titles: str = ""
    rate: float | None = None  # of the frames
    up: str | None = None
    rotations: tuple[str, ...] = ("helical", "XYZ", "xyz")  # what three angles may mean
    counts_from_start: bool = False  # since its clock is that of the calendar
    usual_rotation: str | None = None  # if the motion does not show which
    start: float | None = None  # the time of the frame 0, if the header gives it


def sections(markers: bool) -> tuple[str, ...]:
    """Which of Vicon's tables will do, the best first."""
    return _VICON[-1:] if markers else _VICON


def layout_of(table: Table) -> TableLayout:
    """From the rows above the numbers."""
    head = [row for row in table.head if not is_comment(row)]
    for i, row in enumerate(head):
        if row[0].lower() == "format version" and len(head) > i + 4:
            return _motive(row, head[i + 1 :])
        if row[0].capitalize() in _VICON and len(head) > i + 3:
            header = header_of(table._replace(head=head[i + 2 :]))
            return _plain(header)._replace(rate=_rate(head[i + 1][0]), up="z", usual_rotation="helical")
        if row[0].upper() in ("MARKER_NAMES", "BODY_NAMES"):
            return _qualisys(head, len(table.numeric))
    header = header_of(table)
    layout = _with_time_base(_plain(header), header.units[table.width :], header.labels[table.width :])
    is_message = lambda column: (
        column.name.lower().startswith("field.") or _OF_A_MESSAGE.search(" ".join(words_of(column.label)))
    )
    return _messages(layout) if any(map(is_message, layout.columns)) else layout


def _qualisys(head: list[list[str]], width: int) -> TableLayout:
    """Settings, and then perhaps a row of names. Lengths are in mm, angles in degrees, and times in seconds."""
    settings = {row[0].upper(): [cell for cell in row[1:] if cell] for row in head}
    bodies = settings.get("MARKER_NAMES") or settings.get("BODY_NAMES", [])
    labels = head[-1] if any(words_of(cell)[-1:] == ["x"] for cell in head[-1][:3]) else []
    if not labels and "MARKER_NAMES" not in settings:
        raise ValueError("its columns have no names. Export the bodies with a column header.")
    if not labels:
        labels = [f"{name} {axis}" for name in bodies for axis in "XYZ"]
        labels = ["Frame", "Time", *labels] if width == len(labels) + 2 else labels
    units = {"t": "s", **dict.fromkeys(("rx", "ry", "rz"), "deg"), **dict.fromkeys("xyz", "mm")}
    columns, body = [], ""
    for place, label in enumerate(labels):
        # A rigid body's name stands only before its first column.
        start, _, end = label.rpartition(" ")
        body = start if start in bodies else body
        quantity = _QUALISYS_WORDS.get(end.lower(), "") if start in ("", body) else ""
        columns.append(Column(place, f"{body} {end}".strip(), body, quantity, units.get(quantity, "")))
    rate = _rate("".join(settings.get("FREQUENCY", [])[:1]))
    return TableLayout(columns, rate=rate, up="z", rotations=("XYZ", "xyz"), usual_rotation="XYZ")


def _messages(layout: TableLayout) -> TableLayout:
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


def _motive(first: list[str], rows: list[list[str]]) -> TableLayout:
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
    return TableLayout(columns, rate=_rate(settings.get("export frame rate", "")), up="y", rotations=orders)


def _with_time_base(layout: TableLayout, values: list[str], names: list[str]) -> TableLayout:
    """A header may hold settings beside its columns, such as the first time and the step between the samples."""
    settings = {name.lower(): number(value) for name, value in zip(names, values, strict=False) if is_number(value)}
    step = settings.get("increment", 0.0)
    start = settings.get("start", 0.0)
    return layout._replace(rate=1 / step, start=start) if step > 0 and math.isfinite(step + start) else layout


def plain_columns(header: Header) -> list[Column]:
    """By their labels and units alone."""
    columns = [column_of(place, label) for place, label in enumerate(header.labels)]
    columns = _with_clock([column._replace(unit=header.unit(column.place) or column.unit) for column in columns])
    if columns and columns[0].quantity != "t" and " ".join(words_of(columns[0].label)) in _COUNTERS:
        columns[0] = columns[0]._replace(body="", quantity="counter")
    return columns


def _plain(header: Header) -> TableLayout:
    """If the names repeat, the row above tells their bodies."""
    above = [row for row in header.above if row]
    columns = plain_columns(header)
    has_many_clocks = sum(column.quantity == "t" for column in columns) > 1  # one for each run
    if above and (bodies := _bodies(above[-1], columns)):
        if len(above) > 1 and above[-2][0].lower() == "individuals":  # DeepLabCut's, of several animals
            bodies = [f"{animal}:{part}" for animal, part in zip(above[-2], bodies, strict=False)]
        columns = [
            column._replace(body=" ".join(words_of(body)) if has_many_clocks else body, label=f"{body} {column.label}")
            if column.quantity not in ("t", "frame", "counter") or has_many_clocks
            else column
            for column, body in zip(columns, bodies, strict=True)
        ]
    columns = _with_quaternions(columns)
    if any(column.quantity == "likelihood" for column in columns) and columns[0].label.lower() == "coords":
        columns = [column._replace(unit=column.unit or "px" * (column.quantity in ("x", "y"))) for column in columns]
    return TableLayout(list(map(checked, columns)), titles=header.titles)


def _with_clock(columns: list[Column]) -> list[Column]:
    """Units tell the time from a temperature T, and find it where an oscilloscope calls it X."""
    is_timed = lambda column: (unit := unit_named(column.unit.lower())) is not None and unit.kind == "time"
    clocks = [column for column in columns if column.quantity == "t"]
    if not clocks and columns and is_timed(columns[0]):
        return [columns[0]._replace(body="", quantity="t"), *columns[1:]]
    others = [column for column in clocks if column.unit and not is_timed(column)] if any(map(is_timed, clocks)) else []
    return [column._replace(quantity="") if column in others else column for column in columns]


def _with_quaternions(columns: list[Column]) -> list[Column]:
    """With a w and no unit, three axes are those of a quaternion. A bare w may be a velocity, unless it comes first."""
    if any(words_of(column.name)[-2:] == ["rotation", "w"] or column.name.lower().endswith("rw") for column in columns):
        return [column._replace(quantity=re.sub("^r", "q", column.quantity)) for column in columns]
    columns = list(columns)
    for scalar in [column for column in columns if not column.quantity and column.body.split()[-1:] == ["w"]]:
        body = scalar.body.removesuffix("w").strip()
        axes = [each for each in columns if each.body == body and each.quantity in ("x", "y", "z") and not each.unit]
        if len(axes) == 3 and not scalar.unit and (body or scalar.place == axes[0].place - 1):
            for part in (*axes, scalar):
                columns[part.place] = part._replace(body=body, quantity="q" + (part.quantity or "w"))
    return columns


def _bodies(row: list[str], columns: list[Column]) -> list[str]:
    """Each column's, if the row is one of names that each stand above a body's first column."""
    is_repeated = max(sum((each.body, each.quantity) == ("", name) for each in columns) for name in ("x", "t")) > 1
    if row[0] and not is_repeated and row[0].lower() != "bodyparts":
        return []
    names = [re.sub(r"(?i)^Global Angle( \(.*?\))? ", "", name) for name in row] + [""] * len(columns)
    for place in range(1, len(columns)):
        names[place] = names[place] or names[place - 1]
    return names[: len(columns)]
