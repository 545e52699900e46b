"""Advance many states by many periods at once, wherever the linearised Poincaré map predicts well.

A weakly driven system can drift for millions of periods. Unlike Newton's method, a leap keeps to the path that the
start really takes. The states stay on their device, and the host learns only whether any is still on its way.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from twistjax._compile.placement import uploaded
from twistjax._compile.program import light_program
from twistjax._core.arrays import choose
from twistjax._core.checks import TIGHTEST_TOLERANCE
from twistjax._maps.batch_maps import BatchReturnMap, each_block
from twistjax._maps.blocks import in_chunks, padded
from twistjax._maps.cells import Parameters, States
from twistjax._maps.estimate import Traits
from twistjax._maps.kernel import Shot, Trial
from twistjax._maps.return_map import reach_of
from twistjax._maps.step_counts import FEWEST_STEPS, MOST_STEPS, StepControl
from twistjax._solvers.batch_linalg import Matrices, Scalars, Vectors, identities, inverses, largest, products, times
from twistjax._solvers.newton import ROUGH_RTOL

_LONGEST_LEAP = 0.3  # as a share of the state's `reach`, and likewise the next two
_NEGLIGIBLE = 1e-9
_SETTLED = 1e-5
_MOST_DOUBLINGS = 40


class _Linearisation(NamedTuple):
    """A state, how far the map moves it, the map's Jacobian, and how finely all that was integrated."""

    state: Vectors
    move: Vectors
    jacobian: Matrices
    steps: Scalars
    rtol: Scalars


class _Leap(NamedTuple):
    """An attempt to apply the map N = 2**doublings times, which ends in the `trial`."""

    here: _Linearisation
    trial: Trial
    doublings: Scalars
    total: Matrices  # I + J + … + Jᴺ⁻¹
    expected_move: Vectors  # at its end


def leaps(batch_map: BatchReturnMap, columns: Parameters, starts: States, slack: float, count: int) -> States:
    """The states after so many leaps, or after fewer where they settle on a stable fixed point.

    A leap may miss by the share `slack` of its length.
    """
    size = batch_map.block_size
    traits = Traits.of(batch_map.model)

    def of_block(run: slice) -> States:
        parameters = uploaded(padded(columns[:, run], size))
        leap = _before_the_first(padded(starts[:, run], size, np.nan))
        for number in range(count + 1):
            shot = batch_map.shoot(parameters, leap.trial)
            leap, any_going = _next_leap(leap, shot, float(slack), traits, float(number))
            if not np.asarray(any_going):
                break
        return np.asarray(leap.here.state)[:, : run.stop - run.start]

    return np.hstack(each_block(of_block, starts.shape[1], size))


def _trial(state: Vectors, steps: Scalars, rtol: Scalars) -> Trial:
    return Trial(state, jnp.full_like(state, np.nan), StepControl(FEWEST_STEPS, steps, MOST_STEPS, rtol).stacked())


def _is_going(leap: _Leap) -> Bool[Array, " cell"]:
    return StepControl(*leap.trial.control).rtol > 0


@light_program
def _before_the_first(starts: Vectors) -> _Leap:
    n, count = starts.shape
    zeros = lambda *shape: jnp.zeros((*shape, count))
    here = _Linearisation(starts, zeros(n), zeros(n, n), zeros(), zeros())
    trial = _trial(starts, zeros() + FEWEST_STEPS, jnp.where(largest(starts) < np.inf, ROUGH_RTOL, 0.0))
    return _Leap(here, trial, zeros(), zeros(n, n), zeros(n))


@light_program
def _next_leap(leap: _Leap, shot: Shot, slack: Array, traits: Traits, number: Array) -> tuple[_Leap, Array]:
    """From the shot at the end of this one."""
    reach = lambda state: reach_of(state, traits.angles[:, None])

    def of_chunk(old: _Leap, shot: Shot) -> _Leap:
        here, doublings = _judged(old, shot, reach(old.here.state), slack)
        scale = reach(here.state)
        inverse = inverses(identities(len(scale)) - here.jacobian)
        # The integrator's error adds up over a slow drift as the drift itself does, and must stay well below it.
        rtol = jnp.maximum(jnp.fmin(slack / 20 / largest(inverse), ROUGH_RTOL), TIGHTEST_TOLERANCE)
        going = _is_going(old) & (largest(here.state) < np.inf)
        is_at_rest = going & (largest(times(inverse, here.move) / scale) < _SETTLED) & (here.rtol < 10 * rtol)
        going &= ~jax.lax.cond(is_at_rest.any(), lambda: is_at_rest & _contracts(here.jacobian), lambda: is_at_rest)
        power, total, doublings = _powers(here, jnp.where(going & (number > 0), doublings, 0.0), scale)
        trial = _trial(here.state + times(total, here.move), here.steps, jnp.where(going, rtol, 0.0))
        return _Leap(here._replace(rtol=rtol), trial, doublings, total, times(power, here.move))

    leap = in_chunks(of_chunk, _is_going(leap), (leap, shot), leap)
    return leap, _is_going(leap).any()


def _judged(leap: _Leap, shot: Shot, scale: Vectors, slack: Array) -> tuple[_Linearisation, Scalars]:
    """Where each motion stands after the leap, and the doublings to try next."""
    state = leap.trial.state
    there = _Linearisation(state, shot.image - state, shot.jacobian, shot.steps, StepControl(*leap.trial.control).rtol)
    # What the linearisation missed has grown from nothing at the start of the leap to this at its end.
    missed = times(leap.total, there.move - leap.expected_move)
    error = largest(missed / scale) / (2 * slack * largest((state - leap.here.state) / scale) + _NEGLIGIBLE)
    accepted = _is_going(leap) & ((error <= 1) | (leap.doublings == 0))  # applying it once is exact
    change = jnp.where(error < 1 / 16, 2.0, jnp.where(error < 1 / 2, 1.0, jnp.where(accepted, 0.0, -1.0)))
    return choose(accepted, there, leap.here), jnp.minimum(leap.doublings + change, _MOST_DOUBLINGS)


def _powers(here: _Linearisation, most: Scalars, scale: Vectors) -> tuple[Matrices, Matrices, Scalars]:
    """Jᴺ, I + J + … + Jᴺ⁻¹ and log₂ N, for the largest N within `most` doublings and within the longest leap."""

    def double(carry: tuple) -> tuple:
        power, total, doublings, growing = carry
        longer = total + products(power, total)
        growing &= largest(times(longer, here.move) / scale) < _LONGEST_LEAP
        power, total = choose(growing, (products(power, power), longer), (power, total))
        doublings = doublings + growing
        return power, total, doublings, growing & (doublings < most)

    identity = jnp.broadcast_to(identities(len(scale)), here.jacobian.shape)
    first = here.jacobian, identity, jnp.zeros_like(most), most > 0
    return jax.lax.while_loop(lambda carry: carry[3].any(), double, first)[:3]


def _contracts(jacobian: Matrices) -> Bool[Array, " cell"]:
    """Whether the longest leap would take a small deviation away."""
    return largest(jax.lax.fori_loop(0, _MOST_DOUBLINGS, lambda _, power: products(power, power), jacobian)) < 1
