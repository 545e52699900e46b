"""Solve a tile's cells from seeds that the solved cells around them give.

Cells lie flat, in C order, on an array's last axis.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from twistjax._maps.batch_maps import FEWEST_STEPS
from twistjax._maps.batch_newton import REFINEMENT, BatchNewton, Effort, Estimate, assign, select

_STRIDE, _STENCIL = 4, 6  # of the lattice; its points that an interpolation takes along each axis
_FEWEST_CELLS = 2000
_SMOOTH = 1e-2  # the largest error of an interpolation that serves as a seed, relative to the state
FIRST_TRY, _FROM_BESIDE = Effort(passes=12), Effort(passes=8)
_SPREADS = 4  # rounds in which cells are tried from their neighbours


class Filling(NamedTuple):
    """Fills in the `result` for the cells that are `wanted`. With `shape` None, no cell seeds another."""

    newton: BatchNewton
    shape: tuple[int, ...] | None
    parameters: np.ndarray
    guesses: np.ndarray
    turns: np.ndarray
    wanted: np.ndarray
    result: Estimate

    @property
    def unsolved(self) -> np.ndarray:
        return self.wanted & np.isnan(self.result.error)

    def __call__(self, known: tuple[np.ndarray, np.ndarray] | None) -> np.ndarray:
        """From seeds and step counts that may be `known` for all cells. Returns the cells that came near no orbit."""
        cells = np.arange(len(self.wanted))
        seeds, steps = known or (np.full_like(self.guesses, np.nan), np.full(len(cells), FEWEST_STEPS))
        if not known and self.shape and (lattice := _Lattice(self.shape)).is_worthwhile:
            self._from_seeds(lattice.cells, seeds, steps)
            seeds = lattice.seeds(self.result.state)
            steps = np.fmax(lattice.nearest(self.result.steps) / REFINEMENT, steps)
        self._from_seeds(cells.reshape(self.shape or -1), seeds, steps)
        left = cells[self.unsolved]
        return self._attempt(left, self.guesses[:, left], steps[left], False, Effort())

    def _from_seeds(self, grid: np.ndarray, seeds: np.ndarray, steps: np.ndarray) -> None:
        """For a grid of cells: from their seeds or else their guesses, and then from their neighbours in that grid."""
        left = grid[self.unsolved[grid]]
        near = np.isfinite(seeds[:, left]).all(axis=0)
        self._attempt(left, np.where(near, seeds[:, left], self.guesses[:, left]), steps[left], near, FIRST_TRY)
        for _ in range(_SPREADS if self.shape else 0):
            before = self.unsolved
            cells, others = _neighbours(grid, before[grid])
            cells, others = (each[np.isfinite(self.result.error[others])] for each in (cells, others))
            self._attempt(cells, self.result.state[:, others], self.result.steps[others], False, _FROM_BESIDE)
            if np.array_equal(before, self.unsolved):
                break

    def _attempt(self, cells: np.ndarray, seeds: np.ndarray, steps: Any, near: Any, effort: Effort) -> np.ndarray:
        """A cell may be there more than once. Returns those that came near no orbit."""
        if not cells.size:
            return cells
        newton = self.newton._replace(effort=effort)
        found, found_nothing = newton.solve(self.parameters[:, cells], seeds, self.turns[:, cells], steps, near)
        solved = np.flatnonzero(np.isfinite(found.error))
        solved = solved[np.unique(cells[solved], return_index=True)[1]]
        assign(self.result, cells[solved], select(found, solved))
        return cells[found_nothing]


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

    def seeds(self, states: np.ndarray) -> np.ndarray:
        """For all cells, from the lattice's. NaN where those nearby have failed, or are not of one smooth family."""
        fine, coarse = (self._interpolated(states[:, self.cells], size) for size in (_STENCIL, 3))
        return np.where(np.all(abs(fine - coarse) <= _SMOOTH * (1 + abs(fine)), axis=0), fine, np.nan)

    def nearest(self, values: np.ndarray) -> np.ndarray:
        """For all cells, the value at the lattice."""
        return self._interpolated(values[None, self.cells], 1)[0]

    def _interpolated(self, values: np.ndarray, size: int) -> np.ndarray:
        """By Lagrange's polynomials in the cells' numbers."""
        result = values.reshape(len(values), *map(len, self.places))
        for axis, (places, n) in enumerate(zip(self.places, self.shape, strict=True), start=1):
            if len(places) < n:
                first = np.clip(np.searchsorted(places, np.arange(n)) - size // 2, 0, len(places) - size)
                stencil = first[:, None] + np.arange(size)
                terms = np.moveaxis(result, axis, -1)[..., stencil]
                result = np.moveaxis(np.einsum("...ck,ck->...c", terms, _weights(places[stencil])), -1, axis)
        return result.reshape(len(values), math.prod(self.shape))


def _weights(points: np.ndarray) -> np.ndarray:
    """Of the values at each row's points, for that at the row's number."""
    same = np.eye(points.shape[1], dtype=bool)
    ahead, gaps = np.arange(len(points))[:, None, None] - points[:, None], points[:, :, None] - points[:, None]
    return np.where(same, 1.0, ahead / np.where(same, 1, gaps)).prod(axis=-1)
