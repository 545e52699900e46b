"""A vehicle's regime, in one word."""

from twistjax._attractors.gait import motion_after, own_gait, start_up
from twistjax._attractors.motions import Motion, named_motion
from twistjax._attractors.search import Coexistence, attractors_beside
from twistjax._core.status import SolveError, Status
from twistjax._core.system import ForcedSystem
from twistjax._orbits.orbit import Orbit
from twistjax._tracing.model import model_of


def regime(vehicle: ForcedSystem, found: Coexistence, gait: Motion, from_rest: Motion | None = None) -> str:
    """The word "bistable", or else the kind of its motion: its gait, or if that is unstable, the one from rest."""
    if found.stability == "unstable":
        return (from_rest or motion_after(start_up(vehicle), vehicle, gait.mean_speed)).kind
    return "bistable" if found.stability == "bistable" else gait.kind


def regime_of(vehicle: ForcedSystem) -> str:
    """The same, from a search of its own."""
    found = coexistence_of(own_gait(vehicle))
    may_have_left = model_of(vehicle).equations.has_domain  # which is no failure
    if found.failed and found.stability == "stable" and not may_have_left:
        raise SolveError(
            Status.INTEGRATION_FAILED, f"The regime is unknown: {found.failed} pushes could not be followed."
        )
    return regime(vehicle, found, named_motion(found.gait, vehicle))


def coexistence_of(gait: Orbit) -> Coexistence:
    """Only as much of a search as its `stability` needs."""
    return attractors_beside(gait) if gait.stable else Coexistence(gait)
