"""A stretch of a trajectory as an initial value problem, and the one kernel that solves those."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._compile.program import program, solver_program
from twistjax._core.arrays import Numbers
from twistjax._solvers.integrate import Control, integrate
from twistjax._solvers.problems import InitialValueProblem, variational, with_events, with_inputs
from twistjax._tracing.model import Free, Model
from twistjax._tracing.switches import Kind

# The fewest steps in a period. With switches, a step must be short enough that each turns back at most once in it.
SMOOTH_STEPS, _GUARDED_STEPS = 8, 32
_INSTANT = 4e-14  # of the time since t = 0, or of a period


class Interval(NamedTuple):
    """A stretch of a trajectory. Its start and length count periods, so that the steps do not move with ω."""

    model: Model
    state: Numbers
    periods: Numbers
    start: Numbers = 0.0


def time_at(s: Array, interval: Interval) -> Array:
    return (interval.start + s * interval.periods) * interval.model.period


def _rate(s: Array, state: Array, interval: Interval) -> Array:
    model = interval.model
    return interval.periods * model.period * model.field(time_at(s, interval), state, store_sines=True)


def _rate_and_integrands(s: Array, y: Array, interval: Interval) -> Array:
    state = y[: interval.state.size]
    return jnp.concatenate([_rate(s, state, interval), interval.model.integrands(time_at(s, interval), state)])


def _rate_and_velocity(s: Array, y: Array, interval: Interval) -> Array:
    state, sin, cos = y[:-3], jnp.sin(y[-1]), jnp.cos(y[-1])
    forward, left, yaw = interval.model.equations.pose_rate(
        interval.model.leaves, time_at(s, interval), interval.model.restored(state)
    )
    velocity = jnp.array([forward * cos - left * sin, forward * sin + left * cos, yaw])
    return jnp.concatenate([_rate(s, state, interval), interval.periods * interval.model.period * velocity])


def _switches(s: Array, y: Array, interval: Interval, of_outputs: bool) -> Array:
    model, equations = interval.model, interval.model.equations
    point = model.leaves, time_at(s, interval), model.restored(y[: interval.state.size])
    return jnp.append(
        equations.field_switches(*point), equations.output_switches(*point) if of_outputs else np.zeros(0)
    )


@program
def switches_at(interval: Interval) -> Array:
    """The switches of the field and then of the outputs, at the interval's start."""
    return _switches(jnp.zeros(()), interval.state, interval, of_outputs=True)


def _with_unit_directions(interval: Interval) -> tuple[Interval, Interval]:
    return interval, directions_along(interval, np.eye(interval.state.size), (), ())


_SMOOTH = {
    "state": InitialValueProblem(lambda interval: interval.state, _rate),
    "means": InitialValueProblem(
        lambda interval: jnp.pad(interval.state, (0, len(interval.model.mean_names))), _rate_and_integrands
    ),
    "pose": InitialValueProblem(lambda interval: interval.state, _rate_and_velocity),
}


@functools.cache
def _problem(name: str, kinds: tuple[Kind, ...]) -> InitialValueProblem:
    if name == "jacobian":
        return with_inputs(variational(_problem("state", kinds)), _with_unit_directions)
    switches = functools.partial(_switches, of_outputs=name == "means")
    return with_events(_SMOOTH[name], switches, kinds) if kinds else _SMOOTH[name]


def _solved(
    name: str, interval: Interval, rtol: Numbers, fewest_steps: Numbers, directions: Interval | None, explained: bool
) -> Array:
    equations = interval.model.equations
    kinds = equations.switch_kinds if name == "means" else equations.field_switches.kinds
    problem, length = _problem(name, kinds), jnp.abs(interval.periods)
    instant = _INSTANT * (1 + jnp.abs(interval.start) + length)
    control = Control(
        rtol=rtol,
        longest_step=1 / jnp.maximum((_GUARDED_STEPS if kinds else SMOOTH_STEPS) * length, fewest_steps),
        instant=jax.lax.stop_gradient(instant / jnp.maximum(length, 100 * instant)),  # an interval may have no length
        stiff=interval.model.method.stiff,
        explained=explained,
    )
    if directions is None:
        return integrate(interval, control, problem=problem)
    return integrate((interval, directions), control, problem=variational(problem))


@solver_program
def solve_interval(
    name: str, interval: Interval, rtol: Numbers, fewest_steps: Numbers, directions: Interval | None
) -> Array:
    """The end of the "state", its "means", the "pose" or the "jacobian". `directions` add an axis of derivatives."""
    return _solved(name, interval, rtol, fewest_steps, directions, explained=False)


def explained_flow(interval: Interval, rtol: Numbers) -> Array:
    """For use inside a kernel: the end state, where a failure is marked by its cause, as in `guarded`."""
    return _solved("state", interval, rtol, 1.0, None, explained=True)


def directions_along(interval: Interval, rows: Numbers, free: Free, live: Free) -> Interval:
    """Rows in the state and the `free` parameters, as a tree like the interval. Other `live` ones get zeros."""
    n, still = len(interval.state), np.zeros(len(rows))
    leaves = [still if position in live else None for position in range(len(interval.model.leaves))]
    for column, position in enumerate(free):
        leaves[position] = rows[:, n + column]
    return Interval(Model(None, tuple(leaves), None, None), rows[:, :n], None, None)  # type: ignore[arg-type]
