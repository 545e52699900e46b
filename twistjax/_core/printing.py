"""Numbers as results print them. A batch's values print as short arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np

_MOST_ENTRIES = 8


def number(value: Any, digits: int = 6) -> str:
    """A number or an array, to so many significant digits."""

    def one(entry: Any) -> str:
        return f"{entry.real if entry.imag == 0 or np.isnan(entry) else entry:.{digits}g}"

    formatter: Any = {"float_kind": one, "complex_kind": one}
    text = np.array2string(np.asarray(value), separator=", ", formatter=formatter, threshold=_MOST_ENTRIES)
    return " ".join(text.split())


def with_error(value: float, error: float) -> str:
    """As in "0.233 ± 0.002": the error rounded up to one digit, or two if the first is 1, and the value to match."""
    if not (np.isfinite(value) and 0 < error < np.inf):
        return number(value) if np.isnan(error) or error == 0 else f"{number(value)} ± {number(error, 1)}"
    if not -6 <= (power := int(np.floor(np.log10(max(abs(value), error))))) <= 6:
        if abs(value) < error / 20:
            return f"0 ± {number(error, 2)}"
        return f"({with_error(value / 10.0**power, error / 10.0**power)})e{power}"
    decimals = -int(np.floor(np.log10(error / 2)))
    error = np.ceil(round(error * 10.0**decimals, 6)) / 10.0**decimals
    return f"{round(float(value), decimals) + 0:.{max(decimals, 0)}f} ± {error:.{max(decimals, 0)}f}"


def named(values: Mapping[str, Any], digits: int = 6) -> str:
    """As in "x = 1, y = 2"."""
    return ", ".join(f"{name} = {number(value, digits)}" for name, value in values.items()) or "none"


def named_states(system: Any, states: Any) -> str:
    """The same for an array with the system's states along its last axis."""
    return named(dict(zip(system.state_names, np.moveaxis(np.asarray(states), -1, 0), strict=True)))


def extent(values: Any) -> str:
    """The smallest and the largest of some values."""
    return f"from {number(np.min(values))} to {number(np.max(values))}"
