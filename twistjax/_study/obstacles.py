"""Why a vehicle has no gait, or is close to having none, and which parameter to change."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from twistjax._compile.program import program
from twistjax._core.mechanism import Health
from twistjax._core.parameters import scalar_parameters
from twistjax._core.status import SolveError, Status, without_remedies
from twistjax._core.system import ForcedSystem
from twistjax._flow.validity import can_be_singular
from twistjax._models.mechanics import NonholonomicVehicle
from twistjax._orbits.path import Path
from twistjax._tracing.model import Model, model_of

_PHASES = np.arange(256) / 256
# A posture is close to singular if the constraints' determinant falls to this share of its largest value in the gait.
# Velocities go as its inverse.
_CLOSE = 0.02
_FACTORS = (0.8, 0.5, 0.2)  # by which each parameter is tried, and by their inverses, until one helps
_SINGULAR = "a singular posture, in which its wheels no longer decide how it moves"


def _determinants(model: Model, states: Array) -> Array:
    """Of the constraints, at the `_PHASES` of a period."""
    health = lambda point: Health(*model.equations.health(model.leaves, *point)).rank
    return jax.lax.map(health, (_PHASES * model.period, states))


_determinants_kernel = program(_determinants)


def _clearance(vehicle: ForcedSystem, states: np.ndarray) -> float:
    """The determinant's least value over its largest. It is negative if a singular posture is crossed."""
    model = model_of(vehicle)
    if not can_be_singular(model):
        return 1.0
    values = np.nan_to_num(np.asarray(_determinants_kernel(model, states)))
    largest = values[abs(values).argmax()]
    return float((values / largest).min()) if largest else 0.0


def _remedy(vehicle: ForcedSystem, states: np.ndarray) -> str:
    """The parameters that take the vehicle clear of the posture by the smallest change."""
    values = {name: float(value) for name, value in scalar_parameters(vehicle).items() if value}
    for factor in _FACTORS:
        changes = []
        for name, value in values.items():
            for other in (value * factor, value / factor):
                with contextlib.suppress(ValueError):  # the value is out of the parameter's range
                    if _clearance(vehicle.replace(**{name: other}), states) > _CLOSE:
                        changes.append(f"{'raise' if other > value else 'lower'} {name.replace('_', ' ')}")
        if changes:
            return f" To keep clear of it, {', or '.join(sorted(changes, key=lambda text: 'amplitude' not in text))}."
    return ""


def near_singular_warnings(route: Path) -> list[str]:
    """For the first period of a vehicle's gait."""
    vehicle, t = route.system, np.asarray(route.t)
    times = _PHASES * float(vehicle.period)
    states = np.array([np.interp(times, t, column) for column in np.asarray(route.states).T]).T
    states = states.reshape(len(times), len(vehicle.state_names))
    if _clearance(vehicle, states) > _CLOSE:
        return []
    return [
        f"The vehicle passes close to {_SINGULAR}. Real wheels would skid there, so these figures may not apply."
        + _remedy(vehicle, states)
    ]


def _swing(vehicle: Any) -> float:
    """How much the prescribed coordinates, the motors' forces and the first-order rates vary in a period."""
    still, zeros = np.zeros(len(vehicle.coordinates)), dict.fromkeys(vehicle.state_names, np.zeros(()))
    at = lambda t: [vehicle.prescribed(t), vehicle.forces(t, still, still), vehicle.first_order(t, still, still, zeros)]
    drives = jax.vmap(at)(_PHASES * vehicle.period)
    return float(sum(np.ptp(values) for values in jax.tree.leaves(drives)))


def lack_of_drive(vehicle: ForcedSystem) -> str:
    """What to say if the drive is off because a parameter is zero; else nothing."""
    if not isinstance(vehicle, NonholonomicVehicle) or vehicle._set_by_a_law() or _swing(vehicle):
        return ""
    zeros = [name for name, value in scalar_parameters(vehicle).items() if not value]
    names = [name.replace("_", " ") for name in zeros if _swing(vehicle.replace(**{name: 0.1}))]
    return f"Nothing drives the vehicle, so it has no gait. Raise {' or '.join(names)} above 0." if names else ""


def obstacle(vehicle: ForcedSystem, status: Status) -> str:
    """What kept a search with this status from finding the gait, if that can be told; else nothing."""
    if not isinstance(vehicle, NonholonomicVehicle):
        return ""
    if reason := lack_of_drive(vehicle):
        return reason
    states = np.tile(np.asarray(vehicle.guess(), float), (len(_PHASES), 1))
    if _clearance(vehicle, states) > _CLOSE and status != Status.SINGULAR_CONSTRAINTS:
        return ""
    return f"The drive takes the vehicle into {_SINGULAR}. It would jam or skid there.{_remedy(vehicle, states)}"


@contextlib.contextmanager
def obstacles_named(vehicle: ForcedSystem) -> Iterator[None]:
    """A `SolveError` in the block begins with the vehicle's `obstacle`."""
    try:
        with without_remedies():
            yield
    except SolveError as error:
        if reason := obstacle(vehicle, error.status):
            raise SolveError(error.status, f"{reason} {error}") from None
        raise
