"""Which of the rows above a table's numbers names the columns, and which gives their units."""

from typing import NamedTuple

from twistjax._tracks.cells import is_comment, trimmed
from twistjax._tracks.labels import column_of
from twistjax._tracks.symbols import unit_named
from twistjax._tracks.table import Table
from twistjax._tracks.units import is_unit


class Header(NamedTuple):
    """`above` has the titles and the comments. The `labels` and the `units` are empty if there are none."""

    above: list[list[str]]
    labels: list[str]
    units: list[str]

    @property
    def titles(self) -> str:
        return " ".join(cell for row in self.above for cell in row)

    def unit(self, place: int) -> str:
        """What the row of units has for this column."""
        return "".join(self.units[place : place + 1]).strip("#()[]- ")


def header_of(table: Table) -> Header:
    """A row of names, perhaps with one of units below it. Either may be a comment, or be followed by some."""
    rows = [_without_mark(row, table) for row in table.head]
    plain = [i for i, row in enumerate(table.head) if not is_comment(row)]
    unit_rows = [i for i in range(len(rows)) if _gives_units(rows[:i], rows[i][: table.width], i in plain)]
    # Only comments and the units can lie between the names and the numbers.
    first = max((i for i in plain if i not in unit_rows or i != plain[-1]), default=0)
    candidates = [i for i in range(first, len(rows)) if i == first or i not in unit_rows]
    if not candidates:
        return Header([], [], [])
    names = max(candidates, key=lambda i: (*_likeness_to_names(rows[i], i in plain, table.width), i))
    units = next((rows[i] for i in unit_rows if i > names), [])
    comments = [row for row in rows[names + 1 :] if row is not units]
    return Header([*comments, *rows[:names]], rows[names], units)


def _without_mark(row: list[str], table: Table) -> list[str]:
    """A comment's mark may be a cell of its own; but `#` may also name a column that numbers the rows."""
    is_mark = row[0] in ("#", "%") and (table.separator == " " or len(trimmed(row)) > table.width)
    return row[1:] if is_mark else row


def _likeness_to_names(row: list[str], is_plain: bool, width: int) -> tuple[bool, int, bool]:
    """A comment has to name two quantities more than the plain row does, since it may just speak of the time."""
    columns = [column_of(0, cell) for cell in row]
    quantities = {column.quantity for column in columns if column.quantity and not column.body}
    return len(row) >= width, len(quantities) + 2 * is_plain, len(trimmed(row)) == width


def _gives_units(above: list[list[str]], row: list[str], is_plain: bool) -> bool:
    cells = [cell for cell in (cell.lstrip("# ") for cell in row) if cell]
    if not cells or not any(len(trimmed(names)) >= len(trimmed(row)) for names in above):
        return False
    if any(column_of(0, cell).quantity in ("x", "y", "theta") or cell == "t" for cell in cells):
        return False
    are_known = [is_unit(cell) or unit_named(cell) is not None for cell in cells]
    if not is_plain:
        return all(are_known) and len(row) > 1
    # A first column that numbers the samples has some word in place of a unit.
    return any(map(is_unit, cells)) or all(are_known[1:] or are_known)
