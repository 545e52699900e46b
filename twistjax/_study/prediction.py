"""What a fitted vehicle does, and how sure that is: the fit's errors, carried to its speed and its boundaries."""

from collections.abc import Callable
from typing import Any

import numpy as np

from twistjax._attractors.gait import own_gait
from twistjax._attractors.identity import is_same_orbit
from twistjax._attractors.motions import Motion, named_motion
from twistjax._attractors.regime import coexistence_of, regime
from twistjax._attractors.search import attractor_from
from twistjax._bifurcations.diagram import bifurcation_diagram
from twistjax._bifurcations.results import Bifurcation
from twistjax._core.arrays import on_host
from twistjax._core.parameters import dimensionless_name, frequency_name, scalar_parameters, value_of
from twistjax._core.status import SolveError
from twistjax._design.boundaries import boundaries, boundary
from twistjax._fitting.uncertainty import Uncertainty
from twistjax._models.mechanics import NonholonomicVehicle
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.shooting import find_orbit, symmetric_orbit
from twistjax._orbits.speed import mean_speed
from twistjax._orbits.units import searched_form
from twistjax._study.findings import diagram_range
from twistjax._study.summary import as_entry

_STEP = 1e-5  # of a value's size, in the differences that carry the errors
_NO_CHANGE = 1e-9  # relative: a difference that is only the solver's error

Entry = dict[str, Any]


def predict(vehicle: NonholonomicVehicle, uncertainty: Uncertainty, start: np.ndarray, notes: list[str]) -> Entry:
    """Its own `gait` and `regime`; what it does `instead` after this `start`, if anything; and its `boundaries`."""
    found: Entry = dict.fromkeys(("gait", "regime", "instead", "boundaries"))
    spread = _Spread(vehicle, uncertainty)
    try:
        gait = own_gait(spread.vehicle)
        own = named_motion(gait, spread.vehicle)
        found["gait"] = _motion(spread, gait, own)
        others = coexistence_of(gait)
        found["regime"] = regime(spread.vehicle, others, own)
        if others.stability != "stable":
            found["instead"] = _instead(spread, gait, own, start)
        found["boundaries"] = _boundaries(spread, gait)
    except (SolveError, ValueError) as error:
        notes.append(f"What the fitted vehicle does could not all be computed. {error}")
    return found


class _Spread:
    """Differences serve here, since an error needs two digits and their orbits need no further kernels."""

    def __init__(self, vehicle: NonholonomicVehicle, uncertainty: Uncertainty) -> None:
        known, self.uncertainty = scalar_parameters(vehicle), uncertainty
        sizes = zip(uncertainty.names, np.nan_to_num(uncertainty.errors, posinf=0.0), strict=True)
        self.steps = {name: _STEP * (max(abs(known[name]), error) or 1.0) for name, error in sizes if name in known}
        # A part that is zero would have other equations than one that is not.
        self.vehicle = vehicle.replace(**{name: _STEP * step for name, step in self.steps.items() if not known[name]})

    def error_of(self, result: Callable[[Any], float]) -> float:
        here, gradient = result(self.vehicle), np.zeros(len(self.uncertainty.names))
        for name, step in self.steps.items():
            moved = self.vehicle.replace(**{name: value_of(self.vehicle, name) + step})
            change = result(moved) - here
            gradient[self.uncertainty.names.index(name)] = change / step * (abs(change) > _NO_CHANGE * abs(here))
        return self.uncertainty.error_of(gradient)


def _motion(spread: _Spread, orbit: Orbit, motion: Motion) -> Entry:
    """Of an orbit of the vehicle's `searched_form`."""

    def speed(vehicle: Any) -> float:
        form, _ = searched_form(vehicle)
        near = (symmetric_orbit if orbit.symmetric else find_orbit)(form, orbit.state, throw=False)
        return float(mean_speed(near) * vehicle._scale("v"))

    entry = as_entry(motion)
    del entry["mean_steering_angle"]
    return entry | {"mean_speed_error": spread.error_of(speed), "stable": bool(orbit.stable)}


def _instead(spread: _Spread, gait: Orbit, own: Motion, start: np.ndarray) -> Entry | None:
    form, units = searched_form(spread.vehicle)
    end = attractor_from(form, start / units).orbit
    if end is None or is_same_orbit(end, gait):
        return None
    return _motion(spread, on_host(end), named_motion(end, spread.vehicle, own.mean_speed))


def _boundaries(spread: _Spread, gait: Orbit) -> list[Entry]:
    """In frequency: the edges of a bistable zone that the model knows of, or else those near its own frequency."""
    vehicle, name = spread.vehicle, frequency_name(spread.vehicle)
    if name is None:
        return []
    form, _ = searched_form(vehicle)
    parameter = dimensionless_name(vehicle, name) or name
    if vehicle._hints().bistable_in and vehicle.mirror is not None:
        points = list(boundaries(form, parameter).found().values())
    else:
        guess = None if gait.symmetric else gait
        points = bifurcation_diagram(form, parameter, diagram_range(form, parameter), guess, depth=0).bifurcations
    return [_distance(spread, on_host(point), name) for point in points if point.kind != "grazing"]


def _distance(spread: _Spread, point: Bifurcation, name: str) -> Entry:
    def to_go(vehicle: Any) -> float:
        form, own = searched_form(vehicle)[0], float(value_of(vehicle, name))
        near = boundary(form.replace(**{point.parameter: point.value}), point.kind, point.parameter, point.orbit)
        return own * float(1 - near.value / value_of(form, point.parameter))

    own, error = float(value_of(spread.vehicle, name)), spread.error_of(to_go)
    away = own * float(1 - point.value / value_of(searched_form(spread.vehicle)[0], point.parameter))
    return {"kind": point.kind, "parameter": name, "value": own - away, "distance": away, "distance_error": error}
