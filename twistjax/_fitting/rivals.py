"""Other values that explain the runs as well.

The errors of a fit describe its own minimum, and say nothing of a second one. That is most likely for a steady motion,
which shows only a few numbers: it may be forced or free, and above a resonance or below it. So a steady run is fitted
again from other starts.
"""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import minimize_scalar

from twistjax._fitting.estimate import FitEstimate, Unknowns
from twistjax._fitting.observer import Observer
from twistjax._fitting.runs import MeasuredRun
from twistjax._fitting.search import WindowedSearch, allowed_excess, first_values, fits_as_well

_FACTORS = (0.75, 1.33)  # by which each parameter's start is changed in turn
_MOST_STARTS = 9
_OTHER = 0.1  # the difference of two values, over their sum, from which they tell another story
_HARMONICS, _MOST_POINTS = 5, 4000


def rival(search: WindowedSearch, best: FitEstimate, errors: np.ndarray, inflation: float) -> FitEstimate | None:
    """An estimate that fits about as well, with parameters that are far outside the `errors` of those of the best.

    `inflation` is the factor by which correlated noise widens the χ² of a fit.
    """
    observer, runs = search.observer, search.runs
    is_steady = all(_is_steady(observer, run, best, number, search.paces[number]) for number, run in enumerate(runs))

    def is_far(estimate: FitEstimate) -> bool:
        # A sign alone is often no difference, since the drive's phase or a hidden state can take it up.
        own, other = (abs(first_values(each, 0)[observer.parameters]) for each in (best, estimate))
        is_beyond = (((other - own) / errors) ** 2 > 2 * allowed_excess(observer)).any()
        # A steady run leaves a curved valley, along which several values trade off. Errors describe that badly.
        return bool(is_beyond or is_steady and np.sum(abs(other - own) > _OTHER * (other + own)) > 1)

    others = map(search.from_its_gait, _other_starts(search.unknowns, len(errors))) if is_steady else ()
    for other in (each for some in (search.found, others) for each in some if each.misses and is_far(each)):
        other = search.on_all_samples(other, pulled=True)
        if other.misses and is_far(other) and fits_as_well(observer, other, best, inflation):
            return other
    return search.adrift


def _other_starts(unknowns: Unknowns, count: int) -> Iterator[Unknowns]:
    yield unknowns
    changes = [(place, factor) for place in np.flatnonzero(unknowns.value[:count]) for factor in _FACTORS]
    for place, factor in changes[: _MOST_STARTS - 1]:
        value = unknowns.value * np.where(np.arange(len(unknowns.value)) == place, factor, 1.0)
        yield unknowns._replace(value=value, first=value)


def _is_steady(observer: Observer, run: MeasuredRun, estimate: FitEstimate, number: int, pace: float) -> bool:
    """Whether the fitted motion is periodic, but for a steady drift, to within the noise."""
    some = slice(None, None, len(run.t) // _MOST_POINTS + 1)
    t, fitted = run.t[some], ((run.values + estimate.misses[number]) / estimate.noise[number])[some]
    if observer.inputs or t[-1] < 2 * pace:
        return False
    columns = [(t[np.isfinite(values)], values[np.isfinite(values)]) for values in fitted.T]

    def left_over(frequency: float) -> float:
        return max(_beside_a_series(times, values, frequency) for times, values in columns)

    bounds = 1 / pace + np.array([-0.5, 0.5]) / t[-1]
    return bool(minimize_scalar(left_over, bounds=bounds, options={"xatol": 1e-6 / t[-1]}).fun < 1)


def _beside_a_series(t: np.ndarray, values: np.ndarray, frequency: float) -> float:
    angles = 2 * np.pi * frequency * np.outer(t, np.arange(1, _HARMONICS + 1))
    terms = np.column_stack([np.ones(len(t)), t / t[-1], np.sin(angles), np.cos(angles)])
    return float(np.std(values - terms @ np.linalg.lstsq(terms, values)[0]))
