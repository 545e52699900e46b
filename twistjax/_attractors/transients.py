"""Map a block of one system's states through many periods on their device, and stop each one that is in a trap."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from twistjax._attractors.traps import Trap
from twistjax._compile.program import light_program
from twistjax._core.system import one_turn
from twistjax._maps.batch_maps import BatchPoincareMap
from twistjax._maps.blocks import padded
from twistjax._solvers.batch_linalg import Vectors, fold, largest, times

_FEWEST_TRAPS = 16  # that a kernel has room for. The next has twice as much


class Transients(NamedTuple):
    """The `checksums` add up each one's states at the ends of its legs."""

    states: Any
    steps: Any  # to expect of the integrator in a period
    checksums: Any
    going: Any


class _Limits(NamedTuple):
    """Where a motion stops. The traps lie along the last axis."""

    turn: Float[Any, " n"]
    bound: Any
    count: Any
    centres: Float[Any, "n trap"]
    metrics: Float[Any, "n n trap"]
    radii: Float[Any, " trap"]


def advanced(
    batch_map: BatchPoincareMap, block: Transients, legs: Sequence[int], traps: Sequence[Trap], bound: float
) -> Transients:
    """After legs of so many periods. A motion stops after one if it has failed, is beyond the bound or is trapped."""
    n = len(block.states)
    room = max(_FEWEST_TRAPS, 1 << (len(traps) - 1).bit_length())
    stacked = lambda arrays, *shape: padded(np.reshape(arrays, (-1, *shape)).T, room)
    limits = _Limits(
        turn=np.asarray(one_turn(batch_map.model), float),
        bound=float(bound),
        count=float(len(traps)),
        centres=stacked([trap.centre for trap in traps], n),
        metrics=stacked([trap.metric for trap in traps], n, n),
        radii=stacked([trap.radius for trap in traps]),
    )
    for periods in legs:
        ends, steps = batch_map.advance(block.states, block.steps, block.going, periods)
        block, any_going = _after_a_leg(block._replace(steps=steps), ends, limits)
        if not np.asarray(any_going):
            break
    return block


@light_program
def _after_a_leg(block: Transients, ends: Vectors, limits: _Limits) -> tuple[Transients, Bool[Array, ""]]:
    wrapped = lambda states: states - jnp.round(states / (2 * np.pi)) * limits.turn[:, None]
    is_bounded = largest(ends) <= limits.bound
    states = jnp.where(block.going, jnp.where(is_bounded, wrapped(ends), ends), block.states)

    def without_the_trapped(trap: Array, going: Bool[Array, " cell"]) -> Bool[Array, " cell"]:
        gaps = times(limits.metrics[:, :, trap, None], wrapped(states - limits.centres[:, trap, None]))
        return going & (fold(jnp.add, gaps * gaps) >= limits.radii[trap] ** 2)

    going = jax.lax.fori_loop(0, limits.count.astype(int), without_the_trapped, block.going & is_bounded)
    checksums = block.checksums + jnp.where(block.going, states, 0.0)
    return Transients(states, block.steps, checksums, going), going.any()
