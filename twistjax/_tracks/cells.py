"""What one cell of a table holds, and whether a row is a comment."""

import math
import re

from twistjax._core.text import PLAIN

MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--"}
COMMENT_MARKS = ("#", "%", "//")

# `#REF!` and `#NV` in any language, and the `####` of a column that was too narrow.
_ERROR = re.compile(r"#(?![\d+.-])(\S*[!?]|[^\sa-z]+)")


def number(cell: str) -> float:
    """NaN if the cell is empty, or says so."""
    cell = cell.translate(PLAIN).strip()
    return math.nan if cell.lower() in MISSING else float(cell.replace(",", "."))


def is_number(cell: str) -> bool:
    """Or is missing."""
    try:
        number(cell)
    except ValueError:
        return False
    return True


def is_value(cell: str) -> bool:
    """Whether it stands for a number, as a spreadsheet's error does too. Such a cell is refused when it is read."""
    return is_number(cell) or _ERROR.fullmatch(cell.strip()) is not None


def share_of_values(cells: list[str]) -> float:
    """Among the cells that are not missing."""
    present = [cell for cell in cells if cell.strip().lower() not in MISSING]
    return sum(map(is_value, present)) / len(present) if present else 0.0


def is_comment(row: list[str]) -> bool:
    """A row that starts with a spreadsheet's error is none: it has lost its first number."""
    first = row[0].strip()
    if not first.startswith(COMMENT_MARKS) or first.lower() in MISSING:
        return False
    is_surely_an_error = first.isupper() and first.endswith(("!", "?"))
    return not (is_value(first) and (is_surely_an_error or share_of_values(row[1:]) >= 0.5))


def trimmed(row: list[str]) -> list[str]:
    """Without the empty cells at its end."""
    return row[: max((place + 1 for place, cell in enumerate(row) if cell), default=0)]
