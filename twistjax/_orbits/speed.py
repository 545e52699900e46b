"""A vehicle's speed. Designs, sweeps, reports and the explorer all get it from here."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from twistjax._compile.program import on_device
from twistjax._core.arrays import frozen, namespace, on_host
from twistjax._core.fields import Scalar
from twistjax._core.paths import check_name
from twistjax._core.system import ForcedSystem, offset
from twistjax._flow.decision import decide
from twistjax._flow.sampling import poses_in_one_run
from twistjax._flow.validity import limits
from twistjax._orbits.orbit import Orbit, model_along
from twistjax._orbits.path import MOST_DRIFT
from twistjax._solvers.newton import allowance, final_rtol
from twistjax._tracing.model import Model

SPEED = "speed"  # among the means of a sweep or a diagram, where it is not the mean of `v`


def mean_speed(orbit: Orbit) -> Array:
    """A vehicle's speed on this orbit. It has derivatives.

    If the reference point rolls, this is the mean of the forward speed `v`, and negative for running backward. If it
    can slip sideways, as a swimmer's does, this is the `advance` of the orbit's `path` divided by the orbit's duration.
    For any other system, it is the mean of the state or the output `v`.
    """
    if np.ndim(orbit.status):
        return eqx.filter_vmap(mean_speed)(orbit)
    if not can_slip(orbit.system):
        check_name("v", orbit.mean, f"{type(orbit.system).__name__} has no state or output")
        return orbit.mean["v"]
    orbit = on_host(orbit)
    model = decide(model_along(orbit), frozen(orbit.state), orbits=False)
    return on_device(ground_speed(model, model.scaled(orbit.state), 1.0 * orbit.periods, frozen(orbit.tolerance)))


def can_slip(system: ForcedSystem) -> bool:
    """Whether it is a vehicle whose speed is not the mean of `v`."""
    return system._mechanism()._can_slip()


def ground_speed(model: Model, state: Float[Array, " n"], periods: Scalar, tolerance: Scalar) -> Float[Array, ""]:
    """The advance over the duration of the orbit through this state; NaN if it is too unstable to follow."""
    start = namespace(state).pad(state, (0, 3))
    end = poses_in_one_run(model, start, periods * np.array([0.0, 1.0]), final_rtol(model.tightened(tolerance)))[-1]
    xp = namespace(end)
    speed = xp.hypot(end[-3], end[-2]) / (periods * limits(model).period)
    return xp.where(has_returned(model, state, end[:-3], tolerance), speed, np.nan)[()]


def has_returned(
    model: Model, starts: Float[ArrayLike, "*cells n"], ends: Float[ArrayLike, "*cells n"], tolerance: Scalar
) -> ArrayLike:
    """Whether each integration has stayed on its orbit. A very unstable one is lost on the way."""
    first = frozen(model.restored(starts))
    drift = offset(model, frozen(model.restored(ends)), first)
    return (abs(drift) <= MOST_DRIFT * allowance(tolerance, abs(first)) * frozen(model.units).clip(1.0)).all(axis=-1)
