"""Which parameters may change in time: those whose rates the equations either allow for or do not need."""

from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np

from twistjax._core.moving import with_values
from twistjax._core.paths import name_of, steps_of, value_at
from twistjax._core.system import ForcedSystem
from twistjax._tracing.jaxprs import arguments_that_matter


def parameters_in(part: Callable[[Any], Any], system: ForcedSystem, names: Collection[str]) -> list[str]:
    """Those of these parameters on which `part(system)` depends."""
    jaxpr = jax.make_jaxpr(lambda values: part(with_values(system, values)))(dict.fromkeys(names, np.zeros(())))
    return [name for name, matters in zip(sorted(names), arguments_that_matter(jaxpr), strict=True) if matters]


def check_movable(system: ForcedSystem, names: Collection[str]) -> None:
    """Refuse a schedule, a law or a measured input for a parameter whose rate would add terms to the equations."""
    if found := system._mechanism()._masses_and_lengths(names):
        raise ValueError(
            f"{found[0]} cannot change in time: it is a mass, an inertia or a length of {type(system).__name__}, and "
            "the equations lack the momentum and the velocities that its change brings. State the moving part in a "
            "Vehicle or NonholonomicVehicle of your own: add a coordinate for it, write the energies and constraints "
            "with that coordinate and its velocity, and give its value in `prescribed`. A parameter of `prescribed` "
            "may change in time."
        )
    for name in names:
        _check_inner_systems(system, name)


def _check_inner_systems(system: ForcedSystem, name: str) -> None:
    """A system that is a field of another is not told of any rates, so its drive cannot allow for them either."""
    steps = steps_of(name)
    for depth in range(1, len(steps)):
        inner = value_at(system, steps[:depth])
        if isinstance(inner, ForcedSystem):
            own = [name_of(steps[depth:])]
            check_movable(inner, own)
            if parameters_in(lambda inner: inner._mechanism()._driven_coordinates(1.0), inner, own):
                raise ValueError(
                    f"{name} cannot change in time, since {type(system).__name__} would leave its rate out of the "
                    f"drive's velocity. Change it in the {type(inner).__name__} itself."
                )
