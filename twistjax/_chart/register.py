"""The distinct orbits that have been found in each cell of a grid."""

from typing import NamedTuple

import numpy as np

from twistjax._chart.maps import TOLERANCE, CellMaps, distances
from twistjax._maps.batch_newton import select

_SAME = 100 * TOLERANCE  # the `distances` within which two states lie on one orbit


class Orbits(NamedTuple):
    """Stable orbits, along each array's last axis: their states at t = 0, and their largest multipliers."""

    cells: np.ndarray
    periods: np.ndarray
    states: np.ndarray
    leading: np.ndarray


class Register:
    """`points` holds each orbit's state at the start of each of its periods: by component, slot and cell.

    The slots that a cell does not use are NaN. `counts` has each cell's number of orbits.
    """

    def __init__(self, maps: CellMaps, columns: np.ndarray) -> None:
        self.maps, self.columns = maps, columns
        self.points = np.full((len(maps.model.state_names), 1, columns.shape[1]), np.nan)
        self.counts, self._used = np.zeros((2, columns.shape[1]), int)

    def holds(self, cells: np.ndarray, states: np.ndarray, within: float = _SAME) -> np.ndarray:
        """Whether each cell has an orbit through its state."""
        return np.fmin.reduce(distances(self.maps.model, states[:, None], self.points[:, :, cells]), axis=0) < within

    def add(self, orbits: Orbits) -> Orbits:
        """Returns those that are new, each with its least period."""
        orbits = orbits._replace(periods=orbits.periods.copy())
        is_new, waiting = np.zeros(len(orbits.cells), bool), np.arange(len(orbits.cells))
        # One for each cell at a time, since the others may be the same orbit.
        while (waiting := waiting[~self.holds(orbits.cells[waiting], orbits.states[:, waiting])]).size:
            first = waiting[np.unique(orbits.cells[waiting], return_index=True)[1]]
            is_new[first] = True
            orbits.periods[first] = self._enter(select(orbits, first))
        return select(orbits, is_new)

    def _enter(self, orbits: Orbits) -> np.ndarray:
        """In distinct cells. Returns their least periods."""
        self.counts[orbits.cells] += 1
        periods, going, states = np.zeros_like(orbits.periods), np.arange(len(orbits.cells)), orbits.states
        while going.size:
            self._put(orbits.cells[going], states)
            periods[going] += 1
            is_open = periods[going] < orbits.periods[going]
            going = going[is_open]
            states = self.maps.advance(self.columns[:, orbits.cells[going]], states[:, is_open])
            is_open = distances(self.maps.model, orbits.states[:, going], states) >= _SAME
            going, states = going[is_open], states[:, is_open]
        return periods

    def _put(self, cells: np.ndarray, states: np.ndarray) -> None:
        if self._used[cells].max() == self.points.shape[1]:
            self.points = np.hstack([self.points, np.full_like(self.points, np.nan)])
        self.points[:, self._used[cells], cells] = states
        self._used[cells] += 1
