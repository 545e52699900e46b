"""Rigid stops: Newton's law of impact, and the force that holds a closed stop in contact.

An impulse or a force at a stop changes the solution along its response. A stop can only push.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from twistjax._solvers.linalg import dot
from twistjax._solvers.surfaces import CLEARANCE
from twistjax._tracing.impacts import StopTerms

Flags = Bool[Array, " stop"]
Amounts = Float[Array, " stop"]

# Heights above a stop, in units of its gap's round-off. What a lower bounce would add to the motion is of that size.
_LEAST_BOUNCE = 4e3
_CLOSED = 4e7  # for a state that is at rest already. Moving it onto the stop errs only by the power 3/2 of this
_PROJECTIONS = 12  # of the chord method, for a gap that is not linear


class Stops(NamedTuple):
    """A problem's stops at one time, as functions of its solution z."""

    terms: Callable[[Array], StopTerms]  # with responses of the whole of z
    gaps: Callable[[Array], Amounts]
    round_offs: Callable[[Array], Amounts]  # of those
    displacements: Callable[[Array], Float[Array, "stop entry"]]  # with no derivatives
    work: Array | float = 0.0  # what z gains for each unit of work that a stop does

    def forces(self, z: Array, contacts: Flags) -> Amounts:
        """Those that keep the gaps of these `contacts` from accelerating, and zero at the other stops."""
        terms = self.terms(z)
        return _solved(terms.mobility, -terms.accelerations, contacts)

    def contact_rate(self, z: Array, contacts: Flags) -> Array:
        """What those forces add to z in a unit of the system's time."""
        return dot(self.terms(z).responses.T, self.forces(z, contacts))

    def struck(self, z: Array, hit: Flags, contacts: Flags) -> tuple[Array, Flags]:
        """z after the impacts on the stops that are `hit`, and which of the `contacts` outlast them."""
        terms = self.terms(z)
        changes = jnp.where(hit, -(1 + terms.restitutions) * terms.speeds, 0.0)
        kept = _pushing(terms.mobility, changes, contacts & ~hit, always=hit)
        impulses = _solved(terms.mobility, changes, hit | kept)
        work = dot(impulses, terms.speeds + changes / 2)
        return z + dot(terms.responses.T, impulses) + work * self.work, kept

    def resting(self, z: Array, held: Flags | bool = False) -> Flags:
        """The stops that are pressed, among those that are `held` and those where the chatter has died away."""
        terms = self.terms(z)
        round_offs = self.round_offs(z)
        is_slow = terms.speeds**2 <= -2 * terms.accelerations * _LEAST_BOUNCE * round_offs
        is_closed = terms.gaps < _CLOSED * round_offs
        return _pushing(terms.mobility, -terms.accelerations, held | is_slow & is_closed)

    def at_rest_on(self, z: Array, contacts: Flags) -> Array:
        """z with no gap and no speed at these stops, and beyond no other. It is NaN if there is no such place near."""
        closed = contacts | (self.gaps(z) < 0)
        mobility = jax.lax.stop_gradient(self.terms(z).mobility)
        displacements = self.displacements(z)
        clearance = CLEARANCE * self.round_offs(z)

        def nearer(z: Array, _: None) -> tuple[Array, None]:
            return z + dot(displacements.T, _solved(mobility, clearance - self.gaps(z), closed)), None

        z, _ = jax.lax.scan(nearer, z, length=_PROJECTIONS)
        terms = self.terms(z)
        z = z + dot(terms.responses.T, _solved(terms.mobility, -terms.speeds, contacts))
        return z * jnp.where((terms.gaps < 0).any(), np.nan, 1.0)


def _solved(mobility: Array, changes: Amounts, active: Flags) -> Amounts:
    """The impulses or forces at the `active` stops that give their gaps these `changes` of speed or acceleration.

    The matrix is positive definite, so Gauss-Jordan elimination needs no pivots.
    """
    identity = np.eye(len(active))
    matrix = jnp.where(active[:, None] & active, mobility, identity)
    rows = jnp.column_stack([matrix, jnp.where(active, changes, 0.0)])
    for k in range(len(active)):
        rows = rows - (rows[:, k] - identity[k])[:, None] * rows[k] / rows[k, k]
    return rows[:, -1]


def _pushing(mobility: Array, changes: Amounts, active: Flags, always: Flags | bool = False) -> Flags:
    """Those of the `active` stops that need not pull. One that is dropped wrongly is hit again at once."""
    mobility, changes = jax.lax.stop_gradient((mobility, changes))
    drop = lambda _, active: active & (_solved(mobility, changes, active | always) > 0)
    return jax.lax.fori_loop(0, len(active), drop, active)
