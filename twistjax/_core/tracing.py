"""The border between Python and traced code."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax

Returned = TypeVar("Returned")


def compiled(function: Callable[..., Returned]) -> Callable[..., Returned]:
    """`equinox.filter_jit`, typed to take what it does take: NumPy's arrays and scalars in place of JAX's."""
    return eqx.filter_jit(function)


def is_traced(tree: Any) -> bool:
    """Whether any value in the tree is known only when the program runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def frozen(tree: Any) -> Any:
    """The tree with no derivatives."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, tree)
