"""The distinct periodic orbits that have been found, in one system or in each cell of a grid."""

import numpy as np
from jaxtyping import Float

from twistjax._attractors.identity import SAME_ORBIT, ScaledState, distance, mean_state_of, section, state_of
from twistjax._attractors.record import UNSETTLED
from twistjax._maps.cells import Integers, States
from twistjax._orbits.orbit import Orbit
from twistjax._tracing.model import Model


class Catalogue:
    """`points` holds each orbit's state at the start of each of its periods, and NaN in the slots that are free.

    Each cell numbers its orbits from 0. `owners` has the orbit's number for each slot, and `counts` how many it has.
    One system is the only cell. Those of its orbits that were added as an `Orbit` are kept in `orbits`, by number.
    """

    def __init__(self, model: Model, cells: int = 1) -> None:
        self.model = model
        self.points = np.full((cells, 1, len(model.state_names)), np.nan)
        self.owners = np.full((cells, 1), UNSETTLED)
        self.counts = np.zeros(cells, int)
        self.orbits: dict[int, Orbit] = {}

    def find(self, cells: Integers, states: States, within: float = SAME_ORBIT) -> Integers:
        """The number of the nearest orbit to each state; or `UNSETTLED` if none is `within` this distance."""
        gaps = distance(self.model, states.T[:, None], self.points[cells])
        gaps[np.isnan(gaps)] = np.inf
        return np.where(gaps.min(axis=1) < within, self.owners[cells, gaps.argmin(axis=1)], UNSETTLED)

    def add(self, cells: Integers, sections: Float[np.ndarray, "period n cell"]) -> Integers:
        """Add the orbits that are new. Returns the least period of each of those, and 0 for the others.

        A section that is shorter than the longest ends in NaN.
        """
        periods = np.zeros(len(cells), int)
        waiting = np.arange(len(cells))
        while (waiting := waiting[self.find(cells[waiting], sections[0][:, waiting]) == UNSETTLED]).size:
            # One for each cell at a time, since the others may be the same orbit.
            new = waiting[np.unique(cells[waiting], return_index=True)[1]]
            going = new
            for states in sections:
                is_known = self.find(cells[going], states[:, going]) == self.counts[cells[going]]
                going = going[np.isfinite(states[0, going]) & ~is_known]
                self._put(cells[going], states[:, going])
                periods[going] += 1
            self.counts[cells[new]] += 1
            waiting = np.setdiff1d(waiting, new)
        return periods

    def number_of(self, state: ScaledState) -> int:
        """`find`, for one state of one system."""
        return int(self.find(np.zeros(1, int), state[:, None])[0])

    def add_motion(self, state: ScaledState, periods: int) -> int:
        """The number of the orbit of one system through this state, after adding it if it is new."""
        if self.number_of(state) == UNSETTLED:
            self.add(np.zeros(1, int), section(self.model, state, periods)[..., None])
        return self.number_of(state)

    def add_orbit(self, orbit: Orbit) -> int:
        """The same for an `Orbit`."""
        number = self.add_motion(state_of(self.model, orbit), int(orbit.periods))
        self.orbits.setdefault(number, orbit)
        return number

    def section(self, number: int | None = None) -> Float[np.ndarray, "point n"]:
        """The points of one orbit of one system, or of them all."""
        owners = self.owners[0]
        return self.points[0, owners != UNSETTLED if number is None else owners == number]

    def order(self) -> list[int]:
        """The numbers of the `orbits` by period and then by mean state, however they were found."""

        def key(number: int) -> tuple:
            orbit = self.orbits[number]
            return int(orbit.periods), *mean_state_of(self.model, orbit).round(6), *state_of(self.model, orbit).round(6)

        return sorted(self.orbits, key=key)

    def _put(self, cells: Integers, states: States) -> None:
        """Add a point to the next orbit of each of these cells, which are distinct."""
        slots = (self.owners[cells] != UNSETTLED).sum(axis=1)
        if slots.max(initial=0) == self.owners.shape[1]:
            self.points = np.hstack([self.points, np.full_like(self.points, np.nan)])
            self.owners = np.hstack([self.owners, np.full_like(self.owners, UNSETTLED)])
        self.points[cells, slots] = states.T
        self.owners[cells, slots] = self.counts[cells]
