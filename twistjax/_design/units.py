"""A `Vehicle`'s orbit from that of its dimensionless form, whose kernels are often quicker."""

import dataclasses

from twistjax._core.arrays import on_host
from twistjax._models.vehicle import Vehicle, state_scale
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.return_map import ReturnMap
from twistjax._orbits.shooting import final_precision
from twistjax._programs.model import model_of
from twistjax._programs.program import on_device


def in_si_units(orbit: Orbit, vehicle: Vehicle) -> Orbit:
    """The same orbit as one of `vehicle`, with the means of its outputs."""
    orbit, model, unit = on_host(orbit), model_of(vehicle), state_scale(vehicle)
    state, return_map = orbit.state * unit, ReturnMap(float(orbit.periods), bool(orbit.symmetric))
    means, _ = return_map.means(model, state, final_precision(orbit.tolerance))
    mean = dict(zip(model.mean_names, means, strict=True))
    mean |= {name: orbit.mean[name] * size for name, size in zip(vehicle.state_names, unit, strict=True)}
    monodromy, error = unit[:, None] * orbit.monodromy / unit, orbit.error * unit.max()
    return on_device(
        dataclasses.replace(orbit, system=vehicle, state=state, mean=mean, monodromy=monodromy, error=error)
    )
