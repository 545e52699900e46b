"""Optimistix's Levenberg-Marquardt method, stepped from Python and kept above lower bounds.

It sees each point's residuals and exact Jacobian after a QR factorisation, which changes none of its steps. So it is
compiled once, whatever the number of samples, and the integration stays in a kernel that can be stored.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import optimistix as optx
from scipy.optimize import lsq_linear

from twistjax._compile.xla import quick_options
from twistjax._core.arrays import Numbers

_OPTIONS = {"jac": "bwd"}  # which holds the Jacobian as a plain matrix
_FEWEST_UNKNOWNS = 32  # they are padded to this times a power of two
_MOST_REFUSALS = 16  # in a row
_PATIENCE, _NEAR = 12, 0.3  # after so many steps, this little left to gain will do
_FAILED = 1e100  # a residual
_ASIDE = 0.3  # the longest correction, as a share of the step that it corrects


class Local(NamedTuple):
    """At one point. The Jacobian has one more row than columns, and the residuals' squares sum to the cost."""

    residuals: np.ndarray
    jacobian: np.ndarray
    extras: Any = None

    @property
    def cost(self) -> float:
        return float(self.residuals @ self.residuals)


class Solution(NamedTuple):
    """`to_gain` is the cost that a full step from here should still save."""

    point: np.ndarray
    local: Local
    to_gain: float


def minimise(
    evaluate: Callable[[np.ndarray], Local | None],
    lowest: Callable[[np.ndarray], np.ndarray],
    first: Local,
    tolerance: float,
    most_steps: int,
) -> Solution:
    """From the origin, where the problem is `first`, until less than `tolerance` is left to gain.

    `evaluate` gives None where it fails, and `lowest` the bounds on a step from a point.
    """
    count = first.jacobian.shape[1]
    size = max(_FEWEST_UNKNOWNS, 2 ** (count - 1).bit_length())
    state, trial, reached = _first_state(size), np.zeros(count), np.zeros(count)
    local: Local | None = first
    best, refusals = Solution(trial, first, np.inf), 0
    failed = Local(np.full(1, _FAILED), np.zeros((1, count)))
    for step in range(most_steps + 1):
        here = failed if local is None else _held(local, reached <= lowest(reached))
        y, state = _step(_padded(best.point, size)[:-1], state, *(_padded(part, size) for part in (trial, *here[:2])))
        if local is not None and np.array_equal(np.asarray(y)[:count], trial):
            best, refusals = Solution(reached, local, _to_gain(here)), 0
        else:
            refusals += 1
        enough = tolerance if step < _PATIENCE else max(tolerance, _NEAR)
        if best.to_gain < enough or refusals == _MOST_REFUSALS or step == most_steps:
            break
        proposed = (np.asarray(state.y_eval) - np.asarray(y))[:count]
        reached = trial = np.maximum(best.point + proposed, lowest(best.point))
        local = evaluate(trial) if np.isfinite(trial).all() else None
        if local is not None and (correction := _correction(best, trial, local)).any():
            reached = np.maximum(trial + correction, lowest(best.point))
            local = evaluate(reached)
    return best


def _correction(best: Solution, trial: np.ndarray, local: Local) -> np.ndarray:
    """A step along a curved valley ends on its wall. This short one leads down again, if that is worth more."""
    left, sizes, directions = np.linalg.svd(local.jacobian, full_matrices=False)
    parts = left.T @ local.residuals
    short = np.sqrt(np.cumsum((parts / sizes) ** 2)) < _ASIDE * np.linalg.norm(trial - best.point)
    gained, to_gain = best.local.cost - local.cost, parts[short] @ parts[short]
    return -(parts / sizes)[short] @ directions[short] * (to_gain > abs(gained))


def _held(local: Local, at_bound: np.ndarray) -> Local:
    """With no derivatives by the unknowns that are at their bound, and that a step would take beyond it."""
    if not at_bound.any():
        return local
    step = lsq_linear(local.jacobian, -local.residuals, (np.where(at_bound, 0, -np.inf), np.inf), method="bvls")
    return local._replace(jacobian=local.jacobian * (step.active_mask == 0))


def _to_gain(local: Local) -> float:
    return float(np.sum((local.jacobian @ np.linalg.lstsq(local.jacobian, local.residuals)[0]) ** 2))


def _padded(array: np.ndarray, size: int) -> np.ndarray:
    result = np.zeros((size + 1, size)[: array.ndim])
    result[tuple(map(slice, array.shape))] = array
    return result


@functools.cache
def _solver() -> optx.LevenbergMarquardt:
    """Each evaluation is dear, so the damping changes faster than is usual. The caller decides when to stop."""
    search: Any = optx.ClassicalTrustRegion(high_cutoff=0.5, high_constant=4.0, low_constant=0.1)
    return eqx.tree_at(lambda solver: solver.search, optx.LevenbergMarquardt(rtol=0.0, atol=0.0), search)


def _linear(y: jax.Array, args: tuple) -> tuple[jax.Array, None]:
    point, residuals, jacobian = args
    return residuals + jacobian @ (y - point), None


@functools.cache
def _first_state(size: int) -> Any:
    y, args = np.zeros(size), (np.zeros(size), np.zeros(size + 1), np.zeros((size + 1, size)))
    shape = jax.ShapeDtypeStruct((size + 1,), float)
    first = lambda y, args: _solver().init(_linear, y, args, _OPTIONS, shape, None, frozenset())
    return jax.tree.map(lambda leaf: np.asarray(leaf) if eqx.is_array(leaf) else leaf, eqx.filter_jit(first)(y, args))


@eqx.filter_jit(compiler_options=quick_options())  # type: ignore[call-overload]
def _step(y: Numbers, state: Any, trial: Numbers, residuals: Numbers, jacobian: Numbers) -> tuple:
    """Judge the `trial`, and propose the next."""
    state = eqx.tree_at(lambda state: state.y_eval, state, trial[:-1])
    return _solver().step(_linear, y, (trial[:-1], residuals, jacobian), _OPTIONS, state, frozenset())[:2]
