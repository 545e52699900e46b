"""The stable orbits of a system with no clock, and the strategy that follows starts to them.

A motion may reach such an orbit at any phase, so the orbit is kept as a whole curve.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from twistjax._attractors.following import Motions
from twistjax._attractors.identity import ScaledState, coordinates, mean_state_of
from twistjax._attractors.iteration import Known
from twistjax._attractors.record import UNSETTLED
from twistjax._flow.sampling import sample
from twistjax._flow.time_scale import is_at_equilibrium
from twistjax._maps.batch_maps import BatchPoincareMap
from twistjax._maps.cells import Integers, States
from twistjax._orbits.cycles import Ready, cycle_near, through
from twistjax._orbits.orbit import Orbit, as_orbit
from twistjax._orbits.shooting import TOLERANCE, orbit_from
from twistjax._tracing.model import Model

_SAMPLES = 4096  # along a curve
_ARRIVED = 1e-3  # the distance from a strongly stable orbit at which a motion has reached it
_LEAST_REACH = 1e-5  # the same for one that is barely stable, and so may have an unstable one beside it
_LEAP = 10.0  # a step between samples that is so many times as long as the one before it spans an impact
_TRIES = 4  # of a search that may fail, in one stage


def cycle_through(model: Model, state: ScaledState) -> Orbit | None:
    """The orbit next to a state, stable or not, if its motion comes back and one is there."""
    found = cycle_near(model, state, 1.0, False, 1)
    if found.status:
        return None
    ready = Ready(*through(model.with_period(found.period), model.restored(found.state), 1.0))
    point = orbit_from(ready, TOLERANCE, 1.0, False)
    return None if point.status else as_orbit(point, ready.model, TOLERANCE)


class Loop(NamedTuple):
    """An orbit as a polygon, whose sides run from its `corners`, and the distance within which it draws motions in."""

    model: Model
    corners: KDTree
    sides: np.ndarray
    reach: float

    @classmethod
    def of(cls, model: Model, orbit: Orbit) -> "Loop":
        timed = model.with_period(np.float64(orbit.period))
        states = sample(timed, model.scaled(np.asarray(orbit.state)), np.linspace(0, 1, _SAMPLES + 1), TOLERANCE)
        points = coordinates(model, states)
        sides = np.diff(points, axis=0)
        lengths = np.linalg.norm(sides, axis=1)
        sides[lengths > _LEAP * np.roll(lengths, 1)] = 0.0
        reach = max(_ARRIVED * (1 - float(orbit.spectral_radius)), _LEAST_REACH)
        return cls(model, KDTree(points[:-1]), sides, reach * np.ptp(points, axis=0).max())

    def distances(self, states: States) -> np.ndarray:
        """Of finite states, from the sides at their nearest corners."""
        points = coordinates(self.model, states.T)
        _, nearest = self.corners.query(points, k=2)
        starts = np.hstack([nearest, nearest - 1])
        offsets = points[:, None] - self.corners.data[starts]
        sides = self.sides[starts]
        shares = np.clip((offsets * sides).sum(axis=2) / ((sides * sides).sum(axis=2) + 1e-300), 0, 1)
        return np.linalg.norm(offsets - shares[..., None] * sides, axis=2).min(axis=1)

    def holds(self, states: States) -> np.ndarray:
        return self.distances(states) < self.reach


class CycleCatalogue:
    """What a `Catalogue` is to a system with a clock."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.orbits: dict[int, Orbit] = {}
        self._loops: list[Loop] = []

    def find(self, states: States) -> Integers:
        """The number of the orbit that each state has reached, or `UNSETTLED`."""
        numbers = np.full(states.shape[1], UNSETTLED)
        for number, loop in enumerate(self._loops):
            numbers[loop.holds(states)] = number
        return numbers

    def add_orbit(self, orbit: Orbit) -> int:
        """Its number, after adding it if it is new."""
        (number,) = self.find(self.model.scaled(np.asarray(orbit.state))[:, None])
        if number == UNSETTLED:
            number = len(self._loops)
            self.orbits[number] = orbit
            self._loops.append(Loop.of(self.model, orbit))
        return int(number)

    def order(self) -> list[int]:
        """The numbers of the `orbits` by mean state and then by period, however they were found."""
        key = lambda orbit: (*mean_state_of(self.model, orbit).round(6), float(orbit.period))
        return sorted(self.orbits, key=lambda number: key(self.orbits[number]))


class ToCycles:
    """The `Strategy` in place of `PeriodByPeriod`. Its periods are the model's unit of time."""

    def __init__(self, batch_map: BatchPoincareMap, max_periods: int, known: Known, first_search: int) -> None:
        self.batch_map = batch_map
        self.model = batch_map.model
        self.max_periods = max_periods
        self.catalogue = CycleCatalogue(self.model)
        for orbit in known.orbits:
            self.catalogue.add_orbit(orbit)

    @property
    def known(self) -> Known:
        return Known(list(self.catalogue.orbits.values()))

    def stages(self) -> Iterator[range]:
        start = 0
        while start < self.max_periods:
            end = min(max(math.ceil(1.5 * start), start + 8), self.max_periods)
            yield range(start, end)
            start = end

    def advance(self, motions: Motions, stage: range, bound: float) -> Motions:
        states, steps = self.batch_map(motions.states, len(stage), motions.steps)
        return motions._replace(states=states, steps=steps)

    def search(self, motions: Motions) -> Motions:
        """From some of those that are still moving, and are on no known orbit."""
        free = motions.states[:, self.arrivals(motions) == UNSETTLED]
        failures = 0
        for state in np.random.default_rng(free.shape[1]).permutation(free.T)[: 16 * _TRIES]:
            if failures == _TRIES:
                break
            if self.catalogue.find(state[:, None])[0] != UNSETTLED or is_at_equilibrium(self.model, state):
                continue
            count = len(self.catalogue.orbits)
            if (orbit := cycle_through(self.model, state)) is not None and orbit.stable:
                self.catalogue.add_orbit(orbit)
            failures += len(self.catalogue.orbits) == count
        return motions

    def arrivals(self, motions: Motions) -> Integers:
        return self.catalogue.find(motions.states)
