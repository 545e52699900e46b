"""A line on the gait of a vehicle with no mirror, which may turn."""

from twistjax._attractors.gait import gait_in_si
from twistjax._attractors.motions import periodic_motion
from twistjax._core.status import SolveError
from twistjax._models.mechanics import NonholonomicVehicle
from twistjax._study.wording import ending, own_gait_is


def tell_of_gait(vehicle: NonholonomicVehicle) -> None:
    """Print it, if there is no mirror."""
    if vehicle.mirror is not None:
        return
    try:
        orbit = gait_in_si(vehicle)
    except SolveError as error:
        print(f"This vehicle's own gait was not found. {error}")
        return
    print(own_gait_is("This vehicle's", bool(orbit.stable), ending(periodic_motion(orbit))))
