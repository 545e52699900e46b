"""A parameter's value as a function of the time, from the forms in which a user may give it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._core.arrays import Numbers, as_real, frozen, is_traced, namespace, on_host
from twistjax._tracing.closure import Closure, as_closure


def as_function(name: str, entry: Any) -> Closure:
    """The schedule of this parameter, from a function, a table or a constant."""
    function = entry if callable(entry) else _interpolant(name, entry)

    def value(t: Array) -> Array:
        result = as_real(function(t), f"The schedule of {name}")
        if result.shape:
            raise ValueError(f"The schedule of {name} must give one number at a time, not shape {result.shape}.")
        return result

    try:
        return as_closure(value, np.zeros(()))
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            f"The schedule of {name} cannot be traced. Write it with jax.numpy, and `jnp.where` in place of `if`; "
            "or give a table, as (times, values)."
        ) from error


def _interpolant(name: str, table: Any) -> Callable[[Array], Array]:
    """Straight lines between a table's rows, and its first and last value beyond them. One number is a constant."""
    if hasattr(table, "index") and hasattr(table, "to_numpy"):  # a pandas Series
        table = table.index.to_numpy(), table.to_numpy()
    expected = f"The schedule of {name} must be a function of the time, or a pair (times, values) of equal lengths"
    try:
        columns = as_real(table, f"The schedule of {name}", jnp if is_traced(table) else np)
    except (TypeError, ValueError):
        raise ValueError(f"{expected}.") from None
    if not columns.shape:
        return lambda t: columns
    # Two rows of a time and a value would pass for two columns.
    has_rows = isinstance(table, list) and all(isinstance(row, tuple) for row in table)
    if columns.ndim != 2 or len(columns) != 2 or not columns.size or has_rows:
        raise ValueError(f"{expected}. For a list of rows, pass tuple(zip(*rows)).")
    known = on_host(frozen(columns))
    if not is_traced(known) and not (np.isfinite(known).all() and (np.diff(known[0]) >= 0).all()):
        raise ValueError(f"The table of {name} must be finite, and its times must rise.")
    if not is_traced(columns) and np.ptp(known[1]) == 0:
        return lambda t: jnp.asarray(columns)[1, 0]
    return piecewise_linear(*columns)


def piecewise_linear(times: Numbers, values: Numbers) -> Callable[[Array], Array]:
    """What `jnp.interp` gives, in a fraction of its operations. A time that is repeated is a jump.

    The piece is found by bisection. Its comparisons are the switches at which the integrator aims its steps.
    """
    xp, depth = namespace(times, values), len(times).bit_length()
    widths = xp.diff(times)
    slopes = xp.diff(values) / xp.where(widths > 0, widths, np.inf)
    # The first piece lies before the table, and the last after it.
    rows = xp.column_stack([xp.append(times[0], times), xp.append(values[0], values), xp.pad(slopes, 1)])
    starts = xp.pad(rows[:, 0], (0, 2**depth - len(rows)), mode="edge")

    def value(t: Array) -> Array:
        piece = jnp.zeros((), int)
        for stride in 2 ** np.arange(depth)[::-1]:
            piece += stride * (jax.lax.dynamic_index_in_dim(starts, piece + stride, keepdims=False) <= t)
        start, first, slope = jax.lax.dynamic_index_in_dim(rows, piece, keepdims=False)  # beyond the end, the last
        return first + slope * (t - start)

    return value
