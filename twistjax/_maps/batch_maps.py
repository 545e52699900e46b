"""Return maps of any number of cells, which they feed to the kernels a block at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from twistjax._core.arrays import Tree
from twistjax._core.system import whole_turns
from twistjax._flow.failures import with_implicit_fallback
from twistjax._flow.flow import linearised
from twistjax._flow.intervals import Interval
from twistjax._maps import kernel
from twistjax._maps.batching import Batching, batches_all, batching
from twistjax._maps.blocks import block_size, padded, runs
from twistjax._maps.columns import downloaded, joined
from twistjax._maps.kernel import Shot, Trial
from twistjax._maps.prepare import Prepared, prepare
from twistjax._maps.return_map import ReturnMap
from twistjax._maps.step_counts import FEWEST_STEPS, Rows, StepControl
from twistjax._parallel import workers
from twistjax._tracing.model import Model

CONTROLLED = 1e-2  # of the tolerance, for step control, whose errors reach it in every step
_ONE_BY_ONE = 32  # cells in a call


def each_block(work: Callable[[slice], Tree], count: int, size: int) -> list[Tree]:
    """The work's results for each run of so many cells, in order. Several are shared among the cores and devices."""
    blocks = list(runs(count, size))
    if len(blocks) == 1:
        return [work(*blocks)]
    results = dict(workers.run(work, enumerate(blocks)))
    return [results[number] for number in range(len(blocks))]


class BatchPoincareMap:
    """The Poincaré map of one system for many states, along the last axis, with each step's error in check.

    A state is integrated alone if the batch does not finish it.
    """

    def __init__(self, model: Model, tolerance: float) -> None:
        self.model = model
        self.tolerance = float(tolerance)

    def __call__(self, states: np.ndarray, periods: int, steps: Any = FEWEST_STEPS) -> tuple[np.ndarray, np.ndarray]:
        """The states after `periods`, +∞ after a blow-up or else NaN if that fails; and the steps to expect next."""
        ends = np.empty_like(states)
        steps = np.full(states.shape[1], steps, dtype=float)
        size = block_size(len(states))
        for run in runs(len(steps), size):
            block = padded(states[:, run], size, np.nan)
            results = self.advance(block, padded(steps[run], size), np.isfinite(block).all(axis=0), periods)
            ends[:, run], steps[run] = (np.asarray(array)[..., : run.stop - run.start] for array in results)
        return ends, steps

    def advance(self, states: Any, steps: Any, active: Any, periods: int) -> tuple[Any, Any]:
        """The same for the active cells of a block. It stays on the device, unless one must be integrated alone."""
        if batching(self.model) == Batching.NONE:
            ends = np.full(states.shape, np.nan)
        else:
            ends, steps, is_unfinished = kernel.iterate(
                self.model, states, steps, active, float(periods), self.tolerance
            )
            if not np.asarray(is_unfinished):
                return ends, steps
        ends = np.array(ends)
        left = np.flatnonzero(np.asarray(active) & np.isnan(ends[0]))
        for run in runs(len(left), _ONE_BY_ONE):
            ends[:, left[run]] = self._one_by_one(np.asarray(states)[:, left[run]], float(periods))
        return ends, steps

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
        return prepare(self.model, block, float(parameters.shape[1]), unknown if guess is None else guess, turns)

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
        rows = parameters, states, turns, control.stacked(states.shape[1])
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
