"""The motions that a vehicle ends in, by name and in its own units."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from twistjax._attractors.identity import SAME_ORBIT, is_own_image
from twistjax._attractors.record import APERIODIC_KINDS, Attractor
from twistjax._core.arrays import on_host
from twistjax._core.system import ForcedSystem
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.path import Path, path
from twistjax._orbits.round_off import without_round_off
from twistjax._orbits.speed import can_slip, mean_speed
from twistjax._orbits.trajectory import simulate
from twistjax._orbits.units import in_si_units, searched_form
from twistjax._tracing.model import model_of

_STALLED_SPEED = 0.05  # of the speed of the vehicle's own gait
_STALLED_TURN = 0.003  # in a period, over the square of the heading's swing
_LEAST_TURN = 1e-7  # rad in a period; any less may be the orbit's error
_SYMMETRIC_TURN = 1e-4  # the same for a symmetric orbit, which a search may list with a looser tolerance
_AVERAGED = 200  # periods of a motion that does not repeat


class Motion(NamedTuple):
    """What a vehicle does. "backward" is straight running, tail first. Only circling has a turning radius."""

    kind: Literal["straight", "backward", "circling", "stalled", "chaotic", "quasiperiodic", "unsettled"]
    mean_speed: float = math.nan
    mean_steering_angle: float = math.nan
    turning_radius: float = math.nan
    route: Path | None = None  # None if the motion could not be integrated
    mean_heading: float = math.nan  # of straight running, where the heading is a state
    attractor: Attractor | None = None  # if it is chaotic or quasi-periodic

    @property
    def keeps_its_course(self) -> bool:
        return self.kind in ("straight", "backward")


def motions(attractors: Sequence[Attractor], vehicle: ForcedSystem, gait_speed: float = 0.0) -> list[Motion]:
    """Of a vehicle whose `searched_form` has these attractors, and whose own gait has this speed."""
    found = []
    for attractor in attractors:
        if attractor.orbit is not None:
            found.append(periodic_motion(in_si_units(attractor.orbit, vehicle), gait_speed))
        elif attractor.kind in (*APERIODIC_KINDS, "unsettled"):
            run = simulate(vehicle, attractor.state * searched_form(vehicle)[1], _AVERAGED, tolerance=1e-6)
            route = on_host(path(run))
            if attractor.kind == "unsettled":
                found.append(Motion("unsettled", _speed_along(route), route=route))
            else:
                own = attractor_in_si(attractor, vehicle)
                found.append(Motion(own.kind, float(own.speed), route=route, attractor=own))  # type: ignore[arg-type]
    return found


def attractor_in_si(found: Attractor, vehicle: ForcedSystem) -> Attractor:
    """An aperiodic one of the vehicle's `searched_form`, in the vehicle's own units. That form has no outputs."""
    form, units = searched_form(vehicle)
    if form is vehicle:
        return found
    rate = float(form.period / vehicle.period)
    sizes = {"speed": float(vehicle._scale("v")), "turn_rate": rate, "exponent": rate}
    fields = {name + end: size * getattr(found, name + end) for name, size in sizes.items() for end in ("", "_error")}
    for field in ("mean", "mean_error"):
        fields[field] = {name: vehicle._scale(name) * getattr(found, field)[name] for name in vehicle.state_names}
    return dataclasses.replace(
        found, system=vehicle, state=found.state * units, section=found.section * units, **fields
    )


def periodic_motion(orbit: Orbit, gait_speed: float = 0.0) -> Motion:
    """What a vehicle does on this orbit. For any orbit but its own gait, give that one's speed."""
    orbit = on_host(orbit)
    route = on_host(path(orbit))
    vehicle = orbit.system
    resolved = lambda mean: float(without_round_off(mean, float(route.peak["v"]), float(orbit.tolerance)))
    speed = resolved(mean_speed(orbit))
    steering = float(orbit.mean.get("phi", math.nan))
    turn = abs(turn_of(route))

    # A weak drive makes both speed and turn as small as the square of the swing, so neither has a fixed limit.
    swing = float(np.ptp(route.theta))
    if abs(speed) <= _STALLED_SPEED * abs(gait_speed) and turn <= _STALLED_TURN * swing**2:
        return Motion("stalled", speed, steering, route=route)

    straight = Motion("backward" if resolved(orbit.mean["v"]) < 0 else "straight", speed, steering, route=route)
    x, y, heading = vehicle._mechanism()._pose_states()
    if heading is not None and route.turn == 0:
        if x is not None and y is not None:  # it is held in one place
            return Motion("stalled", speed, steering, route=route)
        mean = float(orbit.mean[vehicle.state_names[heading]])
        return straight._replace(mean_heading=mean - math.tau * round((mean - SAME_ORBIT) / math.tau))  # never −π
    # A mirror speaks of the states alone, so a biased drive can turn a vehicle that has none.
    may_be_symmetric = vehicle.mirror is not None and turn < _SYMMETRIC_TURN
    if may_be_symmetric and (orbit.symmetric or is_own_image(model_of(vehicle), orbit)):
        return straight._replace(mean_steering_angle=float(math.pi * np.round(steering / math.pi)) + 0)
    # With a mirror, an orbit that is not symmetric is expected to turn, however weak its drive.
    if turn < _LEAST_TURN * (1 if vehicle.mirror is None else swing**2):
        return straight
    return Motion("circling", speed, steering, float(route.turning_radius), route)  # type: ignore[arg-type]


def named_motion(orbit: Orbit, vehicle: ForcedSystem, gait_speed: float = 0.0) -> Motion:
    """Of an orbit of the `searched_form`. Where the model knows it to be straight, it spares the route's kernels."""
    if not (orbit.symmetric and vehicle._hints().runs_straight_ahead):
        return periodic_motion(in_si_units(orbit, vehicle), gait_speed)
    return Motion("backward" if orbit.mean["v"] < 0 else "straight", float(mean_speed(orbit) * vehicle._scale("v")))


def advance_of(route: Path) -> float:
    """Along an orbit; zero where it is only round-off, as for a stroke that retraces itself."""
    length = float(np.hypot(np.diff(route.x), np.diff(route.y)).sum())
    return float(without_round_off(route.advance, length, float(route.tolerance)))


def turn_of(route: Path) -> float:
    """Along an orbit, to the left. Unlike `route.turn` it is never rounded to zero, which would hide a slow circle."""
    return float(route.theta[-1] - route.theta[0])


def _speed_along(route: Path) -> float:
    """The average of what `mean_speed` would give for each period of a run."""
    if can_slip(route.system):
        stride = (len(route.t) - 1) // _AVERAGED
        advances = np.hypot(np.diff(route.x[::stride]), np.diff(route.y[::stride]))
        return float(advances.sum() / route.t[-1])
    signals = dict(zip(route.system.state_names, route.states.T, strict=True)) | route.outputs
    return float(np.mean(signals["v"][1:]))
