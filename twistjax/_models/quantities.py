"""Fields that carry their unit and their meaning, for vehicle files, reports and axes."""

import dataclasses
from typing import Any


def quantity(default: float | None, unit: str, meaning: str, kw_only: bool = False, typical: float = 1.0) -> Any:
    """A field with this default. `typical` is a size to offer while it is zero, in the model's natural unit."""
    metadata = {"unit": unit, "meaning": meaning, "typical": typical}
    return dataclasses.field(default=default, kw_only=kw_only, metadata=metadata)


def setting(default: int | bool, meaning: str) -> Any:
    """A field that decides the vehicle's structure, and so is never traced."""
    return dataclasses.field(default=default, metadata={"static": True, "meaning": meaning})


def described(cls: Any, what: str) -> dict[str, Any]:
    """The "unit", "meaning", "typical" size, slider's "span" or dictionary's usual "keys", of the fields with it."""
    return {field.name: field.metadata[what] for field in dataclasses.fields(cls) if what in field.metadata}
