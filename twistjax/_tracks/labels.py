"""What one column holds, from the words and the unit in its label."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from twistjax._tracks.symbols import unit_named
from twistjax._tracks.units import is_unit

WORDS = {
    **dict.fromkeys(("t", "time", "times", "timestamp", "seconds", "zeit", "temps", "tiempo"), "t"),
    **dict.fromkeys(("frame", "frames"), "frame"),
    **dict.fromkeys(("theta", "θ", "heading", "yaw", "angle", "orientation", "winkel"), "theta"),
    "likelihood": "likelihood",  # which is a probability. A score has a scale of its maker's own
    **dict.fromkeys(("confidence", "conf", "score", "visibility"), "score"),
    **{name: name for name in ("x", "y", "z", "qx", "qy", "qz", "qw", "rx", "ry", "rz")},
    **{"tx": "x", "ty": "y", "tz": "z", "rw": "qw"},
}
_FILLERS = {"pos", "position", "pose", "coord", "coordinate", "translation", "field", "stamp", "elapsed", "number"}
_OF_A_BODY = re.compile(
    r"\b(id|identity|name|body|bodypart|track|tracklet|individual|animal|subject|object|particle|tag|node"
    r"|keypoint|robot|vehicle|run|trial)( (idx|index|no|nr|num|number))?$"
)
_MOST_LISTED = 12
_OF_A_QUATERNION = {"q", "quat", "quaternion", "orientation"}
_ACCELERATION = r"\w*a[cç]c?[eé]l\w*|(lin)?acc[xyz]?|acl|beschleunigung|gravity|a[xyz]|g f[xyz]"
# With one of these words, an axis is not that of a position, and an angle is no heading.
_NO_PLACE = re.compile(
    rf"\b({_ACCELERATION}|velo\w*|vel|speed|vitesse|\w*geschwindigkeit|rate|twist|gyr\w*|angular|d?dot|magnet\w*|mag"
    r"|linear|vector|force|torque|wrench|momentum)\b"
)
_OF_AN_ERROR = re.compile(r"\b(err|error|std|sd|var|variance|cov|covariance|uncertainty|residual)\b")
_DIRECTION = re.compile(r"\b(east\w*|north\w*|lat(itude)?|lon(g|gitude)?|left|top|horizontal|vertical)\b")
_ALSO_WORDS = ("in", "min")  # units that more often end a name, as in `V_in` or `x_min`
_PREFIXED = re.compile(r"[mkuµμ](V|A|N|W|T|Nm|Pa|Hz)")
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
        return _names_an_acceleration(self.name)

    @property
    def names_bodies(self) -> bool:
        """Whether its label says that it tells whose each row is."""
        if self.quantity == "body":
            return True
        return self.quantity == "" and _OF_A_BODY.search(" ".join(words_of(self.name))) is not None

    @property
    def may_be_an_axis(self) -> bool:
        """Whether it may be a coordinate on the floor under another name, such as `north`."""
        return _DIRECTION.search(" ".join(words_of(self.name))) is not None and _may_hold(self, "length", "angle")


def listed(names: Sequence[str]) -> str:
    """The first few, for a message."""
    return ", ".join(repr(name[:40]) for name in names[:_MOST_LISTED]) + (", …" if len(names) > _MOST_LISTED else "")


def _names_an_acceleration(name: str) -> bool:
    return re.search(rf"\b({_ACCELERATION})\b", " ".join(words_of(name))) is not None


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
    wanted = _KINDS.get(column.quantity)
    return column if wanted is None or _may_hold(column, wanted) else column._replace(quantity="")


def _may_hold(column: Column, *kinds: str) -> bool:
    """Whether it may be of one of these kinds, such as a length. A known unit decides before the words."""
    unit, words = unit_named(column.unit, True), " ".join(words_of(column.name))
    if _OF_AN_ERROR.search(words):
        return False
    if column.unit and unit is not None and unit.kind != "number":
        return unit.kind in kinds
    return "time" in kinds or not _NO_PLACE.search(words) and not re.search("['′″]$", column.name)


def _name_and_unit(label: str) -> tuple[str, str]:
    label = label[:200].translate(_WIDE_BRACKETS)
    if re.fullmatch(r"(?i)[vi]\((in|out)\)", label):  # a circuit's node, as SPICE names it
        return label, ""
    if re.fullmatch(r"\w+\(t\)", label):  # a function of time
        return label.removesuffix("(t)"), ""
    if bracketed := re.fullmatch(r"(.+?)\s*[(\[](.*)[)\]]", label):
        return bracketed[1], bracketed[2].strip()
    if (inside := re.fullmatch(r"(.+?)\s*[(\[]([^)\]]*)[)\]](.+)", label)) and unit_named(inside[2], True):
        return inside[1] + inside[3], inside[2].strip()  # as in `Time (s) Run #1`
    for split in re.finditer(r"\s+in\s+|\s*[/,]\s*|[\s_.-]+|(?=°)", label):
        name, rest = label[: split.start()], label[split.end() :]
        if name and rest and _ends_in_a_unit(name, split[0], rest):
            return name, rest
    return label, ""


def _ends_in_a_unit(name: str, separator: str, rest: str) -> bool:
    """For a label with no brackets. The less the `separator` says, the more the `rest` has to look like a unit."""
    if (unit := unit_named(rest, _names_an_acceleration(name))) is None or unit.kind == "number":
        return is_unit(rest)
    if "in" in separator or "/" in separator and " " in separator:
        return True
    if rest.lower() in _ALSO_WORDS:
        return unit.kind in {_KINDS.get(WORDS.get(word, "")) for word in words_of(name)}
    return is_unit(rest) or _PREFIXED.fullmatch(rest) is not None or unit.kind == "acceleration"
