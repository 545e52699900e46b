"""The checks of an orbit that has been found. None of them needs to know what might have gone wrong."""

from typing import NamedTuple

import numpy as np

from twistjax._core.arrays import Numbers, is_traced, namespace
from twistjax._core.status import Status, unless
from twistjax._maps import floquet
from twistjax._maps.dips import errors_of_states
from twistjax._maps.product import Factors
from twistjax._maps.protocol import OrbitMap
from twistjax._maps.segments import SEGMENTS, VERY_UNSTABLE, can_be_segmented
from twistjax._solvers.batch_linalg import by_modulus
from twistjax._solvers.linalg import largest_entry
from twistjax._solvers.newton import rtol_for
from twistjax._tracing.model import Model

_SAFETY = 10.0  # from an estimate of the monodromy's error to a bound
_MOST_DIFFERENCE = 0.1  # between two computations of it, relative to its size, beyond which neither is of use
_HIDDEN = 1e-6  # a multiplier this far below the largest has lost half of its digits in the whole matrix
# A conservative system's multipliers lie on the unit circle, and round-off must not decide its verdict.
STABLE_BELOW = 1 - 1e-9


def is_stable(radius: Numbers, error: Numbers) -> Numbers:
    """Whether a spectral radius is surely below 1."""
    return (radius < STABLE_BELOW) & (radius + error < 1)


class Spectrum(NamedTuple):
    """An orbit's multipliers, largest first, and a bound on the error of the largest modulus among those `on_level`.

    `refined` marks those that come from the product's factors, since the whole matrix has lost them.
    `on_level` has 0 in place of the 1 of each conserved quantity that is held, and of an orbit with no clock.
    """

    multipliers: Numbers
    refined: Numbers
    error: Numbers
    on_level: Numbers


def checked_spectrum(
    model: Model,
    return_map: OrbitMap,
    state: Numbers,
    jacobian: Numbers,
    error: Numbers,
    tolerance: Numbers,
    projector: Numbers | None = None,
) -> tuple[Spectrum, Numbers]:
    """From the map's `jacobian` at a `state` that has this `error`. The status says whether a second product agrees.

    The `projector` is that of the orbit's `Level`, if it has one; or its map's `along_orbit`.
    """
    n = len(model.state_names)
    monodromy = return_map.monodromy(jacobian)
    multipliers = floquet.multipliers(monodromy)
    refined = np.zeros(n, bool)
    if not n:
        return Spectrum(multipliers, refined, np.float64(0), multipliers), np.int32(Status.OK)
    whole = return_map.whole.clocked
    starts: Numbers = return_map.starts(state)
    starts = starts + errors_of_states(model, starts, error) * np.cos(np.arange(n))
    has_hidden = can_be_segmented(model) and _needs_factors(model, multipliers)
    rtol = rtol_for(tolerance)
    factors = Factors.along(model, whole, starts, SEGMENTS if has_hidden else len(starts), rtol)

    own = return_map.blocks(jacobian)
    uncertainty = abs(factors.joined(len(own)).jacobians - own) + rtol * abs(own)
    across = 0.0 if projector is None else projector
    bound = Factors(own).radius_error(_SAFETY * uncertainty, lambda product: whole.monodromy(product) - across)
    difference = largest_entry(whole.monodromy(factors.product()) - monodromy)
    agrees = difference <= _MOST_DIFFERENCE * namespace(monodromy).maximum(largest_entry(monodromy), 1)
    if has_hidden and agrees:
        of_factors = by_modulus(whole.multipliers(factors.eigenvalues()))
        refined = _are_hidden(of_factors)
        multipliers = np.where(refined, of_factors, multipliers)
    on_level = multipliers if projector is None else floquet.multipliers(monodromy - projector)
    return Spectrum(multipliers, refined, bound, on_level), unless(agrees, Status.INACCURATE)


def _needs_factors(model: Model, multipliers: Numbers) -> bool:
    """Beside a spectral radius near 1, a hidden multiplier is as good as zero. In a stiff system it is beyond reach."""
    if is_traced(multipliers) or model.method.stiff:
        return False
    return bool(_are_hidden(multipliers).any()) and not 1 / VERY_UNSTABLE < abs(multipliers[0]) < VERY_UNSTABLE


def _are_hidden(multipliers: np.ndarray) -> np.ndarray:
    return abs(multipliers) < _HIDDEN * abs(multipliers[0])
