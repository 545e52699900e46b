"""From `--uncertainty` and `--fit` to the region within which a design must hold."""

import json
import math
from pathlib import Path

import numpy as np

from twistjax._cli.inputs import field_of, named, unit_in_si
from twistjax._core.parameters import by_entry, ready_to_vary, value_of
from twistjax._design.tolerances import Covariance, region_of
from twistjax._models.catalogue import name_of_model
from twistjax._models.mechanics import NonholonomicVehicle
from twistjax._models.vehicle_file import parse_number


def read_uncertainty(vehicle: NonholonomicVehicle, entries: list[str] | None, fit: Path | None) -> list | None:
    """As `maximize` takes it, in SI units; None if nothing is uncertain."""
    widths = {}
    for name, text in named("--uncertainty", entries, "NAME=HALF_WIDTH", type(vehicle)).items():
        number, field = parse_number(name, text.strip().lstrip("±").removesuffix("%")), field_of(vehicle, name)
        if not text.strip().endswith("%"):
            widths[field] = number * unit_in_si(vehicle, name)
            continue
        for entry in by_entry(vehicle, {field: None}):
            widths[entry] = number / 100 * abs(float(value_of(ready_to_vary(vehicle, entry), entry)))
            if number and not widths[entry]:
                raise ValueError(f"{entry} is 0, so its uncertainty cannot be a percentage. Give it in its own unit.")
    parts = [widths] if fit is None else [widths, _read_fit(vehicle, fit / "fit.json" if fit.is_dir() else fit)]
    return None if region_of(vehicle, parts) is None else parts


def _read_fit(vehicle: NonholonomicVehicle, file: Path) -> Covariance:
    try:
        summary = json.loads(file.read_bytes())
        entries, model = summary["parameters"].items(), summary["model"]
        values = {name: float(entry["value"]) for name, entry in entries}
        errors = {name: math.inf if entry["error"] is None else float(entry["error"]) for name, entry in entries}
        correlation = np.array(summary["correlation"], dtype=float).reshape(len(errors), len(errors))
    except (AttributeError, KeyError, TypeError, ValueError):
        raise ValueError(f"{file} is not the fit.json that `twistjax fit` writes.") from None
    if model != name_of_model(type(vehicle)):
        raise ValueError(f"{file} is a fit of the model {model!r}, not of {name_of_model(type(vehicle))}.")
    return Covariance(values, errors, correlation)
