"""The checks of an orbit that has been found. None of them needs to know what might have gone wrong."""

from typing import NamedTuple

import jax
import numpy as np

from twistjax._core.arrays import Numbers, choose, is_traced, namespace
from twistjax._core.status import Status, unless
from twistjax._flow import floquet
from twistjax._flow.conserved import Conserved
from twistjax._flow.dips import errors_of_states
from twistjax._flow.product import Factors
from twistjax._flow.return_map import ReturnMap
from twistjax._flow.segments import SEGMENTS, VERY_UNSTABLE, Segmented
from twistjax._solvers.batch_linalg import by_modulus
from twistjax._solvers.linalg import largest_entry
from twistjax._solvers.newton import rtol_for
from twistjax._tracing.model import Model

_SAFETY = 10.0  # from an estimate of the monodromy's error to a bound
_MOST_DIFFERENCE = 0.1  # between two computations of it, relative to its size, beyond which neither is of use
_HIDDEN = 1e-6  # a multiplier this far below the largest has lost half of its digits in the whole matrix
_NEUTRAL = 1e-3  # the distance from 1 within which a product of two multipliers suggests a conserved quantity


class Spectrum(NamedTuple):
    """An orbit's multipliers, largest first, and a bound on the error of the largest one's modulus.

    `refined` marks those that come from the product's factors, since the whole matrix has lost them.
    """

    multipliers: Numbers
    refined: Numbers
    error: Numbers


def checked_spectrum(
    model: Model,
    return_map: ReturnMap | Segmented,
    state: Numbers,
    jacobian: Numbers,
    error: Numbers,
    tolerance: Numbers,
) -> tuple[Spectrum, Numbers]:
    """From the map's `jacobian` at a `state` that has this `error`. The status says whether a second product agrees."""
    n, monodromy = len(model.state_names), return_map.monodromy(jacobian)
    multipliers, refined = floquet.multipliers(monodromy), np.zeros(n, bool)
    if not n:
        return Spectrum(multipliers, refined, np.float64(0)), np.int32(Status.OK)
    whole = return_map.whole if isinstance(return_map, Segmented) else return_map
    starts = state.reshape(-1, n) + errors_of_states(model, state.reshape(-1, n), error) * np.cos(np.arange(n))
    has_hidden = _needs_factors(model, multipliers)
    rtol = rtol_for(tolerance)
    factors = Factors.along(model, whole, starts, SEGMENTS if has_hidden else len(starts), rtol)

    own = return_map.blocks(jacobian) if isinstance(return_map, Segmented) else jacobian[None]
    uncertainty = abs(factors.joined(len(own)).jacobians - own) + rtol * abs(own)
    bound = Factors(own).radius_error(_SAFETY * uncertainty, whole.monodromy)
    difference = largest_entry(whole.monodromy(factors.product()) - monodromy)
    agrees = difference <= _MOST_DIFFERENCE * namespace(monodromy).maximum(largest_entry(monodromy), 1)
    if has_hidden and agrees:
        of_factors = by_modulus(whole.multipliers(factors.eigenvalues()))
        refined = _are_hidden(of_factors)
        multipliers = np.where(refined, of_factors, multipliers)
    return Spectrum(multipliers, refined, bound), unless(agrees, Status.INACCURATE)


def _needs_factors(model: Model, multipliers: Numbers) -> bool:
    """Beside a spectral radius near 1, a hidden multiplier is as good as zero. In a stiff system it is beyond reach."""
    if is_traced(multipliers) or model.method.stiff:
        return False
    return bool(_are_hidden(multipliers).any()) and not 1 / VERY_UNSTABLE < abs(multipliers[0]) < VERY_UNSTABLE


def _are_hidden(multipliers: np.ndarray) -> np.ndarray:
    return abs(multipliers) < _HIDDEN * abs(multipliers[0])


def level_status(model: Model, guess: Numbers, state: Numbers, multipliers: Numbers, status: Numbers) -> Numbers:
    """The search's `status`, unless a conserved quantity explains its failure, or it has left that quantity's level."""
    failed = (status == int(Status.NO_CONVERGENCE)) | (status == int(Status.INACCURATE))
    # An isolated orbit conserves a quadratic form only if its multipliers come in reciprocal pairs.
    is_neutral = (abs(multipliers[:, None] * multipliers - 1) < _NEUTRAL).any() & (status == 0)

    def explained() -> Numbers:
        conserved = Conserved.near(model, guess)
        is_cause = choose(failed, conserved.slopes(guess).any(), conserved.differ(guess, state))
        return choose(is_cause, np.int32(Status.NOT_ISOLATED), status)

    if is_traced(suspect := failed | is_neutral):  # unlike `when`, this skips the work in a compiled program too
        return jax.lax.cond(suspect, explained, lambda: status)
    return explained() if suspect else status
