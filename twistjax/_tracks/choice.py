"""Which of a track's columns to read."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from twistjax._core.paths import check_name
from twistjax._tracks.bodies import Tags, read_tags
from twistjax._tracks.clock import unlabelled_clock
from twistjax._tracks.labels import Column, listed, words_of
from twistjax._tracks.table import Table
from twistjax._tracks.units import is_unit, option

POSITION, QUATERNION, ANGLES = ("x", "y", "z"), ("qx", "qy", "qz", "qw"), ("rx", "ry", "rz")
MATRIX = tuple(f"m{row}{column}" for row in range(3) for column in range(3))
CERTAINTIES = ("likelihood", "score")
_KNOWN = ("t", "frame", "body", "theta", *POSITION, *QUATERNION, *ANGLES)
_OF_A_BODY = ("theta", *POSITION, *QUATERNION, *ANGLES, *MATRIX, *CERTAINTIES)
_ROTATIONS = (*QUATERNION, *ANGLES, *MATRIX)
_RATES = {"a", "v", "w", "ω", "d", "g", "f"}  # before an axis with no unit, as in `a_x`, these name no marker
_ON_THE_FLOOR = ("x", "y", "theta")

Body = dict[str, Column]  # by quantity


class Choice(NamedTuple):
    """The time or the frame, if any; one body, or the rear and the front marker; and further signals, by name.

    `fraction` is the time's nanoseconds, where those have a column of their own.
    `may_be_bearing` says that the heading's column was not asked for, and is named as Tracker names a polar angle.
    `tags` are the columns that may say whose each row is, and the rows to read have those that are `wanted`.
    """

    clock: Column | None
    bodies: list[Body]
    signals: dict[str, Column]
    may_be_bearing: bool = False
    fraction: Column | None = None
    tags: Sequence[Tags] = ()
    wanted: Sequence[str] = ()

    @property
    def columns(self) -> list[Column]:
        """Those that hold what was measured."""
        return [*(column for body in self.bodies for column in body.values()), *self.signals.values()]


class Needs(NamedTuple):
    """What a fit can use: the columns of its `inputs`, and any that are named as its system's `signals`.

    Beside a vehicle's position, further signals are read only on request, since a tracker's own `v` is a rough one.
    """

    signals: Sequence[str] = ()
    inputs: Sequence[str] = ()
    is_vehicle: bool = False


class Request(NamedTuple):
    """What the user has said of the columns."""

    named: Mapping[str, str | int | None]
    body: str | None
    markers: Sequence[str] | None
    has_rate: bool
    needs: Needs


def choose(columns: list[Column], table: Table, request: Request) -> Choice:
    """The `named` columns go before what the header says. A file with no pose gives all its numeric ones."""
    numeric = table.numeric
    named, markers = {name: name for name in request.needs.inputs} | dict(request.named), request.markers
    columns, body = _one_run(columns, request.body, "t" in named)
    given = {name: _find(columns, label) for name, label in named.items() if label not in (None, "")}
    signals = {name: column for name, column in given.items() if name not in _KNOWN}
    columns = _as_given(columns, named, given)
    clock = _clock(table, columns, request)
    fraction = None if "t" in named else _one(columns, "", "nanoseconds")
    columns = [column for column in columns if column != clock]
    tags = read_tags(table, [column for column in columns if column.quantity == "body" or "body" not in named])
    wanted, body = _of_rows_and_of_columns(body, tags, columns)
    if markers is not None:
        if body is not None:
            raise ValueError(
                f"{body!r} names no run or rows, so give {option('body')} or {option('markers')}, not both."
            )
        bodies = [_body(columns, _spelled(name, columns), (*POSITION, *CERTAINTIES)) for name in markers]
        return Choice(clock, bodies, signals, False, fraction, tags, wanted)
    if not (request.needs.is_vehicle and _placed(columns)):
        unnamed = [name for name in request.needs.signals if name not in signals]
        signals |= _namesakes([column for column in columns if column.place in numeric], unnamed)
        columns = [column for column in columns if column not in signals.values()]
    found = _pose(columns, _only_body(columns) if body is None else _spelled(body, columns), "theta" in named)
    if not ("x" in found and found.keys() & {"y", "z"} or "theta" in found or signals.keys() - request.needs.inputs):
        axes = [column for column in columns if column.may_be_an_axis]
        signals = _all_signals([column for column in columns if column.place in numeric], found) | signals
        if len(axes) + len(found.keys() & {"x", "y"}) > 1 or not (found or signals):
            lacking = "y" if "x" in found else "x"
            raise ValueError(f"no column holds {lacking}. {_to_name(lacking, columns)}")
    label = found["theta"].label.lower() if "theta" in found and "theta" not in named else ""
    return Choice(clock, [found], signals, "θ" in label or "theta" in label, fraction, tags, wanted)


def _of_rows_and_of_columns(body: str | None, tags: list[Tags], columns: list[Column]) -> tuple[list[str], str | None]:
    """The parts of a name such as `car:front` that are tags of rows; and the rest, which names some columns."""
    if body is None or _alike(body, columns):
        return [], body
    is_tag = lambda name: not _alike(name, columns) and any(each.code_of(name) is not None for each in tags)
    parts = [str(body)] if is_tag(str(body)) else str(body).split(":")
    rest = ":".join(part for part in parts if not is_tag(part))
    if rest and not _alike(rest, columns):
        of_rows = [name for each in tags if each.is_named for name in each.names if name]
        check_name(rest, [*of_rows, *_placed(columns)], "it has no body or marker")
    return list(filter(is_tag, parts)), rest or None


def _as_given(columns: list[Column], named: Collection[str], given: dict[str, Column]) -> list[Column]:
    """The `given` columns replace the header's own for the `named` quantities. A marker keeps its likelihood."""
    marker = next((given[axis].body for axis in POSITION if axis in given), "")
    if marker:
        certainties = _body(columns, marker, CERTAINTIES)
        given = given | certainties
        named = {*named, *certainties}
    taken = {column.place for column in given.values()}
    others = [column for column in columns if column.quantity not in named and column.place not in taken]
    of_the_pose = {name: column for name, column in given.items() if name in (*_KNOWN, *CERTAINTIES)}
    return [*others, *(column._replace(body="", quantity=name) for name, column in of_the_pose.items())]


def _namesakes(columns: list[Column], names: Sequence[str]) -> dict[str, Column]:
    """The column of each name, if there is just one. What belongs to a pose on the floor is left for that."""
    is_of_the_pose = lambda column: column.quantity in _ON_THE_FLOOR and column.quantity in names
    left = [column for column in columns if not is_of_the_pose(column)]
    found = {}
    for name in names:
        alike = [each for each in left if each.signal_name == name]
        alike = alike or [each for each in left if each.signal_name not in names and _differs_in_case(each, name)]
        if len(alike) == 1:
            found[name] = alike[0]
    return found


def _differs_in_case(column: Column, name: str) -> bool:
    """A single letter in the other case may be another quantity, as the voltage V is not the speed v."""
    may_be_another = len(name) == 1 and column.unit and not is_unit(column.unit)
    return column.signal_name.lower() == name.lower() and not may_be_another


def _one_run(columns: list[Column], body: str | None, has_clock: bool) -> tuple[list[Column], str | None]:
    """A logger names its run in each label, the time's too. The columns of the run `body`, and what is left of that."""
    runs = _names(columns, "t")
    if "" in runs or not runs:
        return columns, body
    is_of = lambda column, run: f" {run} " in f" {column.body} "
    runs = [run for run in runs if any(is_of(column, run) and column.quantity != "t" for column in columns)] or runs
    if (wanted := " ".join(words_of(body or ""))) in runs:
        runs, body = [wanted], None
    if len(runs) > 1 and not has_clock:
        raise ValueError(f"it has several runs, each with its time: {listed(runs)}. Choose one with {option('body')}.")
    if len(runs) > 1:
        return columns, body
    own = [column for column in columns if is_of(column, runs[0]) or len(_names(columns, "t")) == 1]
    without = lambda text: " ".join(f" {text} ".replace(f" {runs[0]} ", " ", 1).split())
    return [column._replace(body=without(column.body), run=runs[0]) for column in own], body


def _clock(table: Table, columns: list[Column], request: Request) -> Column | None:
    """None if the rows themselves are the frames."""
    if clock := _one(columns, "", "t") or _one(columns, "", "frame"):
        return clock
    if "frame" not in request.named:
        clock = unlabelled_clock(table, columns, request.needs.signals, request.has_rate)
    if request.has_rate:
        return clock
    if arrival := next((column for column in columns if column.quantity == "arrival"), None):
        raise ValueError(
            f"its messages have no stamp, and {arrival.label!r} is only when each arrived. Give their rate as "
            f"{option('rate')}, or to use that time all the same, --column t={arrival.label}."
        )
    if clock is not None:
        return clock
    raise ValueError(
        f"no column holds the time. {_to_name('t', columns)} Or give the samples' rate as {option('rate')}."
    )


def _pose(columns: list[Column], body: str, is_heading_named: bool) -> Body:
    found = _body(columns, body, _OF_A_BODY)
    turning = _names(columns, "qw")
    if len(turning) == 1 and turning[0] not in _placed(columns) and _placed(columns) == [body]:
        found |= _body(columns, turning[0], QUATERNION)  # as in `p_x` beside `q_x`
    if heading := _one(columns, "", "theta"):
        found["theta"] = heading
    is_euler_angle = "theta" in found and "yaw" in words_of(found["theta"].name) and not is_heading_named
    if is_euler_angle and set(QUATERNION) <= found.keys():  # which is the heading whichever axis points up
        del found["theta"]
    if "theta" in found or is_heading_named:
        found = {quantity: column for quantity, column in found.items() if quantity not in _ROTATIONS}
    return found if found.keys() & {"x", "y"} else {name: found[name] for name in found.keys() & {"theta"}}


def _all_signals(columns: list[Column], taken: Body) -> dict[str, Column]:
    """By their `signal_name`."""
    skipped = ("t", "frame", "counter", "arrival", "nanoseconds", "body", *CERTAINTIES)
    left = [
        column for column in columns if column.label and column.quantity not in skipped and column not in taken.values()
    ]
    names = [column.signal_name for column in left]
    # The names of a pose are kept for that.
    return {
        f"column_{column.place + 1}" if name in _KNOWN or names.count(name) > 1 or not name else name: column
        for name, column in zip(names, left, strict=True)
    }


def _to_name(quantity: str, columns: list[Column]) -> str:
    labels = [column.label for column in columns if column.label]
    among = f"The columns are {listed(labels)}." if labels else "There is no header."
    return f"{among} Give --column {quantity}=NAME, or its number from 1 (in Python, columns=)."


def _find(columns: list[Column], label: str | int | None) -> Column:
    """By its number if that is an integer. Else by its label, its name, its words, or its number as text."""
    text = str(label).strip().lower()
    found = [column for column in columns if column.place + 1 == label]
    found = found or [column for column in columns if column.label == label]
    found = found or [column for column in columns if column.name == label]
    found = found or [column for column in columns if column.label.lower() == text]
    found = found or [column for column in columns if column.name.lower() == text]
    found = found or [column for column in columns if words_of(text) and words_of(column.signal_name) == words_of(text)]
    found = found or [column for column in columns if text == str(column.place + 1)]
    if len(found) != 1:
        fault = "several columns are" if found else "no column is"
        raise ValueError(f"{fault} named {label!r}. The columns are {listed([each.label for each in columns])}.")
    return found[0]


def _one(columns: list[Column], body: str, quantity: str) -> Column | None:
    found = [column for column in columns if (column.body, column.quantity) == (body, quantity)]
    if len(found) > 1:
        raise ValueError(f"several columns may hold {quantity}. {_to_name(quantity, found)}")
    return found[0] if found else None


def _body(columns: list[Column], name: str, quantities: Sequence[str]) -> Body:
    return {quantity: column for quantity in quantities if (column := _one(columns, name, quantity))}


def _names(columns: list[Column], *quantities: str) -> list[str]:
    """Of the bodies that have any of these."""
    return list(dict.fromkeys(column.body for column in columns if column.quantity in quantities))


def _placed(columns: list[Column]) -> list[str]:
    return [name for name in _names(columns, "x") if name in _names(columns, "y")]


def _only_body(columns: list[Column]) -> str:
    is_rate = lambda name: name in _RATES and not _body(columns, name, ["x"])["x"].unit
    names = [] if all(map(is_rate, _placed(columns))) else _placed(columns)
    rigid = [name for name in names if name in _names(columns, "theta", "qw", "rz")]
    if not names or "" in names:
        return ""
    if len(rigid or names) > 1:
        raise ValueError(
            f"it has several {'bodies' if rigid else 'markers'}: {listed(rigid or names)}. Choose one with "
            f"{option('body')}, or for a heading from two markers give --markers REAR,FRONT (in Python, markers=)."
        )
    return (rigid or names)[0]


def _alike(name: str, columns: list[Column]) -> list[str]:
    """The bodies with these words, also without the subject's name before a colon."""
    words = words_of(str(name))
    return [each for each in _placed(columns) if words in (words_of(each), words_of(each.split(":")[-1]))]


def _spelled(name: str, columns: list[Column]) -> str:
    """In any spelling that leaves no doubt."""
    names = _placed(columns)
    alike = _alike(name, columns)
    if name not in names and len(alike) == 1:
        return alike[0]
    check_name(name, names, "it has no body or marker")
    return name
