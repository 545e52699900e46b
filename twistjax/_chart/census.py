"""The stable periodic orbits in each cell of a grid over two parameters.

Starts are followed at a lattice of cells until they settle. Each orbit that is found is then continued from cell to
cell, for as far as it is stable, so it needs to be found only once. Where one is lost, the motion is followed from
there to whatever takes over. The step to the next cell is natural-parameter continuation, by Newton's method.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import ndimage

from twistjax._attractors.coexisting import default_starts
from twistjax._chart.maps import TOLERANCE, CellMaps, distances
from twistjax._chart.register import Orbits, Register
from twistjax._core.status import Status
from twistjax._flow.ranges import cells_out_of_range
from twistjax._maps.batch_maps import batches_any_start
from twistjax._maps.batch_newton import select
from twistjax._tracing.model import Model

LONGEST_PERIOD = 16
# Cells along each axis at which starts are followed, and the starts at each: usually; where each is costly; and
# where each must be integrated alone.
_LATTICE, _COSTLY_LATTICE, _LONE_LATTICE = (11, 48), (5, 16), (3, 12)
_FEW_STATES = 6
_NEAR = 0.15  # the `distances` that an orbit may move in one step, and still be taken for the same
_FINEST_STEP = 1 / 64  # of a cell
_FEW_PASSES, _MANY_PASSES = 10, 30  # of Newton's method: from a neighbour's orbit, and from anywhere
_RUNS = (40, 120, 360, 720)  # leaps of a motion between looks at it. After the last it counts as restless
_NUDGE = 0.01  # of each start, which may lie on an unstable orbit or on a line of symmetry
_MOST_ROUNDS = 8

Table = TypeVar("Table", bound=tuple)
IsVoid = Callable[[Model, np.ndarray], np.ndarray]  # of states in rows


class Steps(NamedTuple):
    """Orbits on their way to a neighbouring cell. Their states belong to the `share` of the way that is done."""

    cells: np.ndarray
    periods: np.ndarray
    states: np.ndarray
    leading: np.ndarray
    targets: np.ndarray
    share: np.ndarray


def _joined(tables: list[Table]) -> Table:
    return type(tables[0])(*(np.concatenate(arrays, axis=-1) for arrays in zip(*tables, strict=True)))


class Census:
    """`run` fills in the `register`, the cells that are `restless`, and the steps in which an orbit was `lost`.

    Cells are numbered in C order. One is restless if a motion there reached no periodic orbit, and did not escape.
    An orbit is passed over if `is_void` says so of the state at which it is found.
    """

    def __init__(self, model: Model, axes: dict[str, np.ndarray], is_void: IsVoid | None = None) -> None:
        self.model, self.axes, self.maps, self._is_void = model, axes, CellMaps(model), is_void
        self.shape = tuple(map(len, axes.values()))
        mesh = [values.ravel() for values in np.meshgrid(*axes.values(), indexing="ij")]
        self.columns = np.repeat(self.maps.one_period.base[:, None], len(mesh[0]), axis=1)
        self.columns[[model.equations.scalars.index(position) for position in model.positions(*axes)]] = mesh
        self.guesses, self.status = self.maps.one_period.prepare(self.columns, None)
        self.register = Register(self.maps, self.columns)
        self.restless, self.unfinished = np.zeros((2, len(mesh[0])), bool)
        self._restless_states = np.full_like(self.guesses, np.nan)
        self._visited = self.status != Status.OK  # by a start of its own, or by a restless motion from nearby
        self._random = np.random.default_rng(0)
        self.lost: Steps

    def run(self) -> "Census":
        lost, (cells, starts) = [], self._lattice_of_starts()
        found = self._newton(cells, starts, np.ones(len(cells), int), _MANY_PASSES)  # for orbits with small basins
        for _ in range(_MOST_ROUNDS):
            found = _joined([found, self._attractors(cells, starts)])
            if self._is_void is not None:
                found = select(found, ~self._is_void(self.model, found.states.T))
            lost.append(self._spread(self._with_images(self.register.add(found))))
            found, (cells, starts) = select(found, slice(0)), self._further_starts(lost[-1])  # type: ignore[arg-type]
            if not cells.size:
                break
        self.unfinished[cells] = True
        self.lost = _joined(lost)
        for states in self.register.points.swapaxes(0, 1):
            outside = cells_out_of_range(self.model, self.model.equations.scalars, self.columns, states, TOLERANCE)
            self.status[outside] = Status.OUT_OF_RANGE
        return self

    def _lattice_of_starts(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell of the lattice takes others of the usual starts, so that together they cover more."""
        lines, count = _LATTICE if is_quick(self.model) else _COSTLY_LATTICE
        lines, count = (lines, count) if self.model.method.vectorised else _LONE_LATTICE
        places = (np.unique(np.linspace(0, length - 1, lines).round().astype(int)) for length in self.shape)
        cells = np.ravel_multi_index(np.ix_(*places), self.shape).ravel()
        cells, starts = cells[self.status[cells] == Status.OK], [self.guesses[:, :0]]
        for cell in cells:
            usual = default_starts(self.model.at(self.model.equations.scalars, self.columns[:, cell]))
            chosen = (np.arange(count - 1) + self._random.random(count - 1)) * len(usual) / (count - 1)
            starts.append(usual[np.append(0, chosen.astype(int))].T)
        return np.repeat(cells, count), np.hstack(starts)

    def _further_starts(self, lost: Steps) -> tuple[np.ndarray, np.ndarray]:
        """From each orbit that was lost; from the guess where there is no orbit; and from restless motions nearby."""
        restless = self.restless.reshape(self.shape)
        gaps, nearest = ndimage.distance_transform_edt(~restless, return_indices=True)
        is_beside = restless.any() & (gaps.ravel() <= max(self.shape) / (_LATTICE[0] - 1))
        beside, empty = (np.flatnonzero(some & ~self._visited) for some in (is_beside, self.register.counts == 0))
        self._visited[beside] = self._visited[empty] = True
        sources = np.ravel_multi_index(tuple(nearest.reshape(2, -1)[:, beside]), self.shape)
        is_open = ~self.restless[lost.targets]
        cells = np.concatenate([lost.targets[is_open], empty, beside])
        return cells, np.hstack([lost.states[:, is_open], self.guesses[:, empty], self._restless_states[:, sources]])

    def _attractors(self, cells: np.ndarray, states: np.ndarray) -> Orbits:
        """The orbits that these starts reach. It notes the motions that reach none."""
        found = [self._newton(cells[:0], states[:, :0], cells[:0], 0)]
        states = states + _NUDGE * self._random.normal(size=states.shape)
        periods = np.ones(len(cells), int)
        for leaps in _RUNS:
            if not cells.size:
                break
            states, repeats = self.maps.settled(self.columns[:, cells], states, periods, leaps)
            stays = np.isfinite(states).all(axis=0)
            cells, states, periods, repeats = cells[stays], states[:, stays], periods[stays], repeats[stays]
            periods[~repeats] = self._likeliest_periods(cells[~repeats], states[:, ~repeats])
            roots = self.maps.roots(self.columns[:, cells], states, periods, _MANY_PASSES)
            found.append(select(Orbits(cells, periods, *roots), roots.stable))
            has_arrived = roots.stable & (distances(self.model, states, roots.states) < _NEAR)
            cells, states, periods = cells[~has_arrived], states[:, ~has_arrived], periods[~has_arrived]
        self.restless[cells] = self._visited[cells] = True
        self._restless_states[:, cells] = states
        return _joined(found)

    def _likeliest_periods(self, cells: np.ndarray, states: np.ndarray) -> np.ndarray:
        """The least number of periods after which each motion comes about as near to its start as it ever does."""
        gaps, later = [], states
        for _ in range(LONGEST_PERIOD):
            later = self.maps.advance(self.columns[:, cells], later, rtol=1e-6)
            gaps.append(distances(self.model, states, later))
        best = np.fmin.reduce(gaps, axis=0)
        return np.where(best < _NEAR, (np.array(gaps) <= 2 * best + 1e-4).argmax(axis=0) + 1, 1)

    def _newton(self, cells: np.ndarray, states: np.ndarray, periods: np.ndarray, passes: int) -> Orbits:
        roots = self.maps.roots(self.columns[:, cells], states, periods, passes)
        return select(Orbits(cells, periods, *roots), roots.stable)

    def _with_images(self, orbits: Orbits) -> Orbits:
        if self.model.mirror is None:
            return orbits
        images = self.maps.mirror_images(self.columns[:, orbits.cells], orbits.states)
        return _joined([orbits, self.register.add(self._newton(orbits.cells, images, orbits.periods, _MANY_PASSES))])

    def _spread(self, new: Orbits) -> Steps:
        """Continue these orbits through the grid. Returns the steps that could not be finished."""
        lost = [self._steps_from(select(new, slice(0)))]  # type: ignore[arg-type]
        while new.cells.size:
            # Whole steps are quick, and go first. The few that fail are then walked together, in ever smaller parts.
            failed = []
            while new.cells.size:
                new, left = self._walk(self._steps_from(new), 1.0)
                failed.append(left)
            new, left = self._walk(self._needed(_joined(failed)), _FINEST_STEP)
            lost.append(left)
        return _joined(lost)

    def _steps_from(self, orbits: Orbits) -> Steps:
        """To each neighbour."""
        places, steps = np.array(np.unravel_index(orbits.cells, self.shape)), []
        for move in ((1, 0), (-1, 0), (0, 1), (0, -1)):
            targets = np.ravel_multi_index(tuple(places + np.array(move)[:, None]), self.shape, mode="clip")
            is_valid = (targets != orbits.cells) & (self.status[targets] == Status.OK)
            steps.append(select(Steps(*orbits, targets, np.zeros(len(targets))), is_valid))
        return self._needed(_joined(steps))

    def _needed(self, steps: Steps) -> Steps:
        """Without those whose target has no fewer orbits, and one that is next to this."""
        counts = self.register.counts
        has_its_like = self.register.holds(steps.targets, steps.states, _NEAR / 5)
        return select(steps, ~has_its_like | (counts[steps.targets] < counts[steps.cells]))

    def _walk(self, steps: Steps, finest: float) -> tuple[Orbits, Steps]:
        """Halve each stride that loses its orbit, down to the `finest`. The new orbits, and the unfinished steps."""
        stride = np.full(len(steps.cells), 1.0 if finest == 1 else 0.5)
        while (going := np.flatnonzero((steps.share < 1) & (stride >= finest))).size:
            some = select(steps, going)
            share = np.minimum(some.share + stride[going], 1.0)
            columns = self.columns[:, some.cells] * (1 - share) + self.columns[:, some.targets] * share
            roots = self.maps.roots(columns, some.states, some.periods, _FEW_PASSES)
            is_kept = roots.stable & (distances(self.model, some.states, roots.states) < _NEAR)
            steps.states[:, going[is_kept]], steps.leading[going[is_kept]] = select(roots, is_kept)
            steps.share[going[is_kept]] = share[is_kept]
            stride[going[~is_kept]] /= 2
        arrived = select(Orbits(steps.targets, steps.periods, steps.states, steps.leading), steps.share == 1)
        return self.register.add(arrived), select(steps, steps.share < 1)


def is_quick(model: Model) -> bool:
    """Whether many states are integrated at once, and each cheaply."""
    return (
        batches_any_start(model) and not model.equations.field_switches.kinds and len(model.state_names) <= _FEW_STATES
    )
