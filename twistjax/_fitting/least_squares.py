"""Levenberg-Marquardt from Optimistix's search and descent, stepped from Python and kept above lower bounds.

It sees each point's residuals and exact Jacobian after a QR factorisation, which changes none of its steps. So it is
compiled once, whatever the number of samples, and the integration stays in a kernel that can be stored.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx
from jaxtyping import Array, Bool, Float
from scipy.optimize import lsq_linear

from twistjax._compile.program import program
from twistjax._parallel.progress import tally

# Each evaluation is dear, so the damping changes faster than is usual.
_SEARCH: Any = optx.ClassicalTrustRegion(high_cutoff=0.5, high_constant=4.0, low_constant=0.1)
_DESCENT: Any = optx.DampedNewtonDescent(linear_solver=lx.QR())
_FEWEST_UNKNOWNS = 32  # they are padded to this times a power of two
_MOST_REFUSALS = 16  # in a row
_PATIENCE = 12  # steps
_NEAR = 0.3  # after those, this little left to gain will do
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


class Minimum(NamedTuple):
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
) -> Minimum:
    """From the origin, where the problem is `first`, until less than `tolerance` is left to gain.

    `evaluate` gives None where it fails, and `lowest` the bounds on a step from a point.
    """
    count = first.jacobian.shape[1]
    trial = reached = np.zeros(count)
    local: Local | None = first
    best = Minimum(trial, first, np.inf)
    refusals = 0
    failed = Local(np.full(1, _FAILED), np.zeros((1, count)))
    at_best = _padded(trial, first)
    state = jax.tree.map(np.asarray, _SEARCH.init(at_best.point, None))  # a weak type would compile `_step` twice
    for step in range(most_steps + 1):
        tally("steps")
        here = failed if local is None else _held(local, reached <= lowest(reached))
        accepted, proposed, state = _step(np.array(step == 0), at_best, _padded(trial, here), state)
        if local is not None and accepted:
            best = Minimum(reached, local, _to_gain(here))
            at_best = _padded(reached, here)
            refusals = 0
        else:
            refusals += 1
        enough = tolerance if step < _PATIENCE else max(tolerance, _NEAR)
        if best.to_gain < enough or refusals == _MOST_REFUSALS or step == most_steps:
            break
        reached = trial = np.maximum(best.point + np.asarray(proposed)[:count], lowest(best.point))
        local = evaluate(trial) if np.isfinite(trial).all() else None
        if local is not None and (correction := _correction(best, trial, local)).any():
            reached = np.maximum(trial + correction, lowest(best.point))
            local = evaluate(reached)
    return best


def _correction(best: Minimum, trial: np.ndarray, local: Local) -> np.ndarray:
    """A step along a curved valley ends on its wall. This short one leads down again, if that is worth more."""
    left, sizes, directions = np.linalg.svd(local.jacobian, full_matrices=False)
    parts = left.T @ local.residuals
    short = np.sqrt(np.cumsum((parts / sizes) ** 2)) < _ASIDE * np.linalg.norm(trial - best.point)
    gained = best.local.cost - local.cost
    to_gain = parts[short] @ parts[short]
    return -(parts / sizes)[short] @ directions[short] * (to_gain > abs(gained))


def _held(local: Local, at_bound: np.ndarray) -> Local:
    """With no derivatives by the unknowns that are at their bound, and that a step would take beyond it."""
    if not at_bound.any():
        return local
    step = lsq_linear(local.jacobian, -local.residuals, (np.where(at_bound, 0, -np.inf), np.inf), method="bvls")
    return local._replace(jacobian=local.jacobian * (step.active_mask == 0))


def _to_gain(local: Local) -> float:
    return float(np.sum((local.jacobian @ np.linalg.lstsq(local.jacobian, local.residuals)[0]) ** 2))


class _Padded(NamedTuple):
    """A point and the problem there, with zeros up to a size that many fits share."""

    point: Float[np.ndarray, " n"]
    residuals: Float[np.ndarray, " n+1"]
    jacobian: Float[np.ndarray, "n+1 n"]

    def info(self) -> optx.FunctionInfo:
        return optx.FunctionInfo.ResidualJac(self.residuals, lx.MatrixLinearOperator(self.jacobian))


def _padded(point: np.ndarray, local: Local) -> _Padded:
    size = max(_FEWEST_UNKNOWNS, 2 ** (len(point) - 1).bit_length())
    columns = (0, size - len(point))
    rows = (0, size + 1 - len(local.residuals))
    return _Padded(np.pad(point, columns), np.pad(local.residuals, rows), np.pad(local.jacobian, (rows, columns)))


@program
def _step(
    is_first: Bool[np.ndarray, ""], best: _Padded, trial: _Padded, state: Any
) -> tuple[Bool[Array, ""], Float[Array, " n"], Any]:
    """Whether the `trial` is accepted, the step to propose from whichever point is kept, and the search's state."""
    step_size, accepted, _, state = _SEARCH.step(is_first, best.point, trial.point, best.info(), trial.info(), state)
    kept = jax.tree.map(functools.partial(jnp.where, accepted), trial, best)
    descent = _DESCENT.query(kept.point, kept.info(), _DESCENT.init(kept.point, kept.info()))
    return accepted, _DESCENT.step(step_size, descent)[0], state
