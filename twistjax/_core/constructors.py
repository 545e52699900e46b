"""Fields that a class's own `__init__` derives from its arguments, and that a changed parameter would leave stale."""

import dataclasses
import functools
import inspect
from collections.abc import Collection
from typing import Any

import equinox as eqx

from twistjax._core.arrays import is_traced


def check_none_stale(system: Any, changed: Collection[str]) -> None:
    """Refuse to change these fields, if `__init__` derives any other from one of them."""
    cls: Any = type(system)
    for name in changed:
        derived = [field for field in _not_arguments(cls) if field not in changed]
        if stale := derived and name in _arguments(cls) and _that_follow(system, name, derived):
            raise ValueError(
                f"{name} cannot be changed alone, since {cls.__name__}.__init__ derives {', '.join(stale)} from it. "
                "Make that a property, or a field with init=False that __post_init__ sets."
            )


@functools.lru_cache(maxsize=256)
def _arguments(cls: Any) -> dict[str, inspect.Parameter]:
    found = list(inspect.signature(cls.__init__).parameters.values())[1:]
    return {each.name: each for each in found if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)}


@functools.lru_cache(maxsize=256)
def _not_arguments(cls: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(cls) if field.init and field.name not in _arguments(cls)]


def _that_follow(system: Any, name: str, fields: list[str]) -> list[str]:
    """Which of the fields differ between two systems that are built with different values of this argument."""
    cls: Any = type(system)
    values = {each.name: _value_for(system, each) for each in _arguments(cls).values()}
    try:
        first = cls(**values)
        second = cls(**values | {name: 0.99 * values[name] or 0.01})
    except (TypeError, ValueError):  # an argument that is no number
        return []
    return [field for field in fields if not eqx.tree_equal(getattr(first, field), getattr(second, field))]


def _value_for(system: Any, argument: inspect.Parameter) -> Any:
    """The system's own, if that is known."""
    default = 1.0 if argument.default is argument.empty else argument.default
    value = vars(system).get(argument.name, default)
    return default if is_traced(value) else value
