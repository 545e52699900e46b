"""What the motion ends on, in every cell of a grid of parameters."""

import json
import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from twistjax._attractors.long_run import MAP_PERIODS, TOLERANCE, LongRun, Verdicts, run_length
from twistjax._core.arrays import is_traced
from twistjax._core.checks import as_state, as_tolerance, check_has_states
from twistjax._core.parameters import ready_to_vary, unit_of
from twistjax._core.status import Status
from twistjax._core.system import ForcedSystem, whole_turns, with_arrays
from twistjax._flow.drive import drive_status
from twistjax._flow.ranges import range_status
from twistjax._flow.validity import check_varied, explained
from twistjax._maps.batching import Batching, batching
from twistjax._maps.blocks import chunk_width, runs
from twistjax._maps.cells import CellMaps, Integers, Parameters
from twistjax._maps.columns import assign
from twistjax._maps.legs import LEG
from twistjax._method import FAST
from twistjax._parallel import workers
from twistjax._parallel.progress import progress_bar
from twistjax._parallel.size import check_size
from twistjax._schema.systems import describe
from twistjax._schema.units import as_attributes, of_states
from twistjax._sweeps.cases import cells_of
from twistjax._sweeps.grids import as_axes, decide_for_grid, refused
from twistjax._sweeps.sweep import failures
from twistjax._tracing.model import Model, model_of

_RESERVED = ("kind", "periods", "state", "section", "exponent", "exponent_error", "status", "ok", "component", "point")
_CHUNKS_IN_A_TILE = 4
_ONE_BY_ONE = 8  # cells in a tile, where each is integrated alone


def attractor_map(
    system: ForcedSystem,
    grid: Mapping[str, Any],
    *,
    start: Any = None,
    periods: int = MAP_PERIODS,
    tolerance: float = TOLERANCE,
    scheduler: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """`settle` for every combination of the parameter values in `grid`, from `start` or next to the system's guess.

    The variables are `kind`, `periods` (0 unless it is periodic), `mean_<name>`, `exponent`, an error for each as in
    `exponent_error`, the last `state`, and the last 64 points of the `section`. A cell that cannot be integrated is
    "unsettled" and not `ok`, its `status` says why, and a warning counts such cells.
    `scheduler` and `progress` are as for `sweep`.
    """
    if is_traced((system := with_arrays(system), start)):
        raise TypeError("attractor_map cannot be traced.")
    axes = as_axes(system, grid, _RESERVED)
    system = ready_to_vary(system, *axes)
    model = model_of(system, *axes)
    check_has_states(model, "other motion than its own orbit")
    names = [*axes, *(f"mean_{name}{end}" for name in model.mean_names for end in ("", "_error"))]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"The result would have two variables {repeated[0]!r}. Rename that output or parameter.")
    check_varied(model, model.positions(*axes))
    count = math.prod(map(len, axes.values()))
    check_size(count, 8 * ((LEG + 1) * len(model.state_names) + 2 * len(model.mean_names) + 12))
    periods = run_length(periods)
    start = None if start is None else np.asarray(as_state(model, start, "start"))
    model = decide_for_grid(model, axes, start, FAST)
    explained(None, drive_status(model, with_means=True), True, model, None)
    solver = _TileSolver(model, model.scaled(start), periods, float(as_tolerance(tolerance)))

    columns = CellMaps(model).columns(count, dict(zip(axes, cells_of(list(axes.values()), False), strict=True)))
    status = np.where(np.broadcast_to(refused(system, axes, False), count), Status.INVALID_PARAMETERS, Status.OK)
    valid = np.flatnonzero(status == Status.OK)
    size = _CHUNKS_IN_A_TILE * chunk_width(workers.platform(scheduler))
    tiles = [valid[run] for run in runs(len(valid), _ONE_BY_ONE if batching(model) == Batching.NONE else size)]
    verdicts = Verdicts.blank(model, count, LEG)
    periods_of_cells = np.full(count, np.nan)
    with progress_bar("Cells", len(valid), progress) as advance:
        tasks = ((number, columns[:, cells]) for number, cells in enumerate(tiles))
        for number, solved in workers.run(solver, tasks, scheduler):
            assign(verdicts, tiles[number], solved.verdicts)
            status[tiles[number]] = solved.status
            periods_of_cells[tiles[number]] = solved.durations
            advance(len(tiles[number]))
    cells = _dataset(system, model, axes, _Solved(verdicts, status, periods_of_cells))
    cells.attrs |= {"tolerance": solver.tolerance, "averaged_periods": periods}
    if causes := failures(cells):
        warnings.warn("\n".join([f"{int((~cells.ok).sum()):,} of {count:,} cells failed.", *causes]), stacklevel=2)
    return cells


class _Solved(NamedTuple):
    verdicts: Verdicts
    status: Integers
    durations: np.ndarray  # of each cell's forcing period


class _TileSolver(NamedTuple):
    model: Model
    start: np.ndarray | None
    periods: int
    tolerance: float

    def __call__(self, columns: Parameters) -> _Solved:
        model = self.model
        prepared = CellMaps(model).over(1).prepare(columns, self.start)
        # A guess may lie on an unstable orbit, as a state of rest does. A larger nudge would change a conserved total.
        nudge = self.tolerance / 10 * np.random.default_rng(0).uniform(0.1, 1.0, (len(prepared.guess), 1))
        starts = prepared.guess + nudge * (self.start is None)
        status = np.where(prepared.status == Status.NOT_ISOLATED, Status.OK, prepared.status)
        valid = np.flatnonzero(status == Status.OK)
        verdicts = Verdicts.blank(model, len(status), LEG)
        if valid.size:
            run = LongRun(model, columns[:, valid], starts[:, valid], self.periods, self.tolerance)
            assign(verdicts, valid, run.run())
        status[valid[verdicts.kinds[valid] == "failed"]] = Status.INTEGRATION_FAILED
        for cell in np.flatnonzero(status == Status.OK) if model.equations.set_by_a_law else ():
            alone = model.at(model.equations.scalars, columns[:, cell])
            status[cell] = range_status(alone, verdicts.states[:, cell], LEG, self.tolerance)
        assign(verdicts, np.flatnonzero(status), Verdicts.blank(model, 1, LEG))
        return _Solved(verdicts, status, CellMaps(model).durations(columns))


def _dataset(system: ForcedSystem, model: Model, axes: dict[str, np.ndarray], solved: _Solved) -> xr.Dataset:
    verdicts, status, durations = solved
    shape = tuple(map(len, axes.values()))

    def variable(values: np.ndarray, unit: str | None = None, *more: str) -> tuple:
        """From an array with the cells first."""
        attributes = of_states(system) if more else as_attributes(unit)
        return (*axes, *more), values.reshape(*shape, *values.shape[1:]), attributes

    as_states = lambda states: model.restored(states - whole_turns(model, states))
    time = unit_of(system, "t")
    per_time = time and ("1" if time == "1" else f"1/{time}")
    variables = {
        "kind": variable(np.where(status == Status.OK, verdicts.kinds, "unsettled")),
        "periods": variable(verdicts.periods),
        "state": variable(as_states(verdicts.states.T), None, "component"),
        "section": variable(as_states(np.moveaxis(verdicts.sections, -1, 0)), None, "point", "component"),
    }
    means, errors = (model.restored(rows.T).T for rows in (verdicts.means, verdicts.mean_errors))
    for name, mean, error in zip(model.mean_names, means, errors, strict=True):
        variables[f"mean_{name}"] = variable(mean, unit_of(system, name))
        variables[f"mean_{name}_error"] = variable(error, unit_of(system, name))
    variables |= {
        "exponent": variable(verdicts.exponents / durations, per_time),
        "exponent_error": variable(verdicts.exponent_errors / durations, per_time),
        "status": variable(status.astype(np.int8)),
        "ok": variable(status == Status.OK),
    }
    coordinates: dict[str, Any] = {
        name: (name, axis, as_attributes(unit_of(system, name))) for name, axis in axes.items()
    }
    coordinates["component"] = list(system.state_names)
    return xr.Dataset(variables, coordinates, {"system": json.dumps(describe(system))})
