"""Each signal's noise, its outliers, and whether what a fit leaves over is noise at all."""

import numpy as np
import scipy  # which loads its slow parts only when they are used

OUTLIER = 4.5  # times the noise
_BULK, _BULK_OF_A_GAUSSIAN = 80, 1.2816  # a percentile, and the size there of unit noise
_DISCOUNTED = 7.0  # times the noise, at which a miss has a quarter of its weight
_FINEST = 1e-7  # of a signal's range. Below that are the integration's own errors
_FALSE_ALARM = 1e-5  # the chance of one in each test
_MOST_OUTLIERS = 0.1
_PHASES = 16


def _floor(values: np.ndarray) -> np.ndarray:
    return (
        _FINEST * (np.nanmax(values, axis=0) - np.nanmin(values, axis=0) + 1e-5 * np.nanmax(abs(values), axis=0))
        + 1e-150
    )


def noise_of(misses: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The root mean square of each signal's misses without their outliers. `values` are the whole run's."""
    found = np.zeros(misses.shape[1])
    for i, column in enumerate(abs(misses.T)):
        if (sizes := column[~np.isnan(column)]).size:
            usual = sizes[sizes <= OUTLIER * np.percentile(sizes, _BULK, method="higher") / _BULK_OF_A_GAUSSIAN]
            found[i] = np.sqrt(np.mean(usual**2))
    return np.maximum(found, _floor(values))


def discounted(misses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weight and the cost of misses in units of the noise, by Geman and McClure's loss."""
    share = 1 / (1 + (misses / _DISCOUNTED) ** 2)
    return share**2, share * misses**2


def is_noise(misses: np.ndarray, noise: float, values: np.ndarray, phases: np.ndarray) -> bool:
    """Whether one signal's misses average out as independent ones do: over any time, and at each phase of the drive."""
    known = ~np.isnan(misses)
    usual = abs(misses) <= OUTLIER * noise
    if usual.sum() < (1 - _MOST_OUTLIERS) * known.sum():
        return False
    if noise <= 10 * _floor(values):
        return True
    scaled, number = misses[usual] / noise, np.arange(usual.sum())
    groupings = [number // length for length in 4 ** np.arange(1, 12) if length < len(number)]
    for groups in [*groupings, (phases[usual] % 1 * _PHASES).astype(int)]:
        counts, sums = np.bincount(groups), np.bincount(groups, scaled)
        if scipy.stats.chi2.sf(np.sum(sums**2 / np.maximum(counts, 1)), np.count_nonzero(counts)) < _FALSE_ALARM:
            return False
    return True


def explained_share(misses: np.ndarray, values: np.ndarray, t: np.ndarray, period: float) -> float:
    """How much of one signal's swing about its mean over a period the fit reproduces: 1 for all, 0 or less for none."""
    known = ~np.isnan(misses)
    misses, values, t = misses[known], values[known], t[known]
    first, last = np.searchsorted(t, t - period / 2), np.searchsorted(t, t + period / 2, "right")

    def swing(series: np.ndarray) -> float:
        sums = np.append(0, np.cumsum(series - series[0]))
        return float(np.percentile(abs(series - series[0] - (sums[last] - sums[first]) / (last - first)), _BULK))

    return 1 - (swing(misses) / (swing(values) + 1e-150)) ** 2
