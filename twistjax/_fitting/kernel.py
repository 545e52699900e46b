"""A motion at measured times, with its exact derivatives by the parameters, the drive's phase and the start."""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._compile.program import program
from twistjax._core.arrays import Numbers
from twistjax._flow.intervals import Interval, directions_along, solve_interval
from twistjax._flow.sampling import blocks, chain
from twistjax._tracing.model import Free, Model

POSE = 3
_RTOL = 1e-10
_BLOCK = 128  # rows


def motion(
    model: Model, free: Free, outputs: tuple[str, ...], has_pose: bool, phase: float, state: np.ndarray, t: np.ndarray
) -> Iterator[np.ndarray]:
    """Blocks of rows, one for each of the times after the first, at which the model is in `state`.

    The drive is at `phase`, in periods, when the time is zero. A row's columns are the states, any pose from the
    origin, and these outputs, in the system's units. Its first line has their values, and the others their derivatives
    by the `free` parameters, the phase and the state. Once the integration fails, all is NaN.
    """
    n, lead = len(state), len(free) + 2
    units = model.restored(np.ones(n))
    y = np.zeros((lead + n, n + POSE * has_pose))
    y[0, :n], y[lead:, :n] = state / units, np.diag(1 / units)
    for rows, count in blocks(np.column_stack([t[:-1], np.diff(t)]), _BLOCK):
        first = np.pad(y, ((0, 0), (0, len(outputs))))
        result = np.array(_block(model, free, outputs, has_pose, phase, first, rows)[:count])
        y = result[-1, :, : y.shape[1]].copy()
        result[..., :n] *= units
        yield result


@program
def _block(
    model: Model, free: Free, outputs: tuple[str, ...], has_pose: bool, phase: Numbers, first: Array, rows: Array
) -> Array:
    """Each of the `rows` is an interval's start and length."""
    n, width = len(model.state_names), first.shape[1] - len(outputs)
    values = jnp.array([model.leaves[position] for position in free], dtype=float)
    by_parameter, by_phase = np.eye(len(first) - 1)[:, : len(free)], np.eye(len(first) - 1)[:, len(free)]

    def with_slopes(function: Callable, y: Array) -> tuple[Array, Array]:
        along = lambda *direction: jax.jvp(function, (values, phase, y[0, :n]), direction)
        return jax.vmap(along, out_axes=(None, 0))(by_parameter, by_phase, y[1:, :n])

    def advance(y: Array, row: Array) -> Array:
        def in_periods(values: Array, phase: Array, _: Array) -> Array:
            return row / model.at(free, values).period + phase * np.array([1, 0])

        def observed(values: Array, phase: Array, state: Array) -> Array:
            varied = model.at(free, values)
            found = model.equations.outputs(varied.leaves, phase * varied.period + row.sum(), model.restored(state))
            return jnp.array([found[name] for name in outputs])

        (start, periods), slopes = with_slopes(in_periods, y)
        interval = Interval(model, y[0, :width], periods, start)
        directions = directions_along(interval, jnp.hstack([y[1:, :width], by_parameter]), free, free)
        directions = directions._replace(start=slopes[:, 0], periods=slopes[:, 1])
        y = solve_interval("pose" if has_pose else "state", interval, _RTOL, 1.0, directions)
        return jnp.hstack([y, jnp.vstack(with_slopes(observed, y))]) if outputs else y

    # After a failure, the remaining rows would each fail again, and slowly.
    return chain(lambda y, row: jax.lax.cond(jnp.isnan(y[0, 0]), lambda: y, lambda: advance(y, row)), first, rows)
