"""A vehicle's regime, in one word."""

from twistjax._attractors.search import Coexistence, attractors_beside
from twistjax._core.arrays import on_host
from twistjax._core.status import SolveError, Status
from twistjax._core.system import ForcedSystem
from twistjax._orbits.shooting import find_orbit
from twistjax._orbits.units import searched_form


def regime_of(vehicle: ForcedSystem) -> str:
    """The regime of a vehicle in any units."""
    gait = on_host(find_orbit(searched_form(vehicle)[0]))
    found = attractors_beside(gait) if gait.stable else Coexistence(gait)
    if found.failed and found.stability == "stable":
        raise SolveError(
            Status.INTEGRATION_FAILED, f"The regime is unknown: {found.failed} pushes could not be followed."
        )
    return regime(found, turns=not gait.symmetric)


def regime(found: Coexistence, turns: bool = False) -> str:
    """Whether the gait is one of several stable motions, or the only one and straight, or else turns or is unstable."""
    if found.stability == "bistable":
        return "bistable"
    return "straight" if found.stability == "stable" and not turns else "circling"
