"""The motions that a vehicle ends in, by name and in SI units."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from twistjax._attractors.identity import SAME_ORBIT, is_own_image
from twistjax._attractors.record import Attractor
from twistjax._core.arrays import on_host
from twistjax._core.system import ForcedSystem, whole_turns
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.path import Path, path
from twistjax._orbits.round_off import without_round_off
from twistjax._orbits.trajectory import simulate
from twistjax._orbits.units import in_si_units, searched_form
from twistjax._tracing.model import model_of

# A vehicle has stalled if its front wheel is within 3° of sideways, or beyond, and it makes next to no headway.
_SIDEWAYS = 0.05  # the cosine of the mean steering angle
_NO_HEADWAY = 1e-3  # body lengths in a period
_LEAST_TURN = 1e-7  # rad in a period; any less may be the orbit's error
_SYMMETRIC_TURN = 1e-4  # the same for a symmetric orbit, which a search may list with a looser tolerance
_SAME_SPEED = 0.1  # relative
_AVERAGED = 200  # periods of a motion that does not repeat


class Motion(NamedTuple):
    """`kind` is "straight", "circling", "stalled" or "unsettled". Only circling has a turning radius."""

    kind: str
    mean_speed: float = math.nan
    mean_steering_angle: float = math.nan
    turning_radius: float = math.nan
    route: Path | None = None
    mean_heading: float = math.nan  # of straight running, where the heading is a state
    ground_speed: float = math.nan  # of straight running, where that is not about the mean speed


def motions(attractors: Sequence[Attractor], vehicle: ForcedSystem) -> list[Motion]:
    """Of a vehicle whose `searched_form` has these attractors."""
    found = []
    for attractor in attractors:
        if attractor.orbit is not None:
            found.append(periodic_motion(in_si_units(attractor.orbit, vehicle)))
        elif attractor.kind == "unsettled":
            run = simulate(vehicle, attractor.state * searched_form(vehicle)[1], _AVERAGED, tolerance=1e-6)
            route = on_host(path(run))
            speeds = (dict(zip(vehicle.state_names, route.states.T, strict=True)) | route.outputs)["v"]
            found.append(Motion("unsettled", mean_speed=float(np.mean(speeds[1:])), route=route))
    return found


def periodic_motion(orbit: Orbit) -> Motion:
    """What a vehicle does on this orbit."""
    orbit, route = on_host((orbit, path(orbit)))
    vehicle, steering = orbit.system, float(orbit.mean.get("phi", math.nan))
    speed = float(without_round_off(orbit.mean["v"], float(route.peak["v"]), float(orbit.tolerance)))
    over_ground, turn = advance_of(route) / float(route.t[-1]), abs(float(route.turn))  # type: ignore[arg-type]
    differs = not math.isclose(over_ground, abs(speed), rel_tol=_SAME_SPEED) and not hasattr(vehicle, "_position")
    straight = Motion("straight", speed, steering, route=route, ground_speed=over_ground if differs else math.nan)
    if (heading := vehicle._mechanism()._heading()) is not None and turn == 0:
        mean = float(orbit.mean[vehicle.state_names[heading]])
        return straight._replace(mean_heading=mean - math.tau * round((mean - SAME_ORBIT) / math.tau))  # never −π
    if vehicle.mirror is None and turn < _LEAST_TURN:
        return straight
    # A mirror speaks of the states alone, so a biased drive can turn a vehicle that has none.
    if (
        vehicle.mirror is not None
        and turn < _SYMMETRIC_TURN
        and (orbit.symmetric or is_own_image(model_of(orbit.system), orbit))
    ):
        return straight._replace(mean_steering_angle=float(math.pi * np.round(steering / math.pi)) + 0)
    if hasattr(vehicle, "body_length") and _has_stalled(vehicle, route, speed, steering):
        return Motion("stalled", speed, steering, route=route)
    return Motion("circling", speed, steering, float(route.turning_radius), route)  # type: ignore[arg-type]


def advance_of(route: Path) -> float:
    """Along an orbit; zero where it is only round-off, as for a stroke that retraces itself."""
    length = float(np.hypot(np.diff(route.x), np.diff(route.y)).sum())
    return float(without_round_off(route.advance, length, float(route.tolerance)))


def _has_stalled(vehicle: Any, route: Path, speed: float, steering: float) -> bool:
    headway = abs(speed) * vehicle.period / vehicle.body_length
    spins = whole_turns(vehicle, route.states[-1] - route.states[0]).any()
    return bool(math.cos(steering) < _SIDEWAYS and headway < _NO_HEADWAY and not spins)
