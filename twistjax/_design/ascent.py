"""A local maximum under constraints, by sequential quadratic programming."""

import contextlib
import warnings
from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import minimize

from twistjax._core.status import Status
from twistjax._design.problem import FEASIBLE, Evaluation
from twistjax._design.ridge import along_the_ridge

STATIONARY = 1e-6
_FIRST_STEP = 0.1  # of the bounds' width. SLSQP knows no curvature yet, and steps by the scaled objective's slope


class Criteria(Protocol):
    """An objective and its constraints, of unknowns between 0 and 1."""

    owners: np.ndarray  # the name of the criterion that each row of an evaluation belongs to
    lost: bool  # whether the orbit's family ended on the way to some point

    def __call__(self, x: np.ndarray) -> Evaluation | None: ...


class Ascent(NamedTuple):
    """Where one start led. `size` is the scale of the objective there."""

    history: list[Evaluation]
    size: float
    status: Status

    def best(self) -> Evaluation:
        """The best feasible iterate, or else the last."""
        return _best_feasible(self.history) or self.history[-1]

    def rank(self) -> tuple:
        end = self.history[-1]
        return self.status != Status.OK, end.violation * (self.status == Status.INFEASIBLE), -end.values[0]


def _best_feasible(history: list[Evaluation]) -> Evaluation | None:
    return max((each for each in history if each.violation <= FEASIBLE), key=lambda each: each.values[0], default=None)


def size_of(*evaluations: Evaluation) -> float:
    """The scale of the objective."""
    return max(max(abs(each.values[0]), float(np.linalg.norm(each.gradients[0]))) for each in evaluations) or 1.0


def ascend(problem: Criteria, origin: np.ndarray) -> Ascent | None:
    """None if the criteria cannot be evaluated at the origin."""
    problem.lost = False
    if (first := problem(origin)) is None:
        return None
    history = [first]
    for _ in range(3):  # starting again rescales the problem and drops a curvature estimate that has gone bad
        before = history[-1]
        history += _sqp(problem, before)
        size = max(size_of(history[-1]), 1e-3 * size_of(first))
        if not _is_optimal(history[-1], size) and (best := _best_feasible(history)) is not None:
            history += along_the_ridge(problem, best, size, STATIONARY / 10)
        end = history[-1]
        if _is_optimal(end, size):
            if (better := _better_neighbour(problem, first, end)) is None:
                return Ascent(history, size, Status.OK)
            history.append(end := better)
            continue
        if np.abs(end.x - before.x).max() < 1e-9 or end.violation > 0.9 * before.violation > FEASIBLE:
            break
    if all(each.violation > FEASIBLE for each in history) and end.violation > 1e3 * FEASIBLE:
        return Ascent(history, size, Status.INFEASIBLE)
    if (best := _best_feasible(history)) is not None and best is not end:
        history.append(best)
    return Ascent(history, size, Status.ORBIT_LOST if problem.lost else Status.NO_OPTIMUM)


def _is_optimal(end: Evaluation, size: float) -> bool:
    return end.violation <= FEASIBLE and end.optimality(size)[0] <= STATIONARY


def _better_neighbour(problem: Criteria, first: Evaluation, end: Evaluation) -> Evaluation | None:
    """A start on a line of symmetry never leaves it, ridge or valley. So try the parameters that stayed put."""
    level = np.abs(end.gradients[0]) <= STATIONARY * max(size_of(end), abs(first.values[0]))
    for direction in np.eye(len(end.x))[level & (np.abs(end.x - first.x) < 1e-7)]:
        for there in (problem(end.x + step * direction) for step in (0.01, -0.01)):
            if there and there.violation <= FEASIBLE and there.values[0] > end.values[0] + 1e-10 * size_of(end):
                return there
    return None


def _sqp(problem: Criteria, start: Evaluation) -> list[Evaluation]:
    """The iterates of SLSQP, with each constraint scaled to a slope of about 1 at the start."""
    slopes = np.linalg.norm(start.gradients[1:], axis=1)
    weights = 1 / np.append(-size_of(start) / _FIRST_STEP, np.maximum(slopes, 1e-3 * np.abs(start.values[1:]) + 1e-300))
    # Where there is nothing to evaluate, a very bad value sends the line search back.
    bad = weights * start.values + np.append(100.0, np.full(len(slopes), -100.0))
    values = lambda x: bad if (there := problem(x)) is None else weights * there.values
    gradients = lambda x: weights[:, None] * (problem(x) or start).gradients
    iterates: list[Evaluation] = []

    def record(x: np.ndarray) -> None:
        if (there := problem(x)) is not None:
            iterates.append(there)
            if there.violation <= FEASIBLE / 10 and there.optimality(size_of(there))[0] <= STATIONARY / 10:
                raise StopIteration
        stuck = len(iterates) > 8 and np.abs(iterates[-1].x - iterates[-8].x).max() < 1e-4 < iterates[-1].violation
        if stuck:
            raise StopIteration

    inequalities = {"type": "ineq", "fun": lambda x: values(x)[1:], "jac": lambda x: gradients(x)[1:]}
    with warnings.catch_warnings(), contextlib.suppress(StopIteration):  # SciPy 1.16 lets it through
        warnings.filterwarnings("ignore", "Values in x were outside bounds")  # by a rounding
        result = minimize(
            lambda x: values(x)[0],
            start.x,
            jac=lambda x: gradients(x)[0].copy(),  # SciPy 1.17 misreads a strided view
            method="SLSQP",
            bounds=[(0, 1)] * len(start.x),
            constraints=[inequalities] if len(slopes) else [],
            callback=record,
            options={"ftol": 1e-14, "maxiter": 80},
        )
        last = problem(result.x)
        if last is not None and not (iterates and np.array_equal(iterates[-1].x, last.x)):
            iterates.append(last)
    return iterates
