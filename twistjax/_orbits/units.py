"""Searches run on a `Vehicle`'s dimensionless form, whose kernels are often quicker, and on any other as it is."""

import dataclasses

import numpy as np

from twistjax._compile.program import on_device
from twistjax._core.arrays import on_host
from twistjax._core.system import ForcedSystem
from twistjax._maps.return_map import ReturnMap
from twistjax._orbits.orbit import Orbit
from twistjax._solvers.newton import final_rtol
from twistjax._tracing.model import model_of


def searched_form(vehicle: ForcedSystem) -> tuple[ForcedSystem, np.ndarray]:
    """The system to search, and the units of its states."""
    form = vehicle._dimensionless()
    return form, np.array([vehicle._scale(name) for name in vehicle.state_names])


def in_si_units(orbit: Orbit, vehicle: ForcedSystem) -> Orbit:
    """An orbit of the vehicle's `searched_form` as one of its own, with the means of its outputs."""
    form, unit = searched_form(vehicle)
    if form is vehicle:
        return orbit
    orbit = on_host(orbit)
    model = model_of(vehicle)
    state = orbit.state * unit
    return_map = ReturnMap.of(orbit)
    means, _ = return_map.means(model, state, final_rtol(orbit.tolerance))
    mean = dict(zip(model.mean_names, means, strict=True))
    mean |= {name: orbit.mean[name] * size for name, size in zip(vehicle.state_names, unit, strict=True)}
    monodromy = unit[:, None] * orbit.monodromy / unit
    error = orbit.error * unit.max()
    return on_device(
        dataclasses.replace(orbit, system=vehicle, state=state, mean=mean, monodromy=monodromy, error=error)
    )
