"""Adaptive integration whose derivatives, of any order and in either mode, are under step control too.

Differentiating a solver's loop reuses the steps that were chosen for the state alone, which is wrong where the
state is at rest and its tangents are not. Here a derivative is a new integration, of the variational equations.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from twistjax._compile.jit import jit
from twistjax._compile.program import NO_COMPLEX_DERIVATIVES
from twistjax._solvers.control import Control, Solution
from twistjax._solvers.problems import InitialValueProblem, variational

MOST_STEPS = 2**16
_MOST_IMPLICIT_STEPS = 2**14


@eqx.filter_custom_jvp
def integrate(inputs: PyTree, control: Control, *, problem: InitialValueProblem) -> Solution:
    """Solve the problem for these inputs."""
    return _solve(inputs, control, problem)


@jit  # so that a problem is traced once, however many derivatives ask for it
def _solve(inputs: PyTree, control: Control, problem: InitialValueProblem) -> Solution:
    # Diffrax loads slowly, and stored programs do not need it.
    from twistjax._solvers.guarded import guarded
    from twistjax._solvers.stepper import adaptive

    start = problem.start(inputs)
    next_step = jnp.ones(())
    if not start.size:  # a vehicle with no states
        return Solution(start, next_step)
    if control.stiff:
        end = guarded(problem, inputs, control, _MOST_IMPLICIT_STEPS, implicit=True)
    elif problem.events is None and not control.explained:
        field = lambda s, y: problem.field(s, y, inputs)
        end, next_step = adaptive(field, start, problem.error_weights(inputs), control, MOST_STEPS)
    else:
        end = guarded(problem, inputs, control, MOST_STEPS, implicit=False)
    if control.stiff is None:
        failed = jnp.isnan(end).any() & jnp.isfinite(start).all()
        more = jnp.where(failed, _MOST_IMPLICIT_STEPS, 0)  # `vmap` takes both sides of a `cond`
        end = jax.lax.cond(failed, lambda: guarded(problem, inputs, control, more, implicit=True), lambda: end)
    end = jnp.where(jnp.isinf(end), end if control.explained else jnp.nan, problem.finish(end, inputs))
    return Solution(end, next_step)


@integrate.def_jvp
def _integrate_jvp(primals: tuple, tangents: tuple, *, problem: InitialValueProblem) -> tuple[Solution, Solution]:
    (inputs, control), (d_inputs, _) = primals, tangents
    directions, structure = jax.tree.flatten(d_inputs)
    if any(jnp.iscomplexobj(direction) for direction in directions):
        raise ValueError(NO_COMPLEX_DERIVATIVES)
    if not directions:
        solution = integrate(inputs, control, problem=problem)
        return solution, jax.tree.map(jnp.zeros_like, solution)
    # The whole Jacobian is built forward, which leaves only a matrix product for reverse mode to transpose.
    ends = np.cumsum([direction.size for direction in directions])
    blocks = np.split(np.eye(ends[-1]), ends[:-1], axis=1)
    basis = [block.reshape(ends[-1], *direction.shape) for block, direction in zip(blocks, directions, strict=True)]
    y, next_step = integrate((inputs, jax.tree.unflatten(structure, basis)), control, problem=variational(problem))
    slope = jnp.tensordot(jnp.concatenate([jnp.ravel(d) for d in directions]), y[1:], axes=1)
    return Solution(y[0], next_step), Solution(slope, jnp.zeros_like(next_step))
