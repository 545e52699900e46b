"""The orbits of a tile's cells, in a table that stays on the device while they are solved.

The host decides which cells to try next, and from where. For that it learns each cell's status, error and steps.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from twistjax._core.status import Status
from twistjax._maps.batch_levels import FixedPoints
from twistjax._maps.batch_maps import CONTROLLED, BatchReturnMap
from twistjax._maps.batch_newton import BatchNewton, Effort, Start
from twistjax._maps.blocks import FEW_STATES, padded, runs
from twistjax._maps.estimate import Traits, spectrum_of
from twistjax._maps.prepare import Prepared
from twistjax._maps.step_counts import FEWEST_STEPS
from twistjax._sweeps import table_kernels as kernels
from twistjax._sweeps.table_kernels import GUESS, Smooth, entries_of

_GROWTH = 8  # from one size of table to the next. Each size has kernels of its own
_FEWEST_ROWS = 2**14  # with few states. Such a table is cheap to fill, and on a CPU it spares compiling a second size
_MOST_ENTRIES = 2**24  # of a table that is larger than a chunk, which bounds its memory

Cells = Int[np.ndarray, " cell"]
Values = Float[np.ndarray, " cell"]


def largest_table(states: int, width: int) -> int:
    """The most cells in a tile, for a system of so many states and chunks of this width."""
    capacities = width * _GROWTH**2, width * _GROWTH
    return next((cells for cells in capacities if cells * (states + 1) ** 2 <= _MOST_ENTRIES), width)


class CellProblem(NamedTuple):
    """What all the cells of a sweep have in common."""

    batch_map: BatchReturnMap
    rows: tuple[int, ...]  # the swept parameters' places in a cell's column
    guess: np.ndarray | None
    tolerance: float  # in the model's units

    def columns(self, values: Float[np.ndarray, "swept cell"]) -> Float[np.ndarray, "parameter cell"]:
        """All the parameters of the cells that have these values."""
        columns = np.repeat(self.batch_map.base[:, None], values.shape[1], axis=1)
        columns[list(self.rows)] = values
        return columns

    def capacity_for(self, count: int) -> int:
        """The rows of a table for so many cells."""
        if len(self.batch_map.model.state_names) <= FEW_STATES:
            count = max(count, _FEWEST_ROWS)
        capacity = self.batch_map.block_size
        while capacity < count:
            capacity *= _GROWTH
        return capacity


class OrbitTable:
    """A cell is solved once it has an `error`. Until then its row holds a seed or NaN, and `steps` is an expectation.

    A cell's `status` is OK until it is tried, and then says whether its parameters make sense.
    """

    def __init__(
        self, problem: CellProblem, values: Float[np.ndarray, "swept cell"], capacity: int, seeds: Smooth | None = None
    ) -> None:
        self.problem = problem
        self.values = values
        count = values.shape[1]
        self.status = np.zeros(count, np.int8)
        self.error = np.full(count, np.nan)
        self.steps = np.full(count, float(FEWEST_STEPS))
        self._batch_map = problem.batch_map
        self._sizes = len(self._batch_map.model.state_names), len(self._batch_map.model.mean_names)
        self.entries = entries_of(*self._sizes)
        self.smooth = kernels.unknown(capacity, self.entries.radius + 1) if seeds is None else seeds
        self._multipliers = kernels.unknown(capacity, 2 * self._sizes[0])

    @property
    def is_solved(self) -> Bool[np.ndarray, " cell"]:
        return self.error < np.inf

    @property
    def is_open(self) -> Bool[np.ndarray, " cell"]:
        return ~self.is_solved & (self.status == Status.OK)

    def solve(self, cells: Cells, sources: Cells, near: bool, effort: Effort) -> Cells:
        """Run Newton's method from the sources' rows, or from the guess where those are NaN. They may be `near`.

        A cell may be there more than once, and keeps its first orbit. Returns the cells that came near none.
        """
        steps = self.steps[np.where(sources == GUESS, cells, sources)]
        failed = [cells[:0]]
        for run in runs(len(cells), self._batch_map.block_size):
            prepared = self._prepared(cells[run])
            start = kernels.start_of(self.smooth, prepared, self._plan(sources[run], steps[run], near))
            failed.append(self._solve_block(cells[run], prepared, start, effort))
        return np.concatenate(failed)

    def solve_from(self, cells: Cells, states: np.ndarray, turns: np.ndarray) -> None:
        """Run Newton's method from these states, with these turns."""
        size = self._batch_map.block_size
        for run in runs(len(cells), size):
            start = Start.at(states[:, run], turns[:, run], size)
            self._solve_block(cells[run], self._prepared(cells[run]), start, Effort())

    def confirm(self, steps: Values, error: Values, has_radius: bool) -> None:
        """Solve each cell in which one pass of so many equal steps agrees with the row, whose state has this error."""
        cells = np.arange(len(steps))
        self.status[:], miss, errors, taken = self._pass(cells, steps, error, has_radius, keeps=True)
        np.copyto(self.error, errors, where=miss <= 1)
        np.copyto(self.steps, taken, where=miss <= 1)

    def misses(self, cells: Cells, steps: Values) -> tuple[Values, Values]:
        """By what factor a pass of so many equal steps misses the tolerance in solved cells; and the steps it takes."""
        _, miss, _, taken = self._pass(cells, steps, np.zeros(len(cells)), has_radius=True, keeps=False)
        return miss, taken

    def reopen_unless_periodic(self) -> None:
        """Reopen the cells whose state does not return to itself after a whole period."""
        solved = np.flatnonzero(self.is_solved)
        tolerance = self.problem.tolerance
        for run in runs(len(solved), self._batch_map.block_size):
            cells = solved[run]
            prepared = self._prepared(cells)
            plan = self._plan(cells, self.steps[cells] / self._batch_map.return_map.span, 0.0)
            trial = kernels.with_step_control(self.smooth, prepared, plan, CONTROLLED * tolerance)
            shot = self._batch_map.shoot(prepared.parameters, trial, span=1.0)
            self.error[cells[~np.asarray(kernels.closes(trial, shot, tolerance))[: len(cells)]]] = np.nan

    def downloaded(self) -> FixedPoints:
        """Those of the unsolved cells mean nothing."""
        count = len(self.error)
        n = self._sizes[0]
        rows = np.asarray(self.smooth)[:count]
        state, jacobian, means, radius = (rows[:, part].T for part in self.entries)
        multipliers = np.asarray(self._multipliers)[:count].view(complex).T
        return FixedPoints(state, jacobian.reshape(n, n, count), means, radius, multipliers)

    def _solve_block(self, cells: Cells, prepared: Prepared, start: Start, effort: Effort) -> Cells:
        found = BatchNewton(self._batch_map, self.problem.tolerance, effort).solve(prepared.parameters, start)
        outcomes = kernels.outcomes_of(prepared.status, found.solved, found.no_orbit, found.estimate.error, found.steps)
        self.status[cells], solved, no_orbit, error, steps = np.asarray(outcomes)[:, : len(cells)]
        places = np.flatnonzero((solved != 0) & np.isnan(self.error[cells]))
        places = places[np.unique(cells[places], return_index=True)[1]]
        self.error[cells[places]] = error[places]
        self.steps[cells[places]] = steps[places]
        rows = np.full(self._batch_map.block_size, len(self.smooth), np.int32)
        rows[places] = cells[places]
        self.smooth, self._multipliers = kernels.written(
            self.smooth, self._multipliers, found.estimate, found.multipliers, rows
        )
        return cells[no_orbit != 0]

    def _prepared(self, cells: Cells) -> Prepared:
        return self._batch_map.prepare_block(self.problem.columns(self.values[:, cells]), self.problem.guess)

    def _plan(self, cells: Cells, steps: Values, more: Values | float) -> Float[np.ndarray, "3 cell"]:
        """A plan, as the kernels take it. What `more` means is up to the kernel."""
        return padded(np.array([cells, steps, more + 0 * steps]), self._batch_map.block_size)

    def _pass(self, cells: Cells, steps: Values, error: Values, has_radius: bool, keeps: bool) -> np.ndarray:
        """One Newton step from the cells' rows. Returns rows of statuses, misses, errors and steps.

        If it `keeps` the results that do not miss, the cells must be all of the table's, in order.
        """
        batch_map = self._batch_map
        mirrored = float(batch_map.return_map.mirrored)
        settings = self.problem.tolerance, Traits.of(batch_map.model), float(keeps)
        outcomes = []
        for run in runs(len(cells), batch_map.block_size):
            prepared = self._prepared(cells[run])
            plan = self._plan(cells[run], steps[run], error[run])
            trial, reference, active = kernels.with_equal_steps(self.smooth, prepared.turns, prepared.status, plan)
            if not has_radius:
                reference = reference._replace(radius=spectrum_of(reference.jacobian, active, mirrored).radius)
            shot = batch_map.shoot(prepared.parameters, trial)
            spectrum = spectrum_of(shot.jacobian, active, mirrored)
            self.smooth, self._multipliers, outcome = kernels.compared(
                self.smooth,
                self._multipliers,
                reference,
                shot,
                spectrum,
                active,
                prepared.status,
                run.start + 0.0,
                *settings,
            )
            outcomes.append(outcome)
        return np.hstack(outcomes)[:, : len(cells)]
