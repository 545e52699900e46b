"""The periods that a run shows."""

import numpy as np
from scipy import ndimage, signal

from twistjax._fitting.runs import MeasuredRun

_MOST_POINTS = 2**21
_FEWEST_CYCLES = 2.0  # in the run
_PROMINENT = 12.0  # times the median power around a peak
_PEAKS = 2  # of each signal


def peak_periods(run: MeasuredRun, wraps: np.ndarray, shortest: float, longest: float) -> list[float]:
    """Those within these bounds, the clearest first. `wraps` says which signals count modulo 2π."""
    step = max(float(np.median(np.diff(run.t))), run.t[-1] / _MOST_POINTS)
    grid, found = np.arange(0, run.t[-1], step), []
    for values, is_angle in zip(run.values.T, wraps, strict=True):
        known = np.isfinite(values)
        even = np.interp(grid, run.t[known], _without_spikes(values[known], is_angle))
        found += _peaks(even, step, shortest, min(longest, run.t[-1] / _FEWEST_CYCLES))
    return [period for _, period in sorted(found)]


def _without_spikes(values: np.ndarray, is_angle: bool) -> np.ndarray:
    median = lambda values: ndimage.median_filter(values, 7, mode="mirror")
    if is_angle:
        rough = np.unwrap(np.arctan2(median(np.sin(values)), median(np.cos(values))))
        values = rough + np.angle(np.exp(1j * (values - rough)))
    misses = abs(values - median(values))
    return np.where(misses > 5 * np.percentile(misses, 90), median(values), values)


def _peaks(values: np.ndarray, step: float, shortest: float, longest: float) -> list[tuple[tuple[int, float], float]]:
    """Each with a key to sort by. Of those that stand out, the strongest in the signal's rate are taken."""
    # The rate, since a drift would drown the rest; and padded, to place each peak finely.
    frequencies, power = signal.periodogram(np.diff(values), 1 / step, "hann", 4 * len(values), "linear")
    places = signal.find_peaks(power)[0]
    places = places[(frequencies[places] * shortest <= 1) & (frequencies[places] * longest >= 1)]
    found: list[tuple[tuple[int, float], float]] = []
    for place in places[np.argsort(-power[places])][:1000]:
        reach = max(min(place // 2, 2000), 32)
        prominence = power[place] / (np.median(power[max(place - reach, 0) : place + reach]) + 1e-300)
        if prominence > _PROMINENT:
            found.append(((len(found), -prominence), float(1 / frequencies[place])))
        if len(found) == _PEAKS:
            break
    return found


def natural_pace(run: MeasuredRun) -> float:
    """For a run with no periodic drive: the period of its strongest oscillation, or half its length if less."""
    step = max(float(np.median(np.diff(run.t))), run.t[-1] / _MOST_POINTS)
    grid, total = np.arange(0, run.t[-1], step), 0.0
    for values in run.values.T:
        known = np.isfinite(values)
        even = np.interp(grid, run.t[known], _without_spikes(values[known], False))
        frequencies, power = signal.periodogram(even, 1 / step, "boxcar", 4 * len(even), "linear")
        power = np.maximum(power - _PROMINENT * np.median(power), 0.0) * frequencies  # without the noise
        total = total + power / (power.sum() or 1.0)
    return float(1 / max(frequencies[np.argmax(total)], _FEWEST_CYCLES / run.t[-1]))
