"""A system at one instant, while its parameters change in time.

Its equations hold with the present values. But a motor's course is differentiated by time, so the parameters' own
rates count in that velocity and acceleration. A system carries those in a subclass that has one more field.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from twistjax._core.arrays import Numbers
from twistjax._core.parameters import value_of
from twistjax._core.paths import steps_of, with_value
from twistjax._core.system import System, with_arrays


class Rates(NamedTuple):
    """Pairs of a first and a second derivative by time."""

    of_parameters: dict[str, Numbers]
    of_clock: Numbers = np.array([1.0, 0.0])  # of the `t` that the system is given


def with_values(system: System, values: Mapping[str, Numbers]) -> System:
    """`replace` with no checks, for values that the system only passes through."""
    for name, value in values.items():
        system = with_value(system, steps_of(name), value)
    return with_arrays(system)


def extrapolated(value: Numbers, rates: Numbers, step: Numbers) -> Numbers:
    """A value a short time later, from its first and second derivative."""
    return value + step * (rates[0] + step * rates[1] / 2)


def later(system: System, rates: Mapping[str, Numbers], step: Numbers) -> System:
    """The system with its parameters `extrapolated`."""
    return with_values(system, {name: extrapolated(value_of(system, name), rates[name], step) for name in rates})


def with_rates(system: System, rates: Rates) -> System:
    """The same system, whose drives allow for these rates."""
    kind: Any = type(system)
    return recast(system, moving_class(kind) if system._parameter_rates is None else kind, rates)


@functools.lru_cache(maxsize=64)
def moving_class(base: Any) -> type:
    """The subclass with a field for the rates."""
    members = {"_parameter_rates": dataclasses.field(default=None, kw_only=True), "__module__": __name__}
    return type(base)(base.__name__, (base,), members | {"__annotations__": {"_parameter_rates": Any}})


def recast(system: Any, kind: Any, rates: Rates | None = None, **fields: Any) -> Any:
    """An instance of a subclass or a parent of the system's class, with the system's fields and these, unchecked."""
    other, fields = object.__new__(kind), vars(system) | fields | {"_parameter_rates": rates}
    for field in dataclasses.fields(kind):
        object.__setattr__(other, field.name, fields[field.name])
    return other
