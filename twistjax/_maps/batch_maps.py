"""Feed any number of cells to the kernel, so that those which take about as many steps share a chunk."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from twistjax._core.system import offset, whole_turns
from twistjax._flow.failures import with_implicit_fallback
from twistjax._flow.flow import linearised
from twistjax._flow.intervals import Interval
from twistjax._maps import kernel
from twistjax._maps.batching import MOST_STEPS_IN_A_BATCH, Batching, batches_all, batching
from twistjax._maps.kernel import StepControl
from twistjax._maps.return_map import ReturnMap
from twistjax._solvers.batch_switches import HOP
from twistjax._solvers.newton import allowance
from twistjax._tracing.model import Model
from twistjax._tracing.switches import has_jump_or_kink

FEWEST_STEPS = 4  # of the integrator, for one cell in a batch
MOST_STEPS = 2**14
_SPARE_STEPS = 24  # beyond twice the expected ones
_LONGEST_GUESS = 16.0  # the most by which an expectation grows
_ONE_BY_ONE = 32  # cells in a call
_CONTROLLED = 1e-2  # of the tolerance, for step control, whose errors reach it in every step


class Shot(NamedTuple):
    """One pass of a return map over some cells."""

    image: np.ndarray
    jacobian: np.ndarray
    means: np.ndarray
    steps: np.ndarray  # that were tried
    noise: np.ndarray  # the image's relative error that no finer steps would remove


def chunks(order: np.ndarray, width: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Runs of `order`, each as it is and padded to `width` with its last cell."""
    for start in range(0, len(order), width):
        cells = order[start : start + width]
        yield cells, cells if len(cells) == width else np.pad(cells, (0, width - len(cells)), mode="edge")


def _integrated(call: Callable, rows: np.ndarray, control: StepControl, width: int) -> tuple[np.ndarray, np.ndarray]:
    """A kernel's results for these cells, and the steps of each.

    A cell that needs far more steps than were expected would hold up its chunk. So it is stopped, and starts again
    among its like.
    """
    control = StepControl(*(np.broadcast_to(part, rows.shape[1]) for part in control))
    allowed = np.minimum(2 * np.maximum(control.expected, control.fewest) + _SPARE_STEPS, control.most)
    cells = np.vstack([rows, *control._replace(most=allowed)])
    order = np.argsort(control.expected, kind="stable")
    parts = []
    for some, _ in chunks(order, kernel.cells_per_call(width)):
        padded = np.zeros((len(cells), kernel.cells_per_call(width)))
        padded[:, : len(some)] = cells.take(some, axis=1)
        parts.append(np.asarray(call(padded))[:, : len(some)])
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    joined = np.concatenate(parts, axis=1).take(place, axis=1)
    result = joined[:-2]
    steps, share = joined[-2:]
    if (again := (share < 1) & (steps >= allowed) & (allowed < control.most)).any():
        control = control._replace(expected=steps / np.maximum(share, 1 / _LONGEST_GUESS))
        result[:, again], steps[again] = _integrated(
            call, rows[:, again], StepControl(*(x[again] for x in control)), width
        )
    return result, steps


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
        if batching(self.model) > Batching.NONE and quick.size:
            call = lambda cells: kernel.iterate(self.model, cells, float(periods), kernel.chunk_width())
            control = StepControl(FEWEST_STEPS, steps[quick], MOST_STEPS_IN_A_BATCH, self.tolerance)
            result[:, quick], steps[quick] = _integrated(call, states[:, quick], control, kernel.chunk_width())
        for cells, _ in chunks(finite[np.isnan(result[0, finite])], _ONE_BY_ONE):
            result[:, cells] = self._one_by_one(states[:, cells].T, float(periods)).T
        return result, steps

    def _one_by_one(self, rows: np.ndarray, periods: float) -> np.ndarray:
        padded = np.pad(rows, ((0, _ONE_BY_ONE - len(rows)), (0, 0)), constant_values=np.nan)
        solve = lambda model: kernel.iterate_each(model, padded, periods, _CONTROLLED * self.tolerance)[: len(rows)]
        first_failure = lambda ends: Interval(self.model, rows[np.isnan(ends).any(axis=1).argmax()], periods)
        ends = with_implicit_fallback(solve, self.model, first_failure)
        return np.where(np.isneginf(ends), np.nan, ends)


class BatchReturnMap:
    """A return map for cells that differ in their parameters. Every array has the cells on its last axis.

    With `alone_too`, a state that needs it is integrated alone, and gets no means. Else it is NaN.
    """

    def __init__(self, model: Model, return_map: ReturnMap, alone_too: bool = False) -> None:
        self.model = model
        self.return_map = return_map
        self.alone_too = alone_too
        self.base = kernel.column_of(model)

    def prepare(self, parameters: np.ndarray, guess: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's guess, and a status that is OK if its parameters make sense."""
        n = len(self.model.state_names)
        count = parameters.shape[1]
        width = kernel.cells_per_call(kernel.chunk_width())
        given = np.full((n, width), np.nan) if guess is None else np.repeat(guess[:, None], width, axis=1)
        parts = [
            kernel.prepare(self.model, parameters.take(padded, axis=1), given)
            for _, padded in chunks(np.arange(count), width)
        ]
        result = np.concatenate(parts, axis=1)[:, :count]
        return result[:-1], result[-1].astype(np.int8)

    def __call__(self, parameters: np.ndarray, states: np.ndarray, turns: np.ndarray, control: StepControl) -> Shot:
        """Map each state. Where `turns` is NaN, it is taken to be whatever brings the image nearest to the state."""
        n, count = states.shape
        result, steps = self._flow(np.concatenate([parameters, states, turns]), self.return_map.span, control)
        reflection = self.return_map.reflection(self.model)[:, None]
        jacobian = reflection[:, None] * result[n : n + n * n].reshape(n, n, count)
        image = reflection * result[:n]
        if np.isnan(turns).any():
            turns = np.where(np.isnan(turns), whole_turns(self.model, (states - image).T).T, turns)
        of_hops = 2 * np.pi * HOP * has_jump_or_kink(self.model.equations.switch_kinds)
        return Shot(image + turns, jacobian, result[n + n * n :], steps, np.sqrt(steps) * np.finfo(float).eps + of_hops)

    def closes(self, parameters: np.ndarray, states: np.ndarray, steps: np.ndarray, tolerance: float) -> np.ndarray:
        """Whether each fixed point returns to itself after a whole period. `steps` are those of the return map."""
        n, count = states.shape
        control = StepControl(FEWEST_STEPS, steps / self.return_map.span, MOST_STEPS, _CONTROLLED * tolerance)
        result, _ = self._flow(np.concatenate([parameters, states, np.zeros_like(states)]), 1.0, control)
        gap = abs(offset(self.model, result[:n].T, states.T).T)
        growth = 1 + abs(result[n : n + n * n]).reshape(n, n, count).sum(axis=1)
        return (gap <= growth * allowance(tolerance, abs(states).max(axis=0))).all(axis=0)

    def _flow(self, rows: np.ndarray, span: float, control: StepControl) -> tuple[np.ndarray, np.ndarray]:
        model = self.model
        n = len(model.state_names)
        count = rows.shape[1]
        if batching(model) > Batching.NONE:
            width = kernel.chunk_width()
            call = lambda cells: kernel.shoot(model, self.return_map.mirrored, cells, np.float64(span), width)
            control = control._replace(fewest=np.maximum(control.fewest, FEWEST_STEPS))
            result, steps = _integrated(call, rows, control, width)
        else:
            result = np.full((n + n * n + len(model.mean_names), count), np.nan)
            steps = np.full(count, FEWEST_STEPS)
        if batches_all(model) or not self.alone_too:
            return result, steps
        columns, states, _ = np.split(rows, [-2 * n, -n])
        rtols = np.broadcast_to(control.rtol, count)
        for i in np.flatnonzero(np.isnan(result[0]) & np.isfinite(states).all(axis=0)):
            cell = model.at(model.equations.scalars, columns[:, i])
            end, jacobian = linearised(Interval(cell, states[:, i], span), rtols[i])
            result[: n + n * n, i] = np.append(end, jacobian)
        result[n + n * n :] = 0.0
        return result, steps
