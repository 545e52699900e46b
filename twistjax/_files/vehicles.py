"""Write a vehicle file."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from twistjax._core.arrays import is_array
from twistjax._core.fields import real_fields, settings
from twistjax._core.paths import Steps, children, name_of
from twistjax._models.catalogue import DEFAULT_MODEL, MODELS, name_of_model
from twistjax._models.mechanics import NonholonomicVehicle
from twistjax._models.quantities import described


def write_vehicle(vehicle: NonholonomicVehicle, path: Path, *comments: str) -> None:
    """Write the `vehicle_text`."""
    path.write_text(vehicle_text(vehicle, *comments), encoding="utf-8")


def vehicle_text(vehicle: NonholonomicVehicle, *comments: str) -> str:
    """Every number with its unit and meaning, and with all its digits, so that it reads back exactly.

    Each of the `comments` is a line at the top, whatever characters it holds.
    """
    kind = type(vehicle)
    units, meanings = described(kind, "unit"), described(kind, "meaning")

    def line(name: str, entry: str) -> str:
        unit = f"[{units[name].replace('²', '^2')}]" if name in units else ""
        remark = " ".join(f"{unit} {meanings.get(name, '')}".split())
        return f"{entry:<30}  # {remark}" if remark else entry

    def block(names: list[str]) -> list[str]:
        return [line(name, entry) for name in names for entry in _entries(getattr(vehicle, name), (name,))]

    lines = ["# " + "".join(each if each.isprintable() else " " for each in text) for text in comments]
    lines += ["# SI units. Give numbers alone, with a decimal point.", ""]
    if kind in MODELS.values():
        lines += [f'model = "{name_of_model(kind)}"', ""] if kind is not DEFAULT_MODEL else []
    else:
        lines += [f'model = "{kind.__module__}.py:{kind.__name__}"  # give each command this as --model', ""]
    for name, of_setting in settings(kind).items():
        if type(value := getattr(vehicle, name)) is of_setting:
            lines.append(line(name, f"{name} = {str(value).lower()}"))
    lines += block([name for name in real_fields(kind) if name not in kind._may_be_left_out])
    if optional := [name for name in real_fields(kind) if name in kind._may_be_left_out]:
        lines += ["", "# Optional. A part that is left out is absent.", *block(optional)]
    absent = [name for name in optional if getattr(vehicle, name) is None]
    lines += [line(name, f"# {name} = {described(kind, 'typical').get(name, 1.0)}") for name in absent]
    examples = described(kind, "keys").items()
    lines += [line(name, f"# {name}.{keys[0]} = 0.0") for name, keys in examples if not getattr(vehicle, name)]
    return "\n".join(lines) + "\n"


def _entries(value: Any, steps: Steps) -> Iterator[str]:
    """A line for each real number or array in the value."""
    if isinstance(value, float) or is_array(value) and np.issubdtype(value.dtype, np.floating):
        key = name_of(steps)
        key = key if re.fullmatch(r"[\w.-]+", key, re.ASCII) else json.dumps(key, ensure_ascii=False)
        yield f"{key} = {np.asarray(value).tolist()!r}"
    for step, child in children(value).items():
        yield from _entries(child, (*steps, step))
