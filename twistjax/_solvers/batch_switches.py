"""The switches of many cells at once, for `integrate_batch`.

As in `guarded`, steps are aimed just short of each zero, and only a tiny one, a hop, may cross a jump or a kink. This
second version has no branches, so it fits in vector registers. It cannot slide along a jump, or carry tangents
across two at once: such a cell fails.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._solvers.aiming import GRAZING, NEVER, ONE_SURFACE, bend, short_of, times_to_zero
from twistjax._tracing.switches import Kind

HOP = 2e-13


class Reading(NamedTuple):
    """The first three have a row for each switch. The others have one for each state and each tangent, or are empty."""

    values: Array
    speeds: Array
    negligible: Array  # change of each
    velocity: Array
    leads: Array  # how much sooner the solution along each tangent meets the nearest jump


class Switches(NamedTuple):
    """`read(s, y)` gives their `Reading`. If that has leads, y begins with the states and then their tangents.

    `values(s, z)` gives their values alone, from the first rows of y, which are the `states`.
    """

    kinds: tuple[Kind, ...]
    read: Callable[[Array, Array], Reading]
    values: Callable[[Array, Array], Array]
    states: int

    def largest_bend(self, before: Reading, after: Reading, s: Array, h: Array, y: Array, slopes: Array) -> Array:
        """Each cell's, in a step of the length `h` from `y`."""
        from twistjax._solvers.stepper import INNER_STAGES, stage_of_cells  # see `integrate`

        sharp = np.array(self.kinds)[:, None] != Kind.STEEP
        negligible = jnp.maximum(before.negligible, after.negligible)

        def include(index: Array, largest: Array) -> Array:
            time, states = stage_of_cells(index, s, h, y[: self.states], slopes[:, : self.states])
            bends = bend(before.values, after.values, (time - s) / h, self.values(time, states), sharp, negligible)
            return functools.reduce(jnp.maximum, bends, largest)

        return jax.lax.fori_loop(1, 1 + INNER_STAGES, include, jnp.zeros_like(h))

    def aim(self, reading: Reading, longest_step: Array) -> Array:
        """The longest step that may be tried."""
        kinds = np.array(self.kinds)[:, None]
        sharp = kinds != Kind.STEEP
        lengths = short_of(times_to_zero(reading.values, reading.speeds, sharp), sharp, longest_step)
        is_on_zero = (reading.values == 0) & ((kinds >= Kind.JUMP) | sharp & (reading.speeds != 0))
        return jnp.maximum(functools.reduce(jnp.minimum, jnp.where(is_on_zero, 0.0, lengths)), HOP)

    def crossed(self, before: Reading, after: Reading) -> tuple[Array, Array]:
        """Which cells have crossed a kink, and which a jump. A jump's zero is a side of its own, as in `sign`."""
        kinds, old, new = np.array(self.kinds)[:, None], jnp.sign(before.values), jnp.sign(after.values)
        kinks, jumps = (kinds == Kind.KINK) & (old * new < 0), (kinds >= Kind.JUMP) & (abs(new - old) > 0)
        return functools.reduce(jnp.logical_or, kinks), functools.reduce(jnp.logical_or, jumps)


def with_saltation(y: Array, before: Reading, after: Reading, jumped: Array) -> Array:
    """A neighbouring solution crosses a jump a little sooner, and meanwhile has the other field."""
    if not len(before.leads):
        return y
    n = len(before.velocity)
    gains = ((after.velocity - before.velocity)[:, None] * before.leads).reshape(-1, y.shape[1])
    return y + jnp.pad(jnp.where(jumped, gains, 0.0), ((n, len(y) - n - len(gains)), (0, 0)))


def leads_at(kinds: tuple[Kind, ...], values: Array, speeds: Array, slopes: Array, units: Array) -> Array:
    """`Reading.leads` in one cell, from a row of each switch's `slopes` along the tangents, which have these `units`.

    Other switches may flip because one has, as `t % T < w` does. That one is nearest to its zero.
    The leads are NaN if the next hop may cross two jumps that have different ones.
    """
    size = lambda leads: functools.reduce(jnp.maximum, abs(leads) * units)
    soonest, leads, is_ambiguous = jnp.asarray(NEVER), jnp.zeros(len(units)), jnp.asarray(False)
    for number in np.flatnonzero(np.array(kinds) >= Kind.JUMP):
        time, own = abs(values[number] / speeds[number]), slopes[number] / speeds[number]
        is_ambiguous |= (jnp.maximum(time, soonest) < 2 * HOP) & (size(own - leads) > ONE_SURFACE * size(own))
        leads = jnp.where(time < soonest, own, leads)
        soonest = jnp.where(time < soonest, time, soonest)
    return jnp.where(is_ambiguous, jnp.nan, jnp.where(size(leads) < 1 / GRAZING, leads, 0.0))
