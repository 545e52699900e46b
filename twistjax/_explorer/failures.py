"""A failed computation in words about the vehicle. A system that is no vehicle keeps the solver's message."""

import contextlib
from collections.abc import Iterator

from twistjax._core.status import SolveError, Status, without_remedies
from twistjax._core.system import ForcedSystem
from twistjax._explorer.signals import is_vehicle
from twistjax._study.obstacles import obstacle

_OF_A_VEHICLE = {
    Status.NO_CONVERGENCE: "No gait was found. The vehicle may keep gathering speed, or never repeat its motion.",
    Status.INTEGRATION_FAILED: "The vehicle's motion becomes too violent to follow.",
    Status.INACCURATE: "The gait is so sensitive that it cannot be computed accurately.",
    Status.NOT_ISOLATED: "The vehicle has no one gait: nothing pulls it back after a push, as when nothing drives it.",
    Status.INVALID_PARAMETERS: "No vehicle can be built with such values.",
    Status.SINGULAR_CONSTRAINTS: "The drive takes the vehicle into a posture in which it would jam or skid.",
    Status.SINGULAR_MASS: "Some part can move and has neither mass nor drag. Raise a mass or an inertia.",
    Status.STICKING: "The vehicle sticks and slips too often to follow. Lower the dry resistance.",
}


def cause(system: ForcedSystem, status: Status) -> str:
    """Why there is no orbit."""
    return _OF_A_VEHICLE.get(status, status.message) if is_vehicle(system) else status.message


@contextlib.contextmanager
def in_plain_words(system: ForcedSystem) -> Iterator[None]:
    """Reword a `SolveError` in the block."""
    try:
        with without_remedies():
            yield
    except SolveError as error:
        if not is_vehicle(system) or error.status not in _OF_A_VEHICLE:
            raise
        raise SolveError(error.status, obstacle(system, error.status) or _OF_A_VEHICLE[error.status]) from None
