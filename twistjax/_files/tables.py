"""Results as tables, with a row for each cell, time or point."""

import csv
import math
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from twistjax._attractors.basins import UNLABELLED, Basins
from twistjax._attractors.push import Push
from twistjax._attractors.record import Attractor
from twistjax._bifurcations.results import Bifurcation, Curve, Diagram
from twistjax._chart.chart import RegimeChart
from twistjax._core.system import ForcedSystem, PlanarVehicle
from twistjax._design.design import Design
from twistjax._design.front import ParetoFront
from twistjax._fitting.result import Fit
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.path import Path
from twistjax._orbits.trajectory import Trajectory

Columns = list[tuple[str, Any]]
_BLOCK = 20_000  # rows in memory at a time


def write_csv(result: Any, path: str | os.PathLike) -> None:
    """Write numbers with all their digits, and text so that no spreadsheet takes it for a formula."""
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        for number, columns in enumerate(_blocks(result)):
            if number == 0:
                writer.writerow(as_text(name) for name, _ in columns)
            arrays = _of_equal_length(columns)
            cells = [map(as_text, array.tolist()) if array.dtype.kind == "U" else array.tolist() for array in arrays]
            writer.writerows(zip(*cells, strict=True))


def columns_of(result: Any) -> Columns:
    """The whole table at once."""
    blocks = list(_blocks(result))
    names = [name for name, _ in blocks[0]] if blocks else []
    parts = zip(*map(_of_equal_length, blocks), strict=True)
    return list(zip(names, map(np.concatenate, parts), strict=True))


def _of_equal_length(columns: Columns) -> tuple[np.ndarray, ...]:
    return np.broadcast_arrays(*(np.ravel(values) for _, values in columns))


def as_text(text: str) -> str:
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")) else text


def _blocks(result: Any) -> Iterator[Columns]:
    if isinstance(result, xr.Dataset):
        yield from _sweep(result)
    elif isinstance(result, list | tuple):
        for entry in result:
            yield from _blocks(entry)
    elif isinstance(result, Trajectory):
        yield [("t", result.t), *_states(result.system.state_names, result.states), *_signals(result)]
    elif isinstance(result, Path):
        pose = [(name, getattr(result, name)) for name in ("t", "x", "y", "theta")]
        is_in_pose = lambda name, values: name in dict(pose) and np.array_equal(values, getattr(result, name))
        states = [column for column in _states(result.system.state_names, result.states) if not is_in_pose(*column)]
        yield [*pose, *states, *_signals(result)]
    elif isinstance(result, Diagram):
        yield from _diagram(result)
    elif isinstance(result, Bifurcation):
        place = [("kind", result.kind), (result.parameter, result.value), ("subcritical", result.subcritical)]
        yield [*place, *_orbit(result.orbit)]
    elif isinstance(result, Curve):
        states = _states(result.system.state_names, result.states, "state_")
        special = _marks(
            list(result.values.values()),
            [(p.kind, [p.values[name] for name in result.values]) for p in result.special_points],
        )
        yield [
            *result.values.items(),
            *states,
            *_own_period(result.system, result),
            ("subcritical", result.subcritical),
            ("error", result.error),
            ("special_point", special),
        ]
    elif isinstance(result, Basins):
        yield _basins(result)
    elif isinstance(result, Attractor):
        yield _attractor(result)
    elif isinstance(result, Orbit):
        yield _orbit(result)
    elif isinstance(result, Push):
        direction = [(f"direction_{name}", value) for name, value in result.direction.items()]
        figures = [(name, getattr(result, name)) for name in ("phase", "size", "error", "largest", "outcome", "ok")]
        ends = [] if result.ends is None else [(f"ends_{name}", values) for name, values in _orbit(result.ends)]
        yield [*direction, *figures, *ends]
    elif isinstance(result, Design):
        worst = [(f"worst_{name}", value) for name, value in (result.worst_case or {}).items()]
        robust = [("nominal_value", result.nominal_value), *worst] if worst else []
        figures = [("value", result.value), *robust, ("design_ok", result.ok)]
        yield [*result.parameters.items(), *figures, *_orbit(result.orbit)]
    elif isinstance(result, ParetoFront):
        for cost, columns in zip(result.costs, _blocks(result.designs), strict=True):
            yield [("cost", cost), *columns]
    elif isinstance(result, Fit):
        numbers = [("value", list(result.values.values())), ("error", list(result.errors.values()))]
        yield [("parameter", list(result.values)), *numbers]
    elif isinstance(result, RegimeChart):
        cells = np.meshgrid(*(result.axes[name] for name in result.parameters), indexing="ij")
        names = "stable_orbits", "found", "undecided", "chaotic", "quasiperiodic"
        counts = [(name, np.asarray(getattr(result, name))) for name in names if getattr(result, name) is not None]
        yield [*zip(result.parameters, cells, strict=True), *counts]
    else:
        raise TypeError(f"A {type(result).__name__} is not a twistjax result, so it has no table.")


def _states(names: Any, states: Any, prefix: str = "") -> Columns:
    return [(f"{prefix}{name}", np.asarray(states)[..., i]) for i, name in enumerate(names)]


def _signals(run: Trajectory | Path) -> Columns:
    return [*run.outputs.items(), *(run.schedule or {}).items()]


def _multipliers(values: Any) -> Columns:
    parts = (("real", np.real(values)), ("imag", np.imag(values)))
    return [(f"multiplier_{i + 1}_{name}", part[..., i]) for i in range(np.shape(values)[-1]) for name, part in parts]


def _means_and_stability(source: Any) -> Columns:
    means = [(f"mean_{name}", value) for name, value in source.mean.items()]
    return [
        *means,
        *_multipliers(source.multipliers),
        ("spectral_radius", source.spectral_radius),
        ("stable", source.stable),
    ]


def _orbit(orbit: Orbit) -> Columns:
    rest = [(name, getattr(orbit, name)) for name in ("periods", "error", "status", "ok")]
    states = _states(orbit.system.state_names, orbit.state, "state_")
    return [*states, *_own_period(orbit.system, orbit), *_means_and_stability(orbit), *rest]


def _own_period(system: ForcedSystem, source: Any) -> Columns:
    return [] if system._has_clock() else [("period", source.period)]


def _attractor(found: Attractor) -> Columns:
    """A row for each point of the section; or for the last state, if it has escaped."""
    points = found.section if len(found.section) else found.state
    columns: Columns = [("kind", found.kind), ("periods", found.periods), *_states(found.system.state_names, points)]
    for name in sorted(found.mean):
        columns += [(f"mean_{name}", found.mean[name]), (f"mean_{name}_error", found.mean_error[name])]
    names = ["exponent", *(["speed", "turn_rate"] if isinstance(found.system, PlanarVehicle) else [])]
    return columns + [(name + end, getattr(found, name + end)) for name in names for end in ("", "_error")]


def _marks(columns: list, points: list[tuple[str, list]]) -> np.ndarray:
    """A column that names the special point, if any, at each row of `columns`."""
    marks, rows = np.full(len(columns[0]), "", dtype="U40"), np.column_stack(columns)
    for kind, place in points:
        marks[np.isclose(rows, place, rtol=1e-7, atol=1e-7).all(axis=1)] = kind
    return marks


def _diagram(diagram: Diagram) -> Iterator[Columns]:
    points = [(point.kind, [point.value, *point.orbit.state]) for point in diagram.bifurcations]
    for number, branch in enumerate(diagram.branches):
        yield [
            ("branch", number),
            (diagram.parameter, branch.values),
            *_states(diagram.system.state_names, branch.states, "state_"),
            *_own_period(diagram.system, branch),
            *_means_and_stability(branch),
            *((name, getattr(branch, name)) for name in ("periods", "symmetric", "error")),
            ("bifurcation", _marks([branch.values, *branch.states.T], points)),
        ]


def _basins(basins: Basins) -> Columns:
    """Each start with its label, and with its attractor's means."""
    names = basins.attractors[0].mean if basins.attractors else ()
    mean_of = lambda name: (found.mean.get(name, np.nan) for found in basins.attractors)
    padded = lambda values: np.array([*values, *[np.nan] * len(UNLABELLED)])[basins.labels]
    means = [(f"attractor_mean_{name}", padded(mean_of(name))) for name in names]
    kinds = ["settled" if found.periods else found.kind for found in basins.attractors]
    outcome = np.array([*kinds, *UNLABELLED])[basins.labels]
    flags = [] if basins.uncertain is None else [("uncertain", basins.uncertain)]
    starts = _states(basins.system.state_names, basins.states)
    return [*starts, ("label", basins.labels), ("outcome", outcome), *means, *flags]


def _sweep(dataset: xr.Dataset) -> Iterator[Columns]:
    within_a_cell = {"component", "mode"} | ({"point"} - set(dataset.coords))  # a parameter may be called "point"
    grid = [name for name in dataset.dims if name not in within_a_cell]
    shape = [dataset.sizes[name] for name in grid]
    for start in range(0, math.prod(shape), _BLOCK):
        flat = np.arange(start, min(start + _BLOCK, math.prod(shape)))
        places = np.unravel_index(flat, shape) if grid else ()
        block = dataset.isel({name: xr.Variable("row", index) for name, index in zip(grid, places, strict=True)})
        columns: Columns = [(str(name), block[name].values) for name in block.coords if name != "component"]
        for name, variable in block.data_vars.items():
            values = variable.transpose("row", ..., missing_dims="ignore").values
            if "point" in variable.dims:
                for point, states in enumerate(np.moveaxis(values, -2, 0)):
                    columns += _states(block["component"].values, states, f"{name}_{point}_")
            elif "component" in variable.dims:
                columns += _states(block["component"].values, values, f"{name}_")
            else:
                columns += _multipliers(values) if "mode" in variable.dims else [(str(name), values)]
        yield columns
