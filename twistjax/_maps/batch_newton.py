"""Newton's method on many cells, with ever finer integrations until two independent answers agree.

It shares its safeguards with the solver for one orbit in `_solvers/newton.py`. It is a second solver because it also
bounds the errors of the means and the multipliers, and drops each cell from the batch as soon as that is settled.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from twistjax._maps.batch_maps import FEWEST_STEPS, MOST_STEPS, BatchReturnMap, Shot, StepControl
from twistjax._maps.return_map import reach
from twistjax._maps.segments import VERY_UNSTABLE
from twistjax._maps.verification import STABLE_BELOW
from twistjax._solvers.batch_linalg import eigenvalues, inverses, products
from twistjax._solvers.line_search import CLOSE, Iterate, gave_up, line_search, moved, within_reach
from twistjax._solvers.newton import MAX_STEPS, PATIENCE, allowance, drift

MULTIPLIER_SLACK = 10.0  # multipliers are found to this many times the state's tolerance
REFINEMENT = 1.4  # the ratio of step counts
_TIGHTENING = REFINEMENT**8  # that of the errors
_FINEST = 1e-16  # rtol, which the estimate of a short step can still meet
_ERROR = 0.1  # that of a pass, about, in units of its rtol
_NEAR = 3e-3  # a step, relative to the state, after which the next pass is fine
_NEAREST = 1e-5  # and one after which it is finer still
_RUNAWAY = 8.0  # times the steps of the last state that was accepted: a trial that needs more is refused

Table = TypeVar("Table", bound=tuple)


class Estimate(NamedTuple):
    """The fixed points of some cells. `error` is the state's, and NaN marks a cell with no estimate."""

    state: np.ndarray
    jacobian: np.ndarray
    means: np.ndarray
    multipliers: np.ndarray
    error: np.ndarray
    steps: np.ndarray

    @classmethod
    def empty(cls, n: int, means: int, count: int) -> "Estimate":
        nan = lambda *shape: np.full((*shape, count), np.nan)
        return cls(nan(n), nan(n, n), nan(means), nan(n).astype(complex), nan(), nan())


def select(table: Table, cells: np.ndarray) -> Table:
    """The given cells of each array."""
    return type(table)(*(array[..., cells] for array in table))


def joined(tables: Sequence[Table]) -> Table:
    """The cells of them all."""
    return type(tables[0])(*(np.concatenate(arrays, axis=-1) for arrays in zip(*tables, strict=True)))


def assign(table: Table, cells: np.ndarray, values: Table) -> None:
    """Overwrite the given cells of each array."""
    for array, value in zip(table, values, strict=True):
        array[..., cells] = value


def largest(array: np.ndarray) -> np.ndarray:
    """Each cell's largest absolute entry."""
    return np.abs(array).max(axis=tuple(range(array.ndim - 1)), initial=0.0)


def multipliers_of(batch_map: BatchReturnMap, jacobian: np.ndarray) -> np.ndarray:
    """The Floquet multipliers, in no order, from the return map's Jacobian."""
    return batch_map.return_map.multipliers(eigenvalues(jacobian))


def newton_step(state: np.ndarray, shot: Shot) -> tuple[Estimate, np.ndarray]:
    """The estimate after one full step, with its round-off as its error, and the inverse that the step used.

    Its multipliers are left NaN, since most passes do not need them.
    """
    inverse = inverses(np.eye(len(state))[:, :, None] - shot.jacobian)
    step = products(inverse, shot.image - state)
    round_off = len(state) * largest(inverse) * largest(state) * shot.noise
    multipliers = np.full(state.shape, np.nan, dtype=complex)
    return Estimate(moved(state, step), shot.jacobian, shot.means, multipliers, round_off, shot.steps), inverse


def with_multipliers(batch_map: BatchReturnMap, estimate: Estimate) -> Estimate:
    """The estimate with the multipliers of its Jacobian."""
    return estimate._replace(multipliers=multipliers_of(batch_map, estimate.jacobian))


def compare(estimate: Estimate, reference: Estimate, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """The state's error, by the triangle inequality, and the largest error of any kind in units of what is allowed."""
    change = largest(estimate.state - reference.state)
    error = 1.5 * change + reference.error + estimate.error
    radius = largest(estimate.multipliers)
    loose = MULTIPLIER_SLACK * tolerance
    to_verdict = np.maximum(np.abs(radius - STABLE_BELOW), 1e-10)  # `stable` must be right too
    # The means were taken before the last step, and may move as far as the state did.
    of_means = np.maximum(largest(estimate.means - reference.means), change)
    # Two multipliers may agree by luck, and two Jacobians hardly do. A large multiplier shares their relative error.
    of_jacobian = largest(estimate.jacobian - reference.jacobian) / np.maximum(1, largest(estimate.jacobian))
    misses = [
        error / allowance(tolerance, largest(estimate.state)),
        1.5 * of_means / allowance(tolerance, largest(estimate.means)),
        2 * np.abs(radius - largest(reference.multipliers)) / np.minimum(allowance(loose, radius), to_verdict),
        of_jacobian * np.maximum(1, radius) / allowance(loose, radius),
    ]
    return error, np.max(misses, axis=0)


class Effort(NamedTuple):
    """How many passes of Newton's method come before a cell turns to `drift`; how many in all; and steps in a pass."""

    patience: int = PATIENCE
    passes: int = MAX_STEPS
    steps: float = MOST_STEPS
    coarse: float = 1e-4  # the rtol far from an orbit


class _Unfinished(NamedTuple):
    """Where each unfinished cell stands."""

    cells: np.ndarray
    state: np.ndarray
    steps: np.ndarray  # that the anchor took
    fewest_steps: np.ndarray
    rtol: np.ndarray
    confirms: np.ndarray  # whether the last pass was near and fine enough for the next to confirm it
    patience: np.ndarray
    anchor: np.ndarray  # the last state that the line search accepted
    anchor_step: np.ndarray
    anchor_inverse: np.ndarray
    direction: np.ndarray  # from the anchor
    damping: np.ndarray  # 0 where the next state needs no test


class BatchNewton(NamedTuple):
    """Solves cells to a tolerance."""

    batch_map: BatchReturnMap
    tolerance: float
    effort: Effort = Effort()

    def solve(
        self, parameters: np.ndarray, start: np.ndarray, turns: np.ndarray, steps: Any = FEWEST_STEPS, near: Any = False
    ) -> tuple[Estimate, np.ndarray]:
        """From a `start` that may be known to be `near`, and the `steps` to expect. A cell that fails is left NaN.

        The second result marks those that a solver for one orbit would fail on too: they were integrated well
        enough, and still came near no orbit.
        """
        n, count = start.shape
        batch_map = self.batch_map
        full = lambda value, *shape: np.full((*shape, count), value)
        rtol = np.where(full(near), self._fine, self.effort.coarse)
        controls = full(steps), full(FEWEST_STEPS), rtol, full(False)
        anchor = start, full(0.0, n), full(0.0, n, n), full(0.0, n), full(0.0)
        search = _Unfinished(np.arange(count), start, *controls, full(self.effort.patience), *anchor)
        solved = previous = Estimate.empty(n, len(batch_map.model.mean_names), count)
        found_nothing = full(True)
        for number in range(self.effort.passes):
            most = np.minimum(np.where(search.damping > 0, _RUNAWAY * (search.steps + 8), np.inf), self.effort.steps)
            control = StepControl(search.fewest_steps, search.steps, most, search.rtol)
            shot = batch_map(parameters[:, search.cells], search.state, turns[:, search.cells], control)
            estimate, inverse = newton_step(search.state, shot)
            found_nothing[search.cells[self._may_have_an_orbit(search, shot, estimate, number == 0)]] = False
            done = search.confirms.copy()
            if done.any():
                passes = select(estimate, done), select(previous, done)
                found, done[search.confirms] = self._confirmed(*passes, search.rtol[done])
                assign(solved, search.cells[done], found)
            if done.all():
                break
            search = self._advance(search, shot, estimate, inverse)
            alive = ~done & (search.rtol >= _FINEST) & np.isfinite(search.state).all(axis=0)
            if not alive.any():
                break
            search, previous = (search, estimate) if alive.all() else (select(search, alive), select(estimate, alive))
        return solved, found_nothing

    @property
    def _fine(self) -> float:
        """The rtol of the first of two passes that are compared."""
        return min(max(self.tolerance, 200 * _TIGHTENING * _FINEST), self.effort.coarse / _TIGHTENING)

    def _may_have_an_orbit(self, search: _Unfinished, shot: Shot, estimate: Estimate, is_first: bool) -> np.ndarray:
        """Whether a pass suggests an orbit, or a fault that the solver for one orbit would mend or name."""
        is_close = largest(shot.image - search.state) <= CLOSE * (1 + largest(search.state))
        needs_segments = largest(shot.jacobian) > VERY_UNSTABLE
        is_faulty = ~np.isfinite(estimate.state).all(axis=0) | needs_segments
        return is_close | (shot.steps >= self.effort.steps) | is_faulty & is_first

    def _confirmed(self, estimate: Estimate, previous: Estimate, rtol: np.ndarray) -> tuple[Estimate, np.ndarray]:
        """Those that agree with the coarser pass before, and which they are."""
        estimate, previous = (with_multipliers(self.batch_map, each) for each in (estimate, previous))
        error, miss = compare(estimate, previous, self.tolerance)
        error = np.maximum(error, self.tolerance / 20)  # a closer agreement may be luck
        # For the same reason, the pass must be so fine that even a large multiplier can be expected to be right.
        radius = largest(estimate.multipliers)
        holds = (miss <= 1) & (rtol * radius <= allowance(self.tolerance, radius))
        return select(estimate._replace(error=error), holds), holds

    def _advance(self, search: _Unfinished, shot: Shot, estimate: Estimate, inverse: np.ndarray) -> _Unfinished:
        """Choose each cell's next state, and how finely to integrate it."""
        step = estimate.state - search.state
        residual = shot.image - search.state
        size = 1 + largest(search.state)
        # Next to a start that blows up, the map is so steep that the step is short however large the residual.
        length = np.where(largest(residual) <= 0.1 * size, largest(step) / size, np.inf)
        old = Iterate(search.anchor, search.anchor_step, search.anchor_inverse)
        # In a narrow resonance, the integration's error alone can make a long step.
        is_noise = length <= _ERROR * search.rtol * largest(inverse)
        usable = np.isfinite(step).all(axis=0)
        exempt = (length <= CLOSE) | is_noise | (search.patience < 0)
        trial = Iterate(search.state, step, inverse)
        accepted, anchor, damping = line_search(old, search.damping, trial, residual, usable, exempt)

        limits = reach(self.batch_map.model, anchor.point.T).T
        direction = np.where(accepted, within_reach(step, limits), search.direction)
        patience = np.where(gave_up(damping), np.minimum(search.patience, 0), search.patience) - 1
        damping = np.where(gave_up(damping) & (search.patience >= 0), 1.0, damping)  # a second chance
        if (drifts := accepted & (patience < 0) & (length > _NEAR)).any():
            matrices = np.moveaxis(shot.jacobian[..., drifts], -1, 0) - np.eye(len(step))
            direction[:, drifts] = drift(residual[:, drifts].T, matrices, limits[:, drifts].T).T
        state = np.where(gave_up(damping), np.nan, moved(anchor.point, damping * direction))

        fine = np.minimum(search.rtol, self._fine)
        confirms = (length <= _NEAREST) & (search.rtol == fine)
        stalls = is_noise & (search.damping > 0) & (largest(step) > largest(search.anchor_step) / 4)
        rtol = np.select([confirms | stalls, length <= _NEAR], [fine / _TIGHTENING, fine], search.rtol)
        fewest = np.ceil(search.fewest_steps * np.where(confirms, REFINEMENT, 1.0))  # in case rtol does not bind
        steps = np.where(accepted, shot.steps, search.steps)
        return _Unfinished(search.cells, state, steps, fewest, rtol, confirms, patience, *anchor, direction, damping)
