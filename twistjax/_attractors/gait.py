"""A system's own orbit, and where a vehicle's start from rest leads."""

import math

import numpy as np

from twistjax._attractors.motions import Motion, motions
from twistjax._attractors.search import attractor_from
from twistjax._core.arrays import on_host
from twistjax._core.parameters import unit_of
from twistjax._core.status import Status
from twistjax._core.system import ForcedSystem
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.shooting import find_orbit
from twistjax._orbits.trajectory import Trajectory, simulate
from twistjax._orbits.units import in_si_units, searched_form

_START_UP = 2.0  # in a model's natural unit of time, in which its speeds forget their start
_FEWEST_PERIODS = 60
_MOST_PERIODS = 1000


def own_orbit(system: ForcedSystem) -> Orbit:
    """The one near the system's guess; or if there is none, near where that leads."""
    orbit = find_orbit(system, throw=False)
    if orbit.status == Status.NO_CONVERGENCE:
        end = attractor_from(system, np.asarray(system.guess(), float))
        if end.kind not in ("escaped", "failed"):
            orbit = find_orbit(system, end.state, throw=False)
    return on_host(orbit if orbit.ok else find_orbit(system))  # which raises, with the cause


def own_gait(vehicle: ForcedSystem) -> Orbit:
    """That of the vehicle's `searched_form`."""
    return own_orbit(searched_form(vehicle)[0])


def gait_in_si(vehicle: ForcedSystem) -> Orbit:
    """The same as an orbit of the vehicle itself."""
    return on_host(in_si_units(own_gait(vehicle), vehicle))


def start_up(vehicle: ForcedSystem) -> Trajectory:
    """The first periods of the vehicle's `searched_form` after a start from rest."""
    form, _ = searched_form(vehicle)
    has_natural_units = unit_of(form, "t") == "1"
    periods = math.ceil(_START_UP / form.period) if has_natural_units else 0
    rest = form.rest()  # type: ignore[attr-defined]
    return on_host(simulate(form, rest, int(np.clip(periods, _FEWEST_PERIODS, _MOST_PERIODS))))


def motion_after(run: Trajectory, vehicle: ForcedSystem, gait_speed: float) -> Motion:
    """Where the vehicle's `start_up` ends."""
    reached = motions([attractor_from(run.system, np.asarray(run.states[-1]))], vehicle, gait_speed)
    return reached[0] if reached else Motion("unsettled")
