"""Searches run on a `Vehicle`'s dimensionless form, whose kernels are often quicker, and on any other as it is."""

import dataclasses

import numpy as np

from twistjax._compile.program import on_device
from twistjax._core.arrays import on_host
from twistjax._core.system import ForcedSystem
from twistjax._flow.return_map import ReturnMap
from twistjax._models.vehicle import Vehicle, state_scale
from twistjax._orbits.orbit import Orbit
from twistjax._solvers.newton import final_rtol
from twistjax._tracing.model import model_of


def searched_form(vehicle: ForcedSystem) -> tuple[ForcedSystem, np.ndarray]:
    """The system to search, and the units of its states."""
    if isinstance(vehicle, Vehicle):
        return vehicle._dimensionless(), np.asarray(state_scale(vehicle))
    return vehicle, np.ones(len(vehicle.state_names))


def in_si_units(orbit: Orbit, vehicle: ForcedSystem) -> Orbit:
    """An orbit of the vehicle's `searched_form` as one of its own, with the means of its outputs."""
    if not isinstance(vehicle, Vehicle):
        return orbit
    orbit, model, unit = on_host(orbit), model_of(vehicle), state_scale(vehicle)
    state, return_map = orbit.state * unit, ReturnMap(float(orbit.periods), bool(orbit.symmetric))
    means, _ = return_map.means(model, state, final_rtol(orbit.tolerance))
    mean = dict(zip(model.mean_names, means, strict=True))
    mean |= {name: orbit.mean[name] * size for name, size in zip(vehicle.state_names, unit, strict=True)}
    monodromy, error = unit[:, None] * orbit.monodromy / unit, orbit.error * unit.max()
    return on_device(
        dataclasses.replace(orbit, system=vehicle, state=state, mean=mean, monodromy=monodromy, error=error)
    )
