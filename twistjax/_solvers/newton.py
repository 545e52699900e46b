"""Safe Newton for residuals that come from an integration: the rules, for known values and for traced ones.

The search is damped, and integrates coarsely far from the root and ever more finely near it. It stops when a finer
integration moves the root by less than the tolerance, so the last step measures the integrator's error as well as
Newton's. Each iteration evaluates the problem once, which keeps one copy of the integrator in a compiled program.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from twistjax._core.arrays import Numbers, choose, is_traced, loop, namespace, when, zeros_for
from twistjax._core.status import Status, first_failure, unless
from twistjax._solvers.linalg import all_finite, invert, largest_entry
from twistjax._solvers.line_search import CLOSE, ROUND_OFF, Iterate, gave_up, line_search, moved, within_reach

# A problem maps (unknowns, the integrator's tolerance) to (residual, (its Jacobian, whatever else it computed)).
Problem = Callable[[Numbers, Numbers], tuple[Numbers, tuple[Numbers, PyTree]]]

MAX_STEPS = 120
ROUGH_RTOL = 1e-6  # for a look at the motion. Any coarser would damp a narrow resonance more than the system does
COARSE_RTOL = 1e-7  # far from a root
FINEST_RTOL = 1e-15
# Newton's matrix may be a difference of exact derivatives, over this relative step and with at least this rtol.
DIFFERENCE, DIFFERENCE_RTOL = 1e-6, 1e-11
_TIGHTENING = 30.0
_NEAR = 1e-2  # a step this short, relative to the point's size, ends the coarse integration
PATIENCE = 30  # iterations before a search for a fixed point turns to `drift`
_TRIES_AT_FINEST = 5


class Root(NamedTuple):
    value: Numbers
    jacobian: Numbers
    extras: PyTree
    error: Numbers
    status: Numbers


def rtol_for(tolerance: Numbers) -> Numbers:
    """The integrator's local tolerance that normally gives a result within `tolerance`."""
    xp = namespace(tolerance)
    return xp.minimum(xp.maximum(1e-2 * tolerance, _TIGHTENING * FINEST_RTOL), 1e-8)


def final_rtol(tolerance: Numbers) -> Numbers:
    """The integrator's tolerance for what is computed only once, such as the means and the derivatives."""
    return rtol_for(tolerance) / 10


def finer(rtol: Numbers) -> Numbers:
    """The rtol of an integration that checks one with this."""
    return namespace(rtol).maximum(rtol / _TIGHTENING, FINEST_RTOL)


def allowance(tolerance: Numbers, size: Numbers) -> Numbers:
    """The error allowed in a quantity of this size: absolute up to 100, and in proportion beyond."""
    return tolerance * namespace(size).maximum(size / 100, 1.0)


class Progress(NamedTuple):
    """Where a search stands."""

    anchor: Iterate  # the last point that the line search accepted
    anchor_residual: Numbers  # NaN until there is one
    anchor_jacobian: Numbers
    damping: Numbers  # the share of the anchor's step being tried; 0 at the start
    patience: Numbers
    rtol: Numbers  # for the next evaluation
    previous_rtol: Numbers
    tries_at_finest: Numbers
    error: Numbers
    status: Numbers
    done: Numbers

    @classmethod
    def at(cls, guess: Numbers) -> "Progress":
        """Before the first evaluation."""
        vector, matrix = np.zeros(len(guess)), np.zeros((len(guess), len(guess)))
        return cls(
            anchor=Iterate(point=guess, step=vector, inverse=matrix),
            anchor_residual=vector + np.nan,
            anchor_jacobian=matrix,
            damping=np.float64(0),
            patience=np.int32(PATIENCE),
            rtol=np.float64(COARSE_RTOL),
            previous_rtol=np.float64(1),
            tries_at_finest=np.int32(0),
            error=np.float64(np.inf),
            status=np.int32(Status.NO_CONVERGENCE),
            done=np.False_,
        )


class Rules(NamedTuple):
    """`reach(y)` bounds each unknown's change in one step. `fixed_point` says that the residual is g(y) − y."""

    tolerance: Numbers
    reach: Callable[[Numbers], Numbers]
    fixed_point: bool

    def step(self, state: Progress, y: Numbers, residual: Numbers, jacobian: Numbers) -> tuple[Numbers, Progress]:
        """The next point to evaluate, or the answer, given the problem's values at `y`."""
        inverse = invert(jacobian)
        trial = Iterate(point=y, step=-inverse @ residual, inverse=inverse)
        size, length, gap = largest_entry(y), largest_entry(trial.step), largest_entry(residual)
        integrated = all_finite(residual) & all_finite(jacobian)
        # Next to a start that blows up, the map is so steep that the step is short however large the residual.
        plausible = (gap <= 0.1 * (1 + size)) | (not self.fixed_point)
        close = plausible & (length <= CLOSE * (1 + size))

        # In a narrow resonance a finer integration moves the root, so the anchor's coarse residual is no yardstick.
        moved_on = plausible & (state.rtol < state.previous_rtol) & (state.damping > 0)
        exempt = close | moved_on | (state.patience < 0)
        accepted, anchor, damping = line_search(state.anchor, state.damping, trial, residual, integrated, exempt)
        kept = choose(accepted, (residual, jacobian), (state.anchor_residual, state.anchor_jacobian))
        state = state._replace(anchor=anchor, anchor_residual=kept[0], anchor_jacobian=kept[1], damping=damping)
        next_y, state, has_failed = self._move(state, close)

        error = root_error(trial, jacobian, state.rtol)
        converged = accepted & plausible & self._refined(state) & (error <= allowance(self.tolerance, size))
        singular = integrated & is_singular(trial, residual)
        tries = state.tries_at_finest + (state.rtol <= FINEST_RTOL)
        status = choose(converged, np.int32(Status.OK), _failure(state, singular, tries))
        done = (status != int(Status.NO_CONVERGENCE)) | has_failed
        near = accepted & plausible & ((length <= _NEAR * (1 + size)) | moved_on)
        rtol = self._next_rtol(state, near, close)
        state = state._replace(rtol=rtol, previous_rtol=state.rtol, tries_at_finest=tries)
        return choose(done & ~converged, y, next_y), state._replace(error=error, status=status, done=done)

    def _move(self, state: Progress, close: Numbers) -> tuple[Numbers, Progress, Numbers]:
        """The next point, and whether the search has failed."""
        anchor, reach = state.anchor, self.reach(state.anchor.point)
        direction = within_reach(anchor.step, reach)
        has_failed = stalled = gave_up(state.damping) | ~all_finite(anchor.step)
        if self.fixed_point:  # a stalled search gets a second chance
            has_failed = stalled & (state.patience < 0)
            patience = choose(stalled & (state.patience > 0), np.int32(0), state.patience) - 1
            state = state._replace(patience=patience, damping=choose(stalled, 1.0, state.damping))
            along = lambda: drift(state.anchor_residual, state.anchor_jacobian, reach)
            direction = when((patience < 0) & ~close, along, direction)
        return moved(anchor.point, state.damping * direction), state, has_failed

    def _refined(self, state: Progress) -> Numbers:
        """Whether this evaluation was finer than one that was already fine enough."""
        is_finer = (state.rtol < state.previous_rtol) | (state.rtol <= FINEST_RTOL)
        return (state.previous_rtol <= rtol_for(self.tolerance)) & is_finer

    def _next_rtol(self, state: Progress, near: Numbers, close: Numbers) -> Numbers:
        xp, target = namespace(state.rtol), rtol_for(self.tolerance)
        ordinary = choose(near, xp.minimum(state.rtol, target), np.float64(COARSE_RTOL))
        return choose(close & (state.rtol <= target), finer(state.rtol), ordinary)


def root_error(trial: Iterate, jacobian: Numbers, rtol: Numbers) -> Numbers:
    """Newton's step, plus how far the integrator's error moves the root. Entry by entry, so that units do not count.

    The step has measured what the entries' errors have in common. What is left is independent, and adds in squares.
    """
    sizes = abs(trial.point) + abs(jacobian) @ abs(trial.point)
    sensitivity = largest_entry(((trial.inverse * sizes) ** 2).sum(axis=1)) ** 0.5
    return largest_entry(trial.step) + sensitivity * (rtol + ROUND_OFF)


def is_singular(trial: Iterate, residual: Numbers) -> Numbers:
    """Whether the trial is all but a root, and one that is not isolated."""
    is_root = largest_entry(residual) <= 1e-6 * (1 + largest_entry(trial.point))
    return is_root & ~(largest_entry(trial.inverse * trial.inverse.T) < 1e18)


def _failure(state: Progress, singular: Numbers, tries_at_finest: Numbers) -> Numbers:
    """Why a search that has not converged cannot; `NO_CONVERGENCE` while it still may."""
    return first_failure(
        unless(all_finite(state.anchor_residual), Status.INTEGRATION_FAILED),
        unless(~singular, Status.NOT_ISOLATED),
        unless(tries_at_finest <= _TRIES_AT_FINEST, Status.INACCURATE),
        int(Status.NO_CONVERGENCE),
    )


def _solved(matrix: Numbers, vector: Numbers) -> tuple[Numbers, Numbers]:
    return invert(matrix) @ vector, namespace(matrix).linalg.slogdet(matrix)[0]


def drift(residual: Numbers, jacobian: Numbers, reach: Numbers, solve: Callable = _solved) -> Numbers:
    """A long implicit Euler step along y′ = residual (pseudo-transient continuation). A last axis may hold cells.

    Newton's method stalls where a pair of fixed points has just vanished in a fold. The map itself passes through
    there, on its way to an attractor, and this follows it. `solve` also gives the sign of the matrix's determinant.
    """
    xp = namespace(residual, jacobian, reach)
    size = lambda vector: abs(vector / reach).max(axis=0)
    identity = np.eye(len(residual)).reshape(jacobian.shape[:2] + (1,) * (residual.ndim - 1))
    least_shift = xp.maximum(5 * size(residual), 1e-4)

    def shorten(carry: tuple) -> tuple:
        factor, step, is_settled = carry
        shorter, _ = solve(factor * least_shift * identity - jacobian, residual)
        _, sign = solve(factor * least_shift / 2 * identity - jacobian, residual)
        runs_forward = sign > 0  # too long a step runs backward along a growing mode
        return 4 * factor, xp.where(is_settled, step, shorter), is_settled | runs_forward & (size(shorter) <= 0.3)

    first = 1.0, residual, xp.zeros(residual.shape[1:], bool)
    return loop(lambda carry: (carry[0] < 4.0**8) & ~carry[2].all(), shorten, first, xp is not np)[1]


class _Iteration(NamedTuple):
    count: Numbers
    point: Numbers  # to evaluate next
    progress: Progress
    values: Any  # the Jacobian and the extras of the last evaluation


def find_root(
    problem: Problem,
    guess: Numbers,
    tolerance: Numbers,
    reach: Callable[[Numbers], Numbers],
    *,
    fixed_point: bool = False,
    max_steps: int = MAX_STEPS,
) -> Root:
    """Solve `problem` by the `Rules`. The result has no derivatives: `implicit` adds them.

    The Jacobian and the extras are from the last iterate, which is within `error` of the root.
    """
    if not len(guess):
        _, (jacobian, extras) = problem(guess, COARSE_RTOL)
        return Root(guess, jacobian, extras, np.float64(0), np.int32(Status.OK))
    rules, traced = Rules(tolerance, reach, fixed_point), is_traced((guess, tolerance))

    def iterate(last: _Iteration) -> _Iteration:
        residual, values = problem(last.point, last.progress.rtol)
        point, progress = rules.step(last.progress, last.point, residual, values[0])
        return _Iteration(last.count + 1, point, progress, values)

    going = lambda last: ~last.progress.done & (last.count < max_steps)
    blank = zeros_for(lambda y: problem(y, COARSE_RTOL)[1], guess) if traced else None
    end = loop(going, iterate, _Iteration(0, guess, Progress.at(guess), blank), traced)
    jacobian, extras = end.values
    return Root(end.point, jacobian, extras, end.progress.error, end.progress.status)


def with_jacobian(function: Callable[[Array], tuple[Array, PyTree]], y: Array) -> tuple[Array, tuple[Array, PyTree]]:
    """Evaluate a traced function that returns (residual, extras) in the form of a `Problem`."""

    def twice(y: Array) -> tuple[Array, tuple[Array, PyTree]]:
        residual, extras = function(y)
        return residual, (residual, extras)

    jacobian, (residual, extras) = jax.jacfwd(twice, has_aux=True)(y)
    return residual, (jacobian, extras)
