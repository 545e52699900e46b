"""A vehicle's shape at each sample of its path."""

from typing import Any

import jax
import numpy as np

from twistjax._core.arrays import on_host
from twistjax._models.layout import POSE
from twistjax._orbits.path import Path


def shapes_along(vehicle: Any, route: Path) -> tuple[Any, dict[str, Any]]:
    """Rows of its coordinates, with a pose of zero; and the parameters that a schedule or a law moves."""
    route = on_host(route)
    states = dict(zip(route.system.state_names, route.states.T, strict=True))
    joints = route._joints or jax.vmap(vehicle.prescribed)(route.t)
    by_law = {name: states[name] for name in route.system._set_by_a_law()}
    # A closed loop has the prescribed coordinates among its outputs.
    named = states | joints | (route.outputs if by_law else {})
    still = np.zeros(len(route.t))
    if not named.keys() >= set(vehicle.coordinates[POSE:]):  # such as the angle of a rotor whose speed is a state
        from scipy.integrate import cumulative_trapezoid  # slow to import

        system: Any = route.system
        velocities = np.split(np.asarray(jax.vmap(system.lift)(route.t, route.states)), 2, axis=1)[1]
        integrals = cumulative_trapezoid(velocities.T, route.t, initial=0)
        named = dict(zip(vehicle.coordinates, integrals, strict=True)) | named
    coordinates = np.column_stack([still] * POSE + [named[name] for name in vehicle.coordinates[POSE:]])
    return coordinates, by_law | (route.schedule or {})
