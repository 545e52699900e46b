"""Rigid stops: Newton's law of impact, and the force that holds a closed stop in contact.

An impulse or a force at a stop changes the solution along its response. A stop can only push.
XLA compiles the stops' terms again at each place that asks for them, so each function here asks once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from twistjax._core.arrays import frozen
from twistjax._solvers.linalg import dot
from twistjax._solvers.surfaces import CLEARANCE, round_off
from twistjax._tracing.impacts import StopTerms

Flags = Bool[Array, " stop"]
Amounts = Float[Array, " stop"]
Rows = Float[Array, "stop entry"]

# Heights above a stop, in units of its gap's round-off. What a lower bounce would add to the motion is of that size.
_LEAST_BOUNCE = 4e3
_CLOSED = 4e7  # for a state that is at rest already. Moving it onto the stop errs only by the power 3/2 of this
_PROJECTIONS = 12  # of the chord method, for a gap that is not linear


class Stops(NamedTuple):
    """A problem's stops at one time, as functions of its solution z. `gaps` and `speeds` are cheap."""

    terms: Callable[[Array], StopTerms]  # with responses of the whole of z
    gaps: Callable[[Array], Amounts]
    speeds: Callable[[Array], Amounts]
    displacements: Callable[[Array], Rows]
    work: Array | float = 0.0  # what z gains for each unit of work that a stop does

    def forces(self, z: Array, contacts: Flags) -> Amounts:
        """Those that keep the gaps of these `contacts` from accelerating, and zero at the other stops."""
        terms = self.terms(z)
        return _solved(terms.mobility, -terms.accelerations, contacts)

    def contact_rate(self, z: Array, contacts: Flags) -> Array:
        """What those forces add to z in a unit of the system's time."""
        terms = self.terms(z)
        return dot(terms.responses.T, _solved(terms.mobility, -terms.accelerations, contacts))

    def struck(self, z: Array, hit: Flags, before: Flags, after: Flags | None = None) -> tuple[Array, Flags]:
        """z after the impacts on the stops that are `hit`, and which of the contacts `before` outlast them.

        Any contacts `after` lose what speed they have left.
        """
        terms = self.terms(z)
        changes = jnp.where(hit, -(1 + terms.restitutions) * terms.speeds, 0.0)
        kept = _pushing(terms.mobility, changes, before, always=hit)
        impulses = _solved(terms.mobility, changes, hit | kept)
        work = dot(impulses, terms.speeds + changes / 2)
        if after is not None:
            impulses += _solved(terms.mobility, -terms.speeds - dot(terms.mobility, impulses), after)
        return z + dot(terms.responses.T, impulses) + work * self.work, kept

    def resting(self, z: Array, held: Flags | bool = False) -> Flags:
        """The stops that are pressed, among those that are `held` and those where the chatter has died away."""
        terms = self.terms(z)
        round_offs = round_off(jax.jacfwd(self.gaps)(z), z)
        is_slow = terms.speeds**2 <= -2 * terms.accelerations * _LEAST_BOUNCE * round_offs
        is_closed = terms.gaps < _CLOSED * round_offs
        return _pushing(terms.mobility, -terms.accelerations, held | is_slow & is_closed)

    def at_rest_on(self, z: Array, contacts: Flags, fixed: "Stops", is_near: bool = False) -> Array:
        """z with no gap and no speed at these stops, and beyond no other. It is NaN if there is no such place near.

        The `fixed` stops are these with no derivatives. They give the directions, which are taken only by as much as
        z is off, and so need none. If it `is_near`, within round-off, any direction will do for the gaps.
        """
        point = frozen(z)
        terms = fixed.terms(point)
        gradients = jax.jacfwd(fixed.gaps)(point)
        directions = gradients if is_near else fixed.displacements(point)
        slopes = dot(gradients[:, None], directions)
        closed = contacts | (terms.gaps < 0)
        clearance = CLEARANCE * round_off(gradients, point)

        def nearer(z: Array, _: None) -> tuple[Array, None]:
            return z + dot(directions.T, _solved(slopes, clearance - self.gaps(z), closed)), None

        z, _ = jax.lax.scan(nearer, z, length=_PROJECTIONS)
        z = z + dot(terms.responses.T, _solved(terms.mobility, -self.speeds(z), contacts))
        return z * jnp.where((self.gaps(z) < 0).any(), np.nan, 1.0)


def _solved(matrix: Array, changes: Amounts, active: Flags) -> Amounts:
    """The impulses or forces at the `active` stops that give their gaps these `changes` of speed or acceleration.

    The matrix is positive definite, so Gauss-Jordan elimination needs no pivots.
    """
    identity = np.eye(len(active))
    rows = jnp.column_stack([jnp.where(active[:, None] & active, matrix, identity), jnp.where(active, changes, 0.0)])
    for k in range(len(active)):
        rows = rows - (rows[:, k] - identity[k])[:, None] * rows[k] / rows[k, k]
    return rows[:, -1]


def _pushing(mobility: Array, changes: Amounts, active: Flags, always: Flags | bool = False) -> Flags:
    """Those of the `active` stops that need not pull. One that is dropped wrongly is hit again at once."""
    mobility, changes = frozen((mobility, changes))
    drop = lambda _, active: active & (_solved(mobility, changes, active | always) > 0)
    return jax.lax.fori_loop(0, len(active), drop, active)
