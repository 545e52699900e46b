"""The stable periodic orbits in each cell of a grid over two parameters.

Starts are followed at a lattice of cells until they settle. Each orbit that is found is then continued from cell to
cell, for as far as it is stable, so it needs to be found only once. Where one is lost, the motion is followed from
there to whatever takes over. The step to the next cell is natural-parameter continuation, by Newton's method.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy import ndimage

from twistjax._attractors.identity import distance
from twistjax._attractors.leaps import NEAR, Orbits
from twistjax._attractors.long_run import MAP_PERIODS, LongRun
from twistjax._attractors.record import APERIODIC_KINDS, UNSETTLED
from twistjax._attractors.search import Search
from twistjax._attractors.starts import default_starts, nudged
from twistjax._core.status import Status
from twistjax._flow.ranges import cells_out_of_range
from twistjax._maps.batch_maps import each_block
from twistjax._maps.batching import budget
from twistjax._maps.blocks import chunk_width
from twistjax._maps.cells import TOLERANCE, CellMaps, Integers, Mask, States
from twistjax._maps.columns import joined, select
from twistjax._parallel.progress import shows_progress, tally
from twistjax._tracing.model import Model

_FINEST_STEP = 1 / 64  # of a cell
_PASSES = 10  # of Newton's method from a neighbour's orbit
_BESIDE = 0.1  # of the grid's width: an unsettled motion is followed into the cells within this distance
_MOST_ROUNDS = 8


class Steps(NamedTuple):
    """Orbits on their way to a neighbouring cell. Their states belong to the `share` of the way that is done."""

    cells: Integers
    periods: Integers
    states: States
    leading: Complex[np.ndarray, " cell"]
    targets: Integers
    share: Float[np.ndarray, " cell"]


class GridSearch(Search):
    """Cells are numbered in C order. `status` says which of them have parameters that make no sense.

    `cover` also finds the steps in which an orbit was `lost`, and the cells at which it stopped `unfinished`.
    """

    def __init__(self, model: Model, axes: dict[str, np.ndarray], as_built: bool) -> None:
        mesh = np.meshgrid(*axes.values(), indexing="ij")
        maps = CellMaps(model)
        values = {name: each.ravel() for name, each in zip(axes, mesh, strict=True)}
        super().__init__(maps, maps.columns(mesh[0].size, values), as_built)
        self.axes = axes
        self.shape = mesh[0].shape
        _, self.guesses, _, self.status = maps.over(1).prepare(self.columns, None)
        self.unfinished = np.zeros(len(self.status), bool)
        self.lost: Steps
        self._visited = self.status != Status.OK  # by a start of its own, or by an unsettled motion from nearby

    @shows_progress("Search")
    def cover(self, known: States | None = None) -> None:
        """Search all cells. One stable orbit in each may be `known`, with NaN where there is none."""
        if known is not None:
            cells = np.flatnonzero(np.isfinite(known[0]))
            self.strategy.solve(cells, known[:, cells], np.ones_like(cells))
        lost = []
        cells, starts = self._lattice_of_starts()
        for _ in range(_MOST_ROUNDS):
            lost.append(self._spread(self.run(cells, nudged(starts))))
            cells, starts = self._further_starts(lost[-1])
            if not cells.size:
                break
        self.unfinished[cells] = True
        self.lost = joined(lost)
        for states in self.catalogue.points.transpose(1, 2, 0):
            outside = cells_out_of_range(self.model, self.model.equations.scalars, self.columns, states, TOLERANCE)
            self.status[outside] = Status.OUT_OF_RANGE

    @shows_progress("Long runs")
    def aperiodic_kinds(self) -> dict[str, Mask]:
        """The cells with a chaotic, a quasi-periodic and an unsettled motion, by long runs of those with no orbit."""
        cells = self.aperiodic_cells
        kinds = np.zeros(0, str)
        if cells.size:
            columns = self.columns[:, cells]
            run = lambda some: LongRun(self.model, columns[:, some], self.aperiodic[:, some], MAP_PERIODS, TOLERANCE)
            found = joined(each_block(lambda some: run(some).run(), len(cells), chunk_width()))
            # An orbit that is in the catalogue was merely slow to be reached. Any other is missing from the count.
            is_new = (found.kinds == "periodic") & (self.catalogue.find(cells, found.states) == UNSETTLED)
            kinds = np.where(is_new | (found.kinds == "failed"), "unsettled", found.kinds)
        everywhere = np.arange(len(self.status))
        return {kind: np.isin(everywhere, cells[kinds == kind]) for kind in (*APERIODIC_KINDS, "unsettled")}

    def _lattice_of_starts(self) -> tuple[Integers, States]:
        """Each cell of the lattice takes its guess and other default starts, so that together they cover more."""
        sizes = budget(self.model)
        places = (np.unique(np.linspace(0, length - 1, sizes.lattice).round().astype(int)) for length in self.shape)
        cells = np.ravel_multi_index(np.ix_(*places), self.shape).ravel()
        cells = cells[self.status[cells] == Status.OK]
        random = np.random.default_rng(0)
        others = sizes.starts - 1
        starts = [self.guesses[:, :0]]
        for cell in cells:
            usual = default_starts(self.model.at(self.model.equations.scalars, self.columns[:, cell]))
            chosen = (np.arange(others) + random.random(others)) * len(usual) / others
            starts.append(usual[np.append(0, chosen.astype(int))].T)
        return np.repeat(cells, sizes.starts), np.hstack(starts)

    def _further_starts(self, lost: Steps) -> tuple[Integers, States]:
        """From each orbit that was lost; from the guess where there is no orbit; and from unsettled motions nearby."""
        has_aperiodic = self.has_aperiodic
        self._visited |= has_aperiodic
        gaps, nearest = ndimage.distance_transform_edt(~has_aperiodic.reshape(self.shape), return_indices=True)
        is_beside = has_aperiodic.any() & (gaps.ravel() <= _BESIDE * max(self.shape))
        is_empty = self.catalogue.counts == 0
        beside = np.flatnonzero(is_beside & ~self._visited)
        empty = np.flatnonzero(is_empty & ~self._visited)
        self._visited |= is_beside | is_empty
        sources = np.ravel_multi_index(tuple(nearest.reshape(2, -1)[:, beside]), self.shape)
        aperiodic = np.full_like(self.guesses, np.nan)
        aperiodic[:, self.aperiodic_cells] = self.aperiodic
        is_open = ~has_aperiodic[lost.targets]
        cells = np.concatenate([lost.targets[is_open], empty, beside])
        return cells, np.hstack([lost.states[:, is_open], self.guesses[:, empty], aperiodic[:, sources]])

    def _spread(self, new: Orbits) -> Steps:
        """Continue these orbits through the grid. Returns the steps that could not be finished."""
        lost: list[Steps] = []
        while not lost or new.cells.size:
            # Whole steps are quick, and go first. The few that fail are then walked together, in ever smaller parts.
            failed: list[Steps] = []
            while not failed or new.cells.size:
                new, left = self._walk(self._steps_from(new), 1.0)
                failed.append(left)
            new, left = self._walk(self._needed(joined(failed)), _FINEST_STEP)
            lost.append(left)
        return joined(lost)

    def _steps_from(self, orbits: Orbits) -> Steps:
        """To each neighbour."""
        places = np.array(np.unravel_index(orbits.cells, self.shape))
        steps = []
        for move in ((1, 0), (-1, 0), (0, 1), (0, -1)):
            targets = np.ravel_multi_index(tuple(places + np.array(move)[:, None]), self.shape, mode="clip")
            is_valid = (targets != orbits.cells) & (self.status[targets] == Status.OK)
            steps.append(select(Steps(*orbits, targets, np.zeros(len(targets))), is_valid))
        return self._needed(joined(steps))

    def _needed(self, steps: Steps) -> Steps:
        """Without those whose target has no fewer orbits, and one that is next to this."""
        counts = self.catalogue.counts
        has_its_like = self.catalogue.find(steps.targets, steps.states, NEAR / 5) != UNSETTLED
        return select(steps, ~has_its_like | (counts[steps.targets] < counts[steps.cells]))

    def _walk(self, steps: Steps, finest: float) -> tuple[Orbits, Steps]:
        """Halve each stride that loses its orbit, down to the `finest`. The new orbits, and the unfinished steps."""
        stride = np.full(len(steps.cells), 1.0 if finest == 1 else 0.5)
        while (going := np.flatnonzero((steps.share < 1) & (stride >= finest))).size:
            some = select(steps, going)
            share = np.minimum(some.share + stride[going], 1.0)
            columns = self.columns[:, some.cells] * (1 - share) + self.columns[:, some.targets] * share
            roots = self.maps.roots(columns, some.states, some.periods, _PASSES)
            is_kept = roots.stable & (distance(self.model, some.states.T, roots.states.T) < NEAR)
            steps.states[:, going[is_kept]], steps.leading[going[is_kept]] = select(roots, is_kept)
            steps.share[going[is_kept]] = share[is_kept]
            stride[going[~is_kept]] /= 2
        arrived = select(Orbits(steps.targets, steps.periods, steps.states, steps.leading), steps.share == 1)
        tally("steps between cells", len(steps.cells))
        return self.strategy.add(arrived), select(steps, steps.share < 1)
