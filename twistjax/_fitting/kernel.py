"""A motion at measured times, with its exact derivatives by the parameters, the drive's phase and the start."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.interpolate import CubicSpline

from twistjax._compile.program import program
from twistjax._core.arrays import Numbers
from twistjax._fitting.rig import DEGREE
from twistjax._flow import impacts
from twistjax._flow.intervals import Interval, directions_along, solve_interval
from twistjax._flow.sampling import blocks, chain
from twistjax._tracing.model import Free, Model

POSE = 3
_RTOL = 1e-10
_BLOCK = 128  # rows


class Plan(NamedTuple):
    """What is observed of a model. `piece` has the positions of a `Rig`'s piece and its origin, if it has inputs."""

    free: Free
    outputs: tuple[str, ...]
    has_pose: bool
    piece: Free


def motion(
    model: Model, plan: Plan, phase: float, state: np.ndarray, t: np.ndarray, inputs: CubicSpline | None
) -> Iterator[np.ndarray]:
    """Blocks of rows, one for each of the times after the first, at which the model is in `state`.

    The drive is at `phase`, in periods, when the time is zero. A row's columns are the states, any pose from the
    origin, and the outputs, in the system's units. Its first line has their values, and the others their derivatives
    by the `free` parameters, the phase and the state. Once the integration fails, all is NaN.
    """
    n, lead = len(state), len(plan.free) + 2
    intervals, is_wanted = _intervals(t, inputs)
    units = model.restored(np.ones(n))
    y = np.zeros((lead + n, n + POSE * plan.has_pose))
    y[0, :n], y[lead:, :n] = state / units, np.diag(1 / units)
    for number, (rows, count) in enumerate(blocks(intervals, _BLOCK)):
        first = np.pad(y, ((0, 0), (0, len(plan.outputs))))
        result = np.array(_block(model, plan, phase, first, rows)[:count])
        y = result[-1, :, : y.shape[1]].copy()
        result[..., :n] *= units
        if (wanted := is_wanted[number * _BLOCK :][:count]).any():
            yield result[wanted]


def _intervals(t: np.ndarray, inputs: CubicSpline | None) -> tuple[np.ndarray, np.ndarray]:
    """Rows of a start, a length and the inputs' polynomials from that start; and which rows end at one of the times."""
    if inputs is None:
        return np.column_stack([t[:-1], np.diff(t)]), np.ones(len(t) - 1, bool)
    knots = inputs.x[np.searchsorted(inputs.x, t[0], "right") : np.searchsorted(inputs.x, t[-1])]
    knots = knots[~np.isin(knots, t)]
    order = np.argsort(np.append(t, knots), kind="stable")
    ends = np.append(t, knots)[order]
    terms = [inputs(ends[:-1], power) / math.factorial(power) for power in range(DEGREE, -1, -1)]
    return np.column_stack([ends[:-1], np.diff(ends), *terms]), order[1:] < len(t)


@program
def _block(model: Model, plan: Plan, phase: Numbers, first: Array, rows: Array) -> Array:
    """Over the `_intervals` in these rows."""
    free, outputs, has_pose, piece = plan
    n, width = len(model.state_names), first.shape[1] - len(outputs)
    values = jnp.array([model.leaves[position] for position in free], dtype=float)
    by_parameter, by_phase = np.eye(len(first) - 1)[:, : len(free)], np.eye(len(first) - 1)[:, len(free)]

    def with_slopes(function: Callable, y: Array) -> tuple[Array, Array]:
        along = lambda *direction: jax.jvp(function, (values, phase, y[0, :n]), direction)
        return jax.vmap(along, out_axes=(None, 0))(by_parameter, by_phase, y[1:, :n])

    def advance(y: Array, row: Array) -> Array:
        def in_periods(values: Array, phase: Array, _: Array) -> Array:
            """The interval's start and length; and that start in the model's own time."""
            period = model.at(free, values).period
            return jnp.array([row[0] / period + phase, row[1] / period, row[0] + phase * period])

        def with_piece(origin: Array) -> Model:
            return model.at(piece, [row[2:].reshape(DEGREE + 1, -1), origin]) if piece else model

        def observed(values: Array, phase: Array, state: Array) -> Array:
            origin = in_periods(values, phase, state)[2]
            found = model.restored(impacts.observed(with_piece(origin).at(free, values), origin + row[1], state))
            return jnp.array([found[model.mean_names.index(name)] for name in outputs])

        (start, periods, origin), slopes = with_slopes(in_periods, y)
        interval, moving = Interval(with_piece(origin), y[0, :width], periods, start), free + piece[1:]
        directions = directions_along(
            interval, jnp.hstack([y[1:, :width], by_parameter, slopes[:, 2:]]), moving, moving
        )
        directions = directions._replace(start=slopes[:, 0], periods=slopes[:, 1])
        y = solve_interval("pose" if has_pose else "state", interval, _RTOL, 1.0, directions)
        return jnp.hstack([y, jnp.vstack(with_slopes(observed, y))]) if outputs else y

    # After a failure, the remaining rows would each fail again, and slowly.
    return chain(lambda y, row: jax.lax.cond(jnp.isnan(y[0, 0]), lambda: y, lambda: advance(y, row)), first, rows)
