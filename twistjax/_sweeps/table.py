"""The orbits of a tile's cells, in a table that stays on the device while they are solved.

The host decides which cells to try next, and from where. For that it learns each cell's status, error and steps.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from twistjax._compile.program import Program, wide_program
from twistjax._compile.xla import compile_wide
from twistjax._core.status import Status
from twistjax._maps.batch_levels import FixedPoints
from twistjax._maps.batch_maps import CONTROLLED, BatchReturnMap
from twistjax._maps.batch_newton import BatchNewton, Effort, Start
from twistjax._maps.blocks import gathered, in_chunks, padded, runs
from twistjax._maps.estimate import Estimate, Spectrum, Traits, compare, newton_step, spectrum_of
from twistjax._maps.kernel import FEWEST_STEPS, MOST_STEPS, Prepared, Shot, StepControl, Trial
from twistjax._solvers.batch_eigenvalues import ComplexVectors
from twistjax._solvers.batch_linalg import Scalars, fold, largest
from twistjax._solvers.newton import allowance

GUESS = -1  # in place of a cell's number, as the source of a seed
_GROWTH = 8  # from one size of table to the next. Each size has kernels of its own

Cells = Int[np.ndarray, " cell"]
Values = Float[np.ndarray, " cell"]
Smooth = Float[Array, "capacity entry"]  # all that can be interpolated: a row for each cell, as `entries_of` lays out

# For a kernel whose first two arguments are a table's arrays. It uses them up, so that it can write in place.
_writing_program = functools.partial(Program, compiler=functools.partial(compile_wide, donated=(1, 2)), batched=True)


class Entries(NamedTuple):
    """Where a row of the table has each of its parts."""

    state: slice
    jacobian: slice
    means: slice
    radius: int


def entries_of(states: int, means: int) -> Entries:
    """For a system with so many states and means."""
    squares = states + states * states
    return Entries(slice(0, states), slice(states, squares), slice(squares, squares + means), squares + means)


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
        self.smooth = _unknown(capacity, self.entries.radius + 1) if seeds is None else seeds
        self._multipliers = _unknown(capacity, 2 * self._sizes[0])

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
            start = _start(self.smooth, prepared, self._block(sources[run], steps[run], near))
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
            plan = self._block(cells, self.steps[cells] / self._batch_map.return_map.span, 0.0)
            trial = _controlled_trial(self.smooth, prepared, plan, CONTROLLED * tolerance)
            shot = self._batch_map.shoot(prepared.parameters, trial, span=1.0)
            self.error[cells[~np.asarray(_closes(trial, shot, tolerance))[: len(cells)]]] = np.nan

    def downloaded(self) -> FixedPoints:
        """Those of the unsolved cells mean nothing."""
        count = len(self.error)
        n = self._sizes[0]
        state, jacobian, means, radius = (np.asarray(self.smooth)[:count, part].T for part in self.entries)
        multipliers = np.asarray(self._multipliers)[:count].view(complex).T
        return FixedPoints(state, jacobian.reshape(n, n, count), means, radius, multipliers)

    def _solve_block(self, cells: Cells, prepared: Prepared, start: Start, effort: Effort) -> Cells:
        found = BatchNewton(self._batch_map, self.problem.tolerance, effort).solve(prepared.parameters, start)
        outcomes = _outcomes(prepared.status, found.solved, found.no_orbit, found.estimate.error, found.steps)
        self.status[cells], solved, no_orbit, error, steps = np.asarray(outcomes)[:, : len(cells)]
        places = np.flatnonzero((solved != 0) & np.isnan(self.error[cells]))
        places = places[np.unique(cells[places], return_index=True)[1]]
        self.error[cells[places]] = error[places]
        self.steps[cells[places]] = steps[places]
        rows = np.full(self._batch_map.block_size, len(self.smooth), np.int32)
        rows[places] = cells[places]
        self.smooth, self._multipliers = _written(
            self.smooth, self._multipliers, found.estimate, found.multipliers, rows
        )
        return cells[no_orbit != 0]

    def _prepared(self, cells: Cells) -> Prepared:
        return self._batch_map.prepare_block(self.problem.columns(self.values[:, cells]), self.problem.guess)

    def _block(self, cells: Cells, steps: Values, more: Values | float) -> Float[np.ndarray, "3 cell"]:
        """A plan for a block, in one array: rows of the table, steps, and one more number. Padding has no steps."""
        return padded(np.array([cells, steps, more + 0 * steps]), self._batch_map.block_size)

    def _pass(self, cells: Cells, steps: Values, error: Values, has_radius: bool, keeps: bool) -> np.ndarray:
        """One Newton step from the cells' rows. Returns rows of statuses, misses, errors and steps.

        If it `keeps` the results that do not miss, the cells must be consecutive.
        """
        batch_map = self._batch_map
        mirrored = float(batch_map.return_map.mirrored)
        settings = self.problem.tolerance, Traits.of(batch_map.model), float(keeps)
        outcomes = []
        for run in runs(len(cells), batch_map.block_size):
            prepared = self._prepared(cells[run])
            plan = self._block(cells[run], steps[run], error[run])
            trial, reference, active = _equal_steps(self.smooth, prepared.turns, prepared.status, plan)
            if not has_radius:
                reference = reference._replace(radius=spectrum_of(reference.jacobian, active, mirrored).radius)
            shot = batch_map.shoot(prepared.parameters, trial)
            spectrum = spectrum_of(shot.jacobian, active, mirrored)
            self.smooth, self._multipliers, outcome = _compared(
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


@wide_program
def _unknown(capacity: int, entries: int) -> Smooth:
    return jnp.full((capacity, entries), jnp.nan)


def _read(table: Smooth, cells: Scalars, states: int, error: Scalars) -> Estimate:
    rows = gathered(table, jnp.maximum(cells, 0).astype(np.int32)).T
    means = len(rows) - entries_of(states, 1).radius
    state, jacobian, means, radius = (rows[part] for part in entries_of(states, means))
    return Estimate(state, jacobian.reshape(states, states, len(cells)), means, radius, error)


def _as_rows(estimate: Estimate, multipliers: ComplexVectors) -> tuple[Array, Array]:
    n, count = estimate.state.shape
    smooth = jnp.vstack([estimate.state, estimate.jacobian.reshape(n * n, count), estimate.means, estimate.radius])
    return smooth.T, multipliers.T.reshape(count, 2 * n)


@_writing_program
def _written(
    table: Smooth, others: Array, estimate: Estimate, multipliers: ComplexVectors, rows: Int[Array, " cell"]
) -> tuple[Array, ...]:
    """A cell whose row is beyond the tables is left out."""
    write = lambda table, cells: table.at[rows].set(cells, mode="drop", wrap_negative_indices=False)
    return tuple(map(write, (table, others), _as_rows(estimate, multipliers)))


@wide_program
def _start(table: Smooth, prepared: Prepared, plan: Array) -> Start:
    sources, steps, near = plan
    seeds = _read(table, sources, len(prepared.guess), steps).state
    has_seed = (sources != GUESS) & (largest(seeds) < np.inf)
    wanted = (steps > 0) & (prepared.status == Status.OK)
    return Start(jnp.where(has_seed, seeds, prepared.guess), prepared.turns, steps, has_seed & (near != 0), wanted)


@wide_program
def _outcomes(*rows: Array) -> Float[Array, "row cell"]:
    """In one array, for one transfer."""
    return jnp.stack(rows, dtype=float)


@wide_program
def _equal_steps(table: Smooth, turns: Array, status: Array, plan: Array) -> tuple[Trial, Estimate, Array]:
    cells, steps, error = plan
    reference = _read(table, cells, len(turns), error)
    active = (steps > 0) & (status == Status.OK)
    control = StepControl(steps, steps, jnp.full_like(steps, MOST_STEPS), jnp.where(active, np.inf, 0.0))
    return Trial(reference.state, turns, jnp.stack(control)), reference, active


@_writing_program
def _compared(
    table: Smooth,
    others: Array,
    reference: Estimate,
    shot: Shot,
    spectrum: Spectrum,
    active: Bool[Array, " cell"],
    status: Int[Array, " cell"],
    first_row: Array,
    tolerance: Array,
    traits: Traits,
    keeps: Array,
) -> tuple[Array, ...]:
    def of_chunk(reference: Estimate, shot: Shot, radius: Scalars) -> tuple[Array, Scalars, Scalars]:
        estimate, _ = newton_step(reference.state, shot, radius, traits)
        return estimate.state, *compare(estimate, reference, tolerance)

    def write(table: Array, rows: Array) -> Array:
        start = first_row.astype(np.int32)
        old = jax.lax.dynamic_slice_in_dim(table, start, len(rows))
        return jax.lax.dynamic_update_slice_in_dim(table, jnp.where(is_kept[:, None], rows, old), start, 0)

    idle = reference.state, reference.error, reference.error
    state, error, miss = in_chunks(of_chunk, active, (reference, shot, spectrum.radius), idle)
    miss = jnp.where(active, miss, np.nan)
    is_kept = (miss <= 1) & (keeps != 0)
    rows = _as_rows(Estimate(state, shot.jacobian, shot.means, spectrum.radius, error), spectrum.multipliers)
    return *map(write, (table, others), rows), jnp.stack([status, miss, error, shot.steps], dtype=float)


@wide_program
def _controlled_trial(table: Smooth, prepared: Prepared, plan: Array, rtol: Array) -> Trial:
    cells, steps, _ = plan
    state = _read(table, cells, len(prepared.guess), steps).state
    control = StepControl(FEWEST_STEPS, steps, MOST_STEPS, jnp.where(steps > 0, rtol, 0.0))
    return Trial(state, jnp.full_like(state, np.nan), jnp.stack(jnp.broadcast_arrays(*control), dtype=float))


@wide_program
def _closes(trial: Trial, shot: Shot, tolerance: Array) -> Bool[Array, " cell"]:
    growth = 1 + fold(jnp.add, abs(shot.jacobian).swapaxes(0, 1))
    return largest((shot.image - trial.state) / growth) <= allowance(tolerance, largest(trial.state))
