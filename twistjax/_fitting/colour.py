"""Residuals that are correlated from one sample to the next: their autoregressive model, and what they look like."""

import enum

import numpy as np
import scipy  # which loads its slow parts only when they are used

from twistjax._fitting.noise import OUTLIER, is_noise

_HIGHEST_ORDER = 8
_MEMORY = 40  # samples, or half a period if that is more, beyond which noise is taken to have forgotten
_SIGNIFICANT = 4.0  # standard errors of an autocorrelation. A false alarm costs less than a biased value that passes


class Remainder(enum.IntEnum):
    """What a signal's residuals look like, from the best to the worst."""

    WHITE_NOISE = 0
    CORRELATED_NOISE = 1
    MISSING_PHYSICS = 2

    @property
    def words(self) -> str:
        return self.name.lower().replace("_", " ")


def _autocorrelation(misses: np.ndarray, noise: float) -> np.ndarray:
    """By lag. Gaps and outliers count as zero."""
    usual = np.where(abs(misses) <= OUTLIER * noise, misses / noise, 0.0)
    sums = scipy.signal.correlate(usual, usual, method="fft")[len(usual) - 1 :]
    return sums / sums[0] if sums[0] > 0 else np.eye(1, len(sums))[0]


def whitening_filter(misses: np.ndarray, noise: float) -> np.ndarray:
    """The coefficients that turn one signal's misses into independent ones of the same size.

    They solve the Yule-Walker equations, of the order that the Bayesian information criterion prefers.
    """
    correlation, count = _autocorrelation(misses, noise), np.isfinite(misses).sum()
    best, least = np.ones(1), 0.0
    for order in range(1, min(_HIGHEST_ORDER, count // 20) + 1):
        weights = scipy.linalg.solve_toeplitz(correlation[:order], correlation[1 : order + 1])
        left = 1 - weights @ correlation[1 : order + 1]
        if left > 0 and (criterion := count * np.log(left) + order * np.log(count)) < least:
            best, least = np.append(1.0, -weights) / np.sqrt(left), criterion
    return best


def remainder(misses: np.ndarray, noise: float, values: np.ndarray, phases: np.ndarray) -> Remainder:
    """Correlated noise soon forgets, and has nothing to do with the drive's phase. Missing physics does either."""
    if is_noise(misses, noise, values, phases):
        return Remainder.WHITE_NOISE
    coefficients, is_usual = whitening_filter(misses, noise), abs(misses) <= OUTLIER * noise
    whitened = scipy.signal.lfilter(coefficients, 1.0, np.where(is_usual, misses, 0.0))
    # A sample that draws on a gap, an outlier or the time before the start is not whitened.
    is_whole = scipy.signal.lfilter(np.ones(len(coefficients)), 1.0, is_usual) == len(coefficients)
    whitened = np.where(is_whole, whitened, np.where(is_usual, np.nan, misses))
    memory = max(_MEMORY, int(len(phases) / max(phases[-1], 1.0) / 2))
    is_forgetful = not _lasts(_autocorrelation(misses, noise), memory)
    is_random = len(coefficients) > 1 and is_noise(whitened, noise, values, phases)
    return Remainder.CORRELATED_NOISE if is_forgetful and is_random else Remainder.MISSING_PHYSICS


def _lasts(correlation: np.ndarray, memory: int) -> bool:
    """Whether it is beyond chance at a longer lag, by Bartlett's formula for noise that has no longer memory."""
    step = np.clip(abs(correlation[1]), 0, np.exp(-3 / memory))
    chance = np.sqrt((1 + step**2) / (1 - step**2) / len(correlation))
    return bool(abs(correlation[memory : 4 * memory]).max(initial=0.0) > _SIGNIFICANT * chance)
