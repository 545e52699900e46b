"""How well the runs decide the fitted values, and which of them they cannot tell apart."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

_NULL = 1e-9  # a singular value, of columns with length 1, that is only the integration's error
_INVOLVED = 1e-4  # the share of a value in a change that the runs do not show
_ACROSS = 1e-2  # the same for a result, whose gradient is less exact
_LEAST_LEFT = 0.25  # of the noise, that a fit is taken to leave in its residuals
_ENTANGLED = 10.0  # the factor by which an error would fall if the other values were known


class Uncertainty(NamedTuple):
    """The errors are `spread` times independent unit noise. The runs do not show a change along a column of `blind`.

    Both have a row for each name, in the values' own units. A change by its entry in `scales` would matter.
    """

    names: list[str]
    spread: np.ndarray
    blind: np.ndarray
    scales: np.ndarray
    inflation: float = 1.0  # the most by which the noise's correlation multiplies a variance

    @classmethod
    def of(
        cls,
        names: list[str],
        chosen: np.ndarray,
        scales: np.ndarray,
        information: np.ndarray,
        scatter: np.ndarray,
        samples: int,
    ) -> "Uncertainty":
        """The sandwich estimate, for the `chosen` columns of the matrices, which count them in these scales."""
        lengths = np.linalg.norm(information, axis=0)
        lengths = np.where(lengths > 0, lengths, 1.0)
        _, sizes, directions = np.linalg.svd(information / lengths, full_matrices=False)
        null = sizes < _NULL
        # This is a rotation if the noise is white.
        colour = (scatter / lengths) @ directions[~null].T / sizes[~null]
        directions = directions.T[chosen]
        # The fit has taken up some of the noise. That lowers its size, and its correlation too.
        taken, beyond_white = np.sum(colour**2), np.sum(colour**2) - colour.shape[1]
        colour = (
            colour
            / np.sqrt(max(1 - taken / samples, _LEAST_LEFT))
            / max(1 - max(beyond_white, 0) / samples, _LEAST_LEFT)
        )
        inflation = float(np.linalg.norm(colour, 2) ** 2) if colour.size else 1.0
        unit = (scales / lengths[chosen])[:, None]
        # Each blind change moves only the values that it must.
        together = directions[:, null] @ directions[:, null].T
        blind = together * (abs(together) > _INVOLVED**2)
        return cls(names, unit * directions[:, ~null] / sizes[~null] @ colour.T, unit * blind, scales, inflation)

    @property
    def errors(self) -> np.ndarray:
        """Standard ones; infinite for a value that the runs do not decide."""
        return np.where(self.blind.any(axis=1), np.inf, np.linalg.norm(self.spread, axis=1))

    @property
    def correlation(self) -> np.ndarray:
        undecided = np.isinf(self.errors)[:, None]
        rows = np.hstack([self.spread * ~undecided, self.blind])
        rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        return np.clip(rows @ rows.T, -1, 1)

    def part(self, rows: slice) -> "Uncertainty":
        return self._replace(
            names=self.names[rows], spread=self.spread[rows], blind=self.blind[rows, rows], scales=self.scales[rows]
        )

    def widened(self, change: np.ndarray) -> "Uncertainty":
        """So that this change of the values is within one standard error."""
        return self._replace(spread=np.column_stack([self.spread, change]))

    def error_of(self, gradient: np.ndarray) -> float:
        """Of a result with these derivatives by the values."""
        changes, uncancelled = abs(gradient @ self.blind), abs(gradient) @ abs(self.blind)
        return np.inf if np.any(changes > _ACROSS * uncancelled) else float(np.linalg.norm(gradient @ self.spread))

    def undecided(self) -> list[list[str]]:
        """Groups of values that can change together with no effect on the runs."""
        _, groups = connected_components(self.blind != 0, directed=False)
        members = (np.flatnonzero((groups == group) & self.blind.any(axis=1)) for group in np.unique(groups))
        return [[self.names[i] for i in group] for group in members if len(group)]

    def entangled(self, values: np.ndarray) -> list[str]:
        """The values that are lost in their errors only because they can nearly stand in for each other."""
        decided = np.isfinite(self.errors)
        inflation = np.zeros(len(values))
        inflation[decided] = np.sqrt(
            np.diag(np.linalg.pinv(self.correlation[np.ix_(decided, decided)], hermitian=True))
        )
        lost = (inflation > _ENTANGLED) & (self.errors > np.maximum(abs(values) / 2, self.scales / 10))
        return [name for name, is_lost in zip(self.names, lost, strict=True) if is_lost] if lost.sum() > 1 else []
