"""An objective and its constraints as functions of parameters scaled to [0, 1], and their first-order conditions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import nnls

from twistjax._core.arrays import Numbers
from twistjax._core.status import SolveError
from twistjax._design.criteria import PeakLimit
from twistjax._design.tracking import Point, Tracker
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.path import peaks
from twistjax._orbits.peaks import WINDOWS

OBJECTIVE = "The objective"  # its name among the criteria, where it comes first
FEASIBLE = 1e-8  # the scaled distance by which a constraint may be missed
_ACTIVE = 1e-6  # and within which it counts as reached
_ROUND_OFF = 1e-13  # by which the optimiser may miss a bound that it has reached


class Evaluation(NamedTuple):
    """The objective and then the constraints' rows at `x`, with a row of derivatives by `x` for each."""

    x: np.ndarray
    point: Point
    values: np.ndarray
    gradients: np.ndarray

    @property
    def slack(self) -> np.ndarray:
        """About how far in `x` each constraint is from its edge: negative where it is violated."""
        return self.values[1:] / np.maximum(np.linalg.norm(self.gradients[1:], axis=1), 1e-300)

    @property
    def violation(self) -> float:
        return float(min(np.max(-self.slack, initial=0.0), 1e6))

    def optimality(self, size: float) -> tuple[float, np.ndarray]:
        """The first-order residual over `size`, and the multipliers of the constraints, lower and upper bounds."""
        identity = np.eye(len(self.x))
        normals = np.vstack([self.gradients[1:], identity, -identity])
        active = np.concatenate([self.slack, self.x, 1 - self.x]) <= _ACTIVE
        multipliers = np.zeros(len(normals))
        if active.any():
            lengths = np.maximum(np.linalg.norm(normals[active], axis=1), 1e-300)
            multipliers[active] = size * nnls(normals[active].T / lengths, -self.gradients[0] / size)[0] / lengths
        return float(np.linalg.norm(self.gradients[0] + multipliers @ normals) / size), multipliers


class Problem:
    """Evaluates the criteria eagerly on an orbit that carries its derivatives, so new criteria compile nothing anew."""

    def __init__(self, tracker: Tracker, criteria: dict[str, Callable], low: np.ndarray, high: np.ndarray) -> None:
        self.tracker, self.criteria, self.low, self.high = tracker, criteria, low, high
        self.lost = False  # whether the family ended on the way to some point
        self.failure: SolveError | None = None  # the last that a criterion raised
        # Which criterion each row of an evaluation belongs to.
        self.owners = np.repeat(list(criteria), [WINDOWS if _has_rows(*each) else 1 for each in criteria.items()])
        self._seen: dict[bytes, Evaluation | None] = {}

    def __call__(self, x: np.ndarray) -> Evaluation | None:
        """None where there is no orbit of the family, or a criterion fails or is not finite."""
        x = np.where(x < _ROUND_OFF, 0.0, np.where(x > 1 - _ROUND_OFF, 1.0, x))
        if x.tobytes() not in self._seen:
            point = self.tracker.reach(np.clip(self.low * (1 - x) + self.high * x, self.low, self.high))
            self.lost |= point is None
            self._seen[x.tobytes()] = None if point is None else self.at(x, point)
        return self._seen[x.tobytes()]

    def at(self, x: np.ndarray, point: Point) -> Evaluation | None:
        """The criteria on a given orbit."""

        def criteria(orbit: Orbit) -> list[Numbers]:
            of_signals = peaks(orbit) if len(self.owners) > len(self.criteria) else {}
            return [
                criterion.by_window(orbit, of_signals)  # type: ignore[attr-defined]
                if _has_rows(name, criterion)
                else _as_real(name, criterion(orbit))
                for name, criterion in self.criteria.items()
            ]

        try:
            parts, slopes = jax.device_get(point.evaluate(criteria))
        except SolveError as error:  # such as a fold that does not exist at this trial point
            self.failure = error
            return None
        values, gradients = np.hstack(parts), np.column_stack(slopes).T
        finite = np.isfinite(values).all() and np.isfinite(gradients).all()
        return Evaluation(x, point, values, gradients * (self.high - self.low)) if finite else None


def _has_rows(name: str, criterion: Callable) -> bool:
    return name != OBJECTIVE and isinstance(criterion, PeakLimit)


def _as_real(name: str, value: Any) -> Numbers:
    value = jnp.asarray(value)
    if value.shape != () or not jnp.issubdtype(value.dtype, jnp.number) or jnp.iscomplexobj(value):
        raise ValueError(f"{name} must return one real number, not {value.dtype} of shape {value.shape}.")
    return value.astype(float)
