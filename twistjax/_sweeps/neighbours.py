"""Solve a tile's cells from seeds that the solved cells around them give. Cells lie flat, in C order."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from twistjax._compile.program import light_program
from twistjax._maps.batch_newton import REFINEMENT, Effort
from twistjax._maps.blocks import padded
from twistjax._sweeps.resampling import Shape, resampled
from twistjax._sweeps.table import Cells, OrbitTable
from twistjax._sweeps.table_kernels import GUESS, Smooth

FIRST_TRY = Effort(passes=12)
_FROM_BESIDE = Effort(passes=8)
_SPREADS = 4  # rounds in which cells are tried from their neighbours
_STRIDE = 4  # of the lattice
_STENCIL = 6  # the lattice's points that an interpolation takes along each axis
_FEWEST_CELLS = 2000
_SMOOTH = 1e-2  # the largest error of an interpolation that serves as a seed, relative to the state


def solve_open_cells(table: OrbitTable, shape: Shape | None, has_seeds: bool) -> Cells:
    """With `shape` None, no cell seeds another. Returns the cells that came near no orbit."""
    cells = np.arange(len(table.error))
    if not has_seeds and shape and (lattice := _Lattice(shape)).is_worthwhile:
        _from_seeds(table, lattice.cells, True)
        lattice.seed(table)
    _from_seeds(table, cells.reshape(shape or -1), shape is not None)
    left = cells[table.is_open]
    return table.solve(left, np.full_like(left, GUESS), False, Effort())


def _from_seeds(table: OrbitTable, grid: np.ndarray, spreads: bool) -> None:
    """For a grid of cells: from their seeds or else their guesses, and then from their neighbours in that grid."""
    left = grid[table.is_open[grid]]
    table.solve(left, left, True, FIRST_TRY)
    for _ in range(_SPREADS if spreads else 0):
        before = table.is_open
        if not before.any():
            break
        cells, others = _neighbours(grid, before[grid])
        has_orbit = table.is_solved[others]
        table.solve(cells[has_orbit], others[has_orbit], False, _FROM_BESIDE)
        if np.array_equal(before, table.is_open):
            break


def _neighbours(grid: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A pair for each neighbour of each chosen cell: the cell, and the neighbour. At an edge it is its own."""
    places, moves = np.array(np.nonzero(chosen)), np.eye(grid.ndim, dtype=int)[:, :, None]
    others = [np.ravel_multi_index(tuple(places + move), grid.shape, mode="clip") for move in (*moves, *-moves)]
    return np.tile(grid[chosen], len(others)), grid.flat[np.concatenate(others)]


class _Lattice:
    """Every few cells along each axis that is long enough, with its ends."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        counts = [math.ceil(n / _STRIDE) + 1 if n >= _STRIDE * _STENCIL else n for n in shape]
        self.places = [np.linspace(0, n - 1, count).round().astype(int) for n, count in zip(shape, counts, strict=True)]
        self.cells = np.ravel_multi_index(np.ix_(*self.places), shape)

    @property
    def is_worthwhile(self) -> bool:
        return math.prod(self.shape) >= max(_FEWEST_CELLS, 2 * self.cells.size)

    def seed(self, table: OrbitTable) -> None:
        """Give the other cells seeds and steps. They get none where the lattice has failed, or is not smooth."""
        fine, coarse = (self._interpolated(table.smooth, size) for size in (_STENCIL, 3))
        is_solved = padded(table.is_solved, len(fine))
        table.smooth = _with_seeds(table.smooth, is_solved, fine, coarse, table.entries.state.stop)
        nearest = [places[np.searchsorted(places, np.arange(places[-1] + 1))] for places in self.places]
        steps = table.steps.reshape(self.shape)[np.ix_(*nearest)].ravel() / REFINEMENT
        table.steps = np.where(table.is_solved, table.steps, np.maximum(steps, table.steps))

    def _interpolated(self, table: Smooth, size: int) -> Smooth:
        """By Lagrange's polynomials in the cells' numbers."""
        for axis, (places, n) in enumerate(zip(self.places, self.shape, strict=True)):
            if len(places) < n:
                first = np.clip(np.searchsorted(places, np.arange(n)) - size // 2, 0, len(places) - size)
                stencil = places[first[:, None] + np.arange(size)]
                table, _ = resampled(table, self.shape, axis, _weights(stencil), stencil)
        return table


@light_program
def _with_seeds(table: Smooth, is_solved: Bool[Array, " capacity"], fine: Smooth, coarse: Smooth, n: int) -> Smooth:
    is_smooth = (abs(fine - coarse) <= _SMOOTH * (1 + abs(fine)))[:, :n].all(axis=1)
    return jnp.where(is_solved[:, None], table, jnp.where(is_smooth[:, None], fine, jnp.nan))


def _weights(points: np.ndarray) -> np.ndarray:
    """Of the values at each row's points, for that at the row's number."""
    same = np.eye(points.shape[1], dtype=bool)
    ahead, gaps = np.arange(len(points))[:, None, None] - points[:, None], points[:, :, None] - points[:, None]
    return np.where(same, 1.0, ahead / np.where(same, 1, gaps)).prod(axis=-1)
