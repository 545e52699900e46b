"""Adaptive integration whose derivatives, of any order and in either mode, are under step control too.

Differentiating a solver's loop reuses the steps that were chosen for the state alone, which is wrong where the
state is at rest and its tangents are not. Here a derivative is a new integration, of the variational equations.
"""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from twistjax._orbits.stepper import Stepper

MAX_STEPS = 2**16
_SHORTEST_STEP = 1e-16


class InitialValueProblem(NamedTuple):
    """y(0) = start(inputs) and dy/ds = field(s, y, inputs), for s from 0 to 1. Neither may close over a tracer."""

    start: Callable[[PyTree], Array]
    field: Callable[[Array, Array, PyTree], Array]


class Control(NamedTuple):
    precision: Array
    longest_step: Array


@eqx.filter_custom_jvp
def integrate(inputs: PyTree, control: Control, *, problem: InitialValueProblem) -> Array:
    """y(1), or NaN if the integration fails."""
    field = jax.jit(lambda s, y: problem.field(s, y, inputs))  # Diffrax traces it several times
    controller = diffrax.PIDController(
        rtol=control.precision,
        atol=control.precision,
        dtmax=control.longest_step,
        dtmin=_SHORTEST_STEP,
        force_dtmin=False,
        norm=_worst,
    )
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda s, y, _: field(jnp.asarray(s, dtype=float), y)),
        Stepper(_relative_to_own_row),
        t0=0.0,
        t1=1.0,
        dt0=1.0,  # the controller cuts it to the longest step
        y0=problem.start(inputs),
        stepsize_controller=controller,
        adjoint=diffrax.ForwardMode(),
        max_steps=MAX_STEPS,
        throw=False,
    )
    # A failed solve returns the state where it stopped, which looks valid.
    return jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys[0], jnp.nan)


def _relative_to_own_row(error: Array, y: Array) -> Array:
    """Judge each tangent by its largest entry: in a large one, the small entries are mostly round-off."""
    rows = y.reshape(-1, y.shape[-1])
    scale = jnp.maximum(1.0, jnp.max(jnp.abs(rows), axis=1, keepdims=True) / 100)
    return (error.reshape(rows.shape) / scale).reshape(y.shape)


def _worst(error: Array) -> Array:
    return jnp.max(jnp.where(jnp.isnan(error), jnp.inf, jnp.abs(error)))  # a step that overflows is cut, not fatal


@integrate.def_jvp
def _integrate_jvp(primals: tuple, tangents: tuple, *, problem: InitialValueProblem) -> tuple[Array, Array]:
    (inputs, control), (d_inputs, _) = primals, tangents
    moves = jax.tree.map(lambda d: d is not None, d_inputs, is_leaf=lambda d: d is None)
    directions = jax.tree.leaves(d_inputs)
    if any(jnp.iscomplexobj(direction) for direction in directions):
        raise ValueError("There are no derivatives by a complex parameter. Give its two parts as real ones.")
    if not directions:
        y = integrate(inputs, control, problem=problem)
        return y, jnp.zeros_like(y)
    # The whole Jacobian is built forward, which leaves only a matrix product for reverse mode to transpose.
    y = integrate(inputs, control, problem=_variational(problem, moves))
    return y[0], jnp.tensordot(jnp.concatenate([jnp.ravel(d) for d in directions]), y[1:], axes=1)


def _variational(problem: InitialValueProblem, moves: PyTree) -> InitialValueProblem:
    """The problem for y stacked on its derivatives by each scalar of the inputs that `moves` marks."""

    def split(inputs: PyTree) -> tuple[PyTree, Callable, PyTree]:
        moving, fixed = eqx.partition(inputs, moves)
        leaves, structure = jax.tree.flatten(moving)
        ends = np.cumsum([np.size(leaf) for leaf in leaves])
        blocks = np.split(np.eye(ends[-1]), ends[:-1], axis=1)
        basis = [block.reshape(-1, *np.shape(leaf)) for block, leaf in zip(blocks, leaves, strict=True)]
        return moving, lambda moving: eqx.combine(moving, fixed), jax.tree.unflatten(structure, basis)

    def stacked(function: Callable, point: tuple, directions: tuple) -> Array:
        value, tangents = jax.vmap(lambda *d: jax.jvp(function, point, d), out_axes=(None, 0))(*directions)
        return jnp.concatenate([value[None], tangents])

    def start(inputs: PyTree) -> Array:
        moving, whole, basis = split(inputs)
        return stacked(lambda moving: problem.start(whole(moving)), (moving,), (basis,))

    def field(s: Array, y: Array, inputs: PyTree) -> Array:
        moving, whole, basis = split(inputs)
        return stacked(lambda y, moving: problem.field(s, y, whole(moving)), (y[0], moving), (y[1:], basis))

    return InitialValueProblem(start, field)
