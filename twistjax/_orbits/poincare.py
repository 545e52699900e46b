"""The Poincaré map and its Jacobian."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from twistjax._compile.program import on_device
from twistjax._core.arrays import Numbers, frozen, is_traced, on_host
from twistjax._core.checks import as_state, as_tolerance
from twistjax._core.status import Status, first_failure, nan_unless_ok, unless
from twistjax._core.system import ForcedSystem, State
from twistjax._flow.failures import integration_status
from twistjax._flow.flow import flow, linearised
from twistjax._flow.intervals import Interval
from twistjax._flow.validity import explained, start_status
from twistjax._orbits.scales import measured
from twistjax._orbits.shooting import TOLERANCE, final_rtol
from twistjax._solvers.linalg import all_finite, largest_entry
from twistjax._solvers.newton import FINEST_RTOL, allowance
from twistjax._tracing.model import Model, model_of

_FINER, _MORE_STEPS = 30.0, 3.0
_OTHER_STEPS = 11.0  # the fewest of the second integration


def poincare_map(system: ForcedSystem, state: Any, *, tolerance: float = 1e-9, throw: bool = True) -> State:
    """The state one forcing period after `state`, which is taken at t = 0.

    Each step's error is held to a thousandth of `tolerance`, also in any derivative that is taken, and the result is
    checked against a second integration. A failure raises `SolveError`, or gives NaN with `throw=False`.
    """
    return _checked(flow, Model.restored, system, state, tolerance, throw)


def monodromy(system: ForcedSystem, state: Any, *, tolerance: float = 1e-9, throw: bool = True) -> Float[Array, "n n"]:
    """The Jacobian of `poincare_map` at `state`, from the variational equations."""
    jacobian = lambda interval, rtol, steps: linearised(interval, rtol, fewest_steps=steps)[1]
    return _checked(jacobian, Model.restored_matrix, system, state, tolerance, throw)


def _checked(
    solve: Callable, restore: Callable, system: ForcedSystem, state: Any, tolerance: Any, throw: bool
) -> Array:
    model = model_of(system)
    state = as_state(model, state)
    model = measured(model, state, orbits=False)
    interval, tolerance = Interval(model, model.scaled(state), 1.0), model.tightened(as_tolerance(tolerance))
    # The cars are smooth and mild, so that a step control a thousand times finer than the tolerance is proof enough.
    is_mild = model.scale is None and not model.equations.field_switches.kinds
    if is_mild and not is_traced(tolerance) and tolerance >= TOLERANCE:
        result, accurate = solve(interval, final_rtol(tolerance), 1.0), np.True_
    else:
        result, accurate = _confirmed(solve, interval, tolerance)
    finite = integration_status(all_finite(frozen(result)), interval)
    sound = start_status(*frozen((model, interval.state)))
    status = first_failure(sound, finite, unless(accurate, Status.INACCURATE))
    return explained(on_device(nan_unless_ok(restore(model, result), status)), status, throw, model, interval.state)


def _confirmed(solve: Callable, interval: Interval, tolerance: Numbers) -> tuple[Numbers, Numbers]:
    """The result, and whether a coarser one agrees with it. Known values are refined until it does."""
    rtol, steps = final_rtol(tolerance), 1.0
    other = on_host(solve(frozen(interval), rtol * _FINER, _OTHER_STEPS))
    while True:
        result = solve(interval, rtol, steps)
        value = on_host(frozen(result))
        accurate = largest_entry(value - other) <= allowance(tolerance, largest_entry(value))
        if is_traced(accurate) or accurate or rtol <= FINEST_RTOL or not all_finite(value):
            return result, accurate
        other, rtol = value, max(rtol / _FINER, FINEST_RTOL)
        steps = _MORE_STEPS * max(steps, _OTHER_STEPS)
