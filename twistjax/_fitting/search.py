"""The search for the best estimate: each run's start, then ever longer windows of some samples, then all samples."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import chi2

from twistjax._fitting.estimate import FitEstimate, Stopping, Unknowns, refined
from twistjax._fitting.noise import is_noise
from twistjax._fitting.observer import Observer
from twistjax._fitting.rhythm import peak_periods
from twistjax._fitting.runs import MeasuredRun
from twistjax._fitting.start import best_start
from twistjax._fitting.windows import joined, lengthened
from twistjax._parallel.progress import stage, tally

_FURTHEST = 12.0  # the factor by which a period in a run may differ from the system's own
_SAMPLES = 24  # in a period, until the last stage
_FEWEST_SAMPLES = 40  # in a first window
_SAME_MISFIT = 1.0  # the difference within which two tries have found the same minimum
_FINAL = Stopping(1e-3, 100, pulled=False)
_LOOSE = Stopping(0.5, 30)
CONVERGED = 1.0  # χ² left to gain: the minimum is within one standard error
_CHANCE = 1e-3  # that the true values fit so much worse than the best


class _Attempt(NamedTuple):
    periods: float  # in the first window
    factor: float  # by which the windows grow


# The later ones are made only if the residuals are not noise, which may be the mark of a false minimum.
# Two that agree end the search.
_ATTEMPTS = (_Attempt(5, 2.0), _Attempt(2, 1.5), _Attempt(15, 1.5))


class WindowedSearch:
    """From one stretch's `unknowns`. `found` keeps each attempt's estimate, on some of the samples."""

    def __init__(self, observer: Observer, runs: Sequence[MeasuredRun], unknowns: Unknowns) -> None:
        self.observer, self.runs, self.unknowns = observer, runs, unknowns
        own = observer.period(unknowns.value)
        self.periods = [peak_periods(run, observer.wraps(run), own / _FURTHEST, own * _FURTHEST) for run in runs]
        self.paces = [shown[0] if shown and not observer.inputs else own for shown in self.periods]
        self.few = [run.thinned(pace / _SAMPLES) for run, pace in zip(runs, self.paces, strict=True)]
        self.found: list[FitEstimate] = []
        self.adrift: FitEstimate | None = None  # a far one that fits as well, and would not settle

    def best(self) -> FitEstimate:
        """If no motion could be integrated, the estimate has no misses."""
        for number, attempt in enumerate(_ATTEMPTS):
            tally("attempts")
            if (estimate := self._attempt(self.unknowns, attempt, trusting=number == 0)).misses:
                repeated = any(abs(estimate.misfit - each.misfit) < _SAME_MISFIT for each in self.found)
                self.found.append(estimate)
                if repeated or _leaves_white_noise(self.observer, self.few, estimate):
                    break
        if not self.found:
            return FitEstimate(self.unknowns, [])
        stage("fitting all samples")
        # Of equals, as with a force of the other sign half a period later, the nearest to the start is taken.
        least = min(estimate.misfit for estimate in self.found)
        first = min((estimate for estimate in self.found if estimate.misfit < least + _SAME_MISFIT), key=self._drift)
        last = self.on_all_samples(first, pulled=False)
        if last.to_gain < CONVERGED or not last.misses:
            return last
        # With no pull it slides along a valley. If that gains no more than chance would, the data do not decide.
        held = self.on_all_samples(first, pulled=True)
        if not held.to_gain < CONVERGED or not fits_as_well(self.observer, held, last):
            return last
        self.adrift = last
        return held

    def _drift(self, estimate: FitEstimate) -> float:
        parameters = estimate.unknowns.part(estimate.pieces[0].slots[self.observer.parameters])
        return float(
            np.linalg.norm((parameters.value - self.unknowns.value[self.observer.parameters]) / parameters.scale)
        )

    def from_its_gait(self, unknowns: Unknowns) -> FitEstimate:
        """One attempt from other parameters, which starts only on the motion that those give."""
        return self._attempt(unknowns, _ATTEMPTS[0], trusting=True, pushing=False)

    def on_all_samples(self, estimate: FitEstimate, pulled: bool) -> FitEstimate:
        last = {piece.run: piece for piece in estimate.pieces}
        pieces = [piece._replace(end=np.inf) if piece is last[piece.run] else piece for piece in estimate.pieces]
        return refined(self.observer, self.runs, FitEstimate(estimate.unknowns, pieces), _LOOSE if pulled else _FINAL)

    def _attempt(self, unknowns: Unknowns, attempt: _Attempt, **options: bool) -> FitEstimate:
        shared, starts = unknowns, []
        for i, run in enumerate(self.few):
            stage(f"finding the start of run {i + 1}")
            span = max(attempt.periods * self.paces[i], run.t[: _FEWEST_SAMPLES + 1][-1])
            starts.append(best_start(self.observer, run, shared, self.periods[i], span, **options))
            shared = _passed_on(self.observer, unknowns, starts[-1].unknowns)
        if not all(start.misses for start in starts):
            return FitEstimate(unknowns, [])
        return lengthened(self.observer, self.few, joined(self.observer, starts), attempt.factor)


def allowed_excess(observer: Observer) -> float:
    """The most by which chance lets the χ² of the true values exceed that of the best."""
    return float(chi2.isf(_CHANCE, len(observer.names) + 2))


def fits_as_well(observer: Observer, estimate: FitEstimate, best: FitEstimate, inflation: float = 1.0) -> bool:
    """`inflation` is the factor by which correlated noise widens the χ²."""
    return 2 * (estimate.misfit - best.misfit) < allowed_excess(observer) * inflation


def _passed_on(observer: Observer, unknowns: Unknowns, fitted: Unknowns) -> Unknowns:
    """With what one run's start has shown of all that the runs share."""
    shared = np.zeros(observer.size, bool)
    shared[: observer.per_run] = shared[observer.offset] = True
    return Unknowns(*(np.where(shared, new, old) for new, old in zip(fitted, unknowns, strict=True)))


def first_values(estimate: FitEstimate, run: int) -> np.ndarray:
    """The unknowns of a run's first piece."""
    return estimate.unknowns.value[next(piece.slots for piece in estimate.pieces if piece.run == run)]


def signals_in(observer: Observer, runs: Sequence[MeasuredRun], estimate: FitEstimate, number: int) -> list[tuple]:
    """For each signal of a run: its misses, its noise, its values, and the times in periods."""
    run = runs[number]
    phases = run.t / observer.period(first_values(estimate, number))
    columns = zip(estimate.misses[number].T, estimate.noise[number], run.values.T, strict=True)
    return [(*column, phases) for column in columns]


def _leaves_white_noise(observer: Observer, runs: Sequence[MeasuredRun], estimate: FitEstimate) -> bool:
    return all(is_noise(*each) for number in range(len(runs)) for each in signals_in(observer, runs, estimate, number))
