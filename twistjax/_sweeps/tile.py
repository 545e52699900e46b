"""Solve one tile of a grid. The fast method tries the ways in `SettledBy` in order, until one suffices."""

import enum
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from twistjax._attractors.following import follow
from twistjax._attractors.leaps import FIRST_STAGE, Leaps
from twistjax._core.checks import TIGHTEST_TOLERANCE
from twistjax._core.status import Status
from twistjax._core.system import whole_turns
from twistjax._flow.decision import decide
from twistjax._maps.batch_levels import off_level
from twistjax._maps.batching import batches_all
from twistjax._maps.cells import CellMaps
from twistjax._maps.columns import assign, select
from twistjax._maps.verification import is_stable
from twistjax._method import Method
from twistjax._orbits.cycles import Ready, ready_for_orbits, through
from twistjax._orbits.shooting import orbit_from, orbit_near
from twistjax._plain.sweep import cell_of, solve_cells
from twistjax._sweeps.cases import cells_of
from twistjax._sweeps.neighbours import solve_open_cells
from twistjax._sweeps.nodes import interpolated_table
from twistjax._sweeps.table import CellProblem, Cells, OrbitTable
from twistjax._tracing.model import Free, Model

_LEAPS = 300  # for which the cells of a batch are followed, if they have no orbit with the guess's turns


class SettledBy(enum.IntEnum):
    """What gave a cell its orbit or its failure. Saved sweeps hold these numbers, so they never change."""

    CHECKS = 0  # of its parameters and symmetries, which refused it
    INTERPOLATION = 1  # between a few cells that were solved very accurately. One Newton step from there must agree
    BATCH_NEWTON = 2  # on many cells at once, from the solved cells around each, or else from the guess
    TRANSIENT = 3  # the same from where the motion ends, if an angle turns otherwise than from the guess
    ALONE = 4  # the solver for one orbit, which handles sticking and stiffness, and names a failure's cause
    PLAIN = 5  # the plain method


class Solved(NamedTuple):
    """The results of some cells, which run along each array's last axis, in the system's units."""

    state: np.ndarray
    means: np.ndarray
    multipliers: np.ndarray
    error: np.ndarray
    turns: np.ndarray  # that bring each orbit back to its start
    radius: np.ndarray  # the spectral one, within the level of any conserved quantities
    multiplier_error: np.ndarray  # zero for a cell that was refined until its stability was sure
    status: np.ndarray
    settled_by: np.ndarray
    period: np.ndarray  # with no clock; else NaN

    @classmethod
    def unknown(cls, model: Model, status: np.ndarray) -> "Solved":
        """Cells that have only been through the checks."""
        nan = lambda *shape: np.full((*shape, len(status)), np.nan)
        n = len(model.state_names)
        settled_by = np.full_like(status, SettledBy.CHECKS)
        means = nan(len(model.mean_names))
        return cls(nan(n), means, nan(n).astype(complex), nan(), nan(n), nan(), nan(), status, settled_by, nan())

    def restored(self, model: Model) -> "Solved":
        """From the model's units."""
        state = model.restored(self.state.T).T
        means = model.restored(self.means.T).T
        return self._replace(state=state, means=means, error=model.restored_error(self.error))


class PlainTileSolver(NamedTuple):
    """Solves a tile in one call on the device. Each is padded to `size` cells, so that all share one program."""

    model: Model
    free: Free
    guess: np.ndarray | None
    tolerance: float
    size: int
    paired: bool

    def __call__(self, axes: list[np.ndarray]) -> Solved:
        rows = cells_of(axes, self.paired).T
        padded = np.pad(rows, ((0, self.size - len(rows)), (0, 0)), mode="edge")
        found = solve_cells(self.model, self.free, padded, self.guess, _for_one_orbit(self.tolerance))
        settled_by = np.full(len(rows), SettledBy.PLAIN)
        columns = (np.asarray(x)[..., : len(rows)] for x in found)
        return Solved._make([*columns, settled_by, np.full(len(rows), np.nan)]).restored(self.model)


class TileSolver(NamedTuple):
    """Everything but the tile, so that a result depends on nothing else: not on the worker, nor on the order."""

    problem: CellProblem
    asked: float  # the tolerance, in the system's units
    paired: bool  # then no cell has neighbours

    def __call__(self, axes: list[np.ndarray]) -> Solved:
        problem = self.problem
        batch_map = problem.batch_map
        values = cells_of(axes, self.paired)
        with np.errstate(all="ignore"):  # a cell that overflows becomes NaN, and gets a status
            if batch_map.is_batched:
                solved = self._in_batches(axes, values)
            else:
                prepared = batch_map.prepare(problem.columns(values), problem.guess)
                solved = Solved.unknown(batch_map.model, prepared.status.astype(np.int8))
            solved = solved.restored(batch_map.model)
            cells = np.flatnonzero(np.isnan(solved.error) & (solved.status == Status.OK))
            if not batch_map.model.equations.has_clock:
                return self._with_own_periods(solved, values, cells)
            for cell in cells:
                assign(solved, cell, self._solve_alone(problem.columns(values[:, [cell]])))
            return solved

    def _with_own_periods(self, solved: Solved, values: np.ndarray, cells: np.ndarray) -> Solved:
        """With no clock, outward from the system's own values. Each cell sets out from the nearest that is solved."""
        problem = self.problem
        own = problem.batch_map.base[list(problem.rows)]
        places = (values.T - own) / (np.ptp(values, axis=1) + 1e-300)
        for cell in cells[np.argsort(np.linalg.norm(places[cells], axis=1), kind="stable")]:
            distances = np.linalg.norm(places - places[cell], axis=1)
            known = np.flatnonzero(np.isfinite(solved.period) & (solved.status == Status.OK) & (not self.paired))
            neighbour = select(solved, known[distances[known].argmin()]) if known.size else None
            assign(solved, cell, self._solve_with_no_clock(problem.columns(values[:, [cell]]), neighbour))
        return solved

    def _solve_with_no_clock(self, columns: Float[np.ndarray, "parameter 1"], neighbour: Solved | None) -> Solved:
        """By Newton's method from the neighbour's orbit; or if that fails, by a search from the guess."""
        shared, guess, method = self._cell(columns)
        mirrored = self.problem.batch_map.return_map.mirrored

        def starts() -> Iterator[Ready]:
            if neighbour is not None:
                yield Ready(*through(shared.with_period(neighbour.period), neighbour.state, 1.0, method))
            yield ready_for_orbits(shared, guess, method, 1.0, mirrored)

        for ready in starts():
            point = orbit_from(ready, _for_one_orbit(self.asked), 1.0, mirrored)
            if not point.status:
                break
        period = point.return_map.timed(ready.model, point.state).unit_of_time
        point = point._replace(spectrum=point.spectrum._replace(multipliers=point.spectrum.on_level))
        return Solved._make([*cell_of(point), SettledBy.ALONE, period]).restored(ready.model)

    def _cell(self, columns: Float[np.ndarray, "parameter 1"]) -> tuple[Model, np.ndarray | None, Method]:
        """The model with one cell's parameters, the guess in the system's units, and the method to ask for."""
        model = self.problem.batch_map.model
        shared = model.at(model.equations.scalars, columns[:, 0])
        guess = None if self.problem.guess is None else shared.restored(self.problem.guess)
        return shared, guess, Method(name="fast", stiff=shared.method.stiff or None)

    def _in_batches(self, axes: list[np.ndarray], values: np.ndarray) -> Solved:
        """The ways before `ALONE`. A cell that they leave open has the error NaN."""
        problem = self.problem
        batch_map = problem.batch_map
        model = batch_map.model
        seeded = None if self.paired else interpolated_table(problem, axes)
        table = seeded or OrbitTable(problem, values, problem.capacity_for(values.shape[1]))
        settled_by = np.where(table.is_solved, SettledBy.INTERPOLATION, SettledBy.BATCH_NEWTON).astype(np.int8)
        shape = None if self._rotates or self.paired else tuple(map(len, axes))
        failed = solve_open_cells(table, shape, has_seeds=seeded is not None)
        settled_by[table.status != Status.OK] = SettledBy.CHECKS
        turns = np.zeros((len(model.state_names), len(settled_by))) + batch_map.return_map.turns[:, None]
        if self._rotates and (left := np.flatnonzero(table.is_open)).size:
            settled_by[left] = SettledBy.TRANSIENT
            turns[:, left] = self._solve_with_own_turns(table, left)
        elif batches_all(model):
            table.status[failed] = Status.NO_CONVERGENCE
        # The mirror has been tried near the guess. A switch can break it farther out, so there each orbit must close.
        if batch_map.return_map.mirrored and model.equations.field_switches.kinds:
            table.reopen_unless_periodic()

        orbits = table.downloaded()
        error = table.error
        cells = np.flatnonzero(table.is_solved & ~is_stable(orbits.radius, 0.0) & model.equations.may_conserve)
        if cells.size:
            prepared = batch_map.prepare(problem.columns(values[:, cells]), problem.guess)
            error[cells[off_level(batch_map, prepared, select(orbits, cells))]] = np.nan
        multipliers = orbits.multipliers.copy()
        radius = orbits.radius.copy()
        sure = np.zeros(len(error))
        numbers = orbits.state, orbits.means, multipliers, error, turns, radius, sure
        return Solved(*numbers, table.status, settled_by, np.full(len(error), np.nan))

    @property
    def _rotates(self) -> bool:
        batch_map = self.problem.batch_map
        return bool(batch_map.model.angles) and not batch_map.return_map.mirrored

    def _solve_with_own_turns(self, table: OrbitTable, cells: Cells) -> np.ndarray:
        """From the orbits that the motions from the guesses settle on. Returns their turns."""
        batch_map = self.problem.batch_map
        parameters, guesses, _, _ = batch_map.prepare(self.problem.columns(table.values[:, cells]), self.problem.guess)
        maps = CellMaps(batch_map.model, alone_too=False)
        ends = follow(Leaps(maps, parameters, most=_LEAPS, subharmonics=False), guesses, np.arange(len(cells)))
        states = np.where(ends.labels >= 0, ends.states, np.nan)
        turns = whole_turns(batch_map.model, (states - maps.advance(parameters, states)).T).T
        table.solve_from(cells, states, turns)
        return turns

    def _solve_alone(self, columns: Float[np.ndarray, "parameter 1"]) -> Solved:
        """In the cell's own units: the sweep's can be far too fine for the peak of a resonance."""
        batch_map = self.problem.batch_map
        shared, guess, method = self._cell(columns)
        model = decide(shared, guess, method)
        tolerance = _for_one_orbit(self.asked)
        mirrored = batch_map.return_map.mirrored
        point = orbit_near(model, model.scaled(guess), tolerance, 1.0, mirrored, on_level=True)
        if self._rotates and point.status == Status.NO_CONVERGENCE:
            strategy = Leaps(CellMaps(batch_map.model), columns, most=FIRST_STAGE, subharmonics=False)
            end = shared.restored(follow(strategy, batch_map.prepare(columns, self.problem.guess).guess).states[:, 0])
            other = orbit_near(model, model.scaled(end), tolerance)
            point = point if other.status else other
        return Solved._make([*cell_of(point), SettledBy.ALONE, np.nan]).restored(model)


def _for_one_orbit(tolerance: float) -> float:
    """The solver for one orbit bounds only the state's error, so it needs a margin for the means and multipliers."""
    return max(tolerance / 10, TIGHTEST_TOLERANCE)
