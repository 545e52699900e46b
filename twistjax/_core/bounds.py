"""The physical range of a parameter: what its system declares, and what the system's own checks let through."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._core.arrays import frozen, is_traced, on_host
from twistjax._core.fields import Scalar
from twistjax._core.parameters import value_of
from twistjax._core.system import ForcedSystem

_FAR = 1e12  # times a parameter's size: a limit beyond that is none
_HALVINGS = 100
_TINY = 1e-300


class Bounds(NamedTuple):
    """An end that does not exist is None."""

    low: Scalar | None
    high: Scalar | None

    def excess(self, value: Array) -> Array:
        """How far outside a value is. Each end is a switch, so an integrator does not step over a short excursion."""
        below = 0.0 if self.low is None else jnp.maximum(self.low - value, 0.0)
        above = 0.0 if self.high is None else jnp.maximum(value - self.high, 0.0)
        return jnp.asarray(below + above)

    def widened(self, slack: Scalar) -> "Bounds":
        return Bounds(None if self.low is None else self.low - slack, None if self.high is None else self.high + slack)

    def in_words(self, name: str) -> str:
        ends = [f"go {side} {end:.6g}" for side, end in zip(("below", "above"), self, strict=True) if end is not None]
        return f"{name} must not {' or '.join(ends)}"


def bounds_of(system: ForcedSystem, names: Iterable[str]) -> dict[str, Bounds]:
    """Of those of these parameters that have any, each with the others as they are."""
    system = on_host(frozen(system))
    found = {name: _bounds(system, name) for name in names}
    return {name: bounds for name, bounds in found.items() if bounds != (None, None)}


def _bounds(system: ForcedSystem, name: str) -> Bounds:
    if is_traced(system):  # a class's own checks are plain Python, which needs the values
        return Bounds(np.float64(0) if name in (*system._positive, *system._not_negative) else None, None)

    def accepts(value: float) -> bool:
        try:
            with np.errstate(all="ignore"):
                system.replace(**{name: value})
        except Exception:  # whatever the user's check raises
            return False
        return True

    own = float(value_of(system, name))
    return Bounds(*(_end(accepts, own, side * _FAR * (1 + abs(own))) for side in (-1, 1)))


def _end(accepts: Callable[[float], bool], inside: float, outside: float) -> np.float64 | None:
    """Of the accepted values, by bisection."""
    if accepts(outside):
        return None
    beyond_zero = math.copysign(_TINY, outside)
    if accepts(-beyond_zero) and not accepts(beyond_zero):  # the usual end, which bisection would only approach
        return np.float64(0)
    for _ in range(_HALVINGS):
        middle = (inside + outside) / 2
        if accepts(middle):
            inside = middle
        else:
            outside = middle
    return np.float64(inside)
