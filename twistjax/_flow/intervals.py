"""A stretch of a trajectory as an initial value problem, and the one kernel that solves those."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._compile.jit import jit
from twistjax._compile.program import solver_program
from twistjax._core.arrays import Numbers, frozen, namespace
from twistjax._core.system import is_angle
from twistjax._flow.impacts import resets_of
from twistjax._flow.nudges import nudge
from twistjax._solvers.control import Control, Solution
from twistjax._solvers.integrate import integrate
from twistjax._solvers.linalg import dot
from twistjax._solvers.problems import InitialValueProblem, variational, with_events, with_inputs, without_jumps
from twistjax._tracing.model import Free, Model
from twistjax._tracing.scalarize import simplified
from twistjax._tracing.storing import with_stored_terms
from twistjax._tracing.switches import Kind

_INSTANT = 4e-14  # of the time since t = 0, or of a period


class Interval(NamedTuple):
    """A stretch of a trajectory. Its start and length count periods, so that the steps do not move with ω."""

    model: Model
    state: Numbers
    periods: Numbers
    start: Numbers = 0.0

    def time_at(self, s: Array) -> Array:
        """The system's own time, at this share of the interval."""
        return (self.start + s * self.periods) * self.model.period


def longest_step(interval: Interval, rtol: Array, fewest_steps: Array) -> Array:
    """As a share of the interval.

    A period gets at least a step for each digit of the `rtol`, and never a whole number. So no two integrations that
    check each other take the same steps, and no steps keep time with the drive.
    """
    in_a_period = np.sqrt(2) - jnp.log10(rtol) + interval.model.equations.declared_steps
    return jax.lax.stop_gradient(1 / jnp.maximum(in_a_period * jnp.abs(interval.periods), fewest_steps))


def rate_error(s: Array, state: Array, error: Array, inputs: Interval) -> Array:
    """As an `InitialValueProblem` takes it."""
    s, state, error, interval = frozen((s, state, error, inputs))
    model = interval.model
    return jnp.abs(interval.periods) * model.period * model.field_error(interval.time_at(s), state, error)


def dipping_states(model: Model) -> int:
    """How many of the first entries of a solution are states that may dip. The momenta are not."""
    return len(model.state_names) if model.equations.may_dip and model.equations.drive.result is None else 0


def _rate(s: Array, state: Array, interval: Interval) -> Array:
    model = interval.model
    rate = interval.periods * model.period * model.field(interval.time_at(s), state)
    return rate + nudge(model, state, rate, interval.periods) if dipping_states(model) else rate


def _rate_and_integrands(s: Array, y: Array, interval: Interval) -> Array:
    model, state = interval.model, y[: interval.state.size]
    integrands = model.integrands(interval.time_at(s), state)
    return jnp.concatenate([_rate(s, state, interval), integrands])


def _rate_and_velocity(s: Array, y: Array, interval: Interval) -> Array:
    model, state = interval.model, y[:-3]
    sin, cos = jnp.sin(y[-1]), jnp.cos(y[-1])
    point = model.leaves, interval.time_at(s), model.restored(state)
    forward, left, yaw = model.equations.pose_rate(*point)
    velocity = jnp.array([forward * cos - left * sin, forward * sin + left * cos, yaw])
    return jnp.concatenate([_rate(s, state, interval), interval.periods * model.period * velocity])


def _rate_and_power(s: Array, y: Array, interval: Interval) -> Array:
    model, state = interval.model, y[:-1]
    point = model.leaves, interval.time_at(s), model.restored(state)
    power = model.equations.energy(*point).net_power
    return jnp.append(_rate(s, state, interval), interval.periods * model.period * power / model.scale[-1])


def _rate_and_frame(s: Array, y: Array, interval: Interval) -> Array:
    """The state, an orthonormal frame that turns with its tangents, and the logarithms of its axes' growth.

    Those count in units whose own logarithms stand before them in y, since they differ by many orders.
    This is the continuous QR method of Dieci, Russell and Van Vleck (SIAM J. Numer. Anal. 34, 1997).
    """
    n = len(interval.model.state_names)
    frame = y[n : n + n * n].reshape(n, n)
    along = lambda axis: jax.jvp(lambda state: _rate(s, state, interval), (y[:n],), (axis,))
    rate, carried = jax.vmap(along, 1, (None, 1))(frame)
    in_frame = frame.T @ carried
    turning = jnp.tril(in_frame, -1)
    growth = jnp.diagonal(in_frame) * jnp.exp(-y[-2 * n : -n])
    return jnp.concatenate([rate, (frame @ (turning - turning.T)).ravel(), jnp.zeros(n), growth])


def _rate_and_harmonic(s: Array, y: Array, interval: Interval) -> Array:
    """The state, and the real and imaginary part of the mean that the model's phase condition takes of it."""
    model, state = interval.model, y[:-2]
    angle = 2 * np.pi * (interval.start + s * interval.periods)
    real, imaginary = dot(model.phase_weights, phase_signals(model, state))
    harmonic = [real * jnp.cos(angle) + imaginary * jnp.sin(angle), imaginary * jnp.cos(angle) - real * jnp.sin(angle)]
    return jnp.concatenate([_rate(s, state, interval), jnp.array(harmonic)])


def phase_signals(model: Model, states: Numbers) -> Numbers:
    """The states with its sine in place of each angle, and then the angles' cosines among zeros."""
    xp = namespace(states)
    angles = is_angle(model)
    return xp.concatenate([xp.where(angles, xp.sin(states), states), xp.where(angles, xp.cos(states), 0.0)], axis=-1)


def _impulses(name: str, s: Array, y: Array, interval: Interval) -> Array:
    """The part of y that jumps at a corner of a vehicle's drive. What is left of the speeds are the momenta."""
    model, n = interval.model, len(interval.model.state_names)
    point = model.leaves, interval.time_at(s), model.restored(y[:n])
    gains = model.equations.impulses(*point) / model.scale[: len(model.mean_names)]
    if name == "means":
        return jnp.concatenate([gains[:n], jnp.zeros(n), gains[n:] / (interval.periods * model.period)])
    if name == "work":
        return jnp.append(gains[:n], model.equations.energy(*point).impulse_work / model.scale[-1])
    return jnp.pad(gains[:n], (0, len(y) - n))


def _switches(s: Array, y: Array, interval: Interval, of_outputs: bool) -> Array:
    model, equations = interval.model, interval.model.equations
    point = model.leaves, interval.time_at(s), model.restored(y[: len(model.state_names)])
    return jnp.append(
        equations.field_switches(*point), equations.output_switches(*point) if of_outputs else np.zeros(0)
    )


def _with_unit_directions(interval: Interval) -> tuple[Interval, Interval]:
    return interval, directions_along(interval, np.eye(interval.state.size), (), ())


_SMOOTH = {
    "state": InitialValueProblem(lambda interval: interval.state, _rate),
    "means": InitialValueProblem(
        lambda interval: jnp.pad(interval.state, (0, len(interval.model.mean_names))), _rate_and_integrands
    ),
    "harmonic": InitialValueProblem(lambda interval: jnp.pad(interval.state, (0, 2)), _rate_and_harmonic),
    "pose": InitialValueProblem(lambda interval: interval.state, _rate_and_velocity),
    "frame": InitialValueProblem(lambda interval: interval.state, _rate_and_frame),
    "work": InitialValueProblem(lambda interval: jnp.pad(interval.state, (0, 1)), _rate_and_power),
}


def in_momenta(name: str, problem: InitialValueProblem) -> InitialValueProblem:
    """A problem of this name, for a drive that may have corners.

    A corner is an impulse, of which a derivative sees nothing. But the momenta along the allowed motions do not jump
    there. So they are integrated in place of the speeds, which is right however the corner comes about.
    """
    return _condensed(without_jumps(problem, functools.partial(_impulses, name)), simplify=True)


def _condensed(problem: InitialValueProblem, simplify: bool) -> InitialValueProblem:
    """The same problem, with a field that XLA compiles in proportion to its size.

    A vehicle's rates share most of their terms with its outputs and impulses, which XLA sees only if we `simplify`.
    """
    field = functools.partial(simplified, problem.field) if simplify else problem.field
    return problem._replace(field=jit(functools.partial(with_stored_terms, field)))


@functools.cache
def _problem(
    name: str, kinds: tuple[Kind, ...], has_corners: bool, dipping: int, is_written_out: bool
) -> InitialValueProblem:
    if name == "jacobian":
        of_state = _problem("state", kinds, has_corners, dipping, is_written_out)
        return with_inputs(variational(of_state), _with_unit_directions)

    def switches(s: Array, y: Array, interval: Interval) -> Array:
        y = y + _impulses(name, s, y, interval) if has_corners else y
        return _switches(s, y, interval, of_outputs=name == "means")

    if has_corners:
        problem = in_momenta(name, _SMOOTH[name])
    else:
        problem = _condensed(_SMOOTH[name], simplify=is_written_out and name not in ("state", "frame"))
    problem = problem._replace(rate_error=rate_error, states=dipping) if dipping else problem
    counts = kinds.count(Kind.IMPACT), kinds.count(Kind.STOP)
    resets = resets_of(name, *counts, problem.field) if any(counts) else None
    return with_events(problem, switches, kinds, resets) if kinds else problem


def problem_for(name: str, model: Model) -> InitialValueProblem:
    """That of this name, whose inputs are an `Interval` of the model."""
    equations = model.equations
    kinds = equations.switch_kinds if name == "means" else equations.field_switches.kinds
    return _problem(name, kinds, equations.drive.result is not None, dipping_states(model), equations.is_written_out)


def control_for(interval: Interval, rtol: Numbers, fewest_steps: Numbers, **options: Any) -> Control:
    """The `options` are those of `Control`."""
    length = jnp.abs(interval.periods)
    instant = _INSTANT * (1 + jnp.abs(interval.start) + length)
    return Control(
        rtol=rtol,
        longest_step=longest_step(interval, rtol, jnp.ones(())),
        fewest_steps=fewest_steps,
        instant=jax.lax.stop_gradient(instant / jnp.maximum(length, 100 * instant)),  # an interval may have no length
        periods=jax.lax.stop_gradient(length),
        stiff=interval.model.method.stiff,
        **options,
    )


def _solved(
    name: str, interval: Interval, rtol: Numbers, fewest_steps: Numbers, directions: Interval | None, **options: Any
) -> Solution:
    problem = problem_for(name, interval.model)
    control = control_for(interval, rtol, fewest_steps, **options)
    if directions is None:
        return integrate(interval, control, problem=problem)
    return integrate((interval, directions), control, problem=variational(problem))


@solver_program
def solve_interval(
    name: str, interval: Interval, rtol: Numbers, fewest_steps: Numbers, directions: Interval | None
) -> Array:
    """The end of the "state", alone or with its "means", "pose", "frame", "jacobian", "harmonic" or "work".

    `directions` add derivatives. The work counts in one more entry of the model's scale.
    """
    return _solved(name, interval, rtol, fewest_steps, directions).end


def explained_flow(interval: Interval, rtol: Numbers) -> Array:
    """For use inside a kernel: the end state, where a failure is marked by its cause, as in `guarded`."""
    return _solved("state", interval, rtol, 1.0, None, explained=True).end


def explained_tangent(interval: Interval, rtol: Numbers, tangent: Array) -> Array:
    """The same for the state and its means, over a row of their derivatives along this tangent."""
    directions = directions_along(interval, tangent[None], (), ())
    return _solved("means", interval, rtol, 1.0, directions, explained=True).end


def resumed_flow(interval: Interval, rtol: Numbers, fewest_steps: Numbers, step: Array) -> tuple[Array, Array]:
    """For use inside a kernel: the end state and the next `step`, in periods, from that of the interval before.

    An interval of a few steps would otherwise waste one on finding their length. They share it evenly.
    """
    length = frozen(jnp.abs(interval.periods))
    first_step = 1 / jnp.maximum(jnp.ceil(length / step), 1.0)
    end, next_step = _solved("state", interval, rtol, fewest_steps, None, first_step=first_step)
    return end, frozen(jnp.where((length > 0) & (next_step < 1), length * next_step, np.inf))


def directions_along(interval: Interval, rows: Numbers, free: Free, live: Free) -> Interval:
    """Rows in the state and the `free` parameters, as a tree like the interval. Other `live` ones get zeros."""
    n, still = len(interval.state), np.zeros(len(rows))
    leaves = [still if position in live else None for position in range(len(interval.model.leaves))]
    for column, position in enumerate(free):
        leaves[position] = rows[:, n + column]
    return Interval(Model(None, tuple(leaves), None, None, None), rows[:, :n], None, None)  # type: ignore[arg-type]
