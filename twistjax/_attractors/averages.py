"""Time averages of series that do not repeat, with the half widths of their 95 % intervals.

In chaos, the means of blocks of the run scatter independently. On a torus they converge as 1/time, but a mean whose
weights fade smoothly at both ends converges far faster (Das, Saiki, Sander and Yorke, Nonlinearity 30, 2017). So
whether that *weighted Birkhoff average* is the same in the run's two halves also tells a torus from chaos.
"""

import functools

import numpy as np
from jaxtyping import Float

# Many blocks give the steadier estimate, and few are right for a motion with a long memory. The wider interval counts.
BLOCKS = 32
_FEW_BLOCKS = 8
_STUDENT_T = {BLOCKS: 2.04, _FEW_BLOCKS: 2.37}  # for 95 %

Series = Float[np.ndarray, "*series"]


@functools.lru_cache(maxsize=8)
def _weights(count: int) -> Float[np.ndarray, "average period"]:
    """A row for each block, for each half, and for the whole. The count is a multiple of `BLOCKS`."""

    def bump(length: int) -> np.ndarray:
        share = (np.arange(length) + 0.5) / length
        return np.exp(-1 / (share * (1 - share)))

    blocks = np.repeat(np.eye(BLOCKS), count // BLOCKS, axis=1)
    rows = np.vstack([blocks, np.kron(np.eye(2), bump(count // 2)), bump(count)])
    return rows / rows.sum(axis=1, keepdims=True)


def sums_of(series: Float[np.ndarray, "period ..."], first: int, count: int) -> Float[np.ndarray, "sum ..."]:
    """What these periods, from the `first` of so many, add to the sums of `Averages`."""
    return np.tensordot(_weights(count)[:, first : first + len(series)], series, axes=1)


class Averages:
    """From the `sums_of` a whole run."""

    def __init__(self, sums: Float[np.ndarray, "sum ..."]) -> None:
        self.blocks = sums[:BLOCKS]
        self.long_blocks = self.blocks.reshape(_FEW_BLOCKS, BLOCKS // _FEW_BLOCKS, *sums.shape[1:]).mean(axis=1)
        self.halves = sums[BLOCKS:-1]  # weighted
        self.weighted = sums[-1]
        self.plain = self.blocks.mean(axis=0)

    @property
    def scatter(self) -> Series:
        """The error of the `plain` mean."""
        of_blocks = lambda means: _STUDENT_T[len(means)] * means.std(axis=0, ddof=1) / np.sqrt(len(means))
        return np.maximum(of_blocks(self.blocks), of_blocks(self.long_blocks))

    @property
    def drift(self) -> Series:
        """The difference between the halves."""
        return abs(self.halves[1] - self.halves[0])

    def estimate(self, is_regular: np.ndarray | bool) -> tuple[Series, Series]:
        """The mean that suits the motion, and its error.

        With no damping, the integrator's error adds up to a steady drift. By the middle of the run that has had longer
        than from one half to the other, but not twice as long.
        """
        return np.where(is_regular, self.weighted, self.plain), np.where(is_regular, 2 * self.drift, self.scatter)
