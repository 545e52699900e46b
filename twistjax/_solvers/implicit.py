"""The derivatives of a root."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree


@eqx.filter_custom_jvp
def implicit(args: PyTree, known: tuple[Array, PyTree], *, equations: Callable) -> tuple[Array, PyTree]:
    """Give a root its derivatives in `args`, by the implicit function theorem.

    `equations(y, args)` returns a residual and extras, and `known` holds their root y and the extras there.
    Optimistix has such a rule too, but it leaves out the extras and can raise on a singular cell of a batch.
    """
    return known


@implicit.def_jvp
def _implicit_jvp(primals: tuple, tangents: tuple, *, equations: Callable) -> tuple:
    (args, known), (d_args, _) = primals, tangents
    known = implicit(args, known, equations=equations)  # so that this rule has derivatives in its turn
    root = known[0]
    moving, fixed = eqx.partition(args, jax.tree.map(lambda d: d is not None, d_args, is_leaf=lambda d: d is None))
    _, linear = jax.linearize(lambda y, moving: equations(y, eqx.combine(moving, fixed)), root, moving)
    at_rest = jax.tree.map(jnp.zeros_like, moving)
    jacobian = jax.vmap(lambda dy: linear(dy, at_rest)[0], out_axes=1)(jnp.eye(root.size))
    d_root = -jnp.linalg.inv(jacobian) @ linear(jnp.zeros_like(root), d_args)[0]
    return known, (d_root, linear(d_root, d_args)[1])
