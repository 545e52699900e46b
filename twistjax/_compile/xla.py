"""How XLA is asked to compile a program on small arrays: if possible, as one native function.

On a CPU, XLA runs a loop as a list of tiny tasks, and for a few states their scheduling costs more than their
arithmetic. It has a mark for calls that it should compile whole. But it aborts the process if such a call holds an
operation that it cannot compile that way, or a loop that it has marked itself. So a program is marked only if all
its operations are listed here, with XLA's own marking turned off, and only in the versions that were tried.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from twistjax._core.arrays import Tree, is_traced
from twistjax._core.environment import is_set
from twistjax._tracing.jaxprs import Equation, equations, operations
from twistjax._tracing.scalar_graph import ELEMENTWISE

# A marked call cannot hold another such call, nor an operation that is split among threads.
_MARKED: Any = {"xla_disable_hlo_passes": "small-while-loop-hoisting,cpu-parallel-task-assigner"}
_WIDE: Any = _MARKED | {"xla_cpu_prefer_vector_width": 512}
_NEWEST_TRIED = (0, 12)  # version of JAX. Run all the tests before raising it
_LARGEST_ARRAY, _LARGEST_SUM = 2**15, 2**12  # XLA hands larger ones to threads and to libraries
_LARGEST_WIDE_ARRAY = 2**19  # where it may use no threads
_DTYPES = {np.dtype(kind) for kind in (bool, np.int32, np.uint32, np.int64, np.float64)}
_SUPPORTED = ELEMENTWISE | frozenset(
    """add_any broadcast_in_dim concatenate copy dynamic_slice dynamic_update_slice iota pad reshape rev slice split
    squeeze stack transpose unstack reduce_and reduce_max reduce_min reduce_or reduce_sum
    cond custom_jvp_call jit scan stop_gradient while nextafter le_to lt_to
    nonbatchable nondifferentiable_backward select_if_vmap unvmap_all unvmap_any unvmap_max""".split()  # noqa: SIM905
)
# These compute nothing on their operands, or hold operations that are looked at in their turn.
_ANY_SIZE = frozenset("cond custom_jvp_call jit scan stop_gradient while".split())  # noqa: SIM905


def is_documented_only() -> bool:
    """Whether to use JAX's documented interfaces alone: on request, or in a version that was not tried."""
    return is_set("TWISTJAX_PORTABLE") or jax.__version_info__[:2] > _NEWEST_TRIED


def is_portable() -> bool:
    """Whether a program for JAX's default device must do without the marks, the options and the cache."""
    return is_documented_only() or platform() != "cpu"


def platform() -> str:
    """The kind of device on which JAX computes by default, such as "cpu" or "gpu"."""
    chosen: Any = jax.default_device.value
    return jax.default_backend() if chosen is None else getattr(chosen, "platform", chosen)


def quick_options() -> Any:
    """For small arrays, the older code generator is as good and takes half the time, where there is one."""
    has_both = jax.__version_info__[:2] == (0, 10)
    return {"xla_cpu_use_fusion_emitters": False} if has_both and not is_portable() else None


def compile_small(function: Callable, arrays: tuple) -> Any:
    """The executable of `function(*arrays)`. It is one native function if it has a loop."""
    jitted = jax.jit(function)
    if "while" in operations(jitted.trace(*arrays).jaxpr):
        return _compile_marked(jitted, function.__name__, arrays)
    return jitted.lower(*arrays).compile(quick_options())


def compile_whole(function: Callable, arrays: tuple) -> Any:
    """The same, with or without a loop."""
    return _compile_marked(jax.jit(function), function.__name__, arrays)


def _compile_marked(jitted: Any, name: str, arrays: tuple) -> Any:
    if not is_markable(jitted.trace(*arrays).jaxpr):
        return jitted.lower(*arrays).compile(quick_options())
    whole = lambda *arrays: marked(jitted(*arrays))
    whole.__name__ = name
    return jax.jit(whole).lower(*arrays).compile(_MARKED)


def compile_wide(function: Callable, arrays: tuple) -> Any:
    """The same for a function of many cells, which marks its own calls. It gets wide registers and no threads."""
    return jax.jit(function).lower(*arrays).compile(None if is_portable() else _WIDE)


def compile_lightly(function: Callable, arrays: tuple, donated: tuple[int, ...] = ()) -> Any:
    """As `compile_wide` in half the time, for a function that does little with each number that it reads.

    The arrays at the `donated` places are used up, and their memory goes to the results.
    """
    options = None if is_portable() else _WIDE | (quick_options() or {}) | {"xla_backend_optimization_level": 1}
    return jax.jit(function, donate_argnums=donated, keep_unused=True).lower(*arrays).compile(options)


def compile_plainly(function: Callable, arrays: tuple) -> Any:
    """The same with no options and no marks, for the plain method."""
    return jax.jit(function).lower(*arrays).compile()


def marked(result: Any) -> Any:
    """The result of a jitted call that `is_markable`, with the mark on that call."""
    from jax.experimental.xla_metadata import set_xla_metadata  # which a later version may lack

    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")


def marked_loop(step: Callable[[Any, Tree], Tree], count: Any, first: Tree) -> Tree:
    """`fori_loop(0, count, step, first)` as a marked call, inside a program whose values `step` may close over.

    XLA aborts on a marked call that does not read one of its operands, as when the field ignores a parameter. So the
    count is made to depend on them all, in a way that XLA cannot see through.
    """
    closed = jax.make_jaxpr(lambda count, first: jax.lax.fori_loop(0, count, step, first))(count, first)
    leaves, structure = jax.tree.flatten(first)

    @jax.jit
    def call(count: Any, leaves: list, captured: dict[int, Any]) -> list:
        for operand in (*leaves, *captured.values()):
            count += operand[(0,) * operand.ndim].astype(float) > np.inf
        constants = [captured.get(place, value) for place, value in enumerate(values)]
        return jax.core.eval_jaxpr(closed.jaxpr, constants, count, *leaves)

    values = [value if np.size(value) else np.zeros(value.shape, value.dtype) for value in closed.consts]
    captured = {place: value for place, value in enumerate(values) if is_traced(value)}
    return jax.tree.unflatten(structure, marked(call(count, leaves, captured)))


def is_markable(jaxpr: Any, wide: bool = False) -> bool:
    """Whether the program may be marked. If `wide`, it is part of one for `compile_wide`."""
    is_supported = functools.partial(_is_supported, largest=_LARGEST_WIDE_ARRAY if wide else _LARGEST_ARRAY)
    return not is_portable() and all(map(is_supported, equations(jaxpr)))


def _is_supported(equation: Equation, largest: float) -> bool:
    name, arrays = equation.primitive.name, [variable.aval for variable in (*equation.invars, *equation.outvars)]
    largest = math.inf if name in _ANY_SIZE else _LARGEST_SUM if name.startswith("reduce") else largest
    # Under `vmap` a slice becomes a gather at one place. Only its result counts, so a table may have any size.
    is_slice = name in ("slice", "dynamic_slice") or name == "gather" and arrays[1].ndim == 1
    if is_slice:
        name, arrays = "slice", [variable.aval for variable in equation.outvars]
    return name in _SUPPORTED and all(x.dtype in _DTYPES and math.prod(x.shape) <= largest for x in arrays)
