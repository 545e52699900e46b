"""The orbit in every cell of a grid of parameters."""

import itertools
import json
import math
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from twistjax._core.arrays import is_traced
from twistjax._core.checks import as_state, as_tolerance
from twistjax._core.parameters import ready_to_vary
from twistjax._core.status import Status, with_remedies
from twistjax._core.system import ForcedSystem, with_arrays
from twistjax._flow.decision import decide
from twistjax._flow.isolation import why_not_isolated
from twistjax._flow.ranges import cells_out_of_range
from twistjax._flow.validity import own_guess
from twistjax._maps import kernel
from twistjax._maps.batch_maps import BatchReturnMap
from twistjax._maps.batching import Batching, batching
from twistjax._maps.blocks import chunk_width
from twistjax._maps.return_map import ReturnMap
from twistjax._maps.verification import is_stable
from twistjax._orbits.speed import SPEED
from twistjax._parallel import workers
from twistjax._parallel.progress import progress_bar
from twistjax._parallel.size import check_size
from twistjax._schema.systems import describe
from twistjax._schema.units import as_attributes, sweep_units
from twistjax._sweeps.cases import Cases, as_cases, cells_of, of_one_length, warn_if_they_look_paired
from twistjax._sweeps.grids import NO_GRID, as_axes, decide_for_grid, refused
from twistjax._sweeps.speeds import SolverWithSpeeds, adds_speed
from twistjax._sweeps.table import CellProblem, largest_table
from twistjax._sweeps.tile import PlainTileSolver, SettledBy, Solved, TileSolver
from twistjax._tracing.model import model_of

TOLERANCE = 1e-7
_ONE_BY_ONE = 64  # cells in a tile, where each takes milliseconds or more
_MOST_ENTRIES = 2**22  # of the Jacobians in one tile of the plain method, which bounds its memory
_RESERVED = (
    "state",
    "multipliers",
    "spectral_radius",
    "stable",
    "error",
    "status",
    "ok",
    "settled_by",
    "component",
    "mode",
)

Tile = tuple[slice, ...]


def sweep(
    system: ForcedSystem,
    grid: Mapping[str, Any],
    *,
    guess: Any = None,
    tolerance: float = TOLERANCE,
    scheduler: Any = None,
    progress: bool | None = None,
    method: Any = "auto",
    paired: bool = False,
) -> xr.Dataset:
    """The system's orbit for every combination of the parameter values in `grid`.

    That is the symmetric orbit if the system has a mirror, or else an orbit of one period. Each cell starts from
    `guess`, or from the system's own. The dimensions are the grid's keys, in order, and the variables are `state`,
    `mean_<name>`, `multipliers`, `spectral_radius`, `stable`, `error`, `status`, `ok` and `settled_by`, which says
    how the cell was solved. A system with angles and no mirror also gets `turns`: the whole turns that each state
    makes in a period of its cell's orbit. A vehicle that can slip sideways also gets its `mean_speed`, and a
    system with no clock its `period`.

    With `paired=True` the arrays are the columns of one list of cases, such as builds or random samples, and `grid`
    may be a `DataFrame` or a `Dataset`. The result has the one dimension `case`, or that of the `DataArray`s.

    Every cell's error is estimated. States and means are within `tolerance`, and the leading multiplier within
    ten times that, or the cell is NaN, its `status` says why, and a warning counts such cells.
    `scheduler` is a Dask client or address.
    `progress` is shown in a terminal or a notebook; if True, always; if False, never.
    `method` is "auto", "plain" or a `Method`, and the attribute `method` records it.
    """
    request = Sweep(system, grid, guess, tolerance, method, paired, workers.platform(scheduler))
    if not paired:
        warn_if_they_look_paired(grid)
    with progress_bar("Cells", math.prod(request.shape), progress) as advance:
        cells = request.run(scheduler, progress=advance)
    if causes := failures(cells, options=("guess", "tolerance", "method")):
        causes += request.states_to_blame(cells)
        warnings.warn(
            "\n".join([f"{int((~cells.ok).sum()):,} of {cells.ok.size:,} cells failed, and are NaN.", *causes]),
            stacklevel=2,
        )
    return cells


def quiet_sweep(system: ForcedSystem, grid: Mapping[str, Any], tolerance: float = TOLERANCE) -> xr.Dataset:
    """`sweep` for a caller that deals with the failed cells itself."""
    return Sweep(system, grid, None, tolerance).run()


def failures(cells: xr.Dataset, options: Collection[str] = ()) -> list[str]:
    """A line for each cause of failure in a sweep, with its count."""
    codes, counts = np.unique(cells.status.values[~cells.ok.values], return_counts=True)
    return [
        f"  {count:,} with status {code} ({Status(code).name}). {with_remedies(Status(code), options)}"
        for code, count in zip(codes, counts, strict=True)
    ]


def sweep_method(system: ForcedSystem) -> str:
    """How `sweep` integrates this system: "vectorised", or else a slower way, with the cause after a colon."""
    model = model_of(system, needs_clock=False)
    if not model.equations.has_clock or model.equations.has_impacts:
        return "one cell at a time: there is no clock, or there are impacts"
    model = decide(model, None, "auto")
    if batching(model) == Batching.NONE:
        return "one cell at a time: the equations are stiff, or the drive may have corners"
    if cause := kernel.obstacle_to_vectors(model):
        return f"by plain vmap: {cause} cannot be taken apart into scalar operations"
    if not kernel.is_native(model):
        return "as separate array operations: there are too many states, or this device or version of JAX needs that"
    return "vectorised"


class Sweep:
    """A checked request for a sweep, cut into tiles that can be solved in any order."""

    def __init__(
        self,
        system: ForcedSystem,
        grid: Mapping[str, Any],
        guess: Any,
        tolerance: float,
        method: Any = "auto",
        paired: bool = False,
        platform: str | None = None,
    ) -> None:
        self.cases: Cases | None
        system = with_arrays(system)
        grid, self.cases = as_cases(grid, system) if paired else (grid, None)
        if is_traced((system, guess, tolerance)):
            raise TypeError("sweep cannot be traced. Under jit or grad, use jax.vmap of symmetric_orbit.")
        if hasattr(grid, "columns"):
            raise ValueError(f"{NO_GRID} For a table of cases, pass paired=True.")
        self.has_clock = system._has_clock()
        self.axes = as_axes(system, grid, _RESERVED)
        self.system = system = ready_to_vary(system, *grid)
        model = model_of(system, *grid, needs_clock=False)
        self.mean_names = (*model.mean_names, SPEED) if adds_speed(model) else model.mean_names
        self.axes = of_one_length(self.axes) if paired else self.axes
        self.shape = tuple(len(values) for values in self.axes.values())[: 1 if paired else None]
        self.bytes_per_cell = 8 * (3 * len(system.state_names) + len(self.mean_names) + 2) + 4
        check_size(math.prod(self.shape), self.bytes_per_cell)

        self.rotates, self.tolerance = bool(model.angles) and model.mirror is None, float(as_tolerance(tolerance))
        if self.rotates and "turns" in self.axes:
            raise ValueError("A parameter named 'turns' cannot be swept, since the result uses that name. Rename it.")

        guess = None if guess is None else as_state(system, guess, "guess")
        self.guess = guess
        self.model = decide_for_grid(model, self.axes, guess, method)
        solver, self.tile_shape = self._solver(self.model.scaled(guess), chunk_width(platform))
        with_speeds = SolverWithSpeeds(solver, self.model, model.positions(*grid), self.tolerance, paired)
        self.solver = solver if self.mean_names == model.mean_names else with_speeds

    def _solver(self, guess: np.ndarray | None, width: int) -> tuple[TileSolver | PlainTileSolver, tuple[int, ...]]:
        """The solver of one tile, and the tiles' largest lengths."""
        model, free, n = self.model, self.model.positions(*self.axes), len(self.model.state_names)
        if model.method.name == "plain":
            shape = _tile_shape(self.shape, min(width, _MOST_ENTRIES // (n + 1) ** 2 + 1))
            return PlainTileSolver(model, free, guess, self.tolerance, math.prod(shape), bool(self.cases)), shape
        return_map = ReturnMap(1.0, model.mirror is not None, np.zeros(n))
        if guess is not None and self.has_clock:
            return_map = return_map.closing(model, guess)
        batch_map = BatchReturnMap(model, return_map)
        rows = tuple(map(model.equations.scalars.index, free))
        problem = CellProblem(batch_map, rows, guess, float(model.tightened(self.tolerance)))
        solver = TileSolver(problem, self.tolerance, bool(self.cases))
        cells = _ONE_BY_ONE if batching(model) == Batching.NONE else largest_table(n, width)
        return solver, _tile_shape(self.shape, cells)

    def tiles(self) -> Iterator[Tile]:
        """The tiles, in a fixed order. Along each axis their lengths differ by one at most."""
        counts = (math.ceil(length / most) for length, most in zip(self.shape, self.tile_shape, strict=True))
        edges = (np.arange(count + 1) * length // count for count, length in zip(counts, self.shape, strict=True))
        return itertools.product(*([slice(*map(int, ends)) for ends in itertools.pairwise(row)] for row in edges))

    def run(
        self, scheduler: Any = None, store: Any = None, progress: Callable[[int], None] | None = None
    ) -> xr.Dataset:
        """Solve the tiles. `store` keeps them between runs, by `get` and `put`; `progress` counts the cells done."""
        variables = self._allocate()

        def record(tile: Tile, solved: Solved) -> None:
            self._write(variables, tile, solved)
            if progress is not None:
                progress(solved.status.size)

        def unsolved() -> Iterator[tuple[tuple[int, Tile], list[np.ndarray]]]:
            for number, tile in enumerate(self.tiles()):
                kept = None if store is None else store.get(number)
                if kept is None:
                    yield (number, tile), list(self._axes_of(tile).values())
                else:
                    record(tile, Solved(*kept))

        for (number, tile), solved in workers.run(self.solver, unsolved(), scheduler):
            if store is not None:
                store.put(number, solved)
            record(tile, solved)
        return self._dataset(variables)

    def states_to_blame(self, cells: xr.Dataset) -> list[str]:
        """A line that names them for the first cell whose orbits are not isolated, if there are any."""
        places = np.flatnonzero(cells.status.values == Status.NOT_ISOLATED)
        if not places.size:
            return []
        cell = cells.status[np.unravel_index(places[0], self.shape)]
        model = self.model.at(self.model.positions(*self.axes), [np.float64(cell[name]) for name in self.axes])
        reason = why_not_isolated(model, own_guess(model) if self.guess is None else model.scaled(self.guess))
        return [f"  {reason}"] if reason else []

    def _axes_of(self, tile: Tile) -> dict[str, np.ndarray]:
        parts = tile * len(self.axes) if self.cases else tile
        return {name: values[part] for (name, values), part in zip(self.axes.items(), parts, strict=True)}

    def _allocate(self) -> dict[str, np.ndarray]:
        n = len(self.system.state_names)
        return {
            "state": np.empty((*self.shape, n)),
            **{f"mean_{name}": np.empty(self.shape) for name in self.mean_names},
            "multipliers": np.empty((*self.shape, n if self.has_clock else n - 1), dtype=complex),
            "spectral_radius": np.empty(self.shape),
            "stable": np.empty(self.shape, dtype=bool),
            "error": np.empty(self.shape),
            "status": np.empty(self.shape, dtype=np.int8),
            "ok": np.empty(self.shape, dtype=bool),
            **({"turns": np.empty((*self.shape, n))} if self.rotates else {}),
            "settled_by": np.empty(self.shape, dtype=np.int8),
            **({} if self.has_clock else {"period": np.empty(self.shape)}),
        }

    def _write(self, variables: dict[str, np.ndarray], tile: Tile, solved: Solved) -> None:
        is_refused = refused(self.system, self._axes_of(tile), bool(self.cases))
        status = np.where(is_refused, Status.INVALID_PARAMETERS, solved.status)
        if self.model.equations.set_by_a_law and self.has_clock:  # else each cell has been checked alone
            outside = self._out_of_range(tile, np.where(status == 0, solved.state, np.nan))
            status = np.where(outside, Status.OUT_OF_RANGE, status)
        state, means, multipliers, error, turns, radius = (np.where(status == 0, x, np.nan) for x in solved[:6])
        stable = is_stable(radius, solved.multiplier_error)
        values = [
            state.T,
            *means,
            (multipliers if self.has_clock else multipliers[:-1]).T,
            radius,
            stable,
            error,
            status,
            status == 0,
        ]
        if self.rotates:
            values.append(0.0 - np.round(turns.T / (2 * np.pi)))
        values.append(np.where(is_refused, SettledBy.CHECKS, solved.settled_by))
        if not self.has_clock:
            values.append(np.where(status == 0, solved.period, np.nan))
        for array, value in zip(variables.values(), values, strict=True):
            array[tile] = value.reshape(array[tile].shape)

    def _out_of_range(self, tile: Tile, states: np.ndarray) -> np.ndarray:
        """On which of a tile's orbits a feedback law takes a parameter out of its range."""
        axes = self._axes_of(tile)
        values = cells_of(list(axes.values()), bool(self.cases))
        free = self.model.positions(*axes)
        return cells_out_of_range(self.model, free, values, self.model.scaled(states.T).T, self.tolerance)

    def _dataset(self, variables: dict[str, np.ndarray]) -> xr.Dataset:
        last = {"state": ("component",), "multipliers": ("mode",), "turns": ("component",)}
        dimensions, coordinates = list(self.axes), dict[str, Any](self.axes)
        if self.cases:
            dimension, labels = self.cases
            dimensions, coordinates = (
                [dimension],
                {name: (dimension, values.copy()) for name, values in self.axes.items()},
            )
            coordinates |= {} if labels is None else {dimension: labels}
        dataset = xr.Dataset(
            {name: ((*dimensions, *last.get(name, ())), array) for name, array in variables.items()},
            coords={**coordinates, "component": list(self.system.state_names)},
            attrs={
                "system": json.dumps(describe(self.system)),
                "tolerance": self.tolerance,
                "method": repr(self.model.method),
            },
        )
        for name, codes in (("status", Status), ("settled_by", SettledBy)):
            dataset[name].attrs["meaning"] = ", ".join(f"{code.value}: {code.name}" for code in codes)
        for name, attributes in sweep_units(self.system, self.axes, self.mean_names).items():
            dataset[name].attrs.update(attributes)
        if not self.has_clock:
            dataset["period"].attrs.update(as_attributes(self.system._units().get("t")))
        return dataset


def _tile_shape(shape: tuple[int, ...], cells: int) -> tuple[int, ...]:
    """The largest lengths of a tile of about `cells` cells, most of them along the grid's two longest axes."""
    order = sorted(range(len(shape)), key=lambda axis: -shape[axis])
    lengths = [1] * len(shape)
    if len(shape) > 1:
        lengths[order[1]] = min(shape[order[1]], math.isqrt(cells))
    for axis in [order[0], *order[2:]]:
        lengths[axis] = min(shape[axis], max(cells // math.prod(lengths), 1))
    return tuple(lengths)
