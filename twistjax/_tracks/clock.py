"""Which column tells when each row was measured. The rows are counted only if no column could."""

import array
import collections
import math
import re
from collections.abc import Collection

import numpy as np

from twistjax._tracks.cells import number
from twistjax._tracks.labels import WORDS, Column, listed, words_of
from twistjax._tracks.symbols import unit_named
from twistjax._tracks.table import Table
from twistjax._tracks.units import is_pixels, option

_RISES_PER_FALL = 3  # at least, in a clock that wraps round or starts again
_DIGITS = 15  # that a float holds
_COUNT_ROWS = "--column frame= counts the rows (in Python, columns={'frame': None})."


def unlabelled_clock(table: Table, columns: list[Column], signals: Collection[str], has_rate: bool) -> Column | None:
    """The column that numbers the frames, where no label says which does. None if the rows themselves are the frames.

    A column that could be the time, or a counter that disagrees, is refused. The names of the `signals` explain theirs.
    """
    values = _values(table, _unexplained(table, columns, signals))
    clocks = {column: each for column, each in values.items() if _could_be_a_clock(column, each)}
    counters = [column for column in clocks if column.place in table.numeric and _is_counter(column, clocks[column])]
    if named := [column for column in counters if column.quantity == "frame"]:
        clocks = {column: clocks[column] for column in named}
    # A column that rises by one in each row agrees with counting the rows.
    uneven = [column for column, each in clocks.items() if (np.diff(each) != 1).any()]
    if not uneven:
        clock = next((column for column in counters if column in clocks), None)
    elif uneven[0] in counters and all(_agree(clocks[uneven[0]], clocks[other]) for other in uneven):
        clock = uneven[0]
    else:
        raise _in_doubt(table, {column: clocks[column] for column in uneven})
    if clock is None and has_rate:
        _check_arrivals(table, [column for column in columns if column.quantity == "arrival"])
    return clock


def _unexplained(table: Table, columns: list[Column], signals: Collection[str]) -> list[Column]:
    """Those of which neither the name nor the unit says that they hold something else."""
    present = [column for column in columns if column.place < table.width]
    if len(present) == table.width == 1:  # it holds what was measured
        return []
    axes = collections.Counter(column.body for column in columns if column.quantity in ("x", "y", "z"))

    def is_explained(column: Column) -> bool:
        unit = unit_named(column.unit)
        if unit is not None and unit.kind != "number":
            return unit.kind != "time"
        if is_pixels(column.unit):
            return True
        if column.quantity in ("x", "y", "z"):  # on its own, such a letter may name the axis of a plot
            return axes[column.body] > 1
        return column.quantity not in ("", "t", "frame", "counter") or column.signal_name in signals

    return [column for column in present if not is_explained(column)]


def _values(table: Table, columns: list[Column]) -> dict[Column, np.ndarray]:
    """Without the gaps. Text counts by its digits, so that dates and numbered pictures rise too."""
    values = array.array("d")
    for _, cells in table.cells([column.place for column in columns]) if columns else ():
        values.extend(map(_number_or_digits, cells))
    rows = np.array(values).reshape(-1, len(columns) or 1)
    return {column: each[np.isfinite(each)] for column, each in zip(columns, rows.T, strict=False)}


def _number_or_digits(cell: str) -> float:
    try:
        return number(cell)
    except ValueError:
        return float(re.sub("[^0-9]", "", cell)[-_DIGITS:] or math.nan)


def _could_be_a_clock(column: Column, values: np.ndarray) -> bool:
    """It may stand still, as a coarse one does, and may fall back now and then; but never twice in a row."""
    if column.names_bodies and len(np.unique(values)) < len(values):
        return False
    steps = np.diff(values)
    falls = steps[steps != 0] < 0
    return bool((~falls).sum() >= max(2, _RISES_PER_FALL * falls.sum()) and not (falls[1:] & falls[:-1]).any())


def _is_counter(column: Column, values: np.ndarray) -> bool:
    """Whole numbers that the label calls frames, or that mostly rise by one and are not called times."""
    is_timed = (unit := unit_named(column.unit)) is not None and unit.kind == "time"
    if (values % 1).any() or is_timed or "t" in map(WORDS.get, words_of(column.name)):
        return False
    steps = np.diff(values)
    return column.quantity == "frame" or (steps == 1).sum() >= (steps > 1).sum()


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    return np.array_equal(np.diff(first), np.diff(second))


def _in_doubt(table: Table, clocks: dict[Column, np.ndarray]) -> ValueError:
    names = [column.label or str(column.place + 1) for column in clocks]
    name = names[0] if len(names) == 1 else "NAME"
    remedies = [f"If it is the time, give --column t={name} and no rate."]
    if not any(column.place in table.numeric for column in clocks):
        remedies = [f"If it tells the time, turn it into seconds, and give --column t={name} and no rate."]
    elif not all((values % 1).any() for values in clocks.values()):
        remedies.append(f"If it numbers the frames, give --column frame={name} and their rate.")
    which = "the column" if len(names) == 1 else "each of the columns"
    lack = "no label says which column holds the time" if table.labels else "there is no header"
    return ValueError(
        f"{lack}, and {which} {listed(names)} rises as a clock does. "
        f"{' '.join(remedies)} Only if it is something else, {_COUNT_ROWS}"
    )


def check_no_time(x: Column, points: np.ndarray, rate: float) -> None:
    """Refuse an `x` that rises by just one sample's time in each row, as in the export of a plot of y."""
    steps = np.diff(points, axis=0)
    is_straight = np.allclose(steps, steps[:1])  # which a made-up run may be
    if not is_straight and np.allclose(steps[:, 0] * rate, 1, rtol=1e-3):
        raise ValueError(
            f"{x.label!r} rises just as the time does. If it is the time, give --column t={x.label} and no rate. "
            f"Only if it is a position, give its unit with {option('length_unit')}."
        )


def _check_arrivals(table: Table, columns: list[Column]) -> None:
    """Messages can be counted if each arrived one step after the last, to the nearest step."""
    for column, times in _values(table, columns).items():
        steps = np.diff(times)
        if steps.size and (abs(steps - np.median(steps)) > np.median(steps) / 2).any():
            raise ValueError(
                f"its messages have no stamp, and by {column.label!r} some came late or were lost. To use that time, "
                f"give --column t={column.label} and leave {option('rate')} out. Only if none was lost, {_COUNT_ROWS}"
            )
