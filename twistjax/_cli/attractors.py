"""`twistjax attractors`."""

from pathlib import Path
from typing import Any

import numpy as np

from twistjax import plot
from twistjax._attractors.listing import attractors
from twistjax._attractors.long_run import MAP_PERIODS, run_length
from twistjax._cli.inputs import check_driven, model_for, read_grid, read_vehicle
from twistjax._cli.outputs import Drafts, drafts, print_table
from twistjax._core.checks import check_has_states
from twistjax._core.printing import number, with_error
from twistjax._models.mechanics import NonholonomicVehicle
from twistjax._study import figures
from twistjax._sweeps.attractor_map import attractor_map

_BYTES_PER_CELL = 1200  # of the smallest model's result


def run(
    file: Path | None,
    grid: list[str] | None,
    periods: int | None,
    out: Path,
    overrides: list[str] | None,
    model: str | None,
    scheduler: str | None,
) -> None:
    vehicle = read_vehicle(file, overrides, model)
    check_has_states(vehicle, "other motion than its own gait")
    axes = read_grid(grid or [], type(vehicle), _BYTES_PER_CELL)
    if not axes and (periods is not None or scheduler is not None):
        raise ValueError("--periods and --scheduler are for a map. Add --grid.")
    length = run_length(MAP_PERIODS if periods is None else periods)
    with drafts("attractors", out, "attractors", [file]) as files:
        if axes:
            _map(vehicle, axes, length, scheduler, files)
        else:
            _list(vehicle, files)


def _list(vehicle: NonholonomicVehicle, files: Drafts) -> None:
    check_driven(vehicle)
    found = attractors(vehicle)
    files.save(found)
    figure, (ax,) = figures.panels()
    rows = [["motion", "period", "speed [m/s]", "turn rate [rad/s]", "largest exponent [1/s]"]]
    for each in found:
        if each.kind == "escaped":
            rows.append([each.kind, "", "", "", ""])
            continue
        plot.attractor(each, ax=ax)
        names = "speed", "turn_rate", "exponent"
        pairs = [(getattr(each, name), getattr(each, f"{name}_error")) for name in names]
        cells = [number(round(value, 9) + 0) if each.periods else with_error(value, error) for value, error in pairs]
        rows.append([each.kind, str(each.periods or ""), *cells])
    files.draw(figure)
    print_table(rows)


def _map(
    vehicle: NonholonomicVehicle, axes: dict[str, Any], periods: int, scheduler: str | None, files: Drafts
) -> None:
    cells = attractor_map(model_for(vehicle, axes), axes, periods=periods, scheduler=scheduler)
    files.save(cells)
    if sum(length > 1 for length in cells.kind.shape) in (1, 2):
        figure, (ax,) = figures.panels()
        plot.attractor_map(cells, ax=ax)
        files.draw(figure)
    kinds, counts = np.unique(cells.kind, return_counts=True)
    print_table([["motion", "cells"], *([kind, f"{count:,}"] for kind, count in zip(kinds, counts, strict=True))])
