"""`jax.vjp` for a function whose unused branches may hold NaN."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from twistjax._tracing.jaxprs import is_inexact


def pull_back_of(function: Callable, *point: Any) -> Callable:
    """The transpose of the derivative at a point where forward mode is known to be finite.

    In `where(x > 0, x**1.5, 0)` forward mode drops the NaN of the unused side, but reverse mode multiplies it by zero.
    At such a point no factor that is not finite is used, so 1 may stand for each.
    """
    _, pull_back = jax.vjp(function, *point)
    given = set(map(id, jax.tree.leaves(point)))
    may_be_nan = lambda factor: isinstance(factor, jax.core.Tracer) and is_inexact(factor) and id(factor) not in given
    return jax.tree.map(
        lambda factor: jnp.where(jnp.isfinite(factor), factor, 1) if may_be_nan(factor) else factor, pull_back
    )
