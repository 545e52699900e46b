"""Return maps of any number of cells, which they feed to the kernels a block at a time."""

from typing import Any

import numpy as np
from jaxtyping import Float

from twistjax._core.system import whole_turns
from twistjax._flow.failures import with_implicit_fallback
from twistjax._flow.flow import linearised
from twistjax._flow.intervals import Interval
from twistjax._maps import kernel
from twistjax._maps.batching import MOST_STEPS_IN_A_BATCH, Batching, batches_all, batching
from twistjax._maps.blocks import block_size, padded, runs
from twistjax._maps.columns import downloaded, joined
from twistjax._maps.kernel import FEWEST_STEPS, Prepared, Rows, Shot, StepControl, Trial
from twistjax._maps.return_map import ReturnMap
from twistjax._tracing.model import Model

CONTROLLED = 1e-2  # of the tolerance, for step control, whose errors reach it in every step
_ONE_BY_ONE = 32  # cells in a call


def control_rows(control: StepControl, count: int) -> Float[np.ndarray, "4 cell"]:
    """For so many cells, which may share any of its parts."""
    rows = np.empty((len(control), count))
    for row, part in zip(rows, control, strict=True):
        row[:] = part
    return rows


class BatchPoincareMap:
    """The Poincaré map of one system for many states, along the last axis, with each step's error in check.

    A state is integrated alone if the batch does not finish it.
    """

    def __init__(self, model: Model, tolerance: float) -> None:
        self.model = model
        self.tolerance = tolerance

    def __call__(self, states: np.ndarray, periods: int, steps: Any = FEWEST_STEPS) -> tuple[np.ndarray, np.ndarray]:
        """The states after `periods`, +∞ after a blow-up or else NaN if that fails; and the steps to expect next."""
        result = np.full_like(states, np.nan)
        steps = np.full(states.shape[1], steps, dtype=float)
        finite = np.flatnonzero(np.isfinite(states).all(axis=0))
        quick = finite[steps[finite] < MOST_STEPS_IN_A_BATCH]
        quick = quick[np.argsort(steps[quick], kind="stable")]
        size = block_size(len(states))
        for run in runs(len(quick) if batching(self.model) > Batching.NONE else 0, size):
            cells = quick[run]
            control = StepControl(FEWEST_STEPS, steps[cells], MOST_STEPS_IN_A_BATCH, self.tolerance)
            block = padded(states[:, cells], size), padded(control_rows(control, len(cells)), size)
            ends, taken = map(np.asarray, kernel.iterate(self.model, *block, float(periods)))
            result[:, cells] = ends[:, : len(cells)]
            steps[cells] = taken[: len(cells)]
        left = finite[np.isnan(result[0, finite])]
        for run in runs(len(left), _ONE_BY_ONE):
            result[:, left[run]] = self._one_by_one(states[:, left[run]], float(periods))
        return result, steps

    def _one_by_one(self, states: np.ndarray, periods: float) -> np.ndarray:
        rows = padded(states, _ONE_BY_ONE, np.nan).T
        rtol = CONTROLLED * self.tolerance
        solve = lambda model: kernel.iterate_each(model, rows, periods, rtol)[: states.shape[1]]
        first_failure = lambda ends: Interval(self.model, rows[np.isnan(ends).any(axis=1).argmax()], periods)
        ends = with_implicit_fallback(solve, self.model, first_failure)
        return np.where(np.isneginf(ends), np.nan, ends).T


class BatchReturnMap:
    """A return map for cells that differ in their parameters. Every array has the cells on its last axis.

    With `alone_too`, a state that needs it is integrated alone, and gets no means. Else it is NaN.
    """

    def __init__(self, model: Model, return_map: ReturnMap, alone_too: bool = False) -> None:
        self.model = model
        self.return_map = return_map
        self.base = kernel.column_of(model)
        self.reflection = return_map.reflection(model)
        self.is_batched = batching(model) > Batching.NONE
        self.alone_too = alone_too and not batches_all(model)

    @property
    def block_size(self) -> int:
        return block_size(len(self.reflection))

    def prepare_block(self, parameters: np.ndarray, guess: np.ndarray | None) -> Prepared:
        """For up to a block of cells. The result is on the device."""
        unknown = np.full(len(self.reflection), np.nan)
        is_centred = guess is None and self.return_map.mirrored
        turns = unknown if is_centred or self.return_map.turns is None else np.asarray(self.return_map.turns, float)
        block = padded(parameters, self.block_size, parameters[:, -1:])
        return kernel.prepare(self.model, block, float(parameters.shape[1]), unknown if guess is None else guess, turns)

    def prepare(self, parameters: np.ndarray, guess: np.ndarray | None) -> Prepared:
        """The same for any number of cells, in NumPy's arrays."""
        blocks = (parameters[:, run] for run in runs(parameters.shape[1], self.block_size))
        return joined([downloaded(self.prepare_block(block, guess), block.shape[1]) for block in blocks])

    def shoot(self, parameters: Rows, trial: Trial, span: float | None = None) -> Shot:
        """Map a block on the device; or with a `span`, only advance it by so many periods."""
        reflection = self.reflection if span is None else abs(self.reflection)
        span = float(self.return_map.span if span is None else span)
        if self.is_batched:
            shot = kernel.shoot(self.model, self.return_map.mirrored, parameters, trial, span, reflection)
        else:
            n, count = trial.state.shape
            nan = lambda *shape: np.full((*shape, count), np.nan)
            shot = Shot(nan(n), nan(n, n), nan(len(self.model.mean_names)), np.full(count, float(FEWEST_STEPS)))
        return self._finished_alone(parameters, trial, shot, span, reflection) if self.alone_too else shot

    def __call__(self, parameters: np.ndarray, states: np.ndarray, turns: np.ndarray, control: StepControl) -> Shot:
        """Map any number of states, in NumPy's arrays. There must be some."""
        rows = parameters, states, turns, control_rows(control, states.shape[1])
        shots = []
        for run in runs(states.shape[1], self.block_size):
            block, *trial = (padded(array[:, run], self.block_size) for array in rows)
            shots.append(downloaded(self.shoot(block, Trial(*trial)), run.stop - run.start))
        return joined(shots)

    def _finished_alone(self, parameters: Rows, trial: Trial, shot: Shot, span: float, reflection: np.ndarray) -> Shot:
        model = self.model
        columns, states, turns, control = map(np.asarray, (parameters, *trial))
        image, jacobian, means, steps = map(np.array, shot)
        rtol = StepControl(*control).rtol
        for i in np.flatnonzero((rtol > 0) & np.isnan(image[0]) & np.isfinite(states).all(axis=0)):
            cell = model.at(model.equations.scalars, columns[:, i])
            end, slopes = linearised(Interval(cell, states[:, i], span), rtol[i])
            nearest = whole_turns(model, states[:, i] - reflection * end)
            image[:, i] = reflection * end + np.where(np.isnan(turns[:, i]), nearest, turns[:, i])
            jacobian[..., i] = reflection[:, None] * slopes
        return Shot(image, jacobian, np.zeros_like(means), steps)
