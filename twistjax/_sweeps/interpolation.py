"""Chebyshev interpolation over a tile of the grid, from far fewer nodes than it has cells."""

import math

import numpy as np
from numpy.polynomial import chebyshev

_FEWEST_NODES, _MOST_NODES = 16, 48


class _Axis:
    """Chebyshev nodes over the range of one parameter's values, or of their logarithms if those are more even."""

    def __init__(self, values: np.ndarray, count: int) -> None:
        low, high = values.min(), values.max()
        middle = np.sort(values)[len(values) // 2]
        self._geometric = low > 0 and abs(middle - math.sqrt(low * high)) < abs(middle - (low + high) / 2)
        self._ends = np.log([low, high]) if self._geometric else np.array([low, high])
        roots = chebyshev.chebpts1(count)
        nodes = np.interp(roots, [-1, 1], self._ends)
        self.nodes = np.exp(nodes) if self._geometric else nodes
        self.to_coefficients = np.linalg.inv(chebyshev.chebvander(roots, count - 1))

    def weights(self, values: np.ndarray) -> np.ndarray:
        """The matrix that takes a function's values at the nodes to its values at these points."""
        x = np.interp(np.log(values) if self._geometric else values, self._ends, [-1, 1])
        return chebyshev.chebvander(x, len(self.nodes) - 1) @ self.to_coefficients


class Nodes:
    """A product of nodes over a tile. Along an axis too short to gain from interpolation, they are its own values.

    Values at the nodes or the cells lie flat, in C order, on an array's last axis.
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

    def finer(self, values: np.ndarray, target: float) -> "Nodes | None":
        """Enough nodes to bring the error in `values` to `target`, or None if that takes too many."""
        counts = {}
        for position, (error, decay) in self._tails(values).items():
            shortfall = math.log(max(2 * error / target, 1.0))
            counts[position] = self._shape[position] + math.ceil(2 * shortfall / -math.log(min(decay, 0.9)))
        return Nodes(self._tile, counts)._if_worthwhile() if max(counts.values()) <= 2 * _MOST_NODES else None

    def _if_worthwhile(self) -> "Nodes | None":
        return self if math.prod(map(len, self._tile)) >= 4 * math.prod(self._shape) else None

    def interpolate(self, values: np.ndarray, axes: list[np.ndarray]) -> np.ndarray:
        """From the nodes to the product of `axes`, which are the tile's or those of other nodes over it."""
        result = values.reshape(-1, *self._shape)
        for position, axis in self._axes.items():
            result = _along(axis.weights(axes[position]), result, position + 1)
        return result.reshape(*values.shape[:-1], -1)

    def upper_envelope(self, values: np.ndarray, axes: list[np.ndarray]) -> np.ndarray:
        """For each point of the product of `axes`, the largest value at the nodes around it."""
        result = values.reshape(self._shape)
        for position, axis in self._axes.items():
            above = np.searchsorted(axis.nodes, axes[position])
            result = np.maximum(*(result.take(index, position, mode="clip") for index in (above - 1, above)))
        return result.ravel()

    def error(self, values: np.ndarray) -> float:
        """An estimate of the largest interpolation error anywhere. NaN if any value is."""
        return sum(error for error, _ in self._tails(values).values())

    def _tails(self, values: np.ndarray) -> dict[int, tuple[float, float]]:
        """Along each axis, twice the size expected of the first two missing coefficients, and their rate of decay."""
        array, tails = values.reshape(-1, *self._shape), {}
        for position, axis in self._axes.items():
            before, last = (
                np.abs(_along(rows, array, position + 1)).max() + 1e-300
                for rows in (axis.to_coefficients[-4:-2], axis.to_coefficients[-2:])
            )
            decay = np.clip(last / before, 0.05, 1.0)
            tails[position] = float(2 * last * np.sqrt(decay)), float(decay)
        return tails


def _along(matrix: np.ndarray, array: np.ndarray, axis: int) -> np.ndarray:
    # Stacked small products stay on this thread, where one large product would wake BLAS's own.
    if axis == array.ndim - 1:
        return array @ matrix.T
    return np.moveaxis(matrix @ np.moveaxis(array, axis, -2), -2, axis)
