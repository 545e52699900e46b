"""The accelerations of a closed loop's parameters, where those depend on themselves.

A load such as the torque depends on a drive's acceleration, so a law that reads one closes an algebraic loop. That is
solved by Newton's method, which takes one step if the law is linear in the load.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._models.matrices import inverse
from twistjax._tracing.inner_solver import by_a_solver
from twistjax._tracing.jaxprs import is_affine, results_that_depend

_MOST_STEPS, _CONVERGED = 50, 1e-12
_EXACT_ORDER = 3  # of the derivatives, where a law is not linear in a load


def fixed_point(needed: Callable[[Array], Array], start: Array) -> Array:
    """The accelerations that are `needed` if they are the present ones, or NaN. The search begins at zero, `start`."""
    jaxpr = jax.make_jaxpr(needed)(start)
    if not any(results_that_depend(jaxpr)):
        return needed(start)
    gain_at = lambda point: inverse(np.eye(len(start)) - jax.jacfwd(needed)(point))
    step_at = lambda point: gain_at(point) @ (needed(point) - point)
    if is_affine(jaxpr):
        return step_at(start)

    def solve() -> tuple[Array, Array]:
        is_open = lambda point, step: (abs(step) > _CONVERGED * (abs(point) + abs(needed(start)))).any()
        going = lambda last: is_open(*last[1:]) & (last[0] < _MOST_STEPS)
        advance = lambda last: (last[0] + 1, last[1] + last[2], step_at(last[1] + last[2]))
        _, point, step = jax.lax.while_loop(going, advance, (0, start, step_at(start)))
        return jnp.where(is_open(point, step), jnp.nan, point + step), gain_at(point)

    # The root carries no derivatives. Each further step from it makes them exact to one more order.
    point, gain = by_a_solver(solve)
    for _ in range(_EXACT_ORDER):
        point = point + gain @ (needed(point) - point)
    return point
