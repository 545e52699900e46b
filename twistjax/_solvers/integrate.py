"""Adaptive integration whose derivatives, of any order and in either mode, are under step control too.

Differentiating a solver's loop reuses the steps that were chosen for the state alone, which is wrong where the
state is at rest and its tangents are not. Here a derivative is a new integration: of the variational equations in
forward mode, and by `adjoint` in reverse mode. By a few inputs, one integration of the whole Jacobian serves both.
"""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from twistjax._compile.jit import jit
from twistjax._compile.program import FEW_DIRECTIONS, NO_COMPLEX_DERIVATIVES
from twistjax._core.arrays import Matrix
from twistjax._solvers.control import Control, Solution
from twistjax._solvers.linear_map import LinearMap
from twistjax._solvers.moving import Moving
from twistjax._solvers.problems import InitialValueProblem, variational

MOST_STEPS = 2**16
MOST_IMPLICIT_STEPS = 2**14

Point = tuple[PyTree, Control]  # the inputs at which a derivative is taken, and how they are integrated


@eqx.filter_custom_jvp
def integrate(inputs: PyTree, control: Control, *, problem: InitialValueProblem) -> Solution:
    """Solve the problem for these inputs."""
    return _solve(inputs, control, problem)


@jit  # so that a problem is traced once, however many derivatives ask for it
def _solve(inputs: PyTree, control: Control, problem: InitialValueProblem) -> Solution:
    # Diffrax loads slowly, and stored programs do not need it.
    from twistjax._solvers.guarded import guarded
    from twistjax._solvers.stepper import adaptive

    control = control._replace(longest_step=jnp.minimum(control.longest_step, 1 / control.fewest_steps))
    start = problem.start(inputs)
    next_step = jnp.ones(())
    if not start.size:  # a vehicle with no states
        return Solution(start, next_step)
    if control.stiff:
        end = guarded(problem, inputs, control, MOST_IMPLICIT_STEPS, implicit=True)
    elif problem.events is None and not control.explained:
        field = lambda s, y: problem.field(s, y, inputs)
        end, next_step = adaptive(field, start, problem.error_weights(start, inputs), control, MOST_STEPS)
    else:
        end = guarded(problem, inputs, control, MOST_STEPS, implicit=False)
    if control.stiff is None:
        failed = jnp.isnan(end).any() & jnp.isfinite(start).all()
        more = jnp.where(failed, MOST_IMPLICIT_STEPS, 0)  # `vmap` takes both sides of a `cond`
        end = jax.lax.cond(failed, lambda: guarded(problem, inputs, control, more, implicit=True), lambda: end)
    end = jnp.where(jnp.isinf(end), end if control.explained else jnp.nan, problem.finish(end, inputs))
    return Solution(end, next_step)


@integrate.def_jvp
def _integrate_jvp(primals: tuple, tangents: tuple, *, problem: InitialValueProblem) -> tuple[Solution, Solution]:
    (inputs, control), (d_inputs, _) = primals, tangents
    if any(jnp.iscomplexobj(direction) for direction in jax.tree.leaves(d_inputs)):
        raise ValueError(NO_COMPLEX_DERIVATIVES)
    moving = Moving.like(d_inputs)
    direction = moving.as_vector(d_inputs)
    if 0 < moving.size <= FEW_DIRECTIONS:  # which leaves only a matrix product for reverse mode to transpose
        y, next_step = _along(np.eye(moving.size), (inputs, control), problem, moving)
        return Solution(y[0], next_step), Solution(jnp.tensordot(direction, y[1:], axes=1), jnp.zeros_like(next_step))
    solution = integrate(inputs, control, problem=problem)
    slope = jnp.zeros_like(solution.end)
    if moving.size and slope.size:
        given: dict[str, Any] = {"problem": problem, "moving": moving}
        derivative = LinearMap(partial(_tangents, **given), partial(_gradients, **given), slope.size)
        slope = derivative(direction[None], (inputs, control)).reshape(slope.shape)
    return solution, Solution(slope, jnp.zeros_like(solution.next_step))


def _along(directions: Matrix, point: Point, problem: InitialValueProblem, moving: Moving) -> Solution:
    """The end, stacked on its derivative along each row of `directions`."""
    inputs, control = point
    return integrate((inputs, moving.as_tree(directions)), control, problem=variational(problem))


def _tangents(directions: Matrix, point: Point, *, problem: InitialValueProblem, moving: Moving) -> Array:
    """Forward mode: a row of the end's derivatives for each direction."""
    return _along(directions, point, problem, moving).end[1:].reshape(len(directions), -1)


@eqx.filter_custom_jvp
def _gradients(weights: Array, point: Point, *, problem: InitialValueProblem, moving: Moving) -> Array:
    """Reverse mode: for each row of weights on the end, the gradient of that sum."""
    try:
        return _solve_backward(weights, point, problem, moving)
    except (ValueError, NotImplementedError):  # JAX cannot transpose the field, as when it holds a `while_loop`
        return weights @ _tangents(np.eye(moving.size), point, problem=problem, moving=moving).T


@jit
def _solve_backward(weights: Array, point: Point, problem: InitialValueProblem, moving: Moving) -> Array:
    from twistjax._solvers.adjoint import adjoint

    inputs, control = point
    start = problem.start(inputs)
    solve = partial(adjoint, problem, inputs, moving, weights.reshape(-1, *start.shape), control)
    if control.stiff:
        gradients, failed = solve(MOST_IMPLICIT_STEPS, implicit=True)
    else:
        gradients, failed = solve(MOST_STEPS, implicit=False)
    if control.stiff is None:
        retries = failed & jnp.isfinite(start).all()
        more = jnp.where(retries, MOST_IMPLICIT_STEPS, 0)
        gradients, failed = jax.lax.cond(retries, lambda: solve(more, implicit=True), lambda: (gradients, failed))
    return jnp.where(failed, jnp.nan, gradients)


@_gradients.def_jvp
def _gradients_jvp(
    primals: tuple, tangents: tuple, *, problem: InitialValueProblem, moving: Moving
) -> tuple[Array, Array]:
    (weights, point), (d_weights, (d_inputs, _)) = primals, tangents
    given: dict[str, Any] = {"problem": problem, "moving": moving}
    gradients = _gradients(weights, point, **given)
    slope = jnp.zeros_like(gradients)
    if d_weights is not None:
        slope += LinearMap(partial(_gradients, **given), partial(_tangents, **given), moving.size)(d_weights, point)
    second = Moving.like(d_inputs)
    if second.size:
        forward = partial(_hessian_times, problem=problem, along=second, by=moving)
        backward = partial(_hessian_times, problem=problem, along=moving, by=second)  # the Hessian is symmetric
        direction = second.as_vector(d_inputs)[None]
        slope += jax.vmap(lambda row: LinearMap(forward, backward, moving.size)(direction, (row, point))[0])(weights)
    return gradients, slope


def _hessian_times(
    directions: Matrix, at: tuple[Array, Point], *, problem: InitialValueProblem, along: Moving, by: Moving
) -> Array:
    """For each direction `along` some inputs, the gradient `by` others of a weighted sum's slope in that direction."""
    weights, (inputs, control) = at
    values, whole = by.among(inputs)

    def slope(values: PyTree, direction: Array) -> Array:
        return _tangents(direction[None], (whole(values), control), problem=problem, moving=along)[0] @ weights

    return jax.vmap(lambda direction: by.as_vector(jax.grad(slope)(values, direction)))(directions)
