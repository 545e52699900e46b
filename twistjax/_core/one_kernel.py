"""Compile a loop over small arrays as a single CPU kernel.

XLA does this by itself only for the very smallest loops. Otherwise it dispatches each fused operation apart, which
for a vehicle's variational equations takes five times as long to run and twice as long to compile. The mark that
asks for it is XLA's own, and the emitter behind it lacks library calls, large reductions and more. So it is used
only with the JAX release that it is tested with, on plain arithmetic, and outside `vmap`.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

from twistjax._core.expressions import ELEMENTWISE

_TESTED_WITH = (0, 10)
_PLAIN = ELEMENTWISE | {"add_any", "broadcast_in_dim", "concatenate", "iota", "jit", "pad", "reshape", "slice"}
_PLAIN |= {"split", "squeeze", "stack", "stop_gradient", "transpose", "unstack"}


def _is_plain(jaxpr: Any, largest: int) -> bool:
    return all(
        equation.primitive.name in _PLAIN
        and all(var.aval.size <= largest and var.aval.dtype.kind in "fib" for var in equation.outvars)
        and (equation.primitive.name != "jit" or _is_plain(equation.params["jaxpr"].jaxpr, largest))
        for equation in jaxpr.eqns
    )


def one_kernel(loop: Callable[..., Array], body: Any, largest: int) -> Callable[..., Array]:
    """`loop`, marked if that is safe. It must close over no tracer.

    `body` is the jaxpr of the user's part in it, and `largest` the size of array that the rest is known to bear.
    """
    if jax.__version_info__[:2] != _TESTED_WITH or jax.default_backend() != "cpu" or not _is_plain(body, largest):
        return loop

    @jax.custom_batching.custom_vmap
    def marked(*arguments: Any) -> Array:
        return set_xla_metadata(jax.jit(loop)(*arguments), xla_cpu_small_call="true", inlineable="false")

    @marked.def_vmap
    def _(size: int, batched: list, *arguments: Any) -> tuple[Array, bool]:
        axes = tuple(jax.tree.map(lambda is_batched: 0 if is_batched else None, batched))
        return jax.vmap(loop, axes, axis_size=size)(*arguments), True

    return marked
