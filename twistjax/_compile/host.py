"""Run a solver's loop in Python where its values are known, which spares compiling it."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec

import jax
import numpy as np

from twistjax._compile.xla import QUICK_OPTIONS
from twistjax._core.arrays import Tree, frozen, is_on_host, is_traced, on_host, with_traced_floats

Arguments = ParamSpec("Arguments")


def host_or_jit(function: Callable[Arguments, Tree]) -> Callable[Arguments, Tree]:
    """Mark a solver: it runs in Python if its arguments are known, and is compiled whole if not.

    It takes them by position, and its result has no derivatives.
    """
    plain: Callable[..., Tree] = function
    nested, alone = with_traced_floats(plain), with_traced_floats(plain, compiler_options=QUICK_OPTIONS)

    def run(*arguments: Any) -> Tree:
        if not is_on_host(arguments):
            arguments = on_host(frozen(arguments))
            if is_traced(arguments):
                return (nested if _is_being_compiled() else alone)(*arguments)
        with np.errstate(all="ignore"):  # a failure is NaN, and gets a status
            return plain(*arguments)

    marked: Any = functools.wraps(function)(run)
    return marked


def _is_being_compiled() -> bool:
    """Whether the caller is inside a `jit` or a loop, which alone may choose the compiler's options."""
    return is_traced(jax.lax.iota(int, 1))
