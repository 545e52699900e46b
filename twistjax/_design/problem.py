"""An objective and its constraints as functions of parameters scaled to [0, 1], and their first-order conditions."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.optimize import nnls

from twistjax._compile.placement import serial_work
from twistjax._core.arrays import Numbers
from twistjax._core.status import SolveError
from twistjax._design.criteria import Mean, MeanLimit, PeakLimit
from twistjax._design.point import Point
from twistjax._design.tracking import Tracker
from twistjax._design.unbounded import Unbounded, pole_at_the_end
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.path import peaks
from twistjax._orbits.peaks import WINDOWS, window_peaks_with_slopes
from twistjax._orbits.speed import can_slip, mean_speed
from twistjax._parallel.progress import tally

OBJECTIVE = "The objective"  # its name among the criteria, where it comes first
FEASIBLE = 1e-8  # the scaled distance by which a constraint may be missed
ACTIVE = 1e-6  # and within which it counts as reached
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
    def normals(self) -> np.ndarray:
        """A unit row for each constraint, along which its slack grows."""
        return self.gradients[1:] / np.maximum(np.linalg.norm(self.gradients[1:], axis=1, keepdims=True), 1e-300)

    @property
    def violation(self) -> float:
        return float(min(np.max(-self.slack, initial=0.0), 1e6))

    def optimality(self, size: float) -> tuple[float, np.ndarray]:
        """The first-order residual over `size`, and the multipliers of the constraints, lower and upper bounds."""
        identity = np.eye(len(self.x))
        normals = np.vstack([self.gradients[1:], identity, -identity])
        active = np.concatenate([self.slack, self.x, 1 - self.x]) <= ACTIVE
        multipliers = np.zeros(len(normals))
        if active.any():
            lengths = np.maximum(np.linalg.norm(normals[active], axis=1), 1e-300)
            multipliers[active] = size * nnls(normals[active].T / lengths, -self.gradients[0] / size)[0] / lengths
        return float(np.linalg.norm(self.lagrangian_slope(multipliers)) / size), multipliers

    def lagrangian_slope(self, multipliers: np.ndarray) -> np.ndarray:
        """With this point's own multipliers, that is the steepest ascent which the constraints and the bounds allow."""
        of_constraints, lower, upper = np.split(multipliers, [len(self.slack), len(self.slack) + len(self.x)])
        return self.gradients[0] + of_constraints @ self.gradients[1:] + lower - upper


class DesignProblem:
    """Evaluates the criteria eagerly on an orbit that carries its derivatives, so new criteria compile nothing anew."""

    def __init__(
        self, tracker: Tracker, criteria: dict[str, Callable], low: np.ndarray, high: np.ndarray, others: Any = ()
    ) -> None:
        """The tracker's last parameters have no bounds, and the values `others`."""
        self.others = others
        self.tracker, self.criteria, self.low, self.high = tracker, criteria, low, high
        self.lost = False  # whether the family ended on the way to some point
        self.failure: SolveError | None = None  # the last that a criterion raised
        # Which criterion each row of an evaluation belongs to.
        self.owners = np.repeat(list(criteria), [WINDOWS if _has_rows(*each) else 1 for each in criteria.items()])
        self._rolls = not can_slip(tracker.space.system)
        self._uses_monodromy = False  # until a criterion is seen to
        self._seen: dict[bytes, Evaluation | None] = {}

    def __call__(self, x: np.ndarray) -> Evaluation | None:
        """None where there is no orbit of the family, or a criterion fails or is not finite.

        It raises `Unbounded` if the family ends at a pole of the objective.
        """
        end_before = self.tracker.end
        found = self.in_own_units(self.values_at(x))
        if self.tracker.end is not end_before and (near := pole_at_the_end(self.tracker, self._within_bounds)):
            raise Unbounded(self._scaled(near))
        return None if found is None else self._scaled(found)._replace(x=_snapped(x))

    def _scaled(self, found: Evaluation) -> Evaluation:
        """An evaluation `in_own_units`, as a function of the scaled parameters."""
        widths = self.high - self.low
        x = (found.x[: len(widths)] - self.low) / widths
        return found._replace(x=x, gradients=found.gradients[:, : len(widths)] * widths)

    def _within_bounds(self, values: np.ndarray) -> Evaluation | None:
        varied = values[: len(self.low)]
        return self.in_own_units(values) if np.all((self.low <= varied) & (varied <= self.high)) else None

    def values_at(self, x: np.ndarray) -> np.ndarray:
        """Of all the tracker's parameters."""
        x = _snapped(x)
        return np.append(np.clip(self.low * (1 - x) + self.high * x, self.low, self.high), self.others)

    def in_own_units(self, values: np.ndarray) -> Evaluation | None:
        """The criteria at any values of all those parameters, with derivatives by them."""
        if values.tobytes() not in self._seen:
            tally("evaluations")
            point = self.tracker.reach(values)
            self.lost |= point is None
            self._seen[values.tobytes()] = None if point is None else self._on(point)
        return self._seen[values.tobytes()]

    def confirm(self, point: Point, tolerance: float) -> bool:
        """Whether solving this orbit afresh gives the same. If so, the criteria are from now on those of that one."""
        fresh = self.tracker.confirmed(point, tolerance)
        if fresh is not None and (found := self._on(fresh)) is not None:
            self._seen[point.values.tobytes()] = found
        return fresh is not None

    def _on(self, point: Point) -> Evaluation | None:
        parts = {name: _ready_made(name, criterion, point, self._rolls) for name, criterion in self.criteria.items()}
        others = [name for name, part in parts.items() if part is None]
        if others and point.found.status:  # they need an `Orbit`, which only shooting gives
            self.lost = True
            return None
        try:
            parts |= self._differentiated(others, point)
        except SolveError as error:  # such as a fold that does not exist at this trial point
            self.failure = error
            return None
        rows = np.vstack([part for part in parts.values() if part is not None])
        values, gradients = rows[:, 0], rows[:, 1:]
        finite = np.isfinite(values).all() and np.isfinite(gradients).all()
        return Evaluation(point.values, point, values, gradients) if finite else None

    def _differentiated(self, names: list[str], point: Point) -> dict[str, np.ndarray]:
        """These criteria by automatic differentiation, as rows of a value and its derivatives."""

        def criteria(orbit: Orbit) -> list[Numbers]:
            of_signals = functools.cache(lambda: peaks(orbit))
            return [
                self.criteria[name].by_window(orbit, of_signals)  # type: ignore[attr-defined]
                if _has_rows(name, self.criteria[name])
                else _as_real(name, self.criteria[name](orbit))[None]
                for name in names
            ]

        if not names:
            return {}
        with serial_work():
            values, slopes, uses_monodromy = point.evaluate(criteria, self._uses_monodromy)
        if uses_monodromy and not self._uses_monodromy:
            self._uses_monodromy = True
            return self._differentiated(names, point)
        return {name: np.vstack(part).T for name, *part in zip(names, values, slopes, strict=True)}


def _snapped(x: np.ndarray) -> np.ndarray:
    return np.where(x < _ROUND_OFF, 0.0, np.where(x > 1 - _ROUND_OFF, 1.0, x))


def _ready_made(name: str, criterion: Callable, point: Point, rolls: bool) -> np.ndarray | None:
    """The same rows for a criterion that is linear in what the point holds. JAX would take many times as long."""
    means = dict(zip(point.model.mean_names, point.means.T, strict=True))
    constant = np.eye(1, len(point.means))
    if criterion is mean_speed and rolls and "v" in means:
        return means["v"][None]
    if isinstance(criterion, Mean) and criterion.name in means:
        return means[criterion.name][None]
    if isinstance(criterion, MeanLimit) and criterion.name in means:
        return criterion.cap * constant - means[criterion.name]
    if isinstance(criterion, PeakLimit) and name != OBJECTIVE and (signal := point.signal(criterion.name)) is not None:
        return criterion.cap * constant - window_peaks_with_slopes(signal)
    return None


def _has_rows(name: str, criterion: Callable) -> bool:
    return name != OBJECTIVE and isinstance(criterion, PeakLimit)


def _as_real(name: str, value: Any) -> Numbers:
    value = jnp.asarray(value)
    if value.shape != () or not jnp.issubdtype(value.dtype, jnp.number) or jnp.iscomplexobj(value):
        raise ValueError(f"{name} must return one real number, not {value.dtype} of shape {value.shape}.")
    return value.astype(float)
