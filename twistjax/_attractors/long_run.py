"""One long run in each of some cells, which says what its motion ends on, with the means and the largest exponent.

A run ends early if it escapes or reaches an orbit. Arrays have the cells on their last axis.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from twistjax._attractors.averages import BLOCKS, Averages, sums_of
from twistjax._attractors.identity import SAME_ORBIT, coordinates, distance
from twistjax._attractors.kinds import Evidence
from twistjax._attractors.refining import refined_orbit
from twistjax._core.checks import as_count
from twistjax._core.system import is_angle, whole_turns
from twistjax._maps import cells as cell_maps
from twistjax._maps.cells import CellMaps, Integers, Mask, Parameters, Roots, States
from twistjax._maps.columns import select
from twistjax._maps.legs import LEG, Carried, Legs, Record
from twistjax._orbits.growth import escape_bound
from twistjax._tracing.model import Model

TOLERANCE = 1e-6
MAP_PERIODS = 2048  # that are averaged in each of many cells
_FEWEST_PERIODS = 4 * LEG
_MOST_PERIODS = 2**17
_TRANSIENT = 4  # the run that is averaged is so many times as long as the one before it
_ARRIVED = 1e-4  # the `distance` from a stable orbit at which a motion has reached it
_ARRIVING = 1e-2  # and at the run's end, if the motion has contracted on the whole
_NO_STRETCH = 1.0  # e-folds of the tangent in a leg, beyond which a motion is not near a stable orbit
_PASSES = 12  # of Newton's method
_ACCURACY = 10.0  # of any result at best, in tolerances


class Verdicts(NamedTuple):
    """As the model counts them, with exponents per period. `periods` is 0 unless the motion is periodic.

    `states` are the last ones, and `sections` those of the last periods. The numbers are NaN after an escape.
    """

    kinds: Shaped[np.ndarray, " cell"]
    periods: Integers
    states: States
    sections: Float[np.ndarray, "point n cell"]
    means: Float[np.ndarray, "mean cell"]
    mean_errors: Float[np.ndarray, "mean cell"]
    exponents: Float[np.ndarray, " cell"]
    exponent_errors: Float[np.ndarray, " cell"]

    @classmethod
    def blank(cls, model: Model, count: int, points: int) -> "Verdicts":
        """Of cells that have failed."""
        n = len(model.state_names)
        shapes = (n,), (points, n), (len(model.mean_names),), (len(model.mean_names),), (), ()
        numbers = (np.full((*shape, count), np.nan) for shape in shapes)
        return cls(np.full(count, "failed", "U13"), np.zeros(count, int), *numbers)


def run_length(periods: int) -> int:
    """How many periods are averaged, if the user asks for so many: whole legs."""
    return LEG * math.ceil(as_count(periods, "periods", _MOST_PERIODS, least=_FEWEST_PERIODS) / LEG)


def legs_in(periods: int) -> int:
    """How many a run takes at most, with its transient."""
    return math.ceil(periods / LEG / _TRANSIENT) + periods // LEG


class LongRun:
    """The averages are over a `run_length` of `periods`, and the sections keep so many `points`, in whole legs."""

    def __init__(
        self, model: Model, columns: Parameters, starts: States, periods: int, tolerance: float, points: int = LEG
    ) -> None:
        n, count = starts.shape
        self.model = model
        self.columns = columns
        self.periods = periods
        self.tolerance = tolerance
        self.legs = Legs.of(model, tolerance, escape_bound(starts), count)
        self.verdicts = Verdicts.blank(model, count, points)
        self.verdicts.states[:] = starts
        # The rest is of the cells that are still going.
        self.going = np.arange(count)
        self.carried = Carried.at(starts)
        self.width = coordinates(model, starts.T).shape[1]
        self.sums = np.zeros((BLOCKS + 3, 1 + len(model.mean_names) + 2 * self.width, count))
        self.sizes = np.zeros((legs_in(periods), n, count))
        self.has_turned = np.zeros((n, count), bool)

    def run(self, advance: Callable[[int], object] = lambda legs: None) -> Verdicts:
        """`advance` is told of each leg."""
        count = len(self.sizes)
        next_look = 1
        with np.errstate(all="ignore"):
            for leg in range(1, count + 1):
                record = self._advance(leg)
                if leg == min(next_look, count):
                    next_look = math.ceil(1.4 * leg)
                    repeats = self._end_the_periodic(record, is_last=leg == count)
                advance(1)
                if not self.going.size:
                    break
            else:
                self._end_the_rest(repeats)
            angles = self.verdicts.means[: len(self.model.state_names)]
            angles -= whole_turns(self.model, angles.T - SAME_ORBIT).T  # so that a mean of π is never −π
        return self.verdicts

    def _keep(self, stays: Mask) -> None:
        if not stays.all():
            self.going = self.going[stays]
            self.carried = select(self.carried, stays)
            self.sums = self.sums[..., stays]
            self.sizes = self.sizes[..., stays]
            self.has_turned = self.has_turned[..., stays]

    def _advance(self, leg: int) -> Record:
        """One leg, counted from 1. Returns its record for the cells that have not escaped or failed."""
        self.carried, record = self.legs(self.columns[:, self.going], self.carried)
        ends = record.ends
        self.sizes[leg - 1] = abs(ends).mean(axis=0) * ~is_angle(self.model)[:, None]
        periods_left = LEG * (len(self.sizes) - leg + 1)
        if periods_left <= self.periods:
            self.sums += sums_of(self._series(record), self.periods - periods_left, self.periods)
            self.has_turned |= is_angle(self.model)[:, None] & (abs(ends) > 2 * np.pi).any(axis=0)
        is_finite = np.isfinite(self.carried.states).all(axis=0)
        if (first := len(self.verdicts.sections) - periods_left) >= 0:
            self.verdicts.sections[first : first + LEG, :, self.going] = ends
        self.verdicts.states[:, self.going[is_finite]] = self.carried.states[:, is_finite]
        for cell in np.flatnonzero(~is_finite):
            self._end_early(self.going[cell], ends[..., cell])
        self._keep(is_finite)
        return record if is_finite.all() else select(record, is_finite)

    def _series(self, record: Record) -> Float[np.ndarray, "period series cell"]:
        points = coordinates(self.model, record.ends.swapaxes(1, 2)).swapaxes(1, 2)
        return np.concatenate([record.growths[:, None], record.means, points, points**2], axis=1)

    def _end_early(self, cell: int, ends: Float[np.ndarray, "period n"]) -> None:
        finite = ends[np.isfinite(ends).all(axis=1)]
        self.verdicts.kinds[cell] = "escaped" if np.isposinf(ends).any() else "failed"
        self.verdicts.sections[..., cell] = np.nan
        if len(finite):
            self.verdicts.states[:, cell] = finite[-1]

    def _end_the_periodic(self, record: Record, is_last: bool) -> Mask:
        """Returns which of the others have come back to an earlier state all the same."""
        gaps = distance(self.model, record.ends[-1].T, record.ends[-2::-1].swapaxes(1, 2))
        least = gaps.min(axis=0)
        repeats = least < self.tolerance
        # Newton's method costs more for a longer period, so until the end the shortest that may do is tried.
        lags = 1 + (gaps <= 2 * least + (SAME_ORBIT if is_last else _ARRIVED)).argmax(axis=0)
        may_have_arrived = (least < (_ARRIVING if is_last else _ARRIVED)) & (record.growths.sum(axis=0) < _NO_STRETCH)
        tried = np.flatnonzero(may_have_arrived | repeats & is_last)
        stays = np.ones(len(least), bool)
        if tried.size:
            states = self.carried.states[:, tried]
            roots = self._roots(self.going[tried], states, lags[tried])
            away = distance(self.model, states.T, roots.states.T)
            has_arrived = roots.stable & (away < _ARRIVED)
            if is_last:
                has_contracted = Averages(self.sums[:, 0, tried]).plain < 0
                has_arrived |= roots.stable & has_contracted & (away < _ARRIVING)
                has_arrived |= repeats[tried] & (away < self.tolerance)  # it started on an orbit that is not stable
            self._put_on(self.going[tried[has_arrived]], select(roots, has_arrived), lags[tried[has_arrived]])
            stays[tried[has_arrived]] = False
        self._keep(stays)
        return repeats[stays]

    def _roots(self, cells: Integers, states: States, periods: Integers) -> Roots:
        model = self.model
        if self.legs.is_batched:
            return CellMaps(model).roots(self.columns[:, cells], states, periods, _PASSES)
        roots = Roots(np.full_like(states, np.nan), np.full(len(cells), np.nan, complex))
        for place, cell in enumerate(cells):
            alone = model.at(model.equations.scalars, self.columns[:, cell])
            if orbit := refined_orbit(alone, states[:, place], int(periods[place]), nearest=False, on_level=True):
                roots.states[:, place] = model.scaled(np.asarray(orbit.state))
                roots.leading[place] = float(orbit.spectral_radius) ** (periods[place] / int(orbit.periods))
        return roots

    def _put_on(self, cells: Integers, roots: Roots, lags: Integers) -> None:
        """The verdicts of motions that end on these fixed points of so many periods."""
        if not cells.size:
            return
        _, record = self.legs(self.columns[:, cells], Carried.at(roots.states))
        numbers = np.arange(1, LEG + 1)[:, None]
        is_back = distance(self.model, roots.states.T, record.ends.swapaxes(1, 2)) < SAME_ORBIT
        periods = 1 + (is_back & (lags % numbers == 0) | (numbers == lags)).argmax(axis=0)
        means = np.where((numbers <= periods)[:, None], record.means, 0.0).sum(axis=0) / periods
        accuracy = _ACCURACY * max(self.tolerance, cell_maps.TOLERANCE)
        verdicts = self.verdicts
        verdicts.kinds[cells] = "periodic"
        verdicts.periods[cells] = periods
        verdicts.states[:, cells] = roots.states
        places = (np.arange(len(verdicts.sections))[:, None] - 1) % periods
        verdicts.sections[..., cells] = np.take_along_axis(record.ends, places[:, None], axis=0)
        verdicts.means[:, cells] = means
        verdicts.mean_errors[:, cells] = accuracy * (1 + abs(means))
        verdicts.exponents[cells], verdicts.exponent_errors[cells] = exponent_of(abs(roots.leading), accuracy, lags)

    def _end_the_rest(self, repeats: Mask) -> None:
        parts = np.split(self.sums, np.cumsum([1, len(self.model.mean_names), self.width]), axis=1)
        growth, means, points, squares = map(Averages, (parts[0][:, 0], *parts[1:]))
        kinds = Evidence(growth, points, squares, self.sizes, repeats, self.periods, self.tolerance).kinds()
        is_regular = kinds == "quasiperiodic"
        mean, mean_error = means.estimate(is_regular)
        exponent, exponent_error = growth.estimate(is_regular)
        mean[: len(self.has_turned)][self.has_turned] = np.nan  # an angle that goes round has none
        accuracy = _ACCURACY * self.tolerance
        spoiled = np.where(kinds == "escaped", np.nan, 1.0)
        verdicts, cells = self.verdicts, self.going
        verdicts.kinds[cells] = kinds
        verdicts.sections[..., cells] *= spoiled
        verdicts.means[:, cells] = spoiled * mean
        verdicts.mean_errors[:, cells] = spoiled * (mean_error + accuracy * (1 + abs(mean)))
        verdicts.exponents[cells] = spoiled * exponent
        # On a torus the true exponent is zero, which shear approaches only as 1/time.
        verdicts.exponent_errors[cells] = spoiled * (exponent_error + accuracy + is_regular * abs(exponent))


def exponent_of(radius: np.ndarray, error: float, periods: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
    """An orbit's largest exponent per period, and its error, from the spectral radius and the error of that."""
    with np.errstate(all="ignore"):
        return np.log(radius) / periods, np.where(radius > error, -np.log1p(-error / radius), np.inf) / periods
