"""The kind of a motion that has reached no orbit, from the averages of a long run. Each needs evidence of its own."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from twistjax._attractors.averages import Averages
from twistjax._maps.cells import Mask
from twistjax._orbits.growth import keeps_growing

_LEAST_STRETCH = 20.0  # e-folds of the tangent in the run, for chaos: more than any approach to an orbit shows
_MOST_STRETCH = 2.5  # and for a torus, either way. Shear alone gives up to 2
_SIGNIFICANT = 1.5  # times its error, which is about three standard errors
_WANDERING = 0.5  # of a coordinate's spread: the scatter of its long blocks' means, beyond which they are no sample
_CONVERGED = 1e-3  # of that spread, by which the halves of a run on a torus may differ
_FADING = 0.75  # from the first half to the second. Growth as a power of the time halves its exponent
_NOISE = 1e-2  # of the tolerance, in a weighted average
_LEAST_SPREAD = 100.0  # tolerances


class Evidence(NamedTuple):
    """The averages of the tangent's growth in a period, of the section's coordinates, and of their squares.

    `sizes` has each state's through the whole run, and `repeats` says that the last periods did.
    """

    growth: Averages
    coordinates: Averages
    squares: Averages
    sizes: Float[np.ndarray, "time n cell"]
    repeats: Mask
    periods: int
    tolerance: float

    def kinds(self) -> Shaped[np.ndarray, " cell"]:
        tests = {"escaped": self._escapes(), "chaotic": self._is_chaotic(), "quasiperiodic": self._is_on_a_torus()}
        return np.select(list(tests.values()), list(tests), "unsettled")

    def _escapes(self) -> Mask:
        """A slow approach to a far orbit looks like growth too, but draws its neighbours in at a steady rate."""
        earlier, later = self.growth.halves
        contracts = (later < -_NOISE * self.tolerance) & (later < _FADING * earlier)
        return keeps_growing(self.sizes).any(axis=0) & ~contracts

    def _is_chaotic(self) -> Mask:
        growth = self.growth
        stretches = (growth.plain > _SIGNIFICANT * growth.scatter) & (growth.plain * self.periods > _LEAST_STRETCH)
        lasts = (growth.halves > 0).all(axis=0) & (growth.long_blocks[-1] > 0)
        # A start that lies exactly on an unstable torus stretches too, but its averages converge.
        is_irregular = (self.coordinates.drift > _NOISE * self.tolerance).any(axis=0)
        spread = _spread(self.coordinates.plain, self.squares.plain)
        wanders = self.coordinates.long_blocks.std(axis=0) > _WANDERING * spread + self.tolerance
        return stretches & lasts & is_irregular & ~wanders.any(axis=0) & ~self.repeats

    def _is_on_a_torus(self) -> Mask:
        spreads = _spread(self.coordinates.halves, self.squares.halves)
        change = np.maximum(self.coordinates.drift, abs(spreads[1] - spreads[0]))
        has_converged = (change <= _CONVERGED * spreads[1] + self.tolerance).all(axis=0)
        is_neutral = abs(self.growth.weighted) * self.periods < _MOST_STRETCH
        is_resolved = spreads[1].max(axis=0) > _LEAST_SPREAD * self.tolerance
        return has_converged & is_neutral & is_resolved & ~self.repeats


def _spread(means: np.ndarray, squares: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(squares - means**2, 0.0))
