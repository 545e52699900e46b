"""Chebyshev interpolation over a tile of the grid, from far fewer nodes than it has cells."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from twistjax._sweeps.resampling import CELLS_PER_NODE, largest_entries, resampled
from twistjax._sweeps.table_kernels import Smooth

_FEWEST_NODES = 16
_MOST_NODES = 48

Sizes = Float[np.ndarray, " entry"]  # one for each column of a table


class _Axis:
    """Chebyshev nodes over the range of one parameter's values, or of their logarithms if those are more even."""

    def __init__(self, values: np.ndarray, count: int) -> None:
        low, high = values.min(), values.max()
        middle = np.sort(values)[len(values) // 2]
        self._geometric = low > 0 and abs(middle - math.sqrt(low * high)) < abs(middle - (low + high) / 2)
        self._ends = np.log([low, high]) if self._geometric else np.array([low, high])
        angles = np.pi * (count - 0.5 - np.arange(count)) / count
        nodes = np.interp(np.cos(angles), [-1, 1], self._ends)
        self.nodes = np.exp(nodes) if self._geometric else nodes
        self.to_coefficients = 2 / count * np.cos(np.outer(np.arange(count), angles))
        self.to_coefficients[0] /= 2

    def weights(self, values: np.ndarray) -> np.ndarray:
        """The matrix that takes a function's values at the nodes to its values at these points."""
        x = np.interp(np.log(values) if self._geometric else values, self._ends, [-1, 1])
        return np.cos(np.outer(np.arccos(x), np.arange(len(self.nodes)))) @ self.to_coefficients


class Tails(NamedTuple):
    """Along each axis: the size of the last two Chebyshev coefficients, and that of the two before, in each column."""

    last: dict[int, Sizes]
    before: dict[int, Sizes]

    def errors(self, weights: Sizes) -> dict[int, tuple[float, float]]:
        """Along each axis, twice the size expected of the first two missing coefficients, and their rate of decay."""
        errors = {}
        for position in self.last:
            last, before = ((weights * sizes[position]).max() + 1e-300 for sizes in self)
            decay = np.clip(last / before, 0.05, 1.0)
            errors[position] = float(2 * last * np.sqrt(decay)), float(decay)
        return errors

    def error(self, weights: Sizes) -> float:
        """An estimate of the largest interpolation error anywhere, with the columns in these weights."""
        return sum(error for error, _ in self.errors(weights).values())


class Nodes:
    """A product of nodes over a tile. Along an axis too short to gain from interpolation, they are its own values.

    Values at the nodes or the cells lie flat, in C order.
    """

    def __init__(self, tile: list[np.ndarray], counts: dict[int, int]) -> None:
        self._tile = tile
        self._axes = {position: _Axis(tile[position], count) for position, count in counts.items()}
        self.axes = [self._axes[i].nodes if i in counts else values for i, values in enumerate(tile)]
        self._shape = tuple(map(len, self.axes))

    @classmethod
    def over(cls, tile: list[np.ndarray], budget: int) -> "Nodes | None":
        """About `budget` nodes, or None if the tile is too small for them to pay."""
        long = [i for i, values in enumerate(tile) if len(values) >= 2 * _FEWEST_NODES and np.ptp(values) > 0]
        others = math.prod(len(values) for i, values in enumerate(tile) if i not in long)
        count = min(max(int((budget / others) ** (1 / max(len(long), 1)) + 1e-9), _FEWEST_NODES), _MOST_NODES)
        return cls(tile, {i: min(count, len(tile[i]) // 2) for i in long})._if_worthwhile()

    def finer(self, errors: dict[int, tuple[float, float]], target: float) -> "Nodes | None":
        """Enough nodes to bring these `Tails.errors` to `target`, or None if that takes too many."""
        counts = {}
        for position, (error, decay) in errors.items():
            shortfall = math.log(max(2 * error / target, 1.0))
            counts[position] = self._shape[position] + math.ceil(2 * shortfall / -math.log(min(decay, 0.9)))
        return Nodes(self._tile, counts)._if_worthwhile() if max(counts.values()) <= 2 * _MOST_NODES else None

    def _if_worthwhile(self) -> "Nodes | None":
        return self if math.prod(map(len, self._tile)) >= CELLS_PER_NODE * math.prod(self._shape) else None

    def interpolate(self, table: Smooth, axes: list[np.ndarray]) -> Smooth:
        """From the nodes to the product of `axes`, which are the tile's or those of other nodes over it."""
        shape = self._shape
        # Axes that shrink go first, so that no grid on the way is larger than both ends.
        for position in sorted(self._axes, key=lambda position: len(axes[position]) > shape[position]):
            table, shape = resampled(table, shape, position, self._axes[position].weights(axes[position]))
        return table

    def upper_envelope(self, values: np.ndarray, axes: list[np.ndarray]) -> np.ndarray:
        """For each point of the product of `axes`, the largest value at the nodes around it."""
        result = values.reshape(self._shape)
        for position, axis in self._axes.items():
            above = np.searchsorted(axis.nodes, axes[position])
            result = np.maximum(*(result.take(index, position, mode="clip") for index in (above - 1, above)))
        return result.ravel()

    def tails(self, table: Smooth) -> Tails:
        """Of finite values at the nodes."""
        tails = Tails({}, {})
        for position, axis in self._axes.items():
            coefficients, shape = resampled(table, self._shape, position, axis.to_coefficients[-4:])
            is_last = np.indices(shape)[position].ravel() >= 2
            tails.before[position], tails.last[position] = largest_entries(coefficients, is_last)
        return tails
