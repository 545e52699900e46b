"""Share the starts of one system among threads or workers, and give their attractors the same numbers."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from twistjax._attractors.aperiodic import AperiodicCatalogue
from twistjax._attractors.catalogue import Catalogue
from twistjax._attractors.cycles import CycleCatalogue, ToCycles
from twistjax._attractors.following import LONGEST_PERIOD, follow
from twistjax._attractors.iteration import Known, PeriodByPeriod
from twistjax._attractors.record import FIRST_APERIODIC, OTHER_KINDS, UNSETTLED
from twistjax._attractors.traps import Trap
from twistjax._maps.batch_maps import BatchPoincareMap
from twistjax._maps.blocks import chunk_width
from twistjax._maps.cells import Integers, States
from twistjax._maps.within_ranges import MapWithinRanges
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.trajectory import MAX_PERIODS
from twistjax._parallel import workers
from twistjax._tracing.model import Model

_CHUNKS_IN_A_BATCH = 20
_PILOT_STARTS = 64  # that look for the attractors on behalf of all batches
_PILOT_PERIODS = 100  # for which they are followed
FEWEST_PERIODS = 3000  # for which a push is followed; and for longer if the orbit attracts slowly:
_DECAY_TIMES = 50


def periods_to_settle(orbit: Orbit | None) -> int | None:
    """How long to follow a push before it is taken not to return to this orbit. None if that is too long to run."""
    if orbit is None or not orbit.stable:
        return FEWEST_PERIODS
    wanted = _DECAY_TIMES * int(orbit.periods) / (1 - float(orbit.spectral_radius))
    return max(int(wanted), FEWEST_PERIODS) if wanted <= MAX_PERIODS else None


class Outcomes(NamedTuple):
    """The labels and the checksums of `Ends`, with a row for each start."""

    labels: Integers
    checksums: Float[np.ndarray, "start n"]


class Labeller:
    """Labels rows of starts by their attractors' numbers in `catalogue`. Each run builds on the attractors so far.

    `with_aperiodic`, a motion that reaches no orbit may get the label of an attractor in `aperiodic`.
    """

    def __init__(self, model: Model, max_periods: int, scheduler: Any = None, with_aperiodic: bool = False) -> None:
        self.model = model
        self.max_periods = max_periods
        self.scheduler = scheduler
        self._width = chunk_width(workers.platform(scheduler))
        self.catalogue = Catalogue(model) if model.equations.has_clock else CycleCatalogue(model)
        self.aperiodic = AperiodicCatalogue(model)
        self.with_aperiodic = with_aperiodic
        self._traps: list[tuple[int, Trap]] = []

    def run(
        self,
        starts: Float[np.ndarray, "start n"],
        tolerance: float,
        advance: Callable[[int], Any] = lambda count: None,
        patience: int = 1,
    ) -> Outcomes:
        """`advance` is told how many more starts are done. Each is followed for up to `patience` × `max_periods`."""
        batch_map = MapWithinRanges(self.model, tolerance)
        count = math.ceil(len(starts) / (_CHUNKS_IN_A_BATCH * self._width))
        if count > 1 and not self._traps:
            pilots = starts[np.linspace(0, len(starts) - 1, _PILOT_STARTS).astype(int)].T
            known, *_ = _BatchLabeller(batch_map, min(self.max_periods, _PILOT_PERIODS), Known())(pilots)
            self._learn(known)
        # Each batch takes every so-manyth start, so that all have about the same work, and meet the same attractors.
        batches = ((number, starts[number::count].T) for number in range(count))
        known = Known(list(self.catalogue.orbits.values()), list(self._traps))
        work = _BatchLabeller(batch_map, patience * self.max_periods, known)
        done = {}
        for number, solved in workers.run(work, batches, self.scheduler):
            done[number] = solved
            advance(len(solved[1].labels))

        result = Outcomes(np.empty(len(starts), np.int32), np.empty(starts.shape))
        for number in range(count):
            known, outcomes, unsettled = done.pop(number)
            labels = _renumbered(outcomes.labels, self._learn(known))
            if self.with_aperiodic and len(unsettled):
                numbers = self.aperiodic.numbers(unsettled)
                labels[labels == UNSETTLED] = np.where(numbers == UNSETTLED, UNSETTLED, FIRST_APERIODIC - numbers)
            result.labels[number::count] = labels
            result.checksums[number::count] = outcomes.checksums
        return result

    def in_order(self, labels: Integers) -> tuple[list[Orbit], Integers]:
        """The orbits in the catalogue's `order`, and these labels renumbered to match. The aperiodic ones follow."""
        order = self.catalogue.order()
        is_aperiodic = labels <= FIRST_APERIODIC
        of_orbits = _renumbered(np.where(is_aperiodic, UNSETTLED, labels), list(np.argsort(order)))
        labels = np.where(is_aperiodic, len(order) + FIRST_APERIODIC - labels, of_orbits)
        return [self.catalogue.orbits[number] for number in order], labels

    def _learn(self, known: Known) -> list[int]:
        """Take over a batch's new attractors with their traps. Returns the catalogue's numbers for all of its own."""
        old = len(self.catalogue.orbits)
        numbers = [self.catalogue.add_orbit(orbit) for orbit in known.orbits]
        self._traps += [(numbers[own], trap) for own, trap in known.traps if numbers[own] >= old]
        return numbers


def _renumbered(labels: Integers, numbers: list[int]) -> Integers:
    # At the end of the list, each of the other labels stands at its own negative index.
    return np.array([*numbers, *sorted(OTHER_KINDS)], dtype=np.int32)[labels]


class _BatchLabeller(NamedTuple):
    """Labels one batch of starts, with no knowledge of the other batches. It also gives the ends that are unsettled."""

    batch_map: BatchPoincareMap
    max_periods: int
    known: Known

    def __call__(self, starts: States) -> tuple[Known, Outcomes, Float[np.ndarray, "end n"]]:
        first_search = 2 * _PILOT_PERIODS if self.known.traps else LONGEST_PERIOD
        kind = PeriodByPeriod if self.batch_map.model.equations.has_clock else ToCycles
        strategy = kind(self.batch_map, self.max_periods, self.known, first_search)
        ends = follow(strategy, starts)
        return strategy.known, Outcomes(ends.labels, ends.checksums.T), ends.states.T[ends.labels == UNSETTLED]
