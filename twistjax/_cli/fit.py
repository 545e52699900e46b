"""`twistjax fit`."""

import json
import math
import re
from pathlib import Path
from typing import Any

import xarray as xr

from twistjax._cli.inputs import named, numbers, read_vehicle
from twistjax._cli.outputs import check_outputs, note, print_table
from twistjax._core.fields import real_fields
from twistjax._core.paths import steps_of
from twistjax._core.system import ForcedSystem
from twistjax._files.atomic import atomic_folder
from twistjax._files.results import save_from
from twistjax._files.vehicles import write_vehicle
from twistjax._fitting.fit import fit_with_uncertainty
from twistjax._fitting.result import OFFSET
from twistjax._fitting.runs import read_run
from twistjax._models.catalogue import Kind, checked_key, name_of_model
from twistjax._models.vehicle_file import parse_number, read_toml
from twistjax._parallel.progress import stage
from twistjax._study.fit_report import report_names, write_report
from twistjax._study.fit_summary import fit_verdict, runs_table, signals_table, summarise_fit, values_table

_SAME_FREQUENCY = 0.02  # relative


def run(
    file: Path,
    runs: list[Path] | None,
    free: list[str] | None,
    per_run: list[str] | None,
    inputs: list[str] | None,
    out: Path,
    offset: str,
    time: str | None,
    markers: str | None,
    column: list[str] | None,
    overrides: list[str] | None,
    model: str | None,
    **options: Any,
) -> None:
    has_values = model is None or file.suffix.lower() == ".toml" or bool(runs) and _looks_like_values(file)
    runs = [*([] if has_values else [file]), *(runs or ())]
    vehicle = read_vehicle(file if has_values else None, overrides, model, ForcedSystem)
    kind = type(vehicle)
    # In `--free a b`, b looks like another run.
    more = [path for path in runs if not path.exists() and _is_a_name(kind, str(path))]
    runs, names = (
        [path for path in runs if path not in more],
        _free_names(kind, "--free", [*(free or ()), *map(str, more)]),
    )
    of_each_run, columns = _free_names(kind, "--per-run", per_run or []), named("--input", inputs, "NAME=COLUMN", kind)
    if not runs or not (names or of_each_run):
        raise ValueError("A fit needs a vehicle file or --model, then a run, and a parameter to fit with --free NAME.")
    if offset.count(",") != 1:
        raise ValueError(f"--offset needs AHEAD,LEFT with decimal points, not {offset!r}.")
    point = [parse_number("--offset", part) for part in offset.split(",")]
    options["markers"] = markers and [name.strip() for name in markers.split(",")]
    options["columns"] = named("--column", column, "SIGNAL=NAME", kind, lambda _, name: name)
    tracks = [_within(read_run(path, vehicle, list(columns.values()), **options), time) for path in runs]
    notes = [f"{track.attrs['source']}: {track.attrs['notes']}" for track in tracks if track.attrs["notes"]]
    for text in notes:
        note(f"note: {text}")

    kept: list[str] = []
    with atomic_folder(out, "fit", kept.append) as drafts:
        check_outputs(out, ["fitted.toml", "fit.json", "fit.nc", *report_names(len(runs))], [file, *runs])
        fit, uncertainty = fit_with_uncertainty(vehicle, tracks, names, point, columns, of_each_run)
        stage("writing the report")
        later = _other_frequencies(vehicle, fit.residuals)
        summary = summarise_fit(fit, uncertainty, columns, later)
        summary["notes"] = [*notes, *later]
        heading = f"A {name_of_model(kind)} fitted to {', '.join(path.name for path in runs)}."
        errors = [f"{name}, with its standard error: {value}" for name, value, _ in values_table(summary)[1:]]
        write_vehicle(fit.system, drafts / "fitted.toml", heading, *fit.warnings, *errors)  # type: ignore[arg-type]
        (drafts / "fit.json").write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n", encoding="utf-8")
        save_from("fit", fit, drafts / "fit.nc")
        write_report(fit, tracks, summary, file.name if has_values else name_of_model(kind), drafts)

    print("\n".join([*fit_verdict(summary), *later, ""]))
    print_table(values_table(summary))
    print()
    print_table(runs_table(summary))
    print()
    print_table(signals_table(summary))
    print(f"\nWrote {out / 'fitted.toml'}, with fit.json, fit.nc and report.html beside it.", *kept, sep="\n")


def _other_frequencies(vehicle: Any, runs: list[xr.Dataset]) -> list[str]:
    """A wrong frame rate fits as well as the right one, so this is its only sign."""
    driven = [run for run in runs if math.isfinite(run.attrs["period"])]
    changes = [(run.attrs["source"], float(vehicle.period) / run.attrs["period"] - 1) for run in driven]
    return [
        f"The frequency in {name} is {abs(change):.0%} {'above' if change > 0 else 'below'} the vehicle file's. If the "
        "drive ran at the file's, check the frame rate and the unit of the times."
        for name, change in changes
        if abs(change) > _SAME_FREQUENCY
    ]


def _looks_like_values(file: Path) -> bool:
    """A vehicle file may have any suffix."""
    try:
        return bool(read_toml(file))
    except ValueError:
        return False


def _is_a_name(kind: Kind, text: str) -> bool:
    return text.isidentifier() or steps_of(text)[0] in real_fields(kind) and Path(text).suffix.lower() != ".csv"


def _free_names(kind: Kind, flag: str, entries: list[str]) -> list[str]:
    """Each entry may be a list, with commas."""
    names = [name.strip() for entry in entries for name in re.split(r",(?![^\[]*\])", entry) if name.strip()]
    return [checked_key(kind, name, f"{flag} has the unknown name", ("offset", *OFFSET)) for name in names]


def _within(track: xr.Dataset, time: str | None) -> xr.Dataset:
    """The part that `--time` names, in seconds from the first sample."""
    if time is None:
        return track
    low, high = (float(track.t[0]) + end for end in numbers("--time", time, "FROM:TO"))
    part = track.sel(t=slice(low, high))
    if not part.sizes["t"]:
        length = float(track.t[-1] - track.t[0])
        raise ValueError(f"--time {time} holds no sample of {track.attrs['source']}, which lasts {length:.4g} s.")
    return part
