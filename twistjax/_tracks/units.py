"""The units of a track's columns. One that is not stated is SI, unless the numbers speak against that."""

import contextlib
import math
import re
from typing import Any

import numpy as np

from twistjax._tracks.symbols import unit_named

SI_NAMES = {"length": "m", "angle": "rad", "time": "s"}
_EXAMPLES = {"length": "m, cm or mm, or its size in metres", "angle": "rad or deg", "time": "s or ms"}
_PIXELS = {"px", "pixel", "pixels"}
_PLAIN_WORDS = {"in", "us", "min", "pm", "ps", "cs", "ks", "turn", "turns", "rev", "foot", "feet", "hour", "hours"}
_WIDEST = 30.0  # m. A track that spans more is likely in other units


def option(name: str) -> str:
    """How to give one of `read_track`'s options."""
    return f"--{name.replace('_', '-')} (in Python, {name}=)"


def _size(kind: str, text: str) -> float | None:
    """That of a unit of this kind, or None. No length, angle or time needs a capital, so any letter case will do."""
    unit = unit_named(text.lower())
    return unit.size if unit is not None and unit.kind == kind else None


def is_unit(text: str) -> bool:
    """Whether it names a length, an angle or a time, or one of those per time. A lone `h` is more often a name."""
    parts = [
        part.rstrip("^²2") if number else part for number, part in enumerate(text.lower().strip("()[] .").split("/"))
    ]
    return parts != ["h"] and all(part in _PIXELS or any(_size(kind, part) for kind in SI_NAMES) for part in parts)


def is_pixels(unit: str) -> bool:
    return unit.lower() in _PIXELS


def given_size(kind: str, unit: Any) -> float | None:
    """In SI units, of the user's name or number for a unit."""
    if unit is None:
        return None
    if size := _size(kind, str(unit)):
        return size
    with contextlib.suppress(TypeError, ValueError):
        if 0 < float(unit) < math.inf:
            return float(unit)
    raise ValueError(f"{option(f'{kind}_unit')} must be {_EXAMPLES[kind]}, not {unit!r}.")


def size_of(kind: str, label: str, unit: str, given: float | None) -> float | None:
    """In SI units, of the `unit` that a column's header states, or else the `given` one; None if neither does."""
    stated = _size(kind, unit)
    if stated is None and (other := unit_named(unit, True)) and other.kind != "number":
        raise ValueError(f"{label!r} is in {unit}, so it is no {kind}. To read it as a signal, give it another name.")
    if stated is None and unit and given is None:
        raise unsure(kind, f"the unit {unit!r} of {label!r} is no known {kind}")
    if stated is not None and given is not None and not math.isclose(stated, given):
        raise ValueError(f"{label!r} is in {unit}, and {option(f'{kind}_unit')} says otherwise. Leave that out.")
    return stated or given


def size_of_any(label: str, unit: str, is_acceleration: bool) -> float | None:
    """The same for a further signal, such as a speed or a voltage; None if its unit is not known."""
    is_torque = unit.lower() == "nm" and re.search("torque|moment", label.lower())
    found = unit_named("Nm" if is_torque else unit, is_acceleration)
    return found and found.size


def unsure(kind: str, cause: str) -> ValueError:
    """The error that asks for a unit."""
    return ValueError(f"{cause}. Give the unit with {option(f'{kind}_unit')}: {_EXAMPLES[kind]}.")


def other_unit_in(titles: str, kind: str) -> str | None:
    """The first word that names a unit of this kind, other than the SI one."""
    for word in re.findall(r"[^\W\d_]{2,}|°", titles):
        is_other = _size(kind, word) not in (None, 1.0) or kind == "length" and is_pixels(word)
        if is_other and word.lower() not in _PLAIN_WORDS:
            return word
    return None


def check_titles(kind: str, titles: str) -> None:
    """Refuse to take SI units where the rows above the header speak of others."""
    if word := other_unit_in(titles, kind):
        raise unsure(kind, f"the header gives no {kind} unit, and a title speaks of {word!r}")


def check_seconds(t: np.ndarray) -> None:
    """Refuse times that are too far apart to be seconds."""
    if len(t) > 1 and (step := np.median(np.diff(t))) >= 1:
        raise unsure("time", f"the times have no unit, and at {step:.4g} apart they do not look like seconds")


def check_metres(points: np.ndarray) -> None:
    """Refuse positions that are too far apart to be metres."""
    if (span := np.ptp(np.nanpercentile(points, [2, 98], axis=0), axis=0).max()) > _WIDEST:
        raise unsure(
            "length", f"the positions have no unit, and with a span of {span:.4g} they do not look like metres"
        )


def check_radians(theta: np.ndarray, place: np.ndarray | None) -> None:
    """Refuse a heading that starts beyond a whole turn, or that follows the path only if it is taken as degrees."""
    looks_like_degrees = abs(np.median(theta[np.isfinite(theta)][:5])) > 2 * np.pi + 0.1
    if place is not None:
        known = np.isfinite(theta) & np.isfinite(place)
        steps, angles = np.diff(place[known]), theta[known][1:]
        advance = lambda unit: abs(np.sum(steps * np.exp(-1j * unit * angles)))
        looks_like_degrees |= advance(np.pi / 180) > 1.5 * advance(1.0)
    if looks_like_degrees:
        raise unsure("angle", "the heading has no unit, and it does not look like radians")
