"""Follow many starts until each is caught by an attractor, and find the attractors on the way."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from twistjax._attractors.identity import Catalogue, distance, stable_orbit, state_of
from twistjax._attractors.traps import Trap, traps_around
from twistjax._core.system import is_angle, offset, whole_turns
from twistjax._maps.batch_maps import BatchPoincareMap
from twistjax._maps.within_ranges import MapWithinRanges
from twistjax._orbits.orbit import Orbit
from twistjax._parallel import workers
from twistjax._tracing.model import Model

UNSETTLED, ESCAPED, FAILED = -1, -2, -3
_OTHER_LABELS = [FAILED, ESCAPED, UNSETTLED]  # at the end of a list, each stands at its own index

_CHUNKS_IN_A_BATCH = 20
_LONGEST_SUBHARMONIC = 16
_FEW = 32  # states that are looked at, where each needs step control of its own
_PILOT_STARTS = 64  # that look for the attractors on behalf of all batches
_PILOT_PERIODS = 100  # for which they are followed
_TRIES = 4  # of Newton's method, each time that attractors are looked for


class Outcomes(NamedTuple):
    """Each start's label; and its row of the sums of each state on the way, which tell two different runs apart."""

    labels: np.ndarray
    checksums: np.ndarray


class Labeller:
    """Labels rows of starts by their attractors' numbers in `catalogue`. Each run builds on the attractors so far."""

    def __init__(self, model: Model, max_periods: int, scheduler: Any = None) -> None:
        self.model, self.max_periods, self.scheduler = model, max_periods, scheduler
        self.catalogue = Catalogue(model)
        self._traps: list[tuple[int, Trap]] = []

    def run(
        self,
        starts: np.ndarray,
        tolerance: float,
        advance: Callable[[int], Any] = lambda count: None,
        patience: int = 1,
    ) -> Outcomes:
        """`advance` is told how many more starts are done. Each is followed for up to `patience` × `max_periods`."""
        batch_map = MapWithinRanges(self.model, tolerance)
        count = math.ceil(len(starts) / (_CHUNKS_IN_A_BATCH * batch_map.width))
        if count > 1 and not self._traps:
            pilots = starts[np.linspace(0, len(starts) - 1, _PILOT_STARTS).astype(int)].T
            self._learn(_Batch(batch_map, min(self.max_periods, _PILOT_PERIODS))(pilots)[0])
        # Each batch takes every so-manyth start, so that all have about the same work, and meet the same attractors.
        batches = ((number, starts[number::count].T) for number in range(count))
        work = _Batch(batch_map, patience * self.max_periods, _Known(list(self.catalogue.orbits), list(self._traps)))
        done = {}
        for number, (known, outcomes) in workers.run(work, batches, self.scheduler):
            done[number] = known, outcomes
            advance(len(outcomes.labels))

        labels, checksums = np.empty(len(starts), dtype=np.int32), np.empty(starts.shape)
        for number in range(count):
            known, outcomes = done.pop(number)
            labels[number::count] = np.array(self._learn(known) + _OTHER_LABELS)[outcomes.labels]
            checksums[number::count] = outcomes.checksums
        return Outcomes(labels, checksums)

    def in_order(self, labels: np.ndarray) -> tuple[list[Orbit], np.ndarray]:
        """The attractors in the catalogue's `order`, and these labels renumbered to match."""
        order = self.catalogue.order()
        renumbered = np.array([*np.argsort(order), *_OTHER_LABELS], dtype=np.int32)[labels]
        return [self.catalogue.orbits[number] for number in order], renumbered

    def _learn(self, known: "_Known") -> list[int]:
        """Take over a batch's new attractors with their traps. Returns the catalogue's numbers for all of its own."""
        old = len(self.catalogue.orbits)
        numbers = [self.catalogue.add(orbit) for orbit in known.orbits]
        self._traps += [(numbers[own], trap) for own, trap in known.traps if numbers[own] >= old]
        return numbers


class _Known(NamedTuple):
    """Attractors, and traps with the number of the attractor that each leads to."""

    orbits: Sequence[Orbit] = ()
    traps: Sequence[tuple[int, Trap]] = ()


class _Batch(NamedTuple):
    """Labels one batch of starts, with no knowledge of the other batches."""

    batch_map: BatchPoincareMap
    max_periods: int
    known: _Known = _Known()

    def __call__(self, states: np.ndarray) -> tuple[_Known, Outcomes]:
        model, labels = self.batch_map.model, np.full(states.shape[1], UNSETTLED, dtype=np.int32)
        catalogue, active, steps = Catalogue(model), np.arange(states.shape[1]), np.full(states.shape[1], 8.0)
        for orbit in self.known.orbits:
            catalogue.add(orbit)
        traps, checksums = list(self.known.traps), np.zeros(states.T.shape)
        elapsed, next_search, bound = 0, 2 * _PILOT_PERIODS if traps else 16, 1e8 * (1 + np.abs(states).max())
        with np.errstate(all="ignore"):
            while active.size and elapsed < self.max_periods:
                periods = min(max(elapsed // 2, 1), 16, self.max_periods - elapsed)
                states, steps = self.batch_map(states, periods, steps)
                labels[active[np.isnan(states).any(axis=0)]] = FAILED
                labels[active[np.abs(states).max(axis=0) > bound]] = ESCAPED
                states -= whole_turns(model, states.T).T
                checksums[active] += states.T
                elapsed += periods
                if elapsed >= min(next_search, self.max_periods):
                    next_search = math.ceil(1.5 * elapsed)
                    unsettled = labels[active] == UNSETTLED
                    self._search(states[:, unsettled], steps[unsettled], catalogue, traps)
                for number, trap in traps:
                    labels[active[trap.norm(states) < trap.radius]] = number
                left = labels[active] == UNSETTLED
                states, steps, active = states[:, left], steps[left], active[left]
        return _Known(catalogue.orbits, traps), Outcomes(labels, checksums)

    def _search(
        self, states: np.ndarray, steps: np.ndarray, catalogue: Catalogue, traps: list[tuple[int, Trap]]
    ) -> None:
        """Try Newton's method from the states that come nearest to repeating themselves."""
        model = self.batch_map.model
        if not states.size:
            return
        every = math.ceil(
            states.shape[1] / (self.batch_map.width if self.batch_map.is_quick(np.median(steps)) else _FEW)
        )
        history, steps = [states[:, ::every]], steps[::every]
        for _ in range(_LONGEST_SUBHARMONIC):
            following, steps = self.batch_map(history[-1], 1, steps)
            history.append(following)
        run = np.array(history).transpose(0, 2, 1)
        gaps = np.abs(offset(model, run[-2::-1], run[-1])).max(axis=-1) / (
            1 + np.abs(run[-1] * ~is_angle(model)).max(axis=-1)
        )
        gaps = np.nan_to_num(gaps, nan=np.inf) + 1e-7 * np.arange(1, len(gaps) + 1)[:, None]  # prefer the least period
        tried: list[np.ndarray] = []
        for cell in np.argsort(gaps.min(axis=0), kind="stable"):
            state, gap = run[-1, cell], gaps[:, cell].min()
            if gap > 0.02 or len(tried) == _TRIES:
                return
            caught = any(trap.norm(state[:, None])[0] < trap.radius for _, trap in traps)
            if caught or tried and distance(model, np.array(tried), state) < 10 * gap + 1e-4:
                continue
            orbit = stable_orbit(model, state, int(gaps[:, cell].argmin()) + 1)
            if orbit is None or catalogue.find(state_of(model, orbit)) is not None:
                tried.append(state)
                continue
            number = catalogue.add(orbit)
            for point in catalogue.sections[number]:
                if (shifted := stable_orbit(model, point, int(orbit.periods))) is not None:
                    traps += [(number, trap) for trap in traps_around(shifted, self.batch_map)]
