"""Keep hold of one family of orbits while an optimiser moves its parameters about."""

import contextlib
from typing import NamedTuple

import numpy as np

from twistjax._attractors.identity import SAME_ORBIT
from twistjax._design.collocation import Collocation, Collocator, Unresolved, can_collocate
from twistjax._design.point import Point, Space
from twistjax._flow.ranges import range_status
from twistjax._flow.validity import explained, system_status
from twistjax._maps.fixed_point import FixedPoint
from twistjax._orbits.path import samples_per_period
from twistjax._solvers.linalg import largest_entry

_MOST_HALVINGS = 10
_CORRECTIONS = 16  # of a predicted orbit; if it needs more, a shorter step is the quicker remedy


class End(NamedTuple):
    """The parameters' values on the two sides of a place where the family was lost."""

    last: np.ndarray
    beyond: np.ndarray


class Tracker:
    """Reaches each new point from the nearest known one, in steps short enough to show that it is the same family.

    The first point is found by shooting. The others are found by collocation for as long as that resolves them.
    """

    def __init__(self, space: Space, widths: np.ndarray, tolerance: float) -> None:
        self.space, self.widths, self.tolerance = space, widths, tolerance
        samples = samples_per_period(space.system) * int(space.return_map.periods)
        self.collocator = Collocator(space.return_map, space.free, samples, tolerance / 10)
        self.known: list[Point] = []
        self.end = End(np.zeros(0), np.zeros(0))  # of the latest loss

    def start(self, values: np.ndarray, guess: np.ndarray) -> None:
        """Take hold of the family, or raise."""
        point = Point(self.space, values, guess, self.tolerance)
        explained(
            point, point.found.status, True, point.model, self.space.return_map.starts(guess)[0], options=("guess",)
        )
        if can_collocate(point.model, self.space.return_map):
            with contextlib.suppress(Unresolved), np.errstate(all="ignore"):
                collocation = self.collocator.through(point.model, point.state)
                point.collocation = collocation if collocation and _agree(point.found, collocation) else None
        self.known.append(point)

    def reach(self, values: np.ndarray) -> Point | None:
        """The family's orbit at `values`, or None if the family ends on the way there."""
        distances = np.linalg.norm((np.array([point.values for point in self.known]) - values) / self.widths, axis=1)
        here = self.known[distances.argmin()]
        origin, done, share = here.values, 0.0, 1.0
        while not np.array_equal(here.values, values):
            target = values if done + share >= 1 else origin + (done + share) * (values - origin)
            there = self._step(here, target)
            if there is not None and there.ok and _continues(here, there):
                self.known.append(here := there)
                done, share = done + share, 2 * share
            elif (share := min(share, 1 - done) / 2) < 2.0**-_MOST_HALVINGS:
                self.end = End(here.values, target)
                return None
        return here

    def confirmed(self, point: Point, tolerance: float) -> Point | None:
        """The point solved afresh by shooting, with all its checks; or None if that gives another result."""
        fresh = Point(self.space, point.values, point.state * (1 + 1e-4), tolerance)
        if not fresh.ok or not _are_same(fresh.state, point.state):
            return None
        if point.collocation is not None:
            if not _agree(fresh.found, point.collocation):
                return None
            means = np.column_stack([fresh.found.means, point.collocation.means[:, 1:]])
            fresh.collocation = point.collocation._replace(means=means)
        return fresh

    def _step(self, here: Point, values: np.ndarray) -> Point | None:
        """The orbit that is predicted from `here`, corrected."""
        change = (values - here.values) @ here.state_slopes
        if not largest_entry(change) <= 1 + largest_entry(here.state):
            return None
        there = Point(self.space, values, here.state + change, self.tolerance, _CORRECTIONS)
        if here.collocation is None:
            return there
        if system_status(there.model, there.guess, self.space.return_map.mirrored):
            return None
        try:
            with np.errstate(all="ignore"):  # a failure is NaN
                found = self.collocator.near(there.model, here.collocation.predicted(values - here.values))
        except Unresolved:
            return there
        if not found or range_status(there.model, found.state, self.space.return_map.periods, self.tolerance):
            return None
        return Point(self.space, values, found.state, self.tolerance, _CORRECTIONS, found)


def _are_same(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(largest_entry(first - second) <= SAME_ORBIT * (1 + largest_entry(second)))


def _agree(shot: FixedPoint, collocation: Collocation) -> bool:
    return _are_same(shot.state, collocation.state) and _are_same(shot.means, collocation.means[:, 0])


def _continues(here: Point, there: Point) -> bool:
    """Whether the slope at each end predicts the other. After a jump to another family, neither does."""
    change, step = there.state - here.state, there.values - here.values
    misses = [largest_entry(change - step @ point.state_slopes) for point in (here, there)]
    size = largest_entry(np.array([here.state, there.state]))
    return bool(max(misses) <= 0.5 * largest_entry(change) + 1e-2 * size + 10 * here.tolerance)
