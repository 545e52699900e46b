"""The size and the kind of a unit such as `mm/s²` or `kΩ`, in whatever letter case a file has it.

Only the units of a laboratory are known. A general library would read a header's `Nm` as a yarn count, its `g` as a
mass, and the capitals of `MM/S` as megamolar per siemens.
"""

import collections
import math
import re
import unicodedata
from typing import NamedTuple

_PREFIXES = {"": "", "k": "kilo", "c": "centi", "m": "milli", "μ": "micro", "u": "u", "n": "nano", "p": "pico"}
_POWERS = {"": 0, "k": 3, "c": -2, "m": -3, "μ": -6, "u": -6, "n": -9, "p": -12}
# Each takes the prefixes. The kind of a unit that is no length, angle or time is of no concern.
_METRIC = {
    "length": ("m", "meter", "metre"),
    "angle": ("rad", "radian"),
    "time": ("s", "sec", "second"),
    **{symbol: (symbol, word) for symbol, word in {"V": "volt", "A": "ampere", "N": "newton", "W": "watt"}.items()},
    **{symbol: (symbol, word) for symbol, word in {"J": "joule", "T": "tesla", "Pa": "pascal", "Hz": "hertz"}.items()},
    **{symbol: (symbol, word) for symbol, word in {"Ω": "ohm", "Nm": "newtonmeter"}.items()},
}
_GRAVITY = 9.80665  # m/s²
_TERM = re.compile(r"(/?)\s*([^\W\d_]+|[°%])(?:\s*(?:\^|\*\*)?(-?\d))?[\s*·.]*")


class Unit(NamedTuple):
    """Its size in SI units. `kind` is "length", "angle", "time", or else a text of its parts."""

    size: float
    kind: str


def _symbols() -> dict[str, Unit]:
    known: dict[str, Unit] = {}
    for kind, (symbol, *words) in _METRIC.items():
        for short, long in _PREFIXES.items():
            names = [
                short + symbol,
                *(start + word + end for start in (short, long) for word in words for end in ("", "s")),
            ]
            known |= dict.fromkeys(names, Unit(10.0 ** _POWERS[short], kind))
    others: dict[tuple[str, ...], Unit] = {
        ("in", "inch", "inches"): Unit(0.0254, "length"),
        ("ft", "foot", "feet"): Unit(0.3048, "length"),
        ("°", "deg", "degs", "degree", "degrees"): Unit(math.pi / 180, "angle"),
        ("rev", "revs", "turn", "turns"): Unit(math.tau, "angle"),
        ("min", "mins", "minute", "minutes"): Unit(60.0, "time"),
        ("h", "hour", "hours"): Unit(3600.0, "time"),
        ("rpm",): Unit(math.tau / 60, "angle time^-1"),
        ("kg",): Unit(1.0, "mass"),
        ("hPa",): Unit(100.0, "Pa"),
        # Before any other unit, a laboratory's M is a milli in capitals.
        **{(f"M{symbol}",): Unit(1e6, symbol) for symbol in ("Pa", "Hz")},
        ("MΩ", "Mohm", "MOhm"): Unit(1e6, "Ω"),
        ("%",): Unit(0.01, "share"),
    }
    return known | {name: unit for names, unit in others.items() for name in names}


_SYMBOLS = _symbols()
_ANY_CASE: dict[str, set[Unit]] = collections.defaultdict(set)
for _name, _unit in _SYMBOLS.items():
    _ANY_CASE[_name.lower()].add(_unit)


def unit_named(text: str, is_acceleration: bool = False) -> Unit | None:
    """None if it is not known, or if its letter case leaves it open. Only an acceleration is in `g` or `mg`."""
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).replace("−", "-").strip("()[] .")
    if text in ("", "1", "-"):
        return Unit(1.0, "number")
    if is_acceleration and text.lower() in ("g", "mg"):
        return Unit(_GRAVITY * 10.0 ** _POWERS[text.lower()[:-1]], "acceleration")
    text = text.removeprefix("1")
    terms = list(_TERM.finditer(text))
    units = [_symbol(term[2]) for term in terms]
    if "".join(term[0] for term in terms) != text or None in units:
        return None
    powers = [int(term[3] or 1) * (-1 if term[1] else 1) for term in terms]
    parts = [(unit, power) for unit, power in zip(units, powers, strict=True) if unit is not None]
    kind = " ".join(unit.kind if power == 1 else f"{unit.kind}^{power}" for unit, power in parts)
    return Unit(math.prod(unit.size**power for unit, power in parts), kind)


def _symbol(name: str) -> Unit | None:
    readings = _ANY_CASE.get(name.lower(), set())
    return _SYMBOLS.get(name) or (next(iter(readings)) if len(readings) == 1 else None)
