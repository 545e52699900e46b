"""The distinct chaotic and quasi-periodic attractors on which the motions of one system end."""

import numpy as np

from twistjax._attractors.clouds import Cloud, Trails, recurrence_gaps, trails_from
from twistjax._attractors.identity import ScaledStates, is_same_orbit
from twistjax._attractors.long_run import TOLERANCE
from twistjax._attractors.record import APERIODIC_KINDS, UNSETTLED, Attractor
from twistjax._attractors.settle import affordable_periods, settled
from twistjax._maps.batch_maps import BatchPoincareMap
from twistjax._maps.cells import Integers
from twistjax._tracing.model import Model

_MOST_RUNS = 12  # a conservative system has a torus for each start
_MOST_FRUITLESS = 4  # runs that find no new one


class AperiodicCatalogue:
    """`attractors` holds those found, and `others` the results of the runs that ended in another way.

    `unexamined` counts the motions that were left with no run, once there had been too many.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.attractors: list[Attractor] = []
        self.others: list[Attractor] = []
        self.unexamined = 0
        self._clouds: list[Cloud] = []
        self._fruitless = 0

    def numbers(self, ends: ScaledStates) -> Integers:
        """That of the attractor on which each of these motions is, or `UNSETTLED`. New ones are added on the way."""
        trails = trails_from(BatchPoincareMap(self.model, TOLERANCE), ends)
        numbers = self._known(trails)
        # The least periodic go first, since the others may be only slow to reach an orbit.
        for motion in np.argsort(-recurrence_gaps(self.model, trails), kind="stable"):
            if numbers[motion] != UNSETTLED:
                continue
            if self._fruitless == _MOST_FRUITLESS or len(self.attractors) + len(self.others) == _MOST_RUNS:
                self.unexamined += 1
            else:
                numbers[motion] = self._add(settled(self.model, ends[motion], affordable_periods(self.model)))
                is_open = numbers == UNSETTLED
                numbers[is_open] = self._known(trails[:, is_open])
        return numbers

    def _known(self, trails: Trails) -> Integers:
        numbers = np.full(trails.shape[1], UNSETTLED)
        for number, cloud in enumerate(self._clouds):
            numbers[(numbers == UNSETTLED) & cloud.holds(trails)] = number
        return numbers

    def _is_new_orbit(self, found: Attractor) -> bool:
        earlier = (each.orbit for each in self.others if each.orbit is not None)
        return found.orbit is not None and not any(is_same_orbit(found.orbit, orbit) for orbit in earlier)

    def _add(self, found: Attractor) -> int:
        if found.kind not in APERIODIC_KINDS:
            self._fruitless += not self._is_new_orbit(found)
            self.others.append(found)
            return UNSETTLED
        points = self.model.scaled(found.section)
        (number,) = self._known(points[:, None])
        if number != UNSETTLED:
            self._fruitless += 1
            return number
        self.attractors.append(found)
        self._clouds.append(Cloud(self.model, points))
        return len(self.attractors) - 1
