"""The unknowns of a fit, and their refinement by least squares, with the noise estimated and outliers let go."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from twistjax._core.arrays import Numbers
from twistjax._fitting.colour import whitening_filter
from twistjax._fitting.least_squares import Local, minimise
from twistjax._fitting.noise import discounted, noise_of
from twistjax._fitting.observer import Observer
from twistjax._fitting.runs import MeasuredRun

_MOST_ROUNDS = 8  # of estimating the noise anew
_SAME_NOISE = 0.1  # relative
_SHRINKING = 0.2  # to which one step may take a parameter that must stay positive
_TAIL = 1000  # samples after a run, in which a filter rings out
_LEAST_PULL = 0.01  # so that an unknown which nothing decides stays where it is


class Unknowns(NamedTuple):
    """Arrays with an entry for each.

    `scale` is a change that makes a clear difference. While little of a run is seen, each is drawn toward its `first`
    value: with a `pull` of 1, a change by its scale costs as much as a miss by the noise.
    """

    value: np.ndarray
    first: np.ndarray
    scale: np.ndarray
    pull: np.ndarray
    movable: np.ndarray
    positive: np.ndarray
    not_negative: np.ndarray

    def part(self, slots: np.ndarray | slice) -> "Unknowns":
        return Unknowns(*(array[slots] for array in self))

    def joined(self, more: "Unknowns") -> "Unknowns":
        return Unknowns(*map(np.append, self, more))


class Piece(NamedTuple):
    """A stretch of one of the runs, with a start of its own. `slots` places the `Observer`'s unknowns among all."""

    run: int
    begin: float
    end: float
    slots: np.ndarray


class FitEstimate(NamedTuple):
    """`misses` has each run's, as far as the `pieces` go. `to_gain` is the χ² that a further step should save."""

    unknowns: Unknowns
    pieces: list[Piece]
    misses: dict[int, np.ndarray] = {}
    noise: dict[int, np.ndarray] = {}
    to_gain: float = np.inf

    @property
    def misfit(self) -> float:
        """Lower is more likely, among estimates for the same samples."""
        costs = (
            np.isfinite(misses).sum(axis=0) @ np.log(self.noise[run])
            + np.nansum(discounted(misses / self.noise[run])[1]) / 2
            for run, misses in self.misses.items()
        )
        return float(sum(costs)) if self.misses else np.inf


class Stopping(NamedTuple):
    """When to stop: at this χ² left to gain, or after so many steps. And whether the `pull` applies."""

    tolerance: float
    steps: int
    pulled: bool = True


def refined(observer: Observer, runs: Sequence[MeasuredRun], estimate: FitEstimate, effort: Stopping) -> FitEstimate:
    """The best estimate nearby. If the motion cannot be integrated, it has no `misses`."""
    unknowns, pieces = estimate.unknowns, estimate.pieces
    problem = _Cost(observer, runs, pieces, unknowns, effort.pulled)
    if (misses := problem.misses(unknowns.value)) is None:
        return FitEstimate(unknowns, pieces)
    noise, steps = _noise(runs, misses), effort.steps
    for _ in range(_MOST_ROUNDS):
        value, misses, to_gain, taken = problem.solved(unknowns.value, noise, effort.tolerance, steps)
        unknowns, steps = unknowns._replace(value=value), steps - taken
        before, noise = noise, _noise(runs, misses)
        if all(np.allclose(noise[run], before[run], rtol=_SAME_NOISE, atol=0) for run in noise):
            break
        to_gain = np.inf
        if steps <= 0:
            break
    return FitEstimate(unknowns, pieces, misses, noise, to_gain)


def information(
    observer: Observer, runs: Sequence[MeasuredRun], estimate: FitEstimate
) -> tuple[np.ndarray, np.ndarray]:
    """The slots that can move, and a matrix whose square is what the runs alone tell of them, in their own scales."""
    problem = _Cost(observer, runs, estimate.pieces, estimate.unknowns, pulled=False)
    problem.pull = 0 * problem.pull
    local = problem.linearised(estimate.unknowns.value, estimate.noise)
    assert local is not None
    return problem.slots, local.jacobian


def scatter(observer: Observer, runs: Sequence[MeasuredRun], estimate: FitEstimate) -> np.ndarray:
    """Likewise a matrix whose square is the covariance of the cost's gradient, if the noise is as correlated as seen.

    That is JᵀΣJ, for the Jacobian J and the covariance Σ of an autoregressive process. So J goes through its filter.
    """
    problem = _Cost(observer, runs, estimate.pieces, estimate.unknowns, pulled=False)
    value, rows = estimate.unknowns.value, []
    for piece, run in problem.stretches:
        noise, triangle = estimate.noise[piece.run], np.zeros((0, len(piece.slots)))
        filters = list(map(whitening_filter, estimate.misses[piece.run].T, noise))
        memories = [np.zeros((len(each) - 1, len(piece.slots))) for each in filters]
        tail = np.full((_TAIL, len(noise)), np.nan), np.zeros((_TAIL, len(noise), len(piece.slots)))
        for misses, slopes in itertools.chain(observer.misses(value[piece.slots], piece.begin, run), [tail]):
            weights = np.sqrt(np.nan_to_num(discounted(misses / noise)[0])) / noise
            lines = np.nan_to_num(slopes) * weights[..., None] * estimate.unknowns.scale[piece.slots]
            for i, coefficients in enumerate(filters):
                coloured, memories[i] = lfilter([1.0], coefficients, lines[:, i], axis=0, zi=memories[i])
                triangle = _triangle(triangle, coloured)
        wide = np.zeros((len(triangle), len(value)))
        wide[:, piece.slots] = triangle
        rows.append(wide[:, problem.slots])
    return _triangle(*rows)


def _noise(runs: Sequence[MeasuredRun], misses: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
    return {run: noise_of(values, runs[run].values) for run, values in misses.items()}


def _triangle(*rows: np.ndarray) -> Numbers:
    """The R of their QR factorisation, which poses the same problem of least squares."""
    return np.linalg.qr(np.vstack(rows), mode="r")


class _Cost:
    """The cost of some pieces, as a function of those of their unknowns that can move."""

    def __init__(
        self, observer: Observer, runs: Sequence[MeasuredRun], pieces: list[Piece], unknowns: Unknowns, pulled: bool
    ) -> None:
        self.observer, self.unknowns = observer, unknowns
        stretches = [(piece, runs[piece.run].between(piece.begin, piece.end)) for piece in pieces]
        self.stretches = [(piece, run) for piece, run in stretches if len(run.t)]
        used = np.unique([piece.slots for piece in pieces])
        self.slots = used[unknowns.movable[used]]
        self.moving = unknowns.part(self.slots)
        self.pull = np.maximum(self.moving.pull * pulled, _LEAST_PULL)

    def misses(self, value: np.ndarray) -> dict[int, np.ndarray] | None:
        found: dict[int, list[np.ndarray]] = {}
        for piece, run in self.stretches:
            found.setdefault(piece.run, []).extend(
                misses for misses, _ in self.observer.misses(value[piece.slots], piece.begin, run)
            )
        joined = {run: np.concatenate(parts) for run, parts in found.items()}
        return None if any(np.isinf(misses).any() for misses in joined.values()) else joined

    def linearised(self, value: np.ndarray, noise: dict[int, np.ndarray]) -> Local | None:
        """With the misses as its extras. The samples are folded into a triangle as they come, to bound the memory."""
        drift = self.pull * (value[self.slots] - self.moving.first) / self.moving.scale
        rows, cost = [np.column_stack([np.diag(self.pull), drift])], drift @ drift
        found: dict[int, list[np.ndarray]] = {}
        for piece, run in self.stretches:
            triangle, scale = np.zeros((0, len(piece.slots) + 1)), self.unknowns.scale[piece.slots]
            for misses, slopes in self.observer.misses(value[piece.slots], piece.begin, run):
                if np.isinf(misses).any():
                    return None
                known, lines = ~np.isnan(misses), np.dstack([slopes * scale, misses]) / noise[piece.run][:, None]
                weights, costs = discounted(lines[known][:, -1])
                triangle = _triangle(triangle, np.sqrt(weights)[:, None] * lines[known])
                cost += costs.sum()
                found.setdefault(piece.run, []).append(misses)
            wide = np.zeros((len(triangle), len(value) + 1))
            wide[:, [*piece.slots, -1]] = triangle
            rows.append(wide[:, [*self.slots, -1]])
        triangle = _triangle(*rows, 0 * rows[0][:1])
        residuals = triangle[:, -1].copy()
        residuals[-1] = np.sqrt(max(cost - residuals[:-1] @ residuals[:-1], 0.0))
        return Local(residuals, triangle[:, :-1], {run: np.concatenate(parts) for run, parts in found.items()})

    def solved(
        self, start: np.ndarray, noise: dict[int, np.ndarray], tolerance: float, most_steps: int
    ) -> tuple[np.ndarray, dict[int, np.ndarray], float, int]:
        """For this noise: the values, the misses, what is left to gain, and the steps taken."""
        moving, tried = self.moving, []
        zero = -start[self.slots] / moving.scale

        def value_at(y: np.ndarray) -> np.ndarray:
            value = start.copy()
            value[self.slots] = np.where(y == zero, 0.0, start[self.slots] + y * moving.scale)
            return value

        def evaluate(y: np.ndarray) -> Local | None:
            tried.append(y)
            return self.linearised(value_at(y), noise)

        lowest = lambda y: np.select(
            [moving.positive, moving.not_negative], [zero + _SHRINKING * (y - zero), zero], -np.inf
        )
        first = self.linearised(start, noise)
        assert first is not None
        found = minimise(evaluate, lowest, first, tolerance, most_steps)
        return value_at(found.point), found.local.extras, found.to_gain, len(tried)
