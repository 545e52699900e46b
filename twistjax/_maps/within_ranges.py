"""The Poincaré map of many states, for a closed loop whose parameters must stay within their ranges."""

from typing import Any

import jax.numpy as jnp

from twistjax._compile.program import light_program
from twistjax._flow.ranges import with_excess
from twistjax._maps.batch_maps import BatchPoincareMap
from twistjax._maps.step_counts import Rows


class MapWithinRanges(BatchPoincareMap):
    """A state fails if a feedback law takes a parameter out of its range on the way."""

    def advance(self, states: Any, steps: Any, active: Any, periods: int) -> tuple[Any, Any]:
        if (larger := with_excess(self.model, self.tolerance)) is None:
            return super().advance(states, steps, active, periods)
        ends, steps = BatchPoincareMap(larger, self.tolerance).advance(_with_no_excess(states), steps, active, periods)
        return _unless_in_excess(ends), steps


@light_program
def _with_no_excess(states: Rows) -> Rows:
    return jnp.pad(states, ((0, 1), (0, 0)))


@light_program
def _unless_in_excess(ends: Rows) -> Rows:
    return jnp.where(jnp.isfinite(ends[-1]) & (ends[-1] != 0), jnp.nan, ends[:-1])
