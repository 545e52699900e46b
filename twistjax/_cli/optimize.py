"""`twistjax optimize`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from twistjax import plot
from twistjax._cli.inputs import PARAMETERS, named, numbers, read_vehicle
from twistjax._cli.outputs import drafts, note, print_table
from twistjax._core.checks import as_bounds, as_count
from twistjax._core.status import SolveError, Status
from twistjax._design import criteria
from twistjax._design.maximize import maximize
from twistjax._design.units import in_si_units
from twistjax._files.results import save
from twistjax._files.vehicles import write_vehicle
from twistjax._models.vehicle import SI_NAMES, UNITS, Vehicle
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.path import path
from twistjax._orbits.shooting import symmetric_orbit
from twistjax._study import figures
from twistjax.plot._style import ORANGE, legend_once

_OBJECTIVES = {
    "speed": (criteria.mean_speed, "mean speed [m/s]"),
    "energy": (lambda orbit: -criteria.energy_per_metre(orbit), "minus the energy per metre [J/m]"),
}


def run(
    file: Path | None,
    vary: list[str],
    objective: str,
    starts: int,
    out: Path,
    overrides: list[str] | None,
    **limits: Any,
) -> None:
    vehicle, constraints = read_vehicle(file, overrides), _constraints(**limits)
    bounds, (goal, goal_label) = _bounds(vehicle, vary), _OBJECTIVES[objective]
    as_count(starts, "--starts", 1000)
    with drafts(out, "optimized", file, (".toml",)) as files:
        note("Optimising. The first run has to compile.")
        design = maximize(goal, vehicle, bounds, constraints, starts=starts)
        if not design.ok:
            missed = ", ".join(f"{name} (short by {-design.constraints[name]:.3g})" for name in design.violated)
            raise SolveError(
                Status(int(design.status)),
                f"No design within the bounds meets {missed}. Relax that or widen the bounds.",
            )
        best: Any = design.system
        write_vehicle(
            best, files.folder / files.data[0], f"A Twistcar optimised for {objective} in {', '.join(bounds)}."
        )
        save(design, files.path(".nc"))
        before = in_si_units(symmetric_orbit(vehicle._dimensionless()), vehicle)

        figure, (search, speed) = figures.panels(columns=2)
        plot.design(design, ax=search).set_ylabel(goal_label)
        plot.trajectory(
            path(before), "v", ax=speed, color=ORANGE, label="before", linestyle="-" if before.stable else "--"
        )
        plot.trajectory(path(design.orbit), "v", ax=speed, label="after", linestyle="-" if design.stable else "--")
        legend_once(speed)
        figures.write(figure, files.path(".png"))

        columns = [_column(orbit, list(bounds)) for orbit in (before, design.orbit)]
        print_table([["", "before", "after"], *([row, *(column[row] for column in columns)] for row in columns[0])])
        for name, price in design.multipliers.items():
            print(f"Held back by {name}: each unit of slack gains {price:.4g} in {goal_label}.")
        print(f"First-order residual {design.residual:.1e} after {len(design.history['objective']) - 1} iterations.")
        if "floquet_margin" in design.active and limits["floquet_margin"] < 1e-3:
            print("This design is on the edge of stability. For one to build, add --bistability-margin 0.05.")


def _bounds(vehicle: Vehicle, vary: list[str]) -> dict[str, tuple[float, float]]:
    """The bounds in SI units."""
    texts, bounds = named("--vary", vary, PARAMETERS, "NAME=LOW:HIGH"), {}
    for name, text in texts.items():
        field = SI_NAMES.get(name, name)
        if field != name and texts.keys() & {"body_length", "rotor_mass", "rolling_resistance"}:
            raise ValueError(f"{name} is relative to another parameter that is varied; use {field}.")
        unit = 1.0 if field == name else float(vehicle._scale(field))
        bounds[field] = as_bounds(vehicle, field, [unit * value for value in numbers(name, text, "LOW:HIGH")])
    return bounds


def _constraints(
    floquet_margin: float,
    bistability_margin: float | None,
    allow_unstable: bool,
    min_speed: float | None,
    **caps: float | None,
) -> dict[str, Callable]:
    makers: dict[str, list[Callable]] = {
        "max_torque": [lambda cap: criteria.peak_limit("torque", cap)],
        "max_power": [lambda cap: criteria.mean_limit("power", cap)],
        "max_steering": [lambda cap: criteria.peak_limit("phi", cap)],
        "max_lateral_force": [
            lambda cap, axle=axle: criteria.peak_limit(f"{axle}_lateral_force", cap) for axle in ("rear", "front")
        ],
    }
    chosen = [make(cap) for flag, cap in caps.items() if cap is not None for make in makers[flag]]
    chosen += [] if allow_unstable else [criteria.floquet_margin(floquet_margin)]
    chosen += [] if bistability_margin is None else [criteria.bistability_margin(bistability_margin)]
    constraints = {constraint.__name__: constraint for constraint in chosen}
    return constraints if min_speed is None else constraints | {"min_speed": lambda orbit: orbit.mean["v"] - min_speed}


def _column(orbit: Orbit, varied: list[str]) -> dict[str, str]:
    route = path(orbit)
    values = {f"{name} [{UNITS[name]}]": getattr(orbit.system, name) for name in varied} | {
        "mean speed [m/s]": orbit.mean["v"],
        "mean power [W]": orbit.mean["power"],
        "energy per metre [J/m]": route.energy_per_metre,
        "peak torque [N m]": route.peak["torque"],
        "peak steering angle [rad]": route.peak["phi"],
        "peak lateral force [N]": max(route.peak["rear_lateral_force"], route.peak["front_lateral_force"]),
    }
    stability = f"{orbit.spectral_radius:.6f} ({'stable' if orbit.stable else 'unstable'})"
    return {row: f"{value:.6g}" for row, value in values.items()} | {"spectral radius": stability}
