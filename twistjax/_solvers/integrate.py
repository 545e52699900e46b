"""Adaptive integration whose derivatives, of any order and in either mode, are under step control too.

Differentiating a solver's loop reuses the steps that were chosen for the state alone, which is wrong where the
state is at rest and its tangents are not. Here a derivative is a new integration, of the variational equations.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from twistjax._programs.program import NO_COMPLEX_DERIVATIVES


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
    return _solve(inputs, control, problem)


@eqx.filter_jit  # so that a problem is traced once, however many derivatives ask for it
def _solve(inputs: PyTree, control: Control, problem: InitialValueProblem) -> Array:
    from twistjax._solvers.stepper import adaptive  # Diffrax loads slowly, and stored programs do not need it

    field = lambda s, y: problem.field(s, y, inputs)
    return adaptive(field, problem.start(inputs), control.precision, control.longest_step)


@integrate.def_jvp
def _integrate_jvp(primals: tuple, tangents: tuple, *, problem: InitialValueProblem) -> tuple[Array, Array]:
    (inputs, control), (d_inputs, _) = primals, tangents
    directions, structure = jax.tree.flatten(d_inputs)
    if any(jnp.iscomplexobj(direction) for direction in directions):
        raise ValueError(NO_COMPLEX_DERIVATIVES)
    if not directions:
        y = integrate(inputs, control, problem=problem)
        return y, jnp.zeros_like(y)
    # The whole Jacobian is built forward, which leaves only a matrix product for reverse mode to transpose.
    ends = np.cumsum([direction.size for direction in directions])
    blocks = np.split(np.eye(ends[-1]), ends[:-1], axis=1)
    basis = [block.reshape(-1, *direction.shape) for block, direction in zip(blocks, directions, strict=True)]
    y = integrate((inputs, jax.tree.unflatten(structure, basis)), control, problem=variational(problem))
    return y[0], jnp.tensordot(jnp.concatenate([jnp.ravel(d) for d in directions]), y[1:], axes=1)


@functools.cache
def variational(problem: InitialValueProblem) -> InitialValueProblem:
    """The problem for y stacked on its derivatives in some directions.

    Its inputs are those of `problem` and the directions: a like tree, with a row in each array for each direction,
    and with None for whatever stays put.
    """

    def start(inputs: tuple[PyTree, PyTree]) -> Array:
        moving, whole = _split(*inputs)
        return _stacked(lambda moving: problem.start(whole(moving)), (moving,), (inputs[1],))

    def field(s: Array, y: Array, inputs: tuple[PyTree, PyTree]) -> Array:
        moving, whole = _split(*inputs)
        return _stacked(lambda y, moving: problem.field(s, y, whole(moving)), (y[0], moving), (y[1:], inputs[1]))

    return InitialValueProblem(start, field)


def _split(inputs: PyTree, directions: PyTree) -> tuple[PyTree, Callable[[PyTree], PyTree]]:
    """The inputs that move, and a function that puts others in their place."""
    beside_inputs = lambda pick, tree: jax.tree.map(pick, tree, inputs, is_leaf=lambda leaf: leaf is None)
    moving = beside_inputs(lambda direction, value: None if direction is None else value, directions)
    return moving, functools.partial(beside_inputs, lambda moved, value: value if moved is None else moved)


def _stacked(function: Callable, point: tuple, directions: tuple) -> Array:
    value, tangents = jax.vmap(lambda *d: jax.jvp(function, point, d), out_axes=(None, 0))(*directions)
    return jnp.concatenate([value[None], tangents])
