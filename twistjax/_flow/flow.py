"""What all analyses share: a stretch of a trajectory, its means, and their derivatives."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._compile.program import Program
from twistjax._core.arrays import Numbers, is_traced, namespace
from twistjax._flow.failures import with_implicit_fallback
from twistjax._flow.intervals import Interval, directions_along, solve_interval
from twistjax._solvers.newton import with_jacobian
from twistjax._tracing.model import Free
from twistjax._tracing.storing import with_stored_terms

# Derivatives by parameters are taken this many at a time, so that one kernel serves for any parameters.
WIDTH = 2
MOST_IN_A_ROW = 12  # intervals of `in_a_row`


def _integrated(
    name: str, interval: Interval, rtol: Numbers, fewest_steps: Numbers, directions: Interval | None = None
) -> Array:
    solve = lambda model: solve_interval(name, interval._replace(model=model), rtol, fewest_steps, directions)
    return with_implicit_fallback(solve, interval.model, lambda _: interval)


def flow(interval: Interval, rtol: Numbers, fewest_steps: Numbers = 1.0) -> Numbers:
    """The state at the interval's end, or NaN."""
    return _integrated("state", interval, rtol, fewest_steps)


def flow_with_pose(interval: Interval, rtol: Numbers) -> Numbers:
    """The same for a vehicle's state followed by its x, y and heading."""
    return _integrated("pose", interval, rtol, 1.0)


def flow_with_means(interval: Interval, rtol: Numbers) -> tuple[Numbers, Numbers]:
    """The state at the interval's end, and the means over the interval."""
    n = len(interval.state)
    y = _integrated("means", interval, rtol, 1.0) if is_traced((interval, rtol)) else in_a_row(interval, rtol, 1)[0]
    return y[:n], y[n : n + len(interval.model.mean_names)]


def in_a_row(first: Interval, rtol: Numbers, count: int) -> Numbers:
    """A row for each of `count` like intervals: its end, its means, and at its start the field and its Jacobian.

    The trial run needs all that. Known values take their means from here too, which spares compiling another kernel.
    """
    solve = lambda model: row_kernel(first._replace(model=model), rtol, float(count))[:count]
    return with_implicit_fallback(solve, first.model, lambda _: first._replace(periods=count * first.periods))


@Program
def row_kernel(first: Interval, rtol: Array, count: Array) -> Array:
    """That of `in_a_row`. It always gives `MOST_IN_A_ROW` rows."""
    model, n = first.model, len(first.state)

    def advance(number: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
        state, rows = last
        interval = first._replace(state=state, start=first.start + number * first.periods)
        y = _integrated("means", interval, rtol, 1.0)
        field = functools.partial(with_stored_terms, model.field, interval.start * model.period)
        rates, (jacobian, _) = with_jacobian(lambda state: (model.period * field(state), None), state)
        row = jnp.hstack([y, rates, jacobian.ravel()])
        return y[:n], jax.lax.dynamic_update_index_in_dim(rows, row, number, 0)

    rows = jnp.zeros((MOST_IN_A_ROW, (2 + n) * n + len(model.mean_names)))
    return jax.lax.fori_loop(0, jnp.asarray(count, int), advance, (first.state, rows))[1]


def linearised(interval: Interval, rtol: Numbers, free: Free = ()) -> tuple[Numbers, Numbers]:
    """The state at the interval's end, and its Jacobian by the starting state and then by the `free` parameters."""
    n = len(interval.state)
    if not free:
        y = _integrated("jacobian", interval, rtol, 1.0)
    else:
        y = _in_batches(lambda rows: _along("state", interval, rtol, free, rows), np.eye(n + len(free)), n, interval)
    return y[0], y[1:].T


def linearised_with_harmonic(interval: Interval, rtol: Numbers, free: Free) -> tuple[Numbers, Numbers]:
    """The same with two more rows, for the harmonic of the model's phase condition. There must be some `free` ones."""
    n = len(interval.state)
    y = _in_batches(lambda rows: _along("harmonic", interval, rtol, free, rows), np.eye(n + len(free)), n, interval)
    return y[0], y[1:].T


def jacobian_slopes(interval: Interval, rtol: Numbers, free: Free, directions: Numbers) -> Numbers:
    """The derivative of the Jacobian by the state, for each direction in the state and the `free` parameters."""
    y = _in_batches(lambda rows: _along("jacobian", interval, rtol, free, rows), directions, 0, interval)
    return y[1:, 1:].swapaxes(1, 2)


def mean_slopes(interval: Interval, rtol: Numbers, free: Free, directions: Numbers) -> Numbers:
    """A row of the means' derivatives for each direction in the state and the `free` parameters."""
    y = _in_batches(lambda rows: _along("means", interval, rtol, free, rows), directions, 0, interval)
    return y[1:, len(interval.state) :]


def _in_batches(solve: Callable[[Numbers], Numbers], rows: Numbers, common: int, interval: Interval) -> Numbers:
    """`solve(rows)`, by calls that all have one shape: the first `common` rows, and `WIDTH` of the others."""
    if len(rows) == common + WIDTH or namespace(rows, interval.state) is not np or is_traced(interval):
        return solve(rows)
    parts: list[np.ndarray] = []
    for start in range(common, len(rows), WIDTH):
        some, batch = rows[start : start + WIDTH], np.zeros((common + WIDTH, rows.shape[1]))
        batch[:common], batch[common : common + len(some)] = rows[:common], some
        parts.append(solve(batch)[1 + common if parts else 0 : 1 + common + len(some)])
    return np.concatenate(parts)


def _along(name: str, interval: Interval, rtol: Numbers, free: Free, rows: Numbers) -> Numbers:
    """Derivatives along each row, if possible by the kernel in which all scalar parameters can move."""
    solve = lambda live: _integrated(name, interval, rtol, 1.0, directions_along(interval, rows, free, live))
    if is_traced((interval, rtol, rows)):
        return solve(free)
    y = solve(interval.model.equations.scalars)
    if np.isfinite(y).all() or not np.isfinite(linearised(interval, rtol)[1]).all():
        return y
    # A parameter that stays put can spoil the others' derivatives, as the exponent in x**p does where x < 0.
    return solve(free)
