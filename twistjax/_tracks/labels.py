"""What one column holds, from the words and the unit in its label."""

import re
import unicodedata
from typing import NamedTuple

from twistjax._tracks.symbols import unit_named
from twistjax._tracks.units import is_unit

WORDS = {
    **dict.fromkeys(("t", "time", "times", "timestamp", "seconds", "zeit", "temps", "tiempo"), "t"),
    **dict.fromkeys(("frame", "frames"), "frame"),
    **dict.fromkeys(("theta", "θ", "heading", "yaw", "angle", "orientation", "winkel"), "theta"),
    **dict.fromkeys(("likelihood", "confidence", "conf", "score", "visibility"), "likelihood"),
    **{name: name for name in ("x", "y", "z", "qx", "qy", "qz", "qw", "rx", "ry", "rz")},
    **{"tx": "x", "ty": "y", "tz": "z", "rw": "qw"},
}
_FILLERS = {"pos", "position", "pose", "coord", "coordinate", "translation", "field", "stamp", "elapsed", "number"}
_OF_A_QUATERNION = {"q", "quat", "quaternion", "orientation"}
_ACCELERATION = r"a[cç]c?[eé]l\w*|acc|beschleunigung|gravity|a[xyz]|g f[xyz]"
# With one of these words, an axis is not that of a position, and an angle is no heading.
_NO_PLACE = re.compile(
    rf"\b({_ACCELERATION}|velo\w*|vel|speed|vitesse|\w*geschwindigkeit|rate|twist|gyro\w*|angular|d?dot|magnet\w*|mag"
    r"|force|torque|wrench|momentum)\b"
)
_OF_AN_ERROR = re.compile(r"\b(err|error|std|sd|var|variance|cov|covariance|uncertainty|residual)\b")
_WIDE_BRACKETS = str.maketrans("（）［］", "()[]")  # as East Asian keyboards type them
_KINDS = {**dict.fromkeys("xyz", "length"), **dict.fromkeys(("theta", "rx", "ry", "rz"), "angle"), "t": "time"}


class Column(NamedTuple):
    """`quantity` is a value of `WORDS`, or empty. `body` is empty if the column is of none in particular."""

    place: int
    label: str
    body: str = ""
    quantity: str = ""
    unit: str = ""
    run: str = ""  # the words of the label that only say which of a logger's runs it belongs to

    @property
    def name(self) -> str:
        """The label without its unit."""
        return _name_and_unit(self.label.lstrip("#% "))[0]

    @property
    def signal_name(self) -> str:
        """The name as an identifier: as it is if it is one, and else its words without those of the run."""
        words = " ".join(words_of(self.name))
        return self.name if self.name.isidentifier() else "_".join(f" {words} ".replace(f" {self.run} ", " ").split())

    @property
    def is_acceleration(self) -> bool:
        return re.search(rf"\b({_ACCELERATION})\b", " ".join(words_of(self.name))) is not None


def words_of(name: str) -> list[str]:
    """In lower case. Digits are words too."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return re.findall(r"[^\W\d_]+|\d+", spaced.lower())


def column_of(place: int, label: str) -> Column:
    """From a label such as `X (mm)`, `time_ms`, `front.x` or `x2`."""
    name, unit = _name_and_unit(label.lstrip("#% "))
    words = [word for word in words_of(name) if word not in _FILLERS]
    if len(words) > 1 and words[-1] in ("x", "y", "z", "w") and (turns := _rotation_word(words)):
        axis = words.pop()
        words[words.index(turns)] = ("r" if turns == "rotation" else "q") + axis
    if words in (["px"], ["py"], ["pz"]):
        words = list(words[0])
    quantities = {WORDS[word] for word in words if word in WORDS}
    body = " ".join(word for word in words if word not in WORDS)
    return Column(place, label, body, quantities.pop() if len(quantities) == 1 else "", unit)


def _rotation_word(words: list[str]) -> str:
    return next((word for word in words[:-1] if word in (*_OF_A_QUATERNION, "rotation")), "")


def checked(column: Column) -> Column:
    """With no quantity if its unit or its words speak against that, as for an acceleration along x."""
    if (wanted := _KINDS.get(column.quantity)) is None:
        return column
    unit, words = unit_named(column.unit, True), " ".join(words_of(column.name))
    if column.unit and unit is not None and unit.kind != "number":
        holds = unit.kind == wanted
    else:
        holds = wanted == "time" or not _NO_PLACE.search(words) and not re.search("['′″]$", column.name)
    return column if holds and not _OF_AN_ERROR.search(words) else column._replace(quantity="")


def _name_and_unit(label: str) -> tuple[str, str]:
    label = label[:200].translate(_WIDE_BRACKETS)
    if bracketed := re.fullmatch(r"(.+?)\s*[(\[](.*)[)\]]", label):
        return bracketed[1], bracketed[2].strip()
    if (inside := re.fullmatch(r"(.+?)\s*[(\[]([^)\]]*)[)\]](.+)", label)) and unit_named(inside[2], True):
        return inside[1] + inside[3], inside[2].strip()  # as in `Time (s) Run #1`
    for split in re.finditer(r"\s+in\s+|\s*[/,]\s*|[\s_.-]+|(?=°)", label):
        rest, is_marked = label[split.end() :], "in" in split[0] or "/" in split[0] and " " in split[0]
        if split.start() and (is_unit(rest) or is_marked and rest and unit_named(rest)):
            return label[: split.start()], rest
    return label, ""
