"""Reverse-mode derivatives of a function that has only forward-mode ones, such as a loop of unknown length."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.flatten_util import ravel_pytree


def forward_mode(function: Callable) -> Callable:
    """The function, differentiated by `jacfwd`. That leaves only a matrix product for reverse mode to transpose."""
    return functools.wraps(function)(lambda *arguments: _apply(arguments, function=function))


@eqx.filter_custom_jvp
def _apply(arguments: tuple, *, function: Callable) -> Any:
    return function(*arguments)


@_apply.def_jvp
def _apply_jvp(primals: tuple, tangents: tuple, *, function: Callable) -> tuple:
    (arguments,), (directions,) = primals, tangents
    moves = jax.tree.map(lambda direction: direction is not None, directions, is_leaf=lambda leaf: leaf is None)
    jacobians, value = _apply(eqx.partition(arguments, moves), function=functools.partial(_with_jacobians, function))
    return value, jax.tree.map(lambda jacobian: jacobian @ ravel_pytree(directions)[0], jacobians)


def _with_jacobians(function: Callable, moving: tuple, fixed: tuple) -> tuple:
    values, unravel = ravel_pytree(moving)
    twice = lambda values: (function(*eqx.combine(unravel(values), fixed)),) * 2
    return jax.jacfwd(twice, has_aux=True)(values)
