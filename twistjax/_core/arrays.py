"""Code that serves both known values and traced ones.

A solver is written once, with the helpers below. On known values it runs in Python on NumPy's arrays, and compiles
nothing but the kernels that it calls. On traced values the same lines become part of a compiled program.
"""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jaxtyping import Array, Float

Numbers: TypeAlias = Any  # a scalar or an array: Python's, NumPy's or JAX's
Real: TypeAlias = float | Float[Array | np.ndarray, ""]
Vector: TypeAlias = Float[Array | np.ndarray, " n"]
Matrix: TypeAlias = Float[Array | np.ndarray, "*stack rows columns"]
Tree = TypeVar("Tree")

_ARRAYS = (np.ndarray, np.generic, jax.Array, jax.core.Tracer)
_PLAIN = {np.ndarray, np.float64, np.bool_, np.int32, np.int64, np.complex128, float, bool, int}


class ComplexValue(ValueError):
    """Complex numbers were given where real ones belong."""


def is_array(value: Any) -> bool:
    """Whether the value is an array or a scalar of NumPy's or JAX's."""
    return isinstance(value, _ARRAYS)


def is_traced(tree: Any) -> bool:
    """Whether any value in the tree is known only when the program runs, or carries a derivative."""
    if type(tree) in _PLAIN:
        return False
    leaves = jax.tree.leaves(tree)
    return any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, leaves)) - _PLAIN)


def frozen(tree: Tree) -> Tree:
    """The tree with no derivatives. Under `grad` alone its values are then known."""
    if not is_traced(tree):
        return tree
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf, tree)


def namespace(*values: Numbers) -> Any:
    """`jax.numpy` if any of the values is JAX's, and else NumPy."""
    for value in values:
        if type(value) not in _PLAIN and isinstance(value, jax.Array | jax.core.Tracer):
            return jnp
    return np


def as_array(value: Numbers, dtype: Any) -> Numbers:
    """The value with this type: JAX's if it is, and else NumPy's."""
    return namespace(value).asarray(value, dtype=dtype)[()]


def as_real(value: Any, role: str, xp: Any = jnp) -> Numbers:
    """The value as 64-bit floats, JAX's or NumPy's. Complex numbers are refused, since a cast would drop a part."""
    array = xp.asarray(value)
    if xp.iscomplexobj(array):
        raise ComplexValue(
            f"{role} is complex, and twistjax works with real numbers. Split each complex state z into two real ones: "
            "with `z = state[:n] + 1j * state[n:]`, return `jnp.concatenate([rate.real, rate.imag])`."
        )
    return xp.asarray(array, dtype=float)


def on_host(tree: Tree) -> Tree:
    """The tree with NumPy's arrays in place of JAX's known ones, whose every new operation would be compiled."""
    is_known = lambda leaf: type(leaf) not in _PLAIN and isinstance(leaf, jax.Array) and not is_traced(leaf)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[()] if is_known(leaf) else leaf, tree)


def is_on_host(tree: Any) -> bool:
    """Whether the tree holds no array of JAX's, known or traced."""
    return all(type(leaf) in _PLAIN or not is_array(leaf) for leaf in jax.tree.leaves(tree))


def choose(condition: Numbers, this: Any, that: Any) -> Any:
    """`where` for two trees of the same form. The condition is a scalar, or runs along each array's last axis."""
    if type(condition) in (bool, np.bool_):
        return this if condition else that
    return jax.tree.map(lambda a, b: namespace(condition, a, b).where(condition, a, b), this, that)


def when(condition: Numbers, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """As `choose`, for a value that is costly and seldom needed."""
    if namespace(condition) is np:
        return compute() if condition else otherwise
    return choose(condition, compute(), otherwise)


def if_needed(condition: Numbers, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """As `when`, but a compiled program skips the work too; under `vmap`, if no member of the batch needs it."""
    if not is_traced(condition):
        return compute() if condition else otherwise
    return jax.lax.cond(unvmap_any(condition), lambda: choose(condition, compute(), otherwise), lambda: otherwise)


def loop(going: Callable[[Tree], Numbers], step: Callable[[Tree], Tree], start: Tree, traced: bool) -> Tree:
    """Repeat `step` while `going`."""
    if traced:
        return jax.lax.while_loop(going, step, start)
    while going(start):
        start = step(start)
    return start


def zeros_for(function: Callable[..., Tree], *arguments: Any) -> Tree:
    """Zeros in the form of the function's result. A compiled loop must carry them into its first round."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *arguments))


def each(function: Callable[[Numbers], Tree], rows: Numbers, traced: bool) -> Tree:
    """The results for each row, stacked. A compiled program holds one copy of the function."""
    if traced:
        return jax.lax.map(function, jnp.asarray(rows))
    return jax.tree.map(lambda *results: np.array(results), *map(function, rows))


def scan(step: Callable[[Any, Numbers], tuple[Any, Numbers]], carry: Any, rows: Numbers, traced: bool) -> Numbers:
    """The same for a `step(carry, row)` that returns the next carry and an array."""
    if traced:
        return jax.lax.scan(step, jnp.asarray(carry), rows)[1]
    results = []
    for row in rows:
        carry, result = step(carry, row)
        results.append(result)
    return np.array(results)
