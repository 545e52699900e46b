"""A system's scalar parameters by name, and those that it can do without."""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np

from twistjax._core.arrays import Numbers, is_array, is_traced
from twistjax._core.constructors import check_none_stale
from twistjax._core.fields import is_whole
from twistjax._core.paths import Steps, check_name, name_of, scalars_in, shallow_copy, steps_of, value_at, with_value
from twistjax._core.system import ForcedSystem, System, check_path, period_of, with_arrays


def scalar_parameters(system: ForcedSystem) -> dict[str, Numbers]:
    """Every real number in the system, by its path."""
    return {name_of(steps): value for steps, value in scalars_in(system)}


def value_of(system: ForcedSystem, name: str) -> Numbers:
    """One of them."""
    return value_at(system, steps_of(name))


def unit_of(system: ForcedSystem | type[ForcedSystem], name: str) -> str | None:
    """That of a parameter, state or output, if it is known. An entry has that of its field."""
    known = system._units()
    return known.get(name, known.get(str(steps_of(name)[0])))


def frequency_name(system: ForcedSystem) -> str | None:
    """The first parameter that sets the period, if any does."""
    period = period_of(system)
    for steps, value in scalars_in(system):
        if period_of(with_arrays(with_value(system, steps, 1.25 * value))) != period:
            return name_of(steps)
    return None


def dimensionless_name(system: ForcedSystem, name: str | None) -> str | None:
    """What the system's dimensionless form calls this parameter."""
    return next((other for other, field in system._other_names.items() if field == name), name)


def ready_to_vary(system: System, *names: str) -> System:
    """The same system, in which each name is that of a 64-bit scalar. A name that cannot be is refused."""
    seen: dict[Steps, str] = {}
    for name in names:
        steps = steps_of(name)
        system = check_path(system, steps, f"{type(system).__name__} has no real parameter")
        value = value_at(system, steps)
        if not _is_real(value) or is_whole(system, steps):
            if inner := [name_of(below) for below, _ in scalars_in(value, steps)]:
                raise ValueError(f"{name} is not a real parameter but holds some. Name one, such as {inner[0]!r}.")
            check_name(name, scalar_parameters(system), f"{type(system).__name__} has no real parameter")
        if getattr(value, "dtype", None) != np.float64:
            system = with_value(system, steps, np.float64(value))
        if seen.setdefault(steps, name) != name:
            raise ValueError(f"{name} is repeated: it is the same as {seen[steps]}.")
    check_none_stale(system, names)
    return system


def _is_real(value: Any) -> bool:
    if is_array(value):
        return value.ndim == 0 and value.dtype.kind in "fiu"
    return type(value) in (int, float)


def entries_of(system: ForcedSystem, name: str) -> list[str]:
    """The scalars in an array, a dictionary or a module. Any other name stands for itself."""
    steps = steps_of(name)
    value = value_at(check_path(system, steps, f"{type(system).__name__} has no real parameter"), steps)
    if isinstance(value, dict) and not value:
        raise ValueError(f"{name} has no entries. Name those that you mean, as {name}.KEY.")
    if is_array(value) and value.ndim:
        return [name_of((*steps, *index)) for index in np.ndindex(value.shape)]
    if isinstance(value, dict | list | tuple):
        keys = value if isinstance(value, dict) else getattr(value, "_fields", range(len(value)))
        return [entry for key in keys for entry in entries_of(system, name_of((*steps, key)))]
    return [name if _is_real(value) else name_of(below) for below, _ in scalars_in(value, steps)] or [name]


def by_entry(system: ForcedSystem, values: Mapping[str, Any]) -> dict[str, Any]:
    """What these values, such as bounds, say of each scalar. One for an entry goes before that for its whole array."""
    entries = {name: entries_of(system, name) for name in values}
    named = {steps_of(name) for name in values}
    return {
        entry: values[name]
        for name, inner in entries.items()
        for entry in inner
        if entry == name or steps_of(entry) not in named
    }


def in_use(value: Numbers) -> bool:
    """Whether an optional parameter may be other than zero."""
    return is_traced(value) or bool(np.any(value))


class Declared:
    """A declaration, such as `mirror`, that the class makes and that an instance may have to take back."""

    def __init__(self, usual: Any, otherwise: Any, holds: Callable[[Any], bool]) -> None:
        self.usual, self.otherwise, self.holds = usual, otherwise, holds

    def __get__(self, system: Any, owner: type) -> Any:
        return self.usual if system is None or self.holds(system) else self.otherwise


def without_unused_parts(system: System, kept: Collection[Steps] = ()) -> System:
    """The system with Python's 0.0 for each optional parameter that is not in use, except those `kept`.

    That is not traced, so the equations can leave out the parameter's terms.
    """
    idle = [steps for steps, value in _optional(system, ()) if steps not in kept and not in_use(value)]
    other = shallow_copy(system) if idle else system
    for steps in idle:
        object.__setattr__(other, str(steps[0]), with_value(getattr(other, str(steps[0])), steps[1:], 0.0))
    return other


def _optional(system: ForcedSystem, steps: Steps) -> Iterable[tuple[Steps, Numbers]]:
    for name, value in vars(system).items():
        if name in system._optional and isinstance(value, dict):
            yield from (((*steps, name, key), entry) for key, entry in value.items())
        elif name in system._optional and value is not None and np.ndim(value) == 0:
            yield (*steps, name), value
        elif type(value) is not np.float64 and isinstance(value, ForcedSystem):
            yield from _optional(value, (*steps, name))
