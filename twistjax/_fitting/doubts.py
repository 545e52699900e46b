"""When a fit has failed, and what its user should be warned of."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from twistjax._core.printing import named
from twistjax._core.status import SolveError, Status
from twistjax._fitting.colour import Remainder, remainder
from twistjax._fitting.estimate import FitEstimate
from twistjax._fitting.noise import explained_share
from twistjax._fitting.observer import Observer
from twistjax._fitting.runs import MeasuredRun
from twistjax._fitting.search import CONVERGED, first_values, signals_in
from twistjax._fitting.uncertainty import Uncertainty

_CLOSE = 0.999  # the explained share above which missing physics gets no warning
_LEAST_SHARE = 0.25  # of a signal's swing, that a model which does not fit must still reproduce
_BEYOND_CHANCE = 40.0  # the same for one that leaves only noise, times the count of samples


class Grade(NamedTuple):
    """How well one signal of one run is fitted."""

    explained: float
    remainder: Remainder


def graded(observer: Observer, runs: Sequence[MeasuredRun], estimate: FitEstimate) -> list[list[Grade]]:
    """By run and signal. It raises if the estimate is no answer."""
    if not estimate.misses:
        raise SolveError(
            Status.INTEGRATION_FAILED,
            "The fit failed: the motion could not be integrated over the runs. Check the starting values.",
        )
    grades = []
    for number, run in enumerate(runs):
        # With no drive, a motion need not oscillate, so all of it counts.
        span = observer.period(first_values(estimate, number)) if observer.is_forced else np.inf
        values, misses = np.where(observer.wraps(run), _unwrapped(run.values), run.values), estimate.misses[number]
        shares = [explained_share(*columns, run.t, span) for columns in zip(misses.T, values.T, strict=True)]
        kinds = [remainder(*each) for each in signals_in(observer, runs, estimate, number)]
        grades.append([Grade(max(share, 0.0), kind) for share, kind in zip(shares, kinds, strict=True)])
        is_white = max(kinds) == Remainder.WHITE_NOISE
        if not max(shares) > min(_LEAST_SHARE, _BEYOND_CHANCE / len(run.t) if is_white else 1):
            raise SolveError(
                Status.NO_FIT,
                f"The fit failed: no motion of the model was found that resembles {run.name}. Check its units and "
                "columns, that the drive is on throughout, and the parameters that are not free."
                + " No parameter sets the period, so it must be the run's."
                * (observer.is_forced and not observer.frequency_name),
            )
    if not estimate.to_gain < CONVERGED:
        raise SolveError(
            Status.NO_CONVERGENCE,
            "The fit failed: it did not settle on a minimum. Other values may fit as well, as they do for one steady "
            "run. Free fewer parameters, add a run with a transient, or start from better values."
            + " Where it stopped, the model misses some physics."
            * bool(of_residuals(runs, grades)),
        )
    return grades


def _unwrapped(values: np.ndarray) -> np.ndarray:
    result = values.copy()
    for column in result.T:
        column[np.isfinite(column)] = np.unwrap(column[np.isfinite(column)])
    return result


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def of_residuals(runs: Sequence[MeasuredRun], grades: list[list[Grade]]) -> list[str]:
    """A warning if some physics is missing, and that matters."""
    places = []
    for run, some in zip(runs, grades, strict=True):
        is_lacking = [grade.remainder == Remainder.MISSING_PHYSICS and grade.explained < _CLOSE for grade in some]
        if signals := [signal for signal, lacks in zip(run.signals, is_lacking, strict=True) if lacks]:
            places.append(f"{_listed(signals)} in {run.name}")
    text = (
        f"Part of the motion is not explained, and looks like missing physics ({'; '.join(places)}). So the values may "
        "be biased by more than their errors. A part such as dry resistance may be missing, a fixed value or the "
        "offset may be wrong, the heading may count the other way than from x to y, or the drive may be off "
        "for a while (cut that with --time)."
    )
    return [text] if places else []


def of_a_rival(values: dict[str, float]) -> str:
    """The warning that these other values fit as well."""
    return (
        f"Another explanation fits as well: {named(values, 4)}. The data cannot decide between the two, and the errors "
        "are widened to take in both. Add a run with a transient or at another frequency, or fix one of these."
    )


def of_values(uncertainty: Uncertainty, values: np.ndarray) -> list[str]:
    """Warnings of the values that the runs do not decide."""
    texts = [
        f"The data cannot tell apart {_listed(group)}: changed together, they give the same motion. So these values "
        "are one choice of many. Measure one of them, and leave it fixed."
        if len(group) > 1
        else f"The data do not decide {group[0]}: it has no effect of its own on the motion. Leave it fixed."
        for group in uncertainty.undecided()
    ]
    if names := uncertainty.entangled(values):
        texts.append(
            f"The data can hardly tell apart {_listed(names)}, so their errors are large and only rough. Measure one "
            "of them, or add a run at another frequency."
        )
    return texts
