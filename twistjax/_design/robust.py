"""The design with the best worst case over a region, by the exchange method.

That is the usual method of semi-infinite programming: solve the problem for a few deviations, search the region for
those that are worse at that design, add them, and repeat. A few are enough however many corners there are.
The worst objective is one more unknown, the *floor*, below which no deviation may bring it.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from twistjax._core.status import Status
from twistjax._design.ascent import Ascent, size_of
from twistjax._design.feasibility import best_run
from twistjax._design.problem import FEASIBLE, OBJECTIVE, DesignProblem, Evaluation
from twistjax._design.tolerances import MOST_STEPS, Region
from twistjax._parallel.progress import shows_progress

_MOST_ROUNDS = 20
_FLOOR_RANGE = 4.0  # of the floor in one round, in units of the objective's size
_RETREATS = (1 / 4, 1.0)  # of the way to a refuge


class Deviated:
    """A problem's criteria for a design x that is built with the deviation u. Their derivatives are by x, then by u."""

    def __init__(self, problem: DesignProblem, region: Region) -> None:
        self.problem, self.region, space = problem, region, problem.tracker.space
        self.spread = np.zeros((len(space.names), region.spread.shape[1]))
        self.spread[[space.names.index(name) for name in region.names]] = region.spread
        # No build has a negative spring or damper, say, so the region ends there.
        self.least = np.array([0.0 if name in space.system._not_negative else -np.inf for name in space.names])

    def build(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The values of its parameters."""
        return np.maximum(self.problem.values_at(x) + self.spread @ u, self.least)

    def __call__(self, x: np.ndarray, u: np.ndarray) -> Evaluation | None:
        if (found := self.problem.in_own_units(self.build(x, u))) is None:
            return None
        slopes = found.gradients * (self.problem.values_at(x) + self.spread @ u >= self.least)
        by_design = slopes[:, : len(x)] * (self.problem.high - self.problem.low)
        return found._replace(x=x, gradients=np.hstack([by_design, slopes @ self.spread]))


class Scenarios:
    """The problem for some deviations. The last unknown is the floor, whose range has `floor` in its middle."""

    def __init__(self, deviated: Deviated, deviations: list[np.ndarray], floor: float, size: float) -> None:
        self.deviated, self.deviations, self.floor, self.range = deviated, deviations, floor, _FLOOR_RANGE * size
        self.owners = np.append(OBJECTIVE, np.tile(deviated.problem.owners, len(deviations)))
        self.lost = False
        self._seen: dict[bytes, Evaluation | None] = {}

    def __call__(self, x: np.ndarray) -> Evaluation | None:
        if x.tobytes() not in self._seen:
            cases = [self.deviated(x[:-1], u) for u in self.deviations]
            found = [case for case in cases if case is not None]
            self.lost |= len(found) < len(cases)
            self._seen[x.tobytes()] = self.stacked(x.copy(), found) if len(found) == len(cases) else None
        return self._seen[x.tobytes()]

    def stacked(self, x: np.ndarray, cases: list[Evaluation]) -> Evaluation:
        """The floor as the objective; then for each case, its objective less the floor, and its constraints."""
        floor, is_objective = self.floor + self.range * (x[-1] - 0.5), np.eye(len(cases[0].values), 1)
        values = [floor, *(case.values - floor * is_objective[:, 0] for case in cases)]
        rows = [np.hstack([case.gradients[:, : len(x) - 1], -self.range * is_objective]) for case in cases]
        return Evaluation(x, cases[0].point, np.hstack(values), np.vstack([self.range * np.eye(len(x))[-1], *rows]))


class Robust(NamedTuple):
    """Where the exchange method ended. The first of the `scenarios` is the design itself.

    `least` has each criterion's least value in the region. No scenario need hold that of an inactive constraint.
    """

    run: Ascent
    scenarios: Scenarios
    least: dict[str, float]


@shows_progress("Worst case")
def best_worst_case(deviated: Deviated, start: Evaluation, refuges: Sequence[np.ndarray]) -> Robust:
    """From a design that is best, or closest to feasible, if it is built exactly.

    Where a deviation loses the orbit, as beyond a fold, the design moves toward one of the `refuges` to regain it.
    """
    x, size = start.x, size_of(start)
    scenarios = Scenarios(deviated, [np.zeros(deviated.spread.shape[1])], start.values[0], size)
    run = Ascent(
        [scenarios.stacked(np.append(x, 0.5), [deviated(x, scenarios.deviations[0]) or start])], size, Status.OK
    )
    history = list(run.history)
    ended = lambda status, least: Robust(Ascent(history, run.size, status), scenarios, least)
    for number in range(_MOST_ROUNDS):
        search = _WorstCaseSearch(deviated, x, scenarios.deviations)
        worse = search.worse_deviations(size)
        is_floor_at_a_bound = not 0.01 < history[-1].x[-1] < 0.99
        if number > 0 and not worse and (run.status == Status.INFEASIBLE or not is_floor_at_a_bound):
            return ended(run.status, search.least_values())
        deviations = [*scenarios.deviations, *worse]
        if (origin := _with_all_orbits(deviated, deviations, x, refuges)) is None:
            return ended(Status.ORBIT_LOST, {})
        floor = min(case.values[0] for case in origin)
        scenarios = Scenarios(deviated, deviations, floor, size)
        run = best_run(scenarios, [np.append(origin[0].x, 0.5)], []) or run
        history += run.history
        x = run.history[-1].x[:-1]
        if run.status not in (Status.OK, Status.INFEASIBLE):
            return ended(run.status, {})
    return ended(run.status or Status.NO_OPTIMUM, {})


def _with_all_orbits(
    deviated: Deviated, deviations: list[np.ndarray], x: np.ndarray, refuges: Sequence[np.ndarray]
) -> list[Evaluation] | None:
    """The criteria at each deviation: of the design x, or else of the first toward a refuge that has them all."""
    for design in (x, *(x + share * (refuge - x) for refuge in refuges for share in _RETREATS)):
        cases = (deviated(design, u) for u in reversed(deviations))  # the newest is the likeliest to be lost
        found = [case for case in itertools.takewhile(lambda case: case is not None, cases) if case is not None]
        if len(found) == len(deviations):
            return found
    return None


class _Lost(Exception):
    """The orbit's family ends before the deviation that is this exception's argument."""


class _WorstCaseSearch:
    """For the deviations at which each criterion is least, at one design.

    It samples the region, inside too. From the worst sample it descends, and tries the opposite side in each parameter.
    """

    def __init__(self, deviated: Deviated, x: np.ndarray, known: list[np.ndarray]) -> None:
        self.deviated, self.region, self.x, self.known = deviated, deviated.region, x, known
        self.tried: dict[bytes, tuple[np.ndarray, Evaluation]] = {}

    def worse_deviations(self, size: float) -> list[np.ndarray]:
        """For each criterion the worst, if that is below its limit and all the known ones; or one that has no orbit."""
        try:
            return self._worse_deviations(size)
        except _Lost as lost:
            return list(lost.args)

    def _worse_deviations(self, size: float) -> list[np.ndarray]:
        known, owners = [self._at(u)[1] for u in self.known], self.deviated.problem.owners
        for u in reversed(self.region.samples()):  # the surface first
            self._at(u)
        worse: dict[bytes, np.ndarray] = {}
        for name in dict.fromkeys(owners):
            rows = np.flatnonzero(owners == name)
            u, case = self._least(rows, known[0])
            row = rows[case.values[rows].argmin()]
            before = min(each.values[rows].min() for each in known)
            scale = size if row == 0 else np.linalg.norm(case.gradients[row])
            if case.values[row] < (before if row == 0 else min(before, 0.0)) - FEASIBLE * scale:
                worse[u.tobytes()] = u
        return list(worse.values())

    def least_values(self) -> dict[str, float]:
        """Of each criterion, at the deviations that were tried."""
        owners = self.deviated.problem.owners
        least = np.min([case.values for _, case in self.tried.values()], axis=0)
        return {str(name): float(least[owners == name].min()) for name in owners}

    def _at(self, u: np.ndarray) -> tuple[np.ndarray, Evaluation]:
        if u.tobytes() not in self.tried:
            if (case := self.deviated(self.x, u)) is None:
                raise _Lost(u.copy())
            self.tried[u.tobytes()] = u.copy(), case
        return self.tried[u.tobytes()]

    def _least(self, rows: np.ndarray, centre: Evaluation) -> tuple[np.ndarray, Evaluation]:
        value = lambda case: case.values[rows].min()
        slopes = lambda case: case.gradients[rows[case.values[rows].argmin()], len(self.x) :]
        best = lambda: min(self.tried.values(), key=lambda pair: value(pair[1]))
        self._at(self.region.furthest(-slopes(centre)))
        for _ in range(MOST_STEPS):
            u, case = best()
            scale = float(max(np.linalg.norm(slopes(case)), value(centre) - value(case), 1e-300))

            def scaled(v: np.ndarray, scale: float = scale, origin: float = value(case)) -> tuple[float, np.ndarray]:
                there = self._at(self.region.inside(v))[1]
                return (value(there) - origin) / scale, slopes(there) / scale

            self.region.descend(scaled, u)
            for other in self.region.opposites(best()[0]):
                self._at(other)
            if value(best()[1]) >= value(case) - FEASIBLE * scale:
                break
        return best()
