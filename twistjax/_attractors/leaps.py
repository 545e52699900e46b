"""The strategy of searches: a few starts in each of many cells, which leap ahead by many periods at once."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from twistjax._attractors.catalogue import Catalogue
from twistjax._attractors.following import Motions, recurrence
from twistjax._attractors.record import UNSETTLED
from twistjax._maps.batch_leaps import leaps
from twistjax._maps.cells import TOLERANCE, CellMaps, Integers, Parameters, States
from twistjax._maps.columns import joined, select

SLACK = 0.2  # the share of its length by which a leap may miss, where one start is as good as the next
MOST_LEAPS = 1240
FIRST_STAGE = 40  # leaps. Each further stage is three times as long
NEAR = 0.15  # the `distance` within which a motion may be about to repeat, and an orbit may be another's continuation
_ARRIVED = 0.01  # the `distance` from a stable orbit at which a motion has reached it
_PASSES = 30  # of Newton's method


class Orbits(NamedTuple):
    """Stable orbits, along each array's last axis: their states at t = 0, and their largest multipliers."""

    cells: Integers
    periods: Integers
    states: States
    leading: Complex[np.ndarray, " cell"]


class Leaps:
    """A `Strategy` for cells with a column of parameters each. It seeks longer orbits only with `subharmonics`."""

    def __init__(
        self,
        maps: CellMaps,
        columns: Parameters,
        slack: float = SLACK,
        most: int = MOST_LEAPS,
        subharmonics: bool = True,
    ) -> None:
        self.maps = maps
        self.model = maps.model
        self.columns = columns
        self.slack = slack
        self.most = most
        self.subharmonics = subharmonics
        self.catalogue = Catalogue(self.model, columns.shape[1])
        none = np.zeros(0, int)
        self.new = [Orbits(none, none, np.zeros((len(self.model.state_names), 0)), none + 0j)]

    def stages(self) -> Iterator[range]:
        done = 0
        length = FIRST_STAGE
        while done < self.most:
            yield range(done, min(done + length, self.most))
            done += length
            length *= 3

    def advance(self, motions: Motions, stage: range, bound: float) -> Motions:
        """By the map of each motion's own periods, since it can leap only while it nearly repeats."""
        states = motions.states.copy()
        for count in np.unique(motions.periods):
            some = motions.periods == count
            columns = self.columns[:, motions.cells[some]]
            states[:, some] = leaps(self.maps.over(count), columns, states[:, some], self.slack, len(stage) // count)
        return motions._replace(states=states)

    def search(self, motions: Motions) -> Motions:
        """With the periods that they had; and then, for those that are near no orbit, with any others."""
        self.solve(motions.cells, motions.states, motions.periods)
        if not self.subharmonics:
            return motions
        periods = motions.periods.copy()
        left = np.flatnonzero(self.arrivals(motions) == UNSETTLED)
        columns = self.columns[:, motions.cells[left]]
        one_period = lambda states: self.maps.advance(columns, states, rtol=TOLERANCE)
        found = recurrence(self.model, motions.states[:, left], one_period)
        periods[left] = np.where(found.gaps < NEAR, found.periods, 1)
        changed = periods != motions.periods
        self.solve(motions.cells[changed], motions.states[:, changed], periods[changed])
        return motions._replace(periods=periods)

    def arrivals(self, motions: Motions) -> Integers:
        return self.catalogue.find(motions.cells, motions.states, _ARRIVED)

    def solve(self, cells: Integers, states: States, periods: Integers) -> None:
        """Add the stable orbits that Newton's method finds from these states."""
        roots = self.maps.roots(self.columns[:, cells], states, periods, _PASSES)
        self.new.append(self.add(select(Orbits(cells, periods, *roots), roots.stable)))

    def take_new(self) -> Orbits:
        """The orbits that `solve` has added since this was last asked."""
        new = joined(self.new)
        del self.new[1:]
        return new

    def add(self, orbits: Orbits) -> Orbits:
        """Put them into the catalogue. Returns those that are new, each with its least period."""
        orbits = select(orbits, self.catalogue.find(orbits.cells, orbits.states) == UNSETTLED)
        sections = np.full((orbits.periods.max(initial=1), *orbits.states.shape), np.nan)
        sections[0] = orbits.states
        for period in range(1, len(sections)):
            some = orbits.periods > period
            columns = self.columns[:, orbits.cells[some]]
            sections[period][:, some] = self.maps.advance(columns, sections[period - 1][:, some])
        periods = self.catalogue.add(orbits.cells, sections)
        return select(orbits._replace(periods=periods), periods > 0)
