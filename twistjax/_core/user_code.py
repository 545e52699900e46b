"""What a user has written or replaced in a system."""

from collections.abc import Iterable

import numpy as np

from twistjax._core.system import ForcedSystem


def overridden(system: ForcedSystem, base: type, names: Iterable[str]) -> list[str]:
    """Which of these members of `base` the system's own class replaces."""
    return [name for name in names if getattr(type(system), name, None) != getattr(base, name)]


def has_user_code(system: ForcedSystem) -> bool:
    """Whether a user wrote any of the system's classes or methods, or a function or a system inside it."""
    is_foreign = lambda module: not str(module).startswith("twistjax.")
    classes = [cls for cls in type(system).__mro__ if cls not in ForcedSystem.__mro__]
    members = (member for cls in classes for name, member in vars(cls).items() if not name.startswith("__"))
    methods = (member.fget if type(member) is property else member for member in members)
    inner = (value for value in vars(system).values() if type(value) is not np.float64)
    return (
        any(is_foreign(cls.__module__) for cls in classes)
        or any(is_foreign(getattr(method, "__globals__", {}).get("__name__")) for method in methods if callable(method))
        or any(has_user_code(value) if isinstance(value, ForcedSystem) else callable(value) for value in inner)
    )


def declared_steps(system: ForcedSystem) -> int:
    """The largest `min_steps_per_period` of the system and of any inside it."""
    inner = (declared_steps(value) for value in vars(system).values() if isinstance(value, ForcedSystem))
    return max([system.min_steps_per_period, *inner])
