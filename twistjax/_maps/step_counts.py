"""How many steps each cell of a block may take, and how cells of like cost come to share a chunk."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from twistjax._core.arrays import namespace
from twistjax._maps.blocks import gathered, in_chunks
from twistjax._solvers.batch_linalg import Scalars

FEWEST_STEPS = 4  # of the integrator, for one cell in a batch
MOST_STEPS = 2**14
_SPARE_STEPS = 24  # beyond twice the expected ones
_LONGEST_GUESS = 16.0  # the most by which an expectation grows

Rows = Float[Any, "row cell"]  # on the device, or NumPy's on their way to it or back


class StepControl(NamedTuple):
    """How each cell is to be integrated. The first three count steps, in a span or in a period."""

    fewest: Any
    expected: Any
    most: Any
    rtol: Any  # of a step. If infinite, there is no step control; and if 0, the cell is idle

    def stacked(self, count: int | None = None) -> Rows:
        """As one array, for so many cells if they share all its parts."""
        xp = namespace(*self)
        shape = np.broadcast_shapes(*map(np.shape, self), (count or 1,))
        return xp.stack([xp.broadcast_to(part, shape) for part in self], dtype=float)


def by_cost(integrate: Callable[[Rows], Rows], rows: Rows, control: Rows, size: int) -> tuple[Rows, Scalars]:
    """Integrate the cells so that those which take about as many steps share a chunk. Returns the ends and the steps.

    `integrate` takes a chunk of the `rows` over their `StepControl`. It gives ends of this `size`, then the steps
    that were tried, and the share of the way that they went. A cell that needs far more steps than were expected would
    hold up its chunk. So it is stopped, and starts again among its like.
    """
    fewest, expected, most, rtol = control
    count = len(rtol)
    places = np.arange(count, dtype=np.int32)
    sort = functools.partial(jax.lax.sort, is_stable=False)  # of one array of integers, which is by far the quickest

    def attempt(carry: tuple) -> tuple:
        is_open, expected, results = carry
        allowed = jnp.minimum(2 * jnp.maximum(expected, fewest) + _SPARE_STEPS, most)
        cost = jnp.where(is_open, jnp.fmin(expected, MOST_STEPS), MOST_STEPS + 1).astype(np.int32)
        order = jax.lax.rem(sort(cost * count + places), np.int32(count))
        cells = jnp.vstack([rows, fewest, expected, allowed, jnp.where(is_open, rtol, 0.0)])
        cells = gathered(cells, np.s_[:, order])
        ends = in_chunks(integrate, cells[-1] > 0, (cells,), jnp.zeros_like(results))
        ends = gathered(ends, np.s_[:, jax.lax.rem(sort(order * count + places), np.int32(count))])
        steps, share = ends[-2:]
        again = is_open & (share < 1) & (steps >= allowed) & (allowed < most)
        return again, steps / jnp.maximum(share, 1 / _LONGEST_GUESS), jnp.where(is_open, ends, results)

    first = rtol > 0, expected, jnp.full((size + 2, count), jnp.nan)
    results = jax.lax.while_loop(lambda carry: carry[0].any(), attempt, first)[2]
    return results[:-2], results[-2]
