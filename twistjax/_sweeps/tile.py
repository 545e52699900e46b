"""Solve one tile of a grid. The fast method tries the ways in `SettledBy` in order, until one suffices."""

import enum
from typing import NamedTuple

import numpy as np

from twistjax._attractors.following import follow
from twistjax._attractors.leaps import FIRST_STAGE, Leaps
from twistjax._core.checks import TIGHTEST_TOLERANCE
from twistjax._core.status import Status
from twistjax._core.system import whole_turns
from twistjax._flow.decision import decide
from twistjax._maps import batch_newton
from twistjax._maps.batch_levels import off_level
from twistjax._maps.batch_maps import FEWEST_STEPS, MOST_STEPS, BatchReturnMap, StepControl
from twistjax._maps.batch_newton import BatchNewton, Estimate, assign, select
from twistjax._maps.batching import Batching, batches_all, batching
from twistjax._maps.cells import CellMaps
from twistjax._maps.kernel import chunk_width
from twistjax._maps.return_map import centred_turns
from twistjax._method import Method
from twistjax._orbits.shooting import orbit_near
from twistjax._plain.sweep import cell_of, solve_cells
from twistjax._solvers.batch_linalg import by_modulus
from twistjax._sweeps.interpolation import Nodes
from twistjax._sweeps.neighbours import FIRST_TRY, Filling
from twistjax._tracing.model import Free, Model

_NODE_GAIN = 4.0  # a node's `error` is that of the coarser of its two passes, which is some 15 times worse
_LEAPS = 300  # for which the cells of a batch are followed, if they have no orbit with the guess's turns
_SMOOTH = 1e-3  # with a larger interpolation error, the nodes may not all lie on one family of orbits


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

    def restored(self, model: Model) -> "Solved":
        """From the model's units."""
        state = model.restored(self.state.T).T
        means = model.restored(self.means.T).T
        return self._replace(state=state, means=means, error=model.restored_error(self.error))


def cells_of(axes: list[np.ndarray], paired: bool) -> np.ndarray:
    """A row for each parameter, with its value in each cell: of the product of the axes, unless they are `paired`."""
    return np.array(axes if paired else [values.ravel() for values in np.meshgrid(*axes, indexing="ij")])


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
        return Solved._make([*(np.asarray(x)[..., : len(rows)] for x in found), settled_by]).restored(self.model)


class TileSolver(NamedTuple):
    """Everything but the tile, so that a result depends on nothing else: not on the worker, nor on the order."""

    batch_map: BatchReturnMap
    rows: tuple[int, ...]  # the swept parameters' places in a cell's column
    guess: np.ndarray | None
    asked: float  # the tolerance, in the system's units
    paired: bool  # then no cell has neighbours

    @property
    def tolerance(self) -> float:
        return float(self.batch_map.model.tightened(self.asked))

    def __call__(self, axes: list[np.ndarray]) -> Solved:
        model = self.batch_map.model
        with np.errstate(all="ignore"):  # a cell that overflows becomes NaN, and gets a status
            parameters, guesses, turns, status = self._cells(axes)
            result = Estimate.empty(len(guesses), len(model.mean_names), len(status))
            settled_by = np.full(len(status), SettledBy.CHECKS, dtype=np.int8)

            def pass_on_to(way: SettledBy) -> np.ndarray:
                cells = np.flatnonzero(np.isnan(result.error) & (status == Status.OK))
                settled_by[cells] = way
                return cells

            if batching(model) > Batching.NONE:
                pass_on_to(SettledBy.INTERPOLATION)
                seeds = None if self.paired else self._from_nodes(axes, parameters, turns, result)
                pass_on_to(SettledBy.BATCH_NEWTON)
                shape = None if self._rotates or self.paired else tuple(map(len, axes))
                newton = BatchNewton(self.batch_map, self.tolerance)
                failed = Filling(newton, shape, parameters, guesses, turns, status == Status.OK, result)(seeds)
                if not self._rotates and batches_all(model):
                    status[failed] = Status.NO_CONVERGENCE
                elif self._rotates and (left := pass_on_to(SettledBy.TRANSIENT)).size:
                    found, turns[:, left] = self._with_own_turns(parameters[:, left], guesses[:, left])
                    assign(result, left, found)
                self._check_mirror(parameters, result)
                result.error[off_level(self.batch_map, parameters, guesses, result)] = np.nan
            left = pass_on_to(SettledBy.ALONE)
            multipliers = by_modulus(result.multipliers)
            sure = np.zeros(len(status))
            radius = batch_newton.largest(multipliers)
            solved = Solved(
                result.state, result.means, multipliers, result.error, turns, radius, sure, status, settled_by
            )
            solved = solved.restored(model)
            for cell in left:
                assign(solved, cell, self._solve_alone(parameters[:, cell], guesses[:, cell]))
            return solved

    def _cells(self, axes: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The parameters, guesses, turns and statuses of the cells."""
        batch_map = self.batch_map
        values = cells_of(axes, self.paired)
        parameters = np.repeat(batch_map.base[:, None], values.shape[1], axis=1)
        parameters[list(self.rows)] = values
        guesses, status = batch_map.prepare(parameters, self.guess)
        if self.guess is None and batch_map.return_map.mirrored:
            return parameters, guesses, centred_turns(batch_map.model, guesses.T).T, status
        return parameters, guesses, np.zeros_like(guesses) + np.asarray(batch_map.return_map.turns)[:, None], status

    def _from_nodes(
        self, axes: list[np.ndarray], parameters: np.ndarray, turns: np.ndarray, result: Estimate
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Fill in the cells that one pass settles. Returns seeds and step counts for all, unless there are none."""
        batch_map = self.batch_map
        nodes = Nodes.over(axes, chunk_width())
        if nodes is None or not len(turns):
            return None
        known, cells = self._solve_nodes(nodes)
        if not nodes.error(known.state) <= _SMOOTH * np.abs(known.state).max():
            return None
        enough = self._enough_steps(*cells, known)
        steps = nodes.upper_envelope(enough, axes)
        if nodes.error(_weighted(known)) > self.tolerance / 2 and (
            finer := nodes.finer(_weighted(known), self.tolerance / 3)
        ):
            start = nodes.interpolate(known.state, finer.axes), nodes.upper_envelope(known.steps, finer.axes)
            better, _ = self._solve_nodes(finer, *start)
            nodes, known = (finer, better) if np.isfinite(better.error).all() else (nodes, known)
        seeds = nodes.interpolate(known.state, axes)
        if nodes.error(_weighted(known)) > self.tolerance:
            return seeds, steps

        jacobian = nodes.interpolate(known.jacobian, axes)
        means = nodes.interpolate(known.means, axes)
        error = nodes.error(known.state) + nodes.upper_envelope(known.error, axes) / _NODE_GAIN
        radius = batch_newton.largest(known.multipliers)  # it has a kink where two multipliers trade places
        smooth = nodes.error(radius) <= self.tolerance
        multipliers = (
            nodes.interpolate(radius[None], axes) if smooth else batch_newton.multipliers_of(batch_map, jacobian)
        )
        reference = Estimate(seeds, jacobian, means, multipliers, error, steps)
        shot = batch_map(parameters, seeds, turns, _equal(steps))
        estimate = batch_newton.with_multipliers(batch_map, batch_newton.newton_step(seeds, shot)[0])
        error, miss = batch_newton.compare(estimate, reference, self.tolerance)
        settled = miss <= 1
        for array, values in zip(result, estimate._replace(error=error), strict=True):
            np.copyto(array, values, where=settled)
        return seeds, steps

    def _solve_nodes(
        self, nodes: Nodes, seeds: np.ndarray | None = None, last_steps: np.ndarray | None = None
    ) -> tuple[Estimate, tuple[np.ndarray, np.ndarray]]:
        """The orbits at the nodes, with the nodes' parameters and turns. `last_steps` sufficed for others nearby."""
        parameters, guesses, turns, _ = self._cells(nodes.axes)
        solve = BatchNewton(self.batch_map, self.tolerance, FIRST_TRY).solve
        if seeds is None:
            found, _ = solve(parameters, guesses, turns)
        else:
            found, _ = solve(parameters, seeds, turns, last_steps, near=True)
        return found, (parameters, turns)

    def _enough_steps(self, parameters: np.ndarray, turns: np.ndarray, nodes: Estimate) -> np.ndarray:
        """The steps with which a single pass would meet the tolerance at each node, from trials with ever fewer."""
        trials = np.ceil(nodes.steps / batch_newton.REFINEMENT ** np.arange(4, 0, -1)[:, None])
        trials = trials.clip(min=FEWEST_STEPS)
        repeated = np.tile(np.arange(len(nodes.steps)), len(trials))
        steps = trials.ravel()
        known = select(nodes, repeated)._replace(error=np.zeros(1))
        shot = self.batch_map(parameters[:, repeated], known.state, turns[:, repeated], _equal(steps))
        estimate = batch_newton.with_multipliers(self.batch_map, batch_newton.newton_step(known.state, shot)[0])
        _, miss = batch_newton.compare(estimate, known, self.tolerance)
        # The error falls at eighth order, but too few steps are unstable: trust that only down to the next trial.
        fewest = np.vstack([trials[0], np.minimum(trials[:-1] + 1, trials[1:])])
        predicted = np.maximum(np.ceil(shot.steps * (1.5 * miss) ** (1 / 8)).reshape(len(trials), -1), fewest)
        enough = nodes.steps
        passing = True
        for row, least in zip(predicted[::-1], fewest[::-1], strict=True):
            enough = np.where(passing, np.fmin(row, enough), enough)
            passing = passing & (row <= least)
        return enough

    def _check_mirror(self, parameters: np.ndarray, result: Estimate) -> None:
        """Reopen the cells whose second half period is not the image of their first.

        The mirror has been tried near the guess. A switch can break it farther out, so there each orbit must close.
        """
        batch_map = self.batch_map
        cells = np.flatnonzero(np.isfinite(result.error))
        if batch_map.return_map.mirrored and batch_map.model.equations.field_switches.kinds and cells.size:
            closes = batch_map.closes(parameters[:, cells], result.state[:, cells], result.steps[cells], self.tolerance)
            result.error[cells[~closes]] = np.nan

    @property
    def _rotates(self) -> bool:
        return bool(self.batch_map.model.angles) and not self.batch_map.return_map.mirrored

    def _with_own_turns(self, parameters: np.ndarray, guesses: np.ndarray) -> tuple[Estimate, np.ndarray]:
        """The orbits that the motions from the guesses settle on, and their turns."""
        model = self.batch_map.model
        maps = CellMaps(model, alone_too=False)
        ends = follow(Leaps(maps, parameters, most=_LEAPS, subharmonics=False), guesses, np.arange(guesses.shape[1]))
        states = np.where(ends.labels >= 0, ends.states, np.nan)
        turns = whole_turns(model, (states - maps.advance(parameters, states)).T).T
        return BatchNewton(self.batch_map, self.tolerance).solve(parameters, states, turns)[0], turns

    def _solve_alone(self, column: np.ndarray, start: np.ndarray) -> Solved:
        """In the cell's own units: the sweep's can be far too fine for the peak of a resonance."""
        shared = self.batch_map.model.at(self.batch_map.model.equations.scalars, column)
        guess = None if self.guess is None else shared.restored(self.guess)
        model = decide(shared, guess, Method(name="fast", stiff=shared.method.stiff or None))
        tolerance = _for_one_orbit(self.asked)
        mirrored = self.batch_map.return_map.mirrored
        point = orbit_near(model, model.scaled(guess), tolerance, 1.0, mirrored, on_level=True)
        if self._rotates and point.status == Status.NO_CONVERGENCE:
            strategy = Leaps(CellMaps(self.batch_map.model), column[:, None], most=FIRST_STAGE, subharmonics=False)
            end = shared.restored(follow(strategy, start[:, None]).states[:, 0])
            other = orbit_near(model, model.scaled(end), tolerance)
            point = point if other.status else other
        return Solved._make([*cell_of(point), SettledBy.ALONE]).restored(model)


def _for_one_orbit(tolerance: float) -> float:
    """The solver for one orbit bounds only the state's error, so it needs a margin for the means and multipliers."""
    return max(tolerance / 10, TIGHTEST_TOLERANCE)


def _equal(steps: np.ndarray) -> StepControl:
    return StepControl(steps, steps, MOST_STEPS, np.inf)


def _weighted(estimate: Estimate) -> np.ndarray:
    """All that is interpolated, scaled so that the one tolerance applies."""
    jacobian = estimate.jacobian.reshape(-1, len(estimate.error))
    return np.concatenate([estimate.state, estimate.means, jacobian / batch_newton.MULTIPLIER_SLACK])
