"""The Poincaré map and its Jacobian."""

from collections.abc import Callable
from typing import Any

from jaxtyping import Array, Float

from twistjax._compile.program import on_device
from twistjax._core.arrays import Numbers, frozen, is_traced, on_host
from twistjax._core.checks import as_state, as_tolerance
from twistjax._core.status import Status, first_failure, nan_unless_ok, unless
from twistjax._core.system import ForcedSystem, State
from twistjax._flow.decision import decide
from twistjax._flow.failures import integration_status
from twistjax._flow.integrators import checking_integrator, own_integrator
from twistjax._flow.intervals import Interval
from twistjax._flow.nudges import nudged
from twistjax._flow.ranges import range_status
from twistjax._flow.validity import explained, start_status, within_stops_status
from twistjax._solvers.linalg import all_finite, largest_entry
from twistjax._solvers.newton import FINEST_RTOL, allowance, final_rtol, finer
from twistjax._tracing.model import Model, model_of

_PARTED = 1e-3  # a run that the `nudged` one leaves this far has come to rest by round-off


def poincare_map(
    system: ForcedSystem, state: Any, *, tolerance: float = 1e-9, throw: bool = True, method: Any = "auto"
) -> State:
    """The state one forcing period after `state`, which is taken at t = 0.

    Each step's error is held to a thousandth of `tolerance`, also in any derivative that is taken, and the result is
    checked against a second integration. A failure raises `SolveError`, or gives NaN with `throw=False`. `method` is
    "auto", "plain" or a `Method`.
    """
    end = lambda integrator, interval, rtol: integrator.flow(interval, rtol)
    return _checked(end, Model.restored, system, state, tolerance, throw, method)


def monodromy(
    system: ForcedSystem, state: Any, *, tolerance: float = 1e-9, throw: bool = True, method: Any = "auto"
) -> Float[Array, "n n"]:
    """The Jacobian of `poincare_map` at `state`, with the same options."""
    jacobian = lambda integrator, interval, rtol: integrator.linearised(interval, rtol)[1]
    return _checked(jacobian, Model.restored_matrix, system, state, tolerance, throw, method)


def _checked(
    solve: Callable, restore: Callable, system: ForcedSystem, state: Any, tolerance: Any, throw: bool, method: Any
) -> Array:
    model = model_of(system)
    state = as_state(model, state)
    model = decide(model, state, method, orbits=False)
    interval = Interval(model, model.scaled(state), 1.0)
    result, accurate = _confirmed(solve, interval, model.tightened(as_tolerance(tolerance)))
    finite = integration_status(all_finite(frozen(result)), interval)
    system_fault = first_failure(
        start_status(*frozen((model, interval.state))), within_stops_status(model, interval.state)
    )
    in_range = range_status(model, interval.state, 1.0, 0.0)
    status = first_failure(system_fault, in_range, finite, unless(accurate, Status.INACCURATE))
    result = on_device(nan_unless_ok(restore(model, result), status))
    return explained(result, status, throw, model, interval.state, options=("tolerance", "method"))


def _confirmed(solve: Callable, interval: Interval, tolerance: Numbers) -> tuple[Numbers, Numbers]:
    """The result, and whether a coarser one agrees with it. Known values are refined until it does."""
    first = own_integrator(interval.model)
    checking = checking_integrator(interval.model)
    rtol = 30 * final_rtol(tolerance)
    coarse = first_coarse = on_host(solve(first, frozen(interval._replace(model=nudged(interval.model))), rtol))
    while True:
        rtol = finer(rtol)
        result = solve(checking, interval, rtol)
        value = on_host(frozen(result))
        size = largest_entry(value)
        accurate = largest_entry(value - coarse) <= allowance(tolerance, size)
        if is_traced(accurate) or accurate or rtol <= FINEST_RTOL or not all_finite(value):
            return result, accurate & ~(largest_entry(value - first_coarse) > _PARTED * (1 + size))
        coarse = value if first is checking else solve(first, frozen(interval), rtol)
