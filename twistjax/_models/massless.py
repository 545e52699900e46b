"""The velocities of the motions that move no mass: along those, drag, springs and drives are in balance.

Some combinations A q̇ of the velocities are given: the constraints, the speeds and the prescribed velocities. The net
force must do no work on any motion that leaves those unchanged, so it is Aᵀμ for some multipliers μ. With the drag's
Jacobian R, that is the saddle-point system [[R, Aᵀ], [A, 0]], which needs no basis of those motions.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._models.layout import Named, VehicleLayout, applied, has_its_own
from twistjax._models.matrices import saddle_inverse
from twistjax._models.terms import drag_of, unforced_terms
from twistjax._tracing.inner_solver import by_a_solver
from twistjax._tracing.jaxprs import is_affine
from twistjax._tracing.scalarize import simplified_closure

_MOST_STEPS, _SHORTEST_STEP = 100, 1e-15
_CONVERGED = 1e-14  # the power that a step still gains, as a share of the whole. The step is its square root
_EXACT_ORDER = 3  # of the derivatives, where the drag is not linear


class ForceBalance(NamedTuple):
    """The velocities, and the matrices that gave them."""

    dq: Array
    inverse: Array  # a right inverse of A
    mobility: Array  # from a force to the velocity of the massless motions
    resistance: Array  # R


class _Iterate(NamedTuple):
    count: Any
    dq: Array
    resistance: Array
    converged: Any


def balance(
    vehicle: Any, layout: VehicleLayout, t: Array, q: Array, states: Named, matrix: Array, given: Array
) -> ForceBalance:
    """Where `matrix` is A, and A q̇ is `given`."""
    has_own_equations = has_its_own(vehicle, "equations")

    def drag(dq: Array) -> Array:
        """All the forces that a massless motion's velocity can change."""
        if has_own_equations:
            terms = vehicle.equations(q, dq)
            return terms.B + terms.D - applied(vehicle, t, q, dq, states)
        return drag_of(vehicle, q, dq) - applied(vehicle, t, q, dq, states)

    is_prescribed = np.isin(vehicle.coordinates, layout.prescribed)
    of_drives = np.eye(len(q))[:, [vehicle.coordinates.index(name) for name in layout.prescribed]]
    rows = matrix[: len(matrix) - len(layout.prescribed)]

    def linearised(resistance: Array) -> tuple[ForceBalance, Callable]:
        """Some velocities with the given A q̇, and the net force at any such."""
        mobility, of_rows = _responses(resistance, rows, is_prescribed)
        right_inverse = jnp.hstack([of_rows, of_drives - of_rows @ (rows @ of_drives)])
        start = right_inverse @ given
        others = 0.0 if has_own_equations else unforced_terms(vehicle, q, start).B
        return ForceBalance(start, right_inverse, mobility, resistance), lambda dq: drag(dq) + others

    still, resistance_at = jnp.zeros(len(q)), jax.jacfwd(drag)
    if is_affine(jax.make_jaxpr(drag)(still)):
        found, force = linearised(resistance_at(still))
        return found._replace(dq=found.dq - found.mobility @ force(found.dq))

    def solve() -> tuple[Array, Array]:
        # Quadratic drag has no slope at rest, and dry friction has none elsewhere.
        slope_at = simplified_closure(resistance_at, still)
        first = jnp.nansum(jax.lax.map(slope_at, jnp.array([still, np.cos(np.arange(len(q)))])), axis=0)
        start = simplified_closure(lambda slope: linearised(slope)[0].dq, first)(first)
        force = simplified_closure(lambda dq: linearised(first)[1](dq), still)
        mobility_of = simplified_closure(lambda slope: _responses(slope, rows, is_prescribed)[0], first)
        return _newton(force, slope_at, mobility_of, start)

    # The root carries no derivatives. Each further step from it makes them exact to one more order.
    root, resistance = by_a_solver(solve)
    found, force = linearised(resistance)
    dq = root + found.inverse @ (given - matrix @ root)
    for _ in range(_EXACT_ORDER):
        dq = dq - found.mobility @ force(dq)
    return found._replace(dq=dq)


def _responses(resistance: Array, rows: Array, is_prescribed: np.ndarray) -> tuple[Array, Array]:
    """The velocities that a force gives, and those that the `rows` give, while the prescribed coordinates are held."""
    free = jnp.asarray(np.eye(len(is_prescribed))[:, ~is_prescribed])
    of_forces, of_rows = saddle_inverse(free.T @ resistance @ free, rows @ free)
    return free @ of_forces @ free.T, free @ of_rows


def _newton(force: Callable, resistance_at: Callable, mobility_of: Callable, start: Array) -> tuple[Array, Array]:
    """Newton's method with a backtracking line search, for drag that is not linear. The root or NaN, and R there.

    The force is the gradient of a convex function, so the search makes it converge from any start, even on the flat
    part of dry friction. The function itself is not needed, since its slopes bound how much a step lowers it.
    """

    def advance(last: _Iterate) -> _Iterate:
        residual, resistance = force(last.dq), resistance_at(last.dq)
        mobility = mobility_of(resistance)
        step = -mobility @ residual
        gain = -step @ residual
        whole = abs(last.dq @ resistance @ last.dq) + abs(residual) @ abs(mobility) @ abs(residual)
        converged = abs(gain) <= _CONVERGED * whole
        slopes = lambda share: jax.lax.map(force, last.dq + share * np.array([[0.5], [1]]) * step) @ step
        is_too_long = lambda share: ~converged & (slopes(share).sum() > -gain / 10) & (share > _SHORTEST_STEP)
        share = jax.lax.while_loop(is_too_long, lambda share: share / 2, 1.0)
        return _Iterate(last.count + 1, last.dq + share * step, resistance, converged)

    going = lambda last: ~last.converged & (last.count < _MOST_STEPS) & jnp.isfinite(last.dq).all()
    last = jax.lax.while_loop(going, advance, _Iterate(0, start, jnp.zeros((len(start), len(start))), False))
    return jnp.where(last.converged, last.dq, jnp.nan), last.resistance
