"""Maps and fixed points of any period, for many states that each have parameters of their own.

Arrays have the states on their last axis. A column holds a state's parameters, as in a sweep.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from twistjax._compile.placement import uploaded
from twistjax._compile.program import program
from twistjax._core.system import signs, whole_turns
from twistjax._maps.batch_maps import BatchReturnMap, each_block
from twistjax._maps.batch_newton import BatchNewton, Effort, Start
from twistjax._maps.blocks import chunk_width, padded, runs
from twistjax._maps.columns import assign, joined
from twistjax._maps.kernel import in_cell
from twistjax._maps.return_map import ReturnMap
from twistjax._maps.step_counts import FEWEST_STEPS, MOST_STEPS, StepControl
from twistjax._maps.verification import is_stable
from twistjax._solvers.newton import ROUGH_RTOL
from twistjax._tracing.model import Model

TOLERANCE = 1e-6  # of a fixed point

Parameters = Float[np.ndarray, "parameter cell"]
States = Float[np.ndarray, "n cell"]
Integers = Int[np.ndarray, " cell"]
Mask = Bool[np.ndarray, " cell"]


class Roots(NamedTuple):
    """Fixed points, each with its largest multiplier. They are NaN where none was found."""

    states: States
    leading: Complex[np.ndarray, " cell"]

    @property
    def stable(self) -> Mask:
        return is_stable(abs(self.leading), 0.0)


class CellMaps(NamedTuple):
    """Those of one model, which all share one kernel. Unless `alone_too`, what the batch cannot finish fails."""

    model: Model
    alone_too: bool = True

    def over(self, periods: float) -> BatchReturnMap:
        """The map of so many periods."""
        return BatchReturnMap(self.model, ReturnMap(float(periods), False), self.alone_too)

    def columns(self, count: int, values: Mapping[str, np.ndarray] | None = None) -> Parameters:
        """So many columns of the model's own parameters, but for those that are given for each."""
        columns = np.repeat(self.over(1).base[:, None], count, axis=1)
        for name, row in (values or {}).items():
            (position,) = self.model.positions(name)
            columns[self.model.equations.scalars.index(position)] = row
        return columns

    def advance(self, columns: Parameters, states: States, periods: float = 1.0, rtol: float = 1e-9) -> States:
        """The states so many periods later."""
        if not states.size:
            return states
        control = StepControl(FEWEST_STEPS, FEWEST_STEPS, MOST_STEPS, rtol)
        return self.over(periods)(columns, states, np.zeros_like(states), control).image

    def durations(self, columns: Parameters) -> Float[np.ndarray, " cell"]:
        """The forcing period in each cell."""
        blocks = (padded(columns[:, run], chunk_width()) for run in runs(columns.shape[1], chunk_width()))
        return np.concatenate([_durations(self.model, block) for block in blocks])[: columns.shape[1]]

    def mirror_images(self, columns: Parameters, states: States) -> States:
        """The states at t = 0 of the motions' images in the system's mirror."""
        return signs(self.model)[:, None] * self.advance(columns, states, 0.5)

    def roots(
        self, columns: Parameters, states: States, periods: Integers, passes: int, most_steps: float = MOST_STEPS
    ) -> Roots:
        """By so many passes of Newton's method, for orbits of these numbers of periods. An angle may make turns."""
        roots = Roots(np.full_like(states, np.nan), np.full(len(periods), np.nan, complex))
        effort = Effort(patience=passes, passes=passes, steps=most_steps, coarse=ROUGH_RTOL)
        for count in np.unique(periods):
            alike = periods == count
            found = self._roots(BatchNewton(self.over(count), TOLERANCE, effort), columns[:, alike], states[:, alike])
            assign(roots, alike, found)
        return roots._replace(states=roots.states - whole_turns(self.model, roots.states.T).T)

    def _roots(self, newton: BatchNewton, columns: Parameters, states: States) -> Roots:
        size = newton.batch_map.block_size

        def of_block(run: slice) -> Roots:
            start = Start.at(states[:, run], np.full_like(states[:, run], np.nan), size)
            found = newton.solve(uploaded(padded(columns[:, run], size)), start)
            count = run.stop - run.start
            solved = np.asarray(found.solved)[:count]
            real, imaginary = np.where(solved, np.asarray(found.multipliers)[:, 0, :count], np.nan)
            return Roots(np.where(solved, np.asarray(found.estimate.state)[:, :count], np.nan), real + 1j * imaginary)

        return joined(each_block(of_block, states.shape[1], size))


@program
def _durations(model: Model, columns: Array) -> Array:
    return jax.vmap(lambda column: in_cell(model, column).period, 1)(columns)
