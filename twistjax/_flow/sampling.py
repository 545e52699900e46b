"""A solution at many times. Known values go through the kernels in blocks, so any number of samples shares them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._compile.program import program, solver_program
from twistjax._core.arrays import Numbers, frozen, is_traced, namespace
from twistjax._core.status import Status, first_failure, unless
from twistjax._flow import ranges
from twistjax._flow.failures import with_implicit_fallback
from twistjax._flow.flow import flow, flow_with_pose
from twistjax._flow.impacts import observed
from twistjax._flow.intervals import Interval, resumed_flow
from twistjax._flow.validity import can_be_singular, health_status, limits
from twistjax._parallel.progress import progress_bar
from twistjax._solvers.linalg import zero_unless_finite
from twistjax._tracing.model import Model

_BLOCK = 1024  # rows


def sample(model: Model, state: Numbers, phases: Numbers, rtol: Numbers, fewest_steps: Numbers = 1.0) -> Numbers:
    """The states at these phases, from `state` at the first. Each is a step's end, not an interpolation.

    `rtol` may have an entry for each interval.
    """
    xp = namespace(phases, rtol)
    rows = xp.column_stack([phases[:-1], phases[1:] - phases[:-1], xp.broadcast_to(rtol, (len(phases) - 1,))])

    def failed_interval(states: np.ndarray) -> Interval:
        last = np.isfinite(states).all(axis=1).sum() - 1
        return Interval(model, states[last], periods=max(rows[last, 1], 1.0), start=rows[last, 0])

    solve = lambda model: _chained(_states, (model, fewest_steps), state, rows)
    return with_implicit_fallback(solve, model, failed_interval)


def poses(model: Model, states: Numbers, phases: Numbers, rtol: Numbers) -> Numbers:
    """A vehicle's x, y and heading along these samples of its states.

    Those that are states are taken from the samples. The others start at zero.
    """
    # Each interval starts from its own sample, so that a sensitive motion cannot drift from the trajectory.
    rows = namespace(phases, states).column_stack([phases[:-1], phases[1:] - phases[:-1], states[:-1]])
    constants = model, rtol, is_traced(phases), np.True_
    places = model.equations.pose_states
    given = [None if place is None else model.restored(states)[:, place] for place in places]
    start = [0.0 if column is None else column[0] for column in given]
    first = namespace(*start).hstack([np.zeros(states.shape[1]), *start])
    if places.x is None or places.y is None:
        found = _chained(_poses, constants, first, rows)[:, -3:].T
        given = [own if column is None else column for column, own in zip(given, found, strict=True)]
    return namespace(*given).column_stack(given)


def poses_in_one_run(model: Model, first: Numbers, phases: Numbers, rtol: Numbers) -> Numbers:
    """Rows of the state and then the pose at these phases, from the `first` such row alone."""
    unused = np.zeros((len(phases) - 1, len(first) - 3))
    rows = namespace(phases).column_stack([phases[:-1], phases[1:] - phases[:-1], unused])
    return _chained(_poses, (model, rtol, is_traced(phases), np.False_), first, rows)


def outputs_along(model: Model, t: Numbers, states: Numbers) -> dict[str, Numbers]:
    """Each of the system's outputs, in its own units, at these times and states."""
    names = model.mean_names[len(model.state_names) :]
    part = "outputs_in_contact" if model.equations.stop_names else "outputs"
    return dict(zip(names, at_points(model, part, t, states).T, strict=True)) if names else {}


def run_status(model: Model, t: Numbers, states: Numbers) -> Numbers:
    """The fault, if any, of the equations themselves or of a law along a run, which may end in NaN."""
    return first_failure(_range_status(model, t, states), _health_status(model, t, states))


def _range_status(model: Model, t: Numbers, states: Numbers) -> Numbers:
    if (larger := ranges.with_excess(model, 0.0)) is None:
        return 0
    xp = namespace(t, states)
    phases = t / limits(model).period
    rows = xp.column_stack([phases[:-1], xp.diff(phases), states[:-1]])
    return unless(_chained(_excesses, (larger,), np.zeros(1), rows)[-1, 0] == 0, Status.OUT_OF_RANGE)


@program
def _excesses(larger: Model, first: Array, rows: Array, is_padded: bool) -> Array:
    """The largest so far. Each interval starts from its own sample, so that this is the motion that was sampled."""

    def advance(largest: Array, row: Array) -> Array:
        end = flow(Interval(larger, jnp.append(row[2:], 0.0), row[1], row[0]), ranges.RTOL)
        return jnp.fmax(largest, abs(end[-1]))

    return chain(advance, first, rows, is_padded)


def _health_status(model: Model, t: Numbers, states: Numbers) -> Numbers:
    if not can_be_singular(model):
        return 0
    # A failed run stops short of its singularity, so carry its last good state on in a straight line.
    xp = namespace(t, states)
    last = xp.maximum(xp.isfinite(states).all(axis=1).sum() - 1, 0)
    ahead = xp.minimum(t - t[last], 2 * (t[1] - t[0]))[:, None]
    carried = states[last] + ahead * zero_unless_finite(_rate(model, t[last], states[last]))
    return health_status(at_points(model, "health", t, xp.where(xp.isfinite(states), states, carried)))


def blocks(rows: np.ndarray, size: int = _BLOCK) -> list[tuple[np.ndarray, int]]:
    """Each block, padded with NaN, and how many of its rows count."""
    padded = np.vstack([rows, np.full((-len(rows) % size, rows.shape[1]), np.nan)])
    return [(padded[i : i + size], min(len(rows) - i, size)) for i in range(0, len(rows), size)]


def _chained(kernel: Callable, constants: tuple, first: Numbers, rows: Numbers) -> Numbers:
    """`first`, and then the result of each row, which starts from that of the row before.

    The kernel is also told whether the rows are padded.
    """
    if is_traced((constants, first, rows)):
        return jnp.vstack([first, kernel(*constants, first, rows, False)])
    parts = [np.asarray(first)[None]]
    with progress_bar("Samples", len(rows)) as advance:
        for block, count in blocks(rows):
            parts.append(kernel(*constants, parts[-1][-1], block, True)[:count])
            advance(count)
    return np.concatenate(parts)


def chain(advance: Callable[[Array, Array], Array], first: Array, rows: Array, is_padded: bool = True) -> Array:
    """For use inside a kernel: the result of each row, from that of the row before. Padding is skipped.

    That takes a `cond`, for which reverse mode would keep a copy of all the parameters in each row.
    """

    def step(carry: Array, row: Array) -> tuple[Array, Array]:
        moved = lambda: advance(carry, row)
        result = jax.lax.cond(jnp.isnan(row[0]), lambda: carry, moved) if is_padded else moved()
        return result, result

    return jax.lax.scan(step, first, rows)[1]


@solver_program
def _states(model: Model, fewest_steps: Numbers, first: Array, rows: Array, is_padded: bool) -> Array:
    def advance(last: Array, row: Array) -> Array:
        interval = Interval(model, last[:-1], row[1], row[0])
        return jnp.append(*resumed_flow(interval, row[2], fewest_steps, step=frozen(last[-1])))

    return chain(advance, jnp.append(first, np.inf), rows, is_padded)[:, :-1]


@program
def _poses(
    model: Model, rtol: Numbers, phases_move: bool, restarts: Array, first: Array, rows: Array, is_padded: bool
) -> Array:
    def advance(last: Array, row: Array) -> Array:
        start, length = row[:2] if phases_move else jax.lax.stop_gradient(row[:2])
        state = jnp.where(restarts, row[2:], last[:-3])
        return flow_with_pose(Interval(model, jnp.append(state, last[-3:]), length, start), rtol)

    return chain(advance, first, rows, is_padded)


def at_points(model: Model, part: str, t: Numbers, states: Numbers) -> Numbers:
    """A row of that part of the equations, in the system's units, for each time and state."""
    rows = namespace(t, states).column_stack([t, states])
    if is_traced((model, rows)):
        return _values(model, part, rows)
    return np.concatenate([_values(model, part, block)[:count] for block, count in blocks(rows)])


@program
def _values(model: Model, part: str, rows: Array) -> Array:
    """One part of the equations at each row of a time and a state. A dictionary's values are in sorted order."""
    if part == "outputs_in_contact":
        n = len(model.state_names)
        return jax.lax.map(lambda row: model.restored(observed(model, row[0], row[1:]))[n:], rows)
    function: Any = getattr(model.equations, part)
    at_row = lambda row: function(model.leaves, row[0], model.restored(row[1:]))
    return jax.vmap(lambda row: jnp.hstack(jax.tree.leaves(at_row(row))))(rows)


@program
def _rate(model: Model, t: Numbers, state: Array) -> Array:
    return model.field(t, state)
