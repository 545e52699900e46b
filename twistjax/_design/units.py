"""A `Vehicle`'s orbit from that of its dimensionless model, which is much quicker to compile."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from twistjax._core.checks import check_shapes
from twistjax._core.newton import precision_for
from twistjax._core.tracing import compiled
from twistjax._models.vehicle import Vehicle, state_scale
from twistjax._orbits.flow import flow_with_means
from twistjax._orbits.orbit import Orbit


@compiled
def in_si_units(orbit: Orbit, vehicle: Vehicle) -> Orbit:
    """The same orbit as one of `vehicle`, with the means of its outputs."""
    unit: Array = state_scale(vehicle)
    _, means = flow_with_means(vehicle, orbit.state * unit, orbit.periods, precision_for(orbit.tolerance) / 10)
    mean = dict(zip(check_shapes(vehicle), means, strict=True))
    mean |= {name: orbit.mean[name] * size for name, size in zip(vehicle.state_names, unit, strict=True)}
    monodromy = unit[:, None] * orbit.monodromy / unit
    changes: dict[str, Any] = {
        "state": orbit.state * unit,
        "mean": mean,
        "monodromy": monodromy,
        "error": orbit.error * jnp.max(unit),
    }
    return dataclasses.replace(orbit, system=vehicle, **changes)
