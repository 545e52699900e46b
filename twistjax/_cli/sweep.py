"""`twistjax sweep`."""

import errno
import math
import os
import shutil
from pathlib import Path

import numpy as np
import xarray as xr

from twistjax._cli.inputs import check_driven, model_for, read_grid, read_vehicle
from twistjax._cli.outputs import note, spare_input
from twistjax._core.parameters import ready_to_vary
from twistjax._core.status import SolveError, Status
from twistjax._files.atomic import add_to_record, check_destination
from twistjax._files.checkpoint import tile_store
from twistjax._files.results import save_from
from twistjax._files.written import RECORD, entry_for
from twistjax._parallel import workers
from twistjax._parallel.progress import progress_bar
from twistjax._sweeps.sweep import Sweep, failures

_BYTES_PER_CELL = 115  # of the smallest model's result
_CSV_GROWTH = 3.5


def run(
    file: Path | None,
    grid: list[str],
    out: Path,
    overrides: list[str] | None,
    model: str | None,
    tolerance: float,
    scheduler: str | None,
) -> None:
    if out.suffix.lower() not in (".nc", ".csv"):
        raise ValueError(f"--out must end in .nc or .csv, not {out.name!r}.")
    vehicle = read_vehicle(file, overrides, model)
    axes = read_grid(grid, type(vehicle), _BYTES_PER_CELL)
    system = ready_to_vary(model_for(vehicle, axes), *axes)
    system.replace(**{name: values.min() for name, values in axes.items()})  # refuses a range that is not physical
    check_driven(system.replace(**{name: values[abs(values).argmax()] for name, values in axes.items()}))
    sweep = Sweep(system, axes, None, tolerance, platform=workers.platform(scheduler))
    spare_input(out, file)
    out.parent.mkdir(parents=True, exist_ok=True)
    check_destination(out)
    cells, target = math.prod(sweep.shape), Path(os.path.realpath(out))

    with tile_store(target, sweep) as store:
        needed = (
            cells * sweep.bytes_per_cell * (1 + (_CSV_GROWTH if out.suffix.lower() == ".csv" else 1)) - store.size()
        )
        if needed > (free := shutil.disk_usage(store.folder).free):
            raise OSError(
                errno.ENOSPC,
                f"The sweep needs {needed / 1e6:,.1f} MB of disk space and {free / 1e6:,.1f} MB is free",
                str(out),
            )
        try:
            with progress_bar("Cells", cells) as advance:
                result = sweep.run(scheduler, store, advance)
            # The draft lies in the store, where a later run clears it away if this one is killed.
            draft = store.folder / f".draft{out.suffix}"
            save_from("sweep", result, draft)
            os.replace(draft, target)
        except (Exception, KeyboardInterrupt) as error:
            if store.size():
                error.add_note("The finished chunks are kept: run the same command to go on.")
            raise
    # A sweep's file is always named, so it needs no record of its own; but one that is there must stay true.
    if (target.parent / RECORD).exists():
        add_to_record(target.parent, {target.name: entry_for(target, "sweep")})
    if store.reused or store.damaged:
        note(
            f"Resumed with {store.reused} finished chunks."
            + f" {store.damaged} damaged ones were done again." * bool(store.damaged)
        )
    if store.folder.parent.exists():
        note(f"{store.folder.parent} holds an unfinished sweep with other parameters. It was not used.")

    print(f"Wrote {out}: {cells:,} cells, {int(result.stable.sum()):,} stable, {int((~result.ok).sum()):,} failed.")
    for cause in failures(result):
        print(cause)
    if not result.ok.any():
        raise SolveError(Status(int(result.status.max())), "Every cell failed.")
    if sweep.model.mirror is None and "mean_sigma" in result:
        _tell_of_turning(result)


def _tell_of_turning(result: xr.Dataset) -> None:
    speed = result.get("mean_speed", result.mean_v)
    with np.errstate(divide="ignore", invalid="ignore"):
        radii = abs(speed / result.mean_sigma).where(abs(result.mean_sigma) > result.attrs["tolerance"])
    if radii.count():
        unit = {"m/s": " m", "1": " body lengths"}.get(speed.attrs.get("units", ""), "")
        print(
            f"With no mirror, {int(radii.count()):,} of these gaits turn. The turning radius is about "
            f"{speed.name}/mean_sigma: from {float(radii.min()):.3g} to {float(radii.max()):.3g}{unit}."
        )
