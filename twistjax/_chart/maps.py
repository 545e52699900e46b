"""Orbits of any period and long runs, for many states that each have parameters of their own.

Arrays have the states on their last axis. A column holds a state's parameters, as in a sweep.
"""

from typing import NamedTuple

import numpy as np

from twistjax._attractors.identity import gap_but_for_turns
from twistjax._attractors.leaps import settle
from twistjax._core.system import is_angle, signs, whole_turns
from twistjax._flow.flow import linearised
from twistjax._flow.intervals import Interval
from twistjax._maps.batch_maps import FEWEST_STEPS, MOST_STEPS, BatchReturnMap, StepControl, batches_any_start
from twistjax._maps.batch_newton import BatchNewton, Effort, largest
from twistjax._maps.return_map import ReturnMap
from twistjax._solvers.newton import ROUGH_RTOL
from twistjax._tracing.model import Model

TOLERANCE = 1e-6  # of an orbit
_SLACK = 0.2  # the share of its length by which a leap of `settle` may miss
_ESCAPED = 1e6  # times a state's own size


class Roots(NamedTuple):
    """Fixed points, each with its largest multiplier. They are NaN where none was found."""

    states: np.ndarray
    leading: np.ndarray

    @property
    def stable(self) -> np.ndarray:
        return abs(self.leading) < 1


def distances(model: Model, states: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Relative to the states' size, and but for whole turns. The components run along the first axis."""
    states, others = np.moveaxis(states, 0, -1), np.moveaxis(others, 0, -1)
    return gap_but_for_turns(model, states, others) / (1 + abs(states * ~is_angle(model)).max(axis=-1))


class _AnyReturnMap(BatchReturnMap):
    """It integrates alone what a batch cannot: a stiff system, a drive with corners, or a state that sticks."""

    def _flow(self, rows: np.ndarray, span: float, control: StepControl) -> tuple[np.ndarray, np.ndarray]:
        model, n, count = self.model, len(self.model.state_names), rows.shape[1]
        if model.method.vectorised:
            result, steps = super()._flow(rows, span, control)
        else:
            result, steps = np.full((n + n * n + len(model.mean_names), count), np.nan), np.full(count, FEWEST_STEPS)
        if batches_any_start(model):
            return result, steps
        columns, states, rtols = rows[: -2 * n], rows[-2 * n : -n], np.broadcast_to(control.rtol, count)
        for i in np.flatnonzero(np.isnan(result[0]) & np.isfinite(states).all(axis=0)):
            cell = model.at(model.equations.scalars, columns[:, i])
            end, jacobian = linearised(Interval(cell, states[:, i], span), rtols[i])
            result[: n + n * n, i] = np.append(end, jacobian)
        result[n + n * n :] = 0.0  # the means, which are not needed
        return result, steps


class CellMaps:
    """Those of one model. They all share the kernel of a sweep with no mirror."""

    def __init__(self, model: Model) -> None:
        self.model, self.one_period = model, _AnyReturnMap(model, ReturnMap(1.0, False))

    def advance(self, columns: np.ndarray, states: np.ndarray, periods: float = 1.0, rtol: float = 1e-9) -> np.ndarray:
        """The states so many periods later."""
        if not states.size:
            return states
        control = StepControl(FEWEST_STEPS, FEWEST_STEPS, MOST_STEPS, rtol)
        return _AnyReturnMap(self.model, ReturnMap(periods, False))(columns, states, 0 * states, control).image

    def mirror_images(self, columns: np.ndarray, states: np.ndarray) -> np.ndarray:
        return signs(self.model)[:, None] * self.advance(columns, states, 0.5)

    def roots(self, columns: np.ndarray, states: np.ndarray, periods: np.ndarray, passes: int) -> Roots:
        """By Newton's method, for orbits of these numbers of periods. An angle may make whole turns."""
        roots = Roots(np.full_like(states, np.nan), np.full(len(periods), np.nan, complex))
        for count in np.unique(periods):
            some, batch_map = periods == count, _AnyReturnMap(self.model, ReturnMap(float(count), False))
            newton = BatchNewton(batch_map, TOLERANCE, Effort(patience=passes, passes=passes, coarse=ROUGH_RTOL))
            found, _ = newton.solve(columns[:, some], states[:, some], np.full_like(states[:, some], np.nan))
            roots.states[:, some] = found.state - whole_turns(self.model, found.state.T).T
            roots.leading[some] = np.take_along_axis(found.multipliers, abs(found.multipliers).argmax(0)[None], 0)[0]
        return roots

    def settled(
        self, columns: np.ndarray, starts: np.ndarray, periods: np.ndarray, leaps: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Where so many leaps of a period or more lead, or NaN after an escape; and whether that repeats.

        A motion is looked at after each so many `periods`, since it can leap only while it nearly repeats.
        """
        states, repeats = starts.copy(), np.zeros(len(periods), bool)
        for count in np.unique(periods):
            some, batch_map = periods == count, _AnyReturnMap(self.model, ReturnMap(float(count), False))
            ends = settle(
                batch_map, columns[:, some], starts[:, some], np.nan * starts[:, some], _SLACK, leaps // count
            )
            states[:, some], repeats[some] = ends.state - whole_turns(self.model, ends.state.T).T, ends.settled
        return np.where(largest(states) < _ESCAPED, states, np.nan), repeats
