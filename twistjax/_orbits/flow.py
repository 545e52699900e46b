"""The kernels that all analyses share: a stretch of a trajectory, its means, and their derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._core.arrays import Numbers, is_traced, namespace
from twistjax._programs.model import Free, Model
from twistjax._programs.program import program
from twistjax._solvers.integrate import Control, InitialValueProblem, integrate, variational

# The fewest steps in a period. Step control cannot see a pulse that falls between two of a step's 13 stages.
_SMOOTH_STEPS, _PULSED_STEPS = 8, 512
# Derivatives by parameters are taken this many at a time, so that one kernel serves for any parameters.
_WIDTH = 2


class Leg(NamedTuple):
    """A stretch of a trajectory. Its start and length count periods, so that the steps do not move with ω."""

    model: Model
    state: Numbers
    periods: Numbers
    start: Numbers = 0.0


def _time(s: Array, leg: Leg) -> Array:
    return (leg.start + s * leg.periods) * leg.model.period


def _rate(s: Array, state: Array, leg: Leg) -> Array:
    return leg.periods * leg.model.period * leg.model.field(_time(s, leg), state)


def _rate_and_integrands(s: Array, y: Array, leg: Leg) -> Array:
    state = y[: leg.state.size]
    return jnp.concatenate([_rate(s, state, leg), leg.model.integrands(_time(s, leg), state)])


def _rate_and_velocity(s: Array, y: Array, leg: Leg) -> Array:
    state, sin, cos = y[:-3], jnp.sin(y[-1]), jnp.cos(y[-1])
    forward, left, yaw = leg.model.equations.pose_rate(leg.model.leaves, _time(s, leg), state)
    velocity = jnp.array([forward * cos - left * sin, forward * sin + left * cos, yaw])
    return jnp.concatenate([_rate(s, state, leg), leg.periods * leg.model.period * velocity])


_STATE = InitialValueProblem(lambda leg: leg.state, _rate)


def _with_unit_directions(leg: Leg) -> tuple[Leg, Leg]:
    return leg, _directions(leg, np.eye(leg.state.size), (), ())


_PROBLEMS = {
    "state": _STATE,
    "jacobian": InitialValueProblem(
        lambda leg: variational(_STATE).start(_with_unit_directions(leg)),
        lambda s, y, leg: variational(_STATE).field(s, y, _with_unit_directions(leg)),
    ),
    "means": InitialValueProblem(lambda leg: jnp.pad(leg.state, (0, len(leg.model.mean_names))), _rate_and_integrands),
    "pose": InitialValueProblem(lambda leg: leg.state, _rate_and_velocity),
}


@program
def _integrated(name: str, leg: Leg, precision: Numbers, fewest_steps: Numbers, directions: Leg | None = None) -> Array:
    """The end of one of the `_PROBLEMS`. `directions` add a first axis: the value, and then its derivatives."""
    per_period = _PULSED_STEPS if leg.model.equations.roughness.in_time else _SMOOTH_STEPS
    control = Control(precision, 1 / jnp.maximum(per_period * jnp.abs(leg.periods), fewest_steps))
    if directions is None:
        return integrate(leg, control, problem=_PROBLEMS[name])
    return integrate((leg, directions), control, problem=variational(_PROBLEMS[name]))


def flow(leg: Leg, precision: Numbers, fewest_steps: Numbers = 1.0) -> Numbers:
    """The state at the leg's end, or NaN."""
    return _integrated("state", leg, precision, fewest_steps)


def flow_with_pose(leg: Leg, precision: Numbers, fewest_steps: Numbers = 1.0) -> Numbers:
    """The same for a vehicle's state followed by its x, y and heading."""
    return _integrated("pose", leg, precision, fewest_steps)


def flow_with_means(leg: Leg, precision: Numbers) -> tuple[Numbers, Numbers]:
    """The state at the leg's end, and the means over the leg."""
    y = _integrated("means", leg, precision, 1.0)
    return y[: len(leg.state)], y[len(leg.state) :]


def linearised(leg: Leg, precision: Numbers, free: Free = ()) -> tuple[Numbers, Numbers]:
    """The state at the leg's end, and its Jacobian by the starting state and then by the `free` parameters."""
    n = len(leg.state)
    if not free:
        y = _integrated("jacobian", leg, precision, 1.0)
    else:
        y = _in_batches(lambda rows: _along("state", leg, precision, free, rows), np.eye(n + len(free)), n, leg)
    return y[0], y[1:].T


def jacobian_slopes(leg: Leg, precision: Numbers, free: Free, directions: Numbers) -> Numbers:
    """The derivative of the Jacobian by the state, for each direction in the state and the `free` parameters."""
    y = _in_batches(lambda rows: _along("jacobian", leg, precision, free, rows), directions, 0, leg)
    return y[1:, 1:].swapaxes(1, 2)


def mean_slopes(leg: Leg, precision: Numbers, free: Free, directions: Numbers) -> Numbers:
    """A row of the means' derivatives for each direction in the state and the `free` parameters."""
    y = _in_batches(lambda rows: _along("means", leg, precision, free, rows), directions, 0, leg)
    return y[1:, len(leg.state) :]


def _in_batches(solve: Callable[[Numbers], Numbers], rows: Numbers, common: int, leg: Leg) -> Numbers:
    """`solve(rows)`, by calls that all have one shape: the first `common` rows, and `_WIDTH` of the others."""
    if len(rows) == common + _WIDTH or namespace(rows, leg.state) is not np or is_traced(leg):
        return solve(rows)
    parts: list[np.ndarray] = []
    for start in range(common, len(rows), _WIDTH):
        some, batch = rows[start : start + _WIDTH], np.zeros((common + _WIDTH, rows.shape[1]))
        batch[:common], batch[common : common + len(some)] = rows[:common], some
        parts.append(solve(batch)[1 + common if parts else 0 : 1 + common + len(some)])
    return np.concatenate(parts)


def _along(name: str, leg: Leg, precision: Numbers, free: Free, rows: Numbers) -> Numbers:
    """Derivatives along each row, if possible by the kernel in which all scalar parameters can move."""
    equations = leg.model.equations
    solve = lambda live: _integrated(name, leg, precision, 1.0, _directions(leg, rows, free, live))
    if not equations.shares_kernels or is_traced((leg, precision, rows)):
        return solve(free)
    y = solve(equations.scalars)
    if np.isfinite(y).all() or not np.isfinite(linearised(leg, precision)[1]).all():
        return y
    # A parameter that stays put can spoil the others' derivatives, as the exponent in x**p does where x < 0.
    y = solve(free)
    equations.shares_kernels = not np.isfinite(y).all()
    return y


def _directions(leg: Leg, rows: Numbers, free: Free, live: Free) -> Leg:
    """Rows in the state and the `free` parameters, as a tree like the leg. The other `live` parameters get zeros."""
    n, still = len(leg.state), np.zeros(len(rows))
    leaves = [still if position in live else None for position in range(len(leg.model.leaves))]
    for column, position in enumerate(free):
        leaves[position] = rows[:, n + column]
    return Leg(Model(None, tuple(leaves)), rows[:, :n], None, None)  # type: ignore[arg-type]
