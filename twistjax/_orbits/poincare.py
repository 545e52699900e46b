"""The Poincaré map and its Jacobian."""

from typing import Any

from jaxtyping import Array, Float

from twistjax._core.arrays import Numbers, frozen
from twistjax._core.checks import as_state, as_tolerance
from twistjax._core.status import Status, checked, first_failure, nan_unless_ok, unless
from twistjax._core.system import ForcedSystem, State
from twistjax._orbits.flow import Leg, flow, linearised
from twistjax._orbits.shooting import final_precision
from twistjax._orbits.soundness import start_status
from twistjax._programs.model import model_of
from twistjax._programs.program import on_device
from twistjax._solvers.linalg import all_finite


def poincare_map(system: ForcedSystem, state: Any, *, tolerance: float = 1e-9, throw: bool = True) -> State:
    """The state one forcing period after `state`, which is taken at t = 0.

    Each step's error is held to a thousandth of `tolerance`, in the state and in any derivative that is taken.
    A failed integration raises `SolveError`, or gives NaN with `throw=False`.
    """
    leg = _one_period(system, state)
    return _checked(leg, flow(leg, final_precision(as_tolerance(tolerance))), throw)


def monodromy(system: ForcedSystem, state: Any, *, tolerance: float = 1e-9, throw: bool = True) -> Float[Array, "n n"]:
    """The Jacobian of `poincare_map` at `state`, from the variational equations."""
    leg = _one_period(system, state)
    return _checked(leg, linearised(leg, final_precision(as_tolerance(tolerance)))[1], throw)


def _one_period(system: ForcedSystem, state: Any) -> Leg:
    model = model_of(system)
    return Leg(model, as_state(model, state), 1.0)


def _checked(leg: Leg, result: Numbers, throw: bool) -> Array:
    finite = unless(all_finite(result), Status.INTEGRATION_FAILED)
    status = first_failure(start_status(*frozen((leg.model, leg.state))), finite)
    return checked(on_device(nan_unless_ok(result, status)), status, throw)
