"""`jax.jit` for functions of a `Model`, whose compiled code is released along with the model's equations."""

import contextlib
import functools
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec

import equinox as eqx
import jax
import numpy as np

from twistjax._compile.notice import compiling
from twistjax._compile.xla import quick_options
from twistjax._core.arrays import Tree, frozen, is_array, is_on_host, is_traced, on_host
from twistjax._tracing.equations import Equations

Arguments = ParamSpec("Arguments")

_of_no_system: dict[Hashable, Any] = {}


def kept(arguments: list, key: Hashable, make: Callable[[], Any]) -> Any:
    """What `make` gave for this key. It is kept with the equations among the flattened `arguments`."""
    store = next((leaf.compiled for leaf in arguments if type(leaf) is Equations), _of_no_system)
    return store.get(key) or store.setdefault(key, make())


def jit(function: Callable[..., Tree], options: Callable[[], Any] = lambda: None) -> Callable[..., Tree]:
    """Arrays and floats are traced, and all else is fixed. `eqx.filter_jit` does that too, but never lets go."""

    def call(*arguments: Any) -> Tree:
        leaves, structure = jax.tree.flatten(arguments)
        arrays = [np.float64(x) if type(x) is float else x if is_array(x) else None for x in leaves]
        fixed = tuple(leaf if array is None else None for leaf, array in zip(leaves, arrays, strict=True))

        def of_arrays(arrays: list) -> tuple:
            result = function(*jax.tree.unflatten(structure, eqx.combine(arrays, list(fixed))))
            return eqx.filter(result, is_array), _Fixed(eqx.filter(result, is_array, inverse=True))

        key = call, structure, fixed, tuple(map(type, fixed))
        with contextlib.ExitStack() as during_the_call:

            def first_use() -> Callable:
                during_the_call.enter_context(compiling())
                return jax.jit(of_arrays, compiler_options=options())

            moving, rest = kept(leaves, key, first_use)(arrays)
        return eqx.combine(moving, rest.value)

    return call


class _Fixed(eqx.Module):
    value: Any = eqx.field(static=True)


def host_or_jit(function: Callable[Arguments, Tree]) -> Callable[Arguments, Tree]:
    """Mark a solver: it runs in Python if its arguments are known, and is compiled whole if not.

    Running its loop in Python spares compiling it. It takes its arguments by position, and has no derivatives.
    """
    on_known: Callable[..., Tree] = function
    nested, outermost = jit(on_known), jit(on_known, quick_options)

    def run(*arguments: Any) -> Tree:
        if not is_on_host(arguments):
            arguments = on_host(frozen(arguments))
            if is_traced(arguments):
                # Only the outermost `jit` may choose the compiler's options.
                is_nested = is_traced(jax.lax.iota(int, 1))
                return (nested if is_nested else outermost)(*arguments)
        with np.errstate(all="ignore"):  # a failure is NaN, and gets a status
            return on_known(*arguments)

    marked: Any = functools.wraps(function)(run)
    return marked
