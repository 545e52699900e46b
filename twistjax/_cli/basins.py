"""`twistjax basins`."""

import dataclasses
from pathlib import Path

import numpy as np

from twistjax import plot
from twistjax._attractors.basins import UNLABELLED, Basins, basins
from twistjax._attractors.gait import own_gait
from twistjax._attractors.motions import attractor_in_si, periodic_motion
from twistjax._cli.inputs import check_driven, read_grid, read_vehicle, states_of
from twistjax._cli.outputs import drafts, print_table
from twistjax._core.checks import as_count
from twistjax._core.printing import with_error
from twistjax._models.mechanics import NonholonomicVehicle
from twistjax._orbits.path import path
from twistjax._orbits.shooting import find_orbit
from twistjax._orbits.speed import mean_speed
from twistjax._orbits.trajectory import MAX_PERIODS
from twistjax._orbits.units import in_si_units, searched_form
from twistjax._study import figures

_STARTS = 100  # along each axis of the default grid
_REACH = 3.0  # of that grid, in units of the gait's own size


def run(
    file: Path | None,
    grid: list[str] | None,
    out: Path,
    overrides: list[str] | None,
    model: str | None,
    max_periods: int,
    scheduler: str | None,
) -> None:
    vehicle = read_vehicle(file, overrides, model)
    check_driven(vehicle)
    as_count(max_periods, "--max-periods", MAX_PERIODS)
    axes, (form, unit) = read_grid(grid or [], type(vehicle), 100, states_of(vehicle)), searched_form(vehicle)
    with drafts("basins", out, "basins", [file]) as files:
        states = _starts(vehicle.state_names, axes or _default_grid(vehicle))
        found = basins(form, states / unit, max_periods=max_periods, scheduler=scheduler)
        attractors = [(in_si_units if each.periods else attractor_in_si)(each, vehicle) for each in found.attractors]
        result = dataclasses.replace(found, system=vehicle, states=states, attractors=attractors)
        files.save(result)
        figure, (ax,) = figures.panels()
        if vehicle.state_names:
            plot.basins(result, ax=ax)
        else:
            print("This vehicle has no states, so every start gives the same gait. The plot shows its path.")
            plot.path(path(result.attractors[0]), ax=ax)
        files.draw(figure)
        print_table(_outcomes(result))
        if result.uncertain is not None and (count := result.uncertain.sum()):
            print(f"A finer integration changed or could not confirm {count:,} outcomes. The plot marks them.")


def _default_grid(vehicle: NonholonomicVehicle) -> dict[str, np.ndarray]:
    """Over the first two states."""
    peak = path(in_si_units(own_gait(vehicle), vehicle)).peak
    names = vehicle.state_names[:2]
    ends = [np.pi if name == "phi" or name in vehicle.angles else _REACH * float(peak[name]) or 1.0 for name in names]
    return {name: np.linspace(-end, end, _STARTS) for name, end in zip(names, ends, strict=True)}


def _starts(names: tuple[str, ...], axes: dict[str, np.ndarray]) -> np.ndarray:
    """A state that is left out starts at zero."""
    states = np.zeros((*([len(values) for values in axes.values()] or [1]), len(names)))
    for name, values in zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True):
        states[..., names.index(name)] = values
    return states


def _outcomes(result: Basins) -> list[list[str]]:
    rows = [["outcome", "share", "mean steering angle [rad]", "mean speed [m/s]", "turning radius [m]"]]
    gait = find_orbit(searched_form(result.system)[0], throw=False)
    gait_speed = float(mean_speed(gait) * result.system._scale("v")) if gait.ok else 0.0
    for found, share in zip(result.attractors, result.shares, strict=True):
        if not found.periods:
            rows.append([found.kind, f"{share:.1%}", "", with_error(found.speed, found.speed_error), ""])
            continue
        motion = periodic_motion(found, gait_speed)
        phi, radius = round(motion.mean_steering_angle, 4) + 0, f"{motion.turning_radius:.4g}".replace("nan", "")
        rows.append([motion.kind, f"{share:.1%}", f"{phi:+.4f}", f"{motion.mean_speed:.4g}", radius])
    for text, label in UNLABELLED.items():
        if np.any(result.labels == label):
            rows.append([text, f"{np.mean(result.labels == label):.1%}", "", "", ""])
    return rows if "phi" in result.system.state_names else [row[:2] + row[3:] for row in rows]
