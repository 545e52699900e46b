"""Map states through a *leg* of many periods, each with a tangent, and record every period.

Arrays have the cells on their last axis, and each cell has a column of parameters.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from twistjax._compile.program import program, wide_program
from twistjax._core.system import whole_turns
from twistjax._flow.failures import with_implicit_fallback
from twistjax._flow.intervals import Interval, explained_tangent
from twistjax._maps import kernel
from twistjax._maps.batch_maps import CONTROLLED
from twistjax._maps.batching import MOST_STEPS_IN_A_BATCH, Batching, batching
from twistjax._maps.blocks import chunk_width, in_chunks, padded, runs
from twistjax._maps.cells import Parameters, States
from twistjax._maps.columns import assign, downloaded, select
from twistjax._maps.step_counts import FEWEST_STEPS, Rows, StepControl
from twistjax._solvers.batch_linalg import fold, largest
from twistjax._solvers.step_error import SMALLEST
from twistjax._tracing.model import Model
from twistjax._tracing.scalarize import entries_across_cells

LEG = 64  # periods
_FEW = 8  # cells, which are quicker alone than in a batch


class Carried(NamedTuple):
    """What one period hands to the next. A state is +∞ once it has escaped, and NaN once it has failed."""

    states: Any
    tangents: Any  # of length 1
    steps: Any  # to expect of the integrator in a period

    @classmethod
    def at(cls, states: States) -> "Carried":
        """With a tangent that has a part along every mode."""
        tangents = np.tile(_general_direction(len(states))[:, None], states.shape[1])
        return cls(states.copy(), tangents, np.full(states.shape[1], float(FEWEST_STEPS)))


class Record(NamedTuple):
    """For each period: the state at its end, the logarithm of the tangent's growth, and the means over it."""

    ends: Float[Any, "period n cell"]
    growths: Float[Any, "period cell"]
    means: Float[Any, "period mean cell"]


class Legs(NamedTuple):
    """Those of one model. `tolerance` bounds each step's error, and a state beyond the `bound` has escaped."""

    model: Model
    tolerance: float
    bound: float
    is_batched: bool

    @classmethod
    def of(cls, model: Model, tolerance: float, bound: float, cells: int) -> "Legs":
        return cls(model, float(tolerance), float(bound), cells > _FEW and batching(model) > Batching.NONE)

    def __call__(self, columns: Parameters, before: Carried) -> tuple[Carried, Record]:
        """A cell that the batch does not finish is integrated alone, from then on."""
        n, count = before.states.shape
        after = Carried(np.full((n, count), np.nan), before.tangents.copy(), before.steps.copy())
        record = Record(*(np.empty((LEG, *rows, count)) for rows in ((n,), (), (len(self.model.mean_names),))))
        quick = np.flatnonzero(self.is_batched & (before.steps < MOST_STEPS_IN_A_BATCH))
        quick = quick[np.argsort(before.steps[quick], kind="stable")]  # so that a chunk's cells are alike in cost
        for run in runs(len(quick), chunk_width()):
            cells = quick[run]
            block = [padded(array, chunk_width()) for array in (columns[:, cells], *select(before, cells))]
            results = _in_a_batch(self.model, block[0], Carried(*block[1:]), self.tolerance, self.bound)
            for whole, part in zip((after, record), results, strict=True):
                assign(whole, cells, downloaded(part, len(cells)))
        for cell in np.flatnonzero(np.isnan(after.states).any(axis=0)):
            results = self._alone(columns[:, cell], select(before, cell)._replace(steps=float(MOST_STEPS_IN_A_BATCH)))
            for whole, part in zip((after, record), results, strict=True):
                assign(whole, cell, part)
        return after, record

    def _alone(self, column: np.ndarray, before: Carried) -> tuple[Carried, Record]:
        cell = self.model.at(self.model.equations.scalars, column)
        results: Any = None

        def ends(model: Model) -> np.ndarray:
            nonlocal results
            results = _one_cell(model, before, CONTROLLED * self.tolerance, self.bound)
            return results[1].ends

        def failed_period(ends: np.ndarray) -> Interval:
            return Interval(cell, np.vstack([before.states, ends])[np.isnan(ends).any(axis=1).argmax()], 1.0)

        with_implicit_fallback(ends, cell, failed_period)
        return results


def _general_direction(n: int) -> np.ndarray:
    direction = np.random.default_rng(0).normal(size=n)
    return direction / np.linalg.norm(direction)


def _concluded(model: Model, y: Array, steps: Array, before: Carried, bound: Array) -> tuple[Carried, Record]:
    """From the rows of the state, the tangent and the means at a period's end."""
    n = len(model.state_names)
    has_escaped = jnp.isposinf(before.states[0]) | (largest(y[:n]) > bound)
    ends = jnp.where(has_escaped, np.inf, y[:n])
    length = jnp.sqrt(fold(jnp.add, y[n : 2 * n] ** 2))
    is_lost = length < np.sqrt(SMALLEST)  # as where the motion sticks
    tangents = jnp.where(is_lost, _general_direction(n)[:, None], y[n : 2 * n] / length)
    # An angle is left alone within a turn of zero, so that a swing about π keeps its mean.
    states = jnp.where((abs(ends) > 2 * np.pi) & ~has_escaped, ends - whole_turns(model, ends.T).T, ends)
    growths = jnp.log(jnp.maximum(length, np.sqrt(SMALLEST)))
    return Carried(states, tangents, steps), Record(ends, growths, y[2 * n :])


@program
def _one_cell(model: Model, first: Carried, rtol: Array, bound: Array) -> tuple[Carried, Record]:
    n = len(model.state_names)

    def one_period(before: Carried, _: None) -> tuple[Carried, Record]:
        size = abs(before.tangents).max()  # an entry of exactly 1 gets the tangent's error judged by its own size
        solve = lambda: explained_tangent(Interval(model, before.states[:, 0], 1.0), rtol, before.tangents[:, 0] / size)
        y = jax.lax.cond(jnp.isfinite(before.states).all(), solve, lambda: jnp.full((2, n + len(model.scale)), np.nan))
        y = jnp.where(jnp.isneginf(y), np.nan, y)
        return _concluded(
            model, jnp.hstack([y[0, :n], size * y[1, :n], y[0, n:]])[:, None], before.steps, before, bound
        )

    results = jax.lax.scan(one_period, jax.tree.map(lambda array: array[..., None], first), length=LEG)
    return jax.tree.map(lambda array: array[..., 0], results)


@wide_program
def _in_a_batch(model: Model, parameters: Rows, first: Carried, rtol: Array, bound: Array) -> tuple[Carried, Record]:
    """A cell that expects no steps is padding."""
    n, count = first.states.shape
    blank = Record(jnp.zeros((LEG, n, count)), jnp.zeros((LEG, count)), jnp.zeros((LEG, len(model.mean_names), count)))
    columns = jnp.pad(parameters, ((0, 1), (0, 0)))  # a system may have no parameter
    of_chunk = lambda columns, first: _chunk(model, columns, first, rtol, bound)
    return in_chunks(of_chunk, first.steps > 0, (columns, first), (first, blank))


def _chunk(model: Model, columns: Array, first: Carried, rtol: Array, bound: Array) -> tuple[Carried, Record]:
    n, width = first.states.shape
    motion = functools.partial(kernel.cell_rate, model)

    def linearised(column: Array, s: Array, y: Array) -> Array:
        cell = kernel.in_cell(model, column)
        rates = jax.jvp(functools.partial(motion, column, s), (y[:n],), (y[n:],))
        return jnp.concatenate([*rates, cell.integrands(s * cell.period, y[:n])])

    def switch_values(column: Array, s: Array, state: Array) -> Array:
        cell = kernel.in_cell(model, column)
        point = cell.leaves, s * cell.period, state
        return jnp.concatenate([model.equations.field_switches(*point), model.equations.output_switches(*point)])

    entries = entries_across_cells(linearised, columns, (), (2 * n,))
    rate = lambda s, y: kernel.as_blocks(entries(s, y[: 2 * n]), width)
    switches = kernel.switches_of_cells(model, model.equations.switch_kinds, switch_values, motion, columns, 1)
    errors = kernel.relative_errors(model, functools.partial(kernel.cell_rate_error, model), columns)
    units = jnp.concatenate([model.units, model.units, model.scale])

    def one_period(before: Carried, _: None) -> tuple[Carried, Record]:
        is_going = (first.steps > 0) & jnp.isfinite(before.states[0])
        control = StepControl(FEWEST_STEPS, before.steps, MOST_STEPS_IN_A_BATCH, jnp.where(is_going, rtol, 0.0))
        start = jnp.concatenate([before.states, before.tangents, jnp.zeros((len(model.mean_names), width))])
        y, (steps, _) = kernel.integrated(rate, switches, errors, start, units, 1.0, control, (n, 1))
        return _concluded(model, y, steps, before, bound)

    return jax.lax.scan(one_period, first, length=LEG)
