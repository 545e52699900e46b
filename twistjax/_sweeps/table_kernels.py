"""The kernels that move a block of cells out of a table of orbits, and into it.

A *plan* has three rows for a block: each cell's row in the table, its steps, and one more number. Padding has no steps.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from twistjax._compile.program import Program, light_program
from twistjax._compile.xla import compile_lightly
from twistjax._core.status import Status
from twistjax._maps.batch_newton import Start
from twistjax._maps.blocks import gathered, in_chunks
from twistjax._maps.estimate import Estimate, Spectrum, Traits, compare, newton_step
from twistjax._maps.kernel import Shot, Trial
from twistjax._maps.prepare import Prepared
from twistjax._maps.step_counts import FEWEST_STEPS, MOST_STEPS, StepControl
from twistjax._solvers.batch_eigenvalues import ComplexVectors
from twistjax._solvers.batch_linalg import Scalars, fold, largest
from twistjax._solvers.newton import allowance

GUESS = -1  # in place of a cell's number, as the source of a seed

Smooth = Float[Array, "capacity entry"]  # all that can be interpolated: a row for each cell, as `entries_of` lays out

# For a kernel whose first two arguments are a table's arrays. It uses them up, so that it can write in place.
# They are compiled as the arguments 1 and 2, after the vector of all its floats.
_writing_program = functools.partial(Program, compiler=functools.partial(compile_lightly, donated=(1, 2)), batched=True)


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


@light_program
def unknown(capacity: int, entries: int) -> Smooth:
    """A table of NaN."""
    return jnp.full((capacity, entries), jnp.nan)


def _read(table: Smooth, cells: Scalars, states: int, error: Scalars) -> Estimate:
    rows = gathered(table, jnp.maximum(cells, 0).astype(np.int32)).T
    entries = entries_of(states, means=len(rows) - states - states * states - 1)
    state, jacobian, means, radius = (rows[part] for part in entries)
    return Estimate(state, jacobian.reshape(states, states, len(cells)), means, radius, error)


def _as_rows(estimate: Estimate, multipliers: ComplexVectors) -> tuple[Array, Array]:
    n, count = estimate.state.shape
    smooth = jnp.vstack([estimate.state, estimate.jacobian.reshape(n * n, count), estimate.means, estimate.radius])
    return smooth.T, multipliers.T.reshape(count, 2 * n)


@_writing_program
def written(
    table: Smooth, others: Array, estimate: Estimate, multipliers: ComplexVectors, rows: Int[Array, " cell"]
) -> tuple[Array, ...]:
    """The tables with each cell in its row. One whose row is beyond them is left out."""
    write = lambda table, cells: table.at[rows].set(cells, mode="drop", wrap_negative_indices=False)
    return tuple(map(write, (table, others), _as_rows(estimate, multipliers)))


@light_program
def start_of(table: Smooth, prepared: Prepared, plan: Array) -> Start:
    """From the planned rows, or from the guess. The plan's last row says which seeds are near."""
    sources, steps, near = plan
    seeds = _read(table, sources, len(prepared.guess), steps).state
    has_seed = (sources != GUESS) & (largest(seeds) < np.inf)
    wanted = (steps > 0) & (prepared.status == Status.OK)
    return Start(jnp.where(has_seed, seeds, prepared.guess), prepared.turns, steps, has_seed & (near != 0), wanted)


@light_program
def outcomes_of(*rows: Array) -> Float[Array, "row cell"]:
    """In one array, for one transfer."""
    return jnp.stack(rows, dtype=float)


@light_program
def with_equal_steps(table: Smooth, turns: Array, status: Array, plan: Array) -> tuple[Trial, Estimate, Array]:
    """A trial from the planned rows; those rows, with the plan's errors; and which cells take part."""
    cells, steps, error = plan
    reference = _read(table, cells, len(turns), error)
    active = (steps > 0) & (status == Status.OK)
    control = StepControl(steps, steps, MOST_STEPS, jnp.where(active, np.inf, 0.0))
    return Trial(reference.state, turns, control.stacked()), reference, active


@_writing_program
def compared(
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
    """Compare one Newton step with the reference. Returns the tables, and rows of statuses, misses, errors and steps.

    If it `keeps` the results that do not miss, they go into the rows from the `first_row` on.
    """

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


@light_program
def with_step_control(table: Smooth, prepared: Prepared, plan: Array, rtol: Array) -> Trial:
    """A trial from the planned rows, with any turns."""
    cells, steps, _ = plan
    state = _read(table, cells, len(prepared.guess), steps).state
    control = StepControl(FEWEST_STEPS, steps, MOST_STEPS, jnp.where(steps > 0, rtol, 0.0))
    return Trial(state, jnp.full_like(state, np.nan), control.stacked())


@light_program
def closes(trial: Trial, shot: Shot, tolerance: Array) -> Bool[Array, " cell"]:
    """Whether each image is its state, but for an error that has grown on the way."""
    growth = 1 + fold(jnp.add, abs(shot.jacobian).swapaxes(0, 1))
    return largest((shot.image - trial.state) / growth) <= allowance(tolerance, largest(trial.state))
