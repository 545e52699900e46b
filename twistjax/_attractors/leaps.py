"""The strategy of searches: a few starts in each of many cells, which leap ahead by many periods at once.

A weakly driven system can drift for millions of periods. So wherever the linearised Poincaré map predicts well, a
start leaps along with it. Unlike Newton's method, that keeps to the path that the start really takes.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from twistjax._attractors.catalogue import Catalogue
from twistjax._attractors.following import Motions, Stage, recurrence
from twistjax._attractors.record import UNSETTLED
from twistjax._core.checks import TIGHTEST_TOLERANCE
from twistjax._core.system import offset
from twistjax._maps.batch_maps import FEWEST_STEPS, MOST_STEPS, BatchReturnMap, StepControl
from twistjax._maps.batch_newton import joined, largest, select
from twistjax._maps.cells import TOLERANCE, CellMaps, Integers, Parameters, States
from twistjax._maps.return_map import reach
from twistjax._solvers.batch_linalg import eigenvalues, inverses, products
from twistjax._solvers.newton import ROUGH_RTOL

SLACK = 0.2  # the share of its length by which a leap may miss, where one start is as good as the next
MOST_LEAPS = 1240
FIRST_STAGE = 40  # leaps. Each further stage is three times as long
NEAR = 0.15  # the `distance` within which a motion may be about to repeat, and an orbit may be another's continuation
_ARRIVED = 0.01  # the `distance` from a stable orbit at which a motion has reached it
_PASSES = 30  # of Newton's method
_LONGEST_LEAP = 0.3  # as a share of the state's `reach`, and likewise the next two
_NEGLIGIBLE = 1e-9
_SETTLED = 1e-5
_MOST_DOUBLINGS = 40

Matrices = Float[np.ndarray, "n n cell"]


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

    def stages(self) -> Iterator[Stage]:
        left = self.most
        length = FIRST_STAGE
        while left > 0:
            yield Stage(min(length, left), True)
            left -= length
            length *= 3

    def advance(self, motions: Motions, length: int) -> Motions:
        """By the map of each motion's own periods, since it can leap only while it nearly repeats."""
        states = motions.states.copy()
        for count in np.unique(motions.periods):
            some = motions.periods == count
            columns = self.columns[:, motions.cells[some]]
            states[:, some] = _leaps(self.maps.over(count), columns, states[:, some], self.slack, length // count)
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


class _Linearisation(NamedTuple):
    """A state, how far the map moves it, the map's Jacobian, and how finely all that was integrated."""

    state: States
    move: States
    jacobian: Matrices
    steps: Float[np.ndarray, " cell"]
    rtol: Float[np.ndarray, " cell"]


def _leaps(batch_map: BatchReturnMap, columns: Parameters, starts: States, slack: float, count: int) -> States:
    """The states after so many leaps, or after fewer where they settle on a stable fixed point."""
    ends = starts.copy()
    cells = np.arange(starts.shape[1])
    doublings = np.zeros_like(cells)
    here = _linearised(
        batch_map, columns, starts, np.full(len(cells), float(FEWEST_STEPS)), np.full(len(cells), ROUGH_RTOL)
    )
    for _ in range(count):
        scale = reach(batch_map.model, here.state.T).T
        inverse = inverses(np.eye(len(scale))[:, :, None] - here.jacobian)
        # The integrator's error adds up over a slow drift as the drift itself does, and must stay well below it.
        rtol = np.fmin(slack / 20 / largest(inverse), ROUGH_RTOL).clip(min=TIGHTEST_TOLERANCE)
        is_settled = (largest(products(inverse, here.move) / scale) < _SETTLED) & (here.rtol < 10 * rtol)
        if is_settled.any():
            is_settled[is_settled] = largest(eigenvalues(here.jacobian[..., is_settled])) < 1
        going = ~is_settled & np.isfinite(here.state).all(axis=0)
        if not going.any():
            break
        cells = cells[going]
        here = select(here._replace(rtol=rtol), going)
        here, doublings = _leap(batch_map, columns[:, cells], here, doublings[going], scale[:, going], slack)
        ends[:, cells] = here.state
    return ends


def _leap(
    batch_map: BatchReturnMap,
    columns: Parameters,
    here: _Linearisation,
    doublings: Integers,
    scale: States,
    slack: float,
) -> tuple[_Linearisation, Integers]:
    """Try to apply the map up to 2**doublings times. Returns the new linearisation, and the doublings to try next."""
    power, total, doublings = _powers(here, doublings, scale)
    leap = products(total, here.move)
    there = _linearised(batch_map, columns, here.state + leap, here.steps, here.rtol)
    # What the linearisation missed has grown from nothing at the start of the leap to this at its end.
    missed = there.move - products(power, here.move)
    error = largest(products(total, missed) / scale) / (2 * slack * largest(leap / scale) + _NEGLIGIBLE)
    accepted = (error <= 1) | (doublings == 0)  # applying it once is exact
    kept = _Linearisation(*(np.where(accepted, new, old) for new, old in zip(there, here, strict=True)))
    change = np.select([error < 1 / 16, error < 1 / 2, accepted], [2, 1, 0], -1)
    return kept, np.minimum(doublings + change, _MOST_DOUBLINGS)


def _powers(here: _Linearisation, most: Integers, scale: States) -> tuple[Matrices, Matrices, Integers]:
    """Jᴺ, I + J + … + Jᴺ⁻¹ and log₂ N, for the largest N within `most` doublings and within the longest leap."""
    power = here.jacobian
    total = np.broadcast_to(np.eye(len(power))[:, :, None], power.shape)
    doublings = np.zeros_like(most)
    growing = most > 0
    while growing.any():
        longer = total + products(power, total)
        growing &= largest(products(longer, here.move) / scale) < _LONGEST_LEAP
        power = np.where(growing, products(power, power), power)
        total = np.where(growing, longer, total)
        doublings = doublings + growing
        growing &= doublings < most
    return power, total, doublings


def _linearised(
    batch_map: BatchReturnMap, columns: Parameters, states: States, steps: np.ndarray, rtol: np.ndarray
) -> _Linearisation:
    control = StepControl(FEWEST_STEPS, steps, MOST_STEPS, rtol)
    shot = batch_map(columns, states, np.zeros_like(states), control)
    return _Linearisation(states, offset(batch_map.model, shot.image.T, states.T).T, shot.jacobian, shot.steps, rtol)
