"""The strategy of basins and pushes: many starts of one system, each mapped period by period until it is in a trap."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from twistjax._attractors.catalogue import Catalogue
from twistjax._attractors.following import Motions, recurrence
from twistjax._attractors.identity import ScaledState, distance, section, state_of
from twistjax._attractors.record import UNSETTLED
from twistjax._attractors.refining import refined_orbit
from twistjax._attractors.transients import Transients, advanced
from twistjax._attractors.traps import Trap, traps_around
from twistjax._maps.batch_maps import BatchPoincareMap
from twistjax._maps.batching import batches_all
from twistjax._maps.blocks import block_size, chunk_width, padded, runs
from twistjax._maps.cells import Integers, States
from twistjax._maps.columns import downloaded, joined, select
from twistjax._orbits.orbit import Orbit

_LONGEST_LEG = 16  # periods between two looks at the traps
_FEW = 32  # motions that a search looks at, where each needs step control of its own
_TRIES = 4  # of Newton's method that may fail in one search
_NEARLY_PERIODIC = 0.02  # the gap in a motion's `recurrence` below which Newton's method is tried


class Known(NamedTuple):
    """Stable orbits, and traps with the number of the orbit that each leads to."""

    orbits: Sequence[Orbit] = ()
    traps: Sequence[tuple[int, Trap]] = ()


def _legs(start: int, end: int) -> list[int]:
    """The periods of each leg from one time until another is reached or passed. They are short at first."""
    legs = []
    while start < end:
        legs.append(min(max(start // 2, 1), _LONGEST_LEG))
        start += legs[-1]
    return legs


class PeriodByPeriod:
    """A `Strategy` that builds on what is `known`, and first searches for more after `first_search` periods."""

    def __init__(self, batch_map: BatchPoincareMap, max_periods: int, known: Known, first_search: int) -> None:
        self.batch_map = batch_map
        self.model = batch_map.model
        self.max_periods = max_periods
        self.first_search = first_search
        self.traps = list(known.traps)
        self.catalogue = Catalogue(self.model)
        for orbit in known.orbits:
            self.catalogue.add_orbit(orbit)

    @property
    def known(self) -> Known:
        return Known(list(self.catalogue.orbits.values()), self.traps)

    def stages(self) -> Iterator[range]:
        start = 0
        next_search = self.first_search
        while start < self.max_periods:
            end = min(start + sum(_legs(start, next_search)), self.max_periods)
            yield range(start, end)
            start = end
            next_search = math.ceil(1.5 * end)

    def advance(self, motions: Motions, stage: range, bound: float) -> Motions:
        legs = _legs(stage.start, stage.stop)
        legs[-1] -= sum(legs) - len(stage)
        traps = [trap for _, trap in self.traps]
        size = block_size(len(motions.states))
        order = np.argsort(motions.steps, kind="stable")  # so that a block's cells are alike in cost
        motions = select(motions, order)
        whole = Transients(motions.states, motions.steps, motions.checksums, np.ones(len(order), bool))
        blocks = []
        for run in runs(len(order), size):
            block = Transients(*(padded(array[..., run], size) for array in whole))
            blocks.append(downloaded(advanced(self.batch_map, block, legs, traps, bound), run.stop - run.start))
        states, steps, checksums, _ = joined(blocks)
        return select(motions._replace(states=states, steps=steps, checksums=checksums), np.argsort(order))

    def search(self, motions: Motions) -> Motions:
        """Try Newton's method from those of a sample that come nearest to repeating themselves."""
        free = select(motions, self.arrivals(motions) == UNSETTLED)
        if free.numbers.size:
            self._search_among(free)
        return motions

    def _search_among(self, motions: Motions) -> None:
        most = chunk_width() if batches_all(self.model, np.median(motions.steps)) else _FEW
        every = math.ceil(len(motions.numbers) / most)
        one_period = lambda states: self.batch_map(states, 1, motions.steps[::every])[0]
        found = recurrence(self.model, motions.states[:, ::every], one_period)
        failures: list[ScaledState] = []
        for i in np.argsort(found.gaps, kind="stable"):
            state = found.states[:, i]
            if found.gaps[i] > _NEARLY_PERIODIC or len(failures) == _TRIES:
                break
            was_tried = any(distance(self.model, state, other) < 10 * found.gaps[i] + 1e-4 for other in failures)
            if was_tried or self._is_trapped(state):
                continue
            orbit = self._stable_orbit(state, int(found.periods[i]))
            if orbit is None or self._is_trapped(state_of(self.model, orbit)):
                failures.append(state)
            else:
                self._add(orbit)

    def arrivals(self, motions: Motions) -> Integers:
        return self._labels(motions.states)

    def _labels(self, states: States) -> Integers:
        labels = np.full(states.shape[1], UNSETTLED)
        for number, trap in self.traps:
            labels[trap.norm(states) < trap.radius] = number
        return labels

    def _is_trapped(self, state: ScaledState) -> bool:
        return bool(self._labels(state[:, None])[0] != UNSETTLED)

    def _stable_orbit(self, guess: ScaledState, periods: int) -> Orbit | None:
        orbit = refined_orbit(self.model, guess, periods, nearest=False)
        return orbit if orbit is not None and orbit.stable else None

    def _add(self, orbit: Orbit) -> None:
        """With traps at the start of each of its periods."""
        number = self.catalogue.add_orbit(orbit)
        for point in section(self.model, state_of(self.model, orbit), int(orbit.periods)):
            if (shifted := self._stable_orbit(point, int(orbit.periods))) is not None:
                self.traps += [(number, trap) for trap in traps_around(shifted, self.batch_map)]
