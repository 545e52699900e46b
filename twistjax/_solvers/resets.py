"""What a system's impacts and stops do to a solution. `Guard` finds when, as it does for any other switch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from twistjax._core.arrays import Real, frozen
from twistjax._core.impact import Impact
from twistjax._solvers.linalg import dot, place_of_least
from twistjax._solvers.stops import Stops
from twistjax._solvers.surfaces import onto, round_off

Flags = Bool[Array, " gap"]


class Aftermath(NamedTuple):
    """The solution just after some gaps have closed, the stops that are then in contact, and the impacts it has had."""

    z: Array
    contacts: Flags
    impacts: Flags


class Resets(NamedTuple):
    """A problem has so many impacts and stops. The gaps of the impacts come first.

    `impacts(s, z, inputs)` has a row for each, and `stops(s, inputs)` gives their `Stops`. `duration(inputs)` is the
    system's time in a unit of s, and `field(s, z, inputs)` has no contact force.
    """

    impact_count: int
    stop_count: int
    impacts: Callable[[Array, Array, PyTree], Impact]
    stops: Callable[[Array, PyTree], Stops]
    duration: Callable[[PyTree], Array]
    field: Callable[[Array, Array, PyTree], Array]

    def for_inputs(self, convert: Callable[[PyTree], PyTree]) -> "Resets":
        """The same for other inputs, from which `convert` makes its own."""
        adapted = lambda function: lambda *arguments: function(*arguments[:-1], convert(arguments[-1]))
        return Resets(*self[:2], *map(adapted, self[2:]))

    def started(self, z: Array, inputs: PyTree) -> Array:
        """A start that is beyond a stop, or all but at rest on one, is put on it."""
        if not self.stop_count:
            return z
        stops, fixed = (self.stops(jnp.zeros(()), each) for each in (inputs, frozen(inputs)))
        return stops.at_rest_on(z, self.first_contacts(z, inputs), fixed)

    def first_contacts(self, z: Array, inputs: PyTree) -> Flags:
        if not self.stop_count:
            return jnp.zeros(0, bool)
        return self.stops(jnp.zeros(()), frozen(inputs)).resting(frozen(z))

    def with_contact(self, rate: Array, s: Array, z: Array, inputs: PyTree, contacts: Flags) -> Array:
        """The `rate` of z, and what the forces at these stops add to it."""
        if not self.stop_count:
            return rate
        pushed = lambda: rate + self.duration(inputs) * self.stops(s, inputs).contact_rate(z, contacts)
        return jax.lax.cond(contacts.any(), pushed, lambda: rate)

    def armed(self, s: Array, z: Array, inputs: PyTree) -> Flags:
        """Which gaps would have an effect if they closed."""
        conditions = self.impacts(s, z, inputs).when if self.impact_count else jnp.zeros(0, bool)
        return jnp.append(conditions, np.ones(self.stop_count, bool))

    def aftermath(self, s: Array, z: Array, inputs: PyTree, closed: Flags, contacts: Flags, grazing: Real) -> Aftermath:
        """Once these gaps have `closed`. For a stop in contact, that means that its force has fallen through zero."""
        fired, at_stops = jnp.split(closed, [self.impact_count])
        if self.impact_count:
            depths = abs(self.impacts(s, z, inputs).gap)
            z, fired = self._reset(s, z, inputs, fired)
            z = self._off_the_gaps(s, z, inputs, fired, depths, grazing)
        if not self.stop_count:
            return Aftermath(z, contacts, fired)
        stops = self.stops(s, inputs)
        hit = at_stops & ~contacts
        released = at_stops & contacts
        z, held = stops.struck(z, hit, contacts & ~released)
        contacts = stops.resting(z, held & ~fired.any()) & ~released
        z = stops.at_rest_on(z, contacts | released, stops, is_near=True)
        return Aftermath(z, contacts, jnp.append(fired, hit))

    def jumped(self, s: Array, z: Array, inputs: PyTree, closed: Flags, before: Flags, after: Flags) -> Array:
        """The same z, in the form that is differentiated. The contacts `before` and `after` are known."""
        fired, at_stops = jnp.split(closed, [self.impact_count])
        if self.impact_count:
            z, _ = self._reset(s, z, inputs, fired)
        if not self.stop_count:
            return z
        return self.stops(s, inputs).struck(z, at_stops & ~before, before & ~at_stops, after)[0]

    def _reset(self, s: Array, z: Array, inputs: PyTree, fired: Flags) -> tuple[Array, Flags]:
        """One impact after another. A gap that one of them takes through zero has its impact too."""
        places = np.arange(self.impact_count)

        def next_one(last: tuple[Array, Flags, Flags, Flags], _: None) -> tuple[Any, None]:
            z, fired, done, was_open = last
            gaps, afters, conditions = self.impacts(s, z, inputs)
            fired |= was_open & (gaps < 0) & conditions
            now = fired & ~done & (places == place_of_least(jnp.where(fired & ~done, 0, 1)))
            after = jnp.where(now[:, None], afters, 0.0).sum(axis=0)
            return (jnp.where(now.any(), after, z), fired, done | now, gaps >= 0), None

        none = jnp.zeros(self.impact_count, bool)
        (z, fired, _, _), _ = jax.lax.scan(next_one, (z, fired, none, none), length=self.impact_count)
        return z, fired

    def _off_the_gaps(self, s: Array, z: Array, inputs: PyTree, fired: Flags, depths: Array, grazing: Real) -> Array:
        """If a reset leaves its gap at zero, round-off must not choose the side.

        A gap that goes on falling is put below zero, or it would close twice. Any other is put above, so that a ball
        with no speed left closes it again, and does not fall through the floor.
        """
        twice = lambda s, z: (self.impacts(s, z, inputs).gap,) * 2
        (by_time, gradients), gaps = jax.jacfwd(twice, (0, 1), has_aux=True)(s, z)
        steepness = abs(gradients).max(axis=1)
        sides = jnp.where(by_time + dot(gradients, self.field(s, z, inputs)) < -grazing * steepness, -1.0, 1.0)
        is_at_zero = abs(gaps) <= 2 * (depths + round_off(gradients, z))
        is_wrong = fired & is_at_zero & (sides * gaps <= 0) & (steepness > 0)
        moved = jax.vmap(onto, (0, 0, None, 0))(gaps, gradients, z, sides)
        return z + jnp.where(is_wrong[:, None], moved - z, 0.0).sum(axis=0)
