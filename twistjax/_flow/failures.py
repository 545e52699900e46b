"""Why an interval could not be integrated: for stiffness, which has a remedy, or for another cause."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array

from twistjax._compile.program import program
from twistjax._core.arrays import Matrix, Numbers, frozen, is_traced, on_host
from twistjax._core.status import Status, unless
from twistjax._flow.intervals import Interval, explained_flow, solve_interval
from twistjax._solvers.newton import ROUGH_RTOL
from twistjax._tracing.model import Model
from twistjax._tracing.switches import Kind

STIFF = 3e4  # the rate of decay, in an interval or a period, beyond which the implicit method is the quicker


def failure_of(interval: Interval) -> Numbers:
    """The status for an interval that could not be integrated."""
    interval = on_host(frozen(interval))
    equations = interval.model.equations
    may_chatter = equations.has_impacts or Kind.STICKY in equations.field_switches.kinds
    if is_traced(interval) or not may_chatter or not np.isneginf(_explained(interval, 1e-7)).any():
        return np.int32(Status.INTEGRATION_FAILED)
    return np.int32(Status.PILE_UP if equations.impact_names else Status.STICKING)


_explained = program(explained_flow)


def integration_status(finite: Numbers, interval: Interval) -> Numbers:
    """OK if the interval's result is `finite`, and else the cause."""
    if finite is np.True_:
        return np.int32(Status.OK)
    finite = on_host(frozen(finite))
    if is_traced(finite):
        return unless(finite, Status.INTEGRATION_FAILED)
    return np.int32(Status.OK) if finite else failure_of(interval)


def with_implicit_fallback(solve: Callable[[Model], Numbers], model: Model, where: Callable[..., Interval]) -> Numbers:
    """`solve(model)`; and if that fails for stiffness in the interval `where(result)`, again with the implicit method.

    A compiled caller has this fallback built in. Known values compile it only when they need it.
    """
    result = solve(model)
    known = result if isinstance(result, np.ndarray) else on_host(frozen(result))
    if model.method.stiff is False and not is_traced(known) and np.isnan(known).any() and is_stiff(where(known)):
        return solve(model.using(stiff=True))
    return result


def is_stiff(interval: Interval) -> bool:
    """Whether a known interval that could not be integrated leads into a very fast decay, and not to a blow-up."""
    interval = on_host(frozen(interval))
    if not np.isfinite(interval.state).all() or not len(interval.state):
        return False
    if interval.model.equations.has_domain and _has_left(interval):
        return False
    piece, size = interval._replace(periods=interval.periods / 16), 1 + np.abs(interval.state).max()
    for _ in range(48):  # creep up on the place where it failed
        jacobian = field_jacobian(piece) * interval.periods
        if not np.isfinite(jacobian).all() or np.abs(piece.state).max() > 1e3 * size:
            return False
        if decays_fast(jacobian):
            return True
        end = solve_interval("means", piece, ROUGH_RTOL, 1.0, None)[: len(interval.state)]
        if np.isnan(end).any():
            piece = piece._replace(periods=piece.periods / 4)
        else:
            piece = piece._replace(state=end, start=piece.start + piece.periods)
        if piece.start >= interval.start + interval.periods or piece.periods < 1e-9 * interval.periods:
            break
    return False


def _has_left(interval: Interval) -> bool:
    """Whether its motion ends at an infinite rate, as it does at the edge of a domain."""
    state = interval.state[: len(interval.model.state_names)]
    return bool(np.isposinf(_explained(interval._replace(state=state), ROUGH_RTOL)).any())


def starts_stiff(model: Model, state: Numbers) -> bool:
    """Whether a user's equations are known to be stiff at t = 0, so that an explicit attempt would be wasted."""
    if model.equations.is_own or not len(state) or is_traced((model, state)):
        return False
    return decays_fast(field_jacobian(Interval(model, state, 1.0)))


def decays_fast(jacobian: Matrix) -> bool:
    """Whether a field with this Jacobian is stiff."""
    if not STIFF < np.abs(jacobian).sum(axis=1).max() < np.inf:  # which bounds the rates
        return False
    rates = np.linalg.eigvals(jacobian).real
    return bool(-rates.min() > max(STIFF, 10 * rates.max()))


@program
def field_jacobian(interval: Interval) -> Array:
    """By the state, at the start of the interval, with time in periods."""
    model = interval.model
    return model.period * jax.jacfwd(model.field, 1)(interval.start * model.period, interval.state)
