"""Ridges along curved constraints, on which the objective hardly changes.

SLSQP steps along a tangent. Where that gains less than it breaks the constraint, it takes tiny steps for ever. Rosen's
gradient projection returns to the constraints after each step, and so can take long ones.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import null_space

from twistjax._design.problem import ACTIVE, FEASIBLE, Evaluation

Problem = Callable[[np.ndarray], Evaluation | None]

FLAT = 1e-4  # an optimum is flat if a `_LONG_STEP` from it loses less than this share of the objective
_LONG_STEP = 0.1  # of the bounds' width
_SHORTEST_STEP = 1e-8
_DIFFERENCE = 1e-3  # the step over which the curvature is taken
_MOST_STEPS = 60
_MOST_CORRECTIONS = 8
_PARALLEL = 1e-6  # the angle within which two constraints are one, as are a peak's two sides


def along_the_ridge(problem: Problem, start: Evaluation, size: float, stationary: float) -> list[Evaluation]:
    """Feasible points that are ever better than a feasible `start`, until the residual is at most `stationary`."""
    path = [start]
    step = _LONG_STEP
    for _ in range(_MOST_STEPS):
        here = path[-1]
        residual, multipliers = here.optimality(size)
        if residual <= stationary or step < _SHORTEST_STEP:
            break
        direction = here.lagrangian_slope(multipliers) / (residual * size)
        there = _restored(problem, here.x + step * direction, held=multipliers[: len(here.slack)] > 0)
        if there is not None and there.values[0] > here.values[0]:
            path.append(there)
            step = min(2 * step, 1.0)
        else:
            step /= 4
    return path[1:]


def _restored(problem: Problem, x: np.ndarray, held: np.ndarray) -> Evaluation | None:
    """A feasible point near x that is on the edge of the `held` constraints, by Newton's method; or None."""
    for _ in range(_MOST_CORRECTIONS):
        x = np.clip(x, 0, 1)
        if (there := problem(x)) is None:
            return None
        rows = held | (there.slack < 0)
        if np.all(abs(there.slack[rows]) <= FEASIBLE / 10):
            return there
        is_inside = (x > 0) & (x < 1)
        x = x - np.linalg.lstsq(there.normals[rows] * is_inside, there.slack[rows], rcond=_PARALLEL)[0]
    return None


def as_good_elsewhere(problem: Problem, end: Evaluation, size: float) -> Evaluation | None:
    """If the optimum at `end` is `FLAT`, a design that lies a long step from it in the flattest direction."""
    allowed = FLAT * abs(end.values[0])
    _, multipliers = end.optimality(size)
    of_constraints, of_bounds = np.split(multipliers, [len(end.slack)])
    held = of_constraints > 0
    is_pressed = _LONG_STEP * of_bounds.reshape(2, -1).sum(axis=0) > allowed
    tangents = null_space(np.vstack([end.normals[held], np.eye(len(end.x))[is_pressed]]), rcond=_PARALLEL).T
    tangents[:, is_pressed] = 0.0

    def inward(direction: np.ndarray) -> np.ndarray:
        room = np.where(direction > 0, 1 - end.x, end.x)
        return -direction if np.any((room <= ACTIVE) & (abs(direction) > _PARALLEL)) else direction

    tangents = np.array([inward(tangent) for tangent in tangents])
    neighbours = [problem(np.clip(end.x + _DIFFERENCE * tangent, 0, 1)) for tangent in tangents]
    slopes = [there.lagrangian_slope(multipliers) for there in neighbours if there is not None]
    if not slopes or len(slopes) < len(tangents):
        return None
    hessian = (np.array(slopes) - end.lagrangian_slope(multipliers)) @ tangents.T / _DIFFERENCE
    curvatures, directions = np.linalg.eigh(-(hessian + hessian.T) / 2)
    if curvatures[0] * _LONG_STEP**2 / 2 > allowed:
        return None
    for side in (1, -1):
        there = _restored(problem, end.x + side * _LONG_STEP * directions[:, 0] @ tangents, held)
        is_far = there is not None and np.linalg.norm(there.x - end.x) > _LONG_STEP / 2
        if there is not None and is_far and there.values[0] >= end.values[0] - allowed:
            return there
    return None
