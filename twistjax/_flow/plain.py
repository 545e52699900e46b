"""The plain method's flow of z′ = f(t, z) by Diffrax, and its Jacobian by `jax.jacfwd`.

Time runs as s from 0 to 1 over an `Interval`, so that a parameter which changes the period does not move the steps.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._compile.program import plain_program
from twistjax._core.arrays import Numbers
from twistjax._flow.intervals import Interval, dipping_states, in_momenta, longest_step, rate_error
from twistjax._solvers.integrate import MOST_STEPS
from twistjax._solvers.problems import InitialValueProblem
from twistjax._solvers.step_error import Step, error_weights
from twistjax._tracing.model import Free, Model


def _integrate(rate: Callable, start: Array, interval: Interval, rtol: Array, fewest_steps: Array) -> Array:
    """y(1) for dy/ds = rate(s, y), by the method's solver with step control; or NaN if that fails."""
    import diffrax  # which loads slowly

    dipping = dipping_states(interval.model)
    weigh = error_weights(start, functools.partial(rate_error, inputs=interval) if dipping else None, dipping)

    class Controller(diffrax.PIDController):
        """Its errors are relative to each row's size, so that a tangent stays accurate as it shrinks or grows."""

        def adapt_step_size(self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, error: Any, *rest: Any) -> Any:
            return super().adapt_step_size(t0, t1, y0, y1, args, weigh(error, Step(t1, y0, y1, t1 - t0)), *rest)

    longest = longest_step(interval, rtol, fewest_steps)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda s, y, _: rate(jnp.asarray(s, dtype=float), y)),
        _solver_of(interval.model),
        t0=0.0,
        t1=1.0,
        dt0=longest,
        y0=start,
        stepsize_controller=Controller(0.0, rtol, dtmax=longest, dtmin=1e-16, force_dtmin=False),
        adjoint=diffrax.ForwardMode(),
        max_steps=MOST_STEPS,
        throw=False,
    )
    return solution.ys[0] * jnp.where(solution.result == diffrax.RESULTS.successful, 1.0, np.nan)


def _solver_of(model: Model) -> Any:
    import diffrax
    import optimistix as optx

    solver = model.method.solver or diffrax.Dopri8()
    if not isinstance(solver, diffrax.AbstractImplicitSolver) or isinstance(solver.root_finder.rtol, float):
        return solver
    # By default it would solve its stages to the step's tolerance, which in a stiff system is below their round-off.
    # Newton's method converges quadratically, so it can stop at the square root of round-off and lose nothing.
    return eqx.tree_at(lambda solver: solver.root_finder, solver, optx.Newton(rtol=1e-8, atol=1e-8))


def _velocity(s: Array, state: Array, interval: Interval) -> Array:
    return interval.periods * interval.model.period * interval.model.field(interval.time_at(s), state)


def _problem(name: str, start: Array, rate: Callable, model: Model) -> InitialValueProblem:
    problem = InitialValueProblem(lambda interval: start, rate)
    return problem if model.equations.drive.result is None else in_momenta(name, problem)


@functools.partial(plain_program, forward_only=True)
def flow(interval: Interval, rtol: Numbers, fewest_steps: Numbers = 1.0) -> Array:
    """The state at the interval's end."""
    if not interval.state.size:
        return interval.state
    problem = _problem("state", interval.state, _velocity, interval.model)

    # `jacfwd` reuses the state's steps, which are far too long for its tangents where the state is at rest.
    # So one tangent is integrated along with it, for the step control to see.
    def rate(s: Array, y: Array) -> Array:
        return jnp.stack(jax.jvp(lambda state: problem.field(s, state, interval), (y[0],), (y[1],)))

    tangent = np.cos(np.arange(interval.state.size))
    end, _ = _integrate(rate, jnp.stack([problem.start(interval), tangent]), interval, rtol, fewest_steps)
    return problem.finish(end, interval)


@plain_program
def linearised(interval: Interval, rtol: Numbers, free: Free = ()) -> tuple[Array, Array]:
    """The state at the interval's end, and its Jacobian by the starting state and then by the `free` parameters."""
    model = interval.model
    n = interval.state.size

    def end_twice(u: Array) -> tuple[Array, Array]:
        end = flow(interval._replace(model=model.at(free, u[n:]), state=u[:n]), rtol)
        return end, end

    u = jnp.hstack([interval.state, *(model.leaves[position] for position in free)])
    jacobian, end = jax.jacfwd(end_twice, has_aux=True)(u)
    return end, jacobian


@functools.partial(plain_program, forward_only=True)
def flow_with_means(interval: Interval, rtol: Numbers) -> tuple[Array, Array]:
    """The state at the interval's end, and the means over it, whose integrals are further states."""
    model = interval.model
    n = interval.state.size
    rate = lambda s, y, _: jnp.append(_velocity(s, y[:n], interval), model.integrands(interval.time_at(s), y[:n]))
    problem = _problem("means", jnp.pad(interval.state, (0, len(model.mean_names))), rate, model)
    end = _integrate(lambda s, y: problem.field(s, y, interval), problem.start(interval), interval, rtol, jnp.ones(()))
    end = problem.finish(end, interval)
    return end[:n], end[n:]


@plain_program
def sample(model: Model, state: Array, phases: Array, rtol: Numbers, fewest_steps: Numbers) -> Array:
    """The states at these phases, from `state` at the first."""

    def advance(state: Array, row: Array) -> tuple[Array, Array]:
        end = flow(Interval(model, state, periods=row[1], start=row[0]), row[2], fewest_steps)
        return end, end

    rows = jnp.column_stack([phases[:-1], jnp.diff(phases), jnp.broadcast_to(rtol, (len(phases) - 1,))])
    _, states = jax.lax.scan(advance, state, rows)
    return jnp.vstack([state, states])
