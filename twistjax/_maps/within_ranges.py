"""The Poincaré map of many states, for a closed loop whose parameters must stay within their ranges."""

from typing import Any

import numpy as np

from twistjax._flow.ranges import with_excess
from twistjax._maps.batch_maps import BatchPoincareMap
from twistjax._maps.kernel import FEWEST_STEPS


class MapWithinRanges(BatchPoincareMap):
    """A state fails if a feedback law takes a parameter out of its range on the way."""

    def __call__(self, states: np.ndarray, periods: int, steps: Any = FEWEST_STEPS) -> tuple[np.ndarray, np.ndarray]:
        if (larger := with_excess(self.model, self.tolerance)) is None:
            return super().__call__(states, periods, steps)
        starts = np.pad(states, ((0, 1), (0, 0)))
        ends, steps = BatchPoincareMap(larger, self.tolerance)(starts, periods, steps)
        has_left = np.isfinite(ends[-1]) & (ends[-1] != 0)
        return np.where(has_left, np.nan, ends[:-1]), steps
