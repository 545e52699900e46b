"""Fields that carry their unit and their meaning, for vehicle files, reports and axes."""

import dataclasses
from typing import Any


def quantity(default: float | None, unit: str, meaning: str, kw_only: bool = False) -> Any:
    """A field with this default."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"unit": unit, "meaning": meaning})


def setting(default: int | bool, meaning: str) -> Any:
    """A field that decides the vehicle's structure, and so is never traced."""
    return dataclasses.field(default=default, metadata={"static": True, "meaning": meaning})


def described(cls: Any, what: str) -> dict[str, str]:
    """The "unit" or the "meaning" of each field that has one."""
    return {field.name: field.metadata[what] for field in dataclasses.fields(cls) if what in field.metadata}
