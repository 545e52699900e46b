"""The largest values of smooth signals, between their samples too."""

import numpy as np
from jaxtyping import Array, Bool, Float

from twistjax._core.arrays import Numbers, frozen, namespace

WINDOWS = 64  # in a period
_STENCIL = np.arange(-4, 5)
_TO_POLYNOMIAL = np.linalg.inv(np.vander(_STENCIL.astype(float)))
_NODES = np.polynomial.chebyshev.chebpts2(9)  # unlike even ones, they cannot take a fast oscillation for a slow one
_NODES_TO_POLYNOMIAL = np.linalg.inv(np.vander(_NODES))
_TO_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(_NODES, len(_NODES) - 1))
PANEL = (_NODES + 1) / 2
_RESOLVED = 1e-4  # the change in a peak when half of the samples are dropped; with all, it is some 500 times less


def window_peaks(values: Numbers) -> Numbers:
    """The largest absolute value in each window of a period, from samples along the first axis that end as they began.

    The peak of the whole has a corner wherever another crest becomes the highest. These have none.
    """
    polynomials = _polynomials(values[:-1], namespace(values).sign(frozen(values[:-1])))
    height = _evaluated(polynomials, _summits(frozen(polynomials)))  # there, the place's derivative does not count
    return height.reshape(WINDOWS, len(height) // WINDOWS, *values.shape[1:]).max(axis=1)


def window_peaks_with_slopes(signal: np.ndarray) -> np.ndarray:
    """The same for one signal's samples, with no repeat at the end. Further columns hold its derivatives."""
    signs = np.sign(signal[:, 0])
    polynomials = _polynomials(signal[:, 0], signs)
    places = _summits(polynomials)
    heights = _evaluated(polynomials, places).reshape(WINDOWS, -1)
    highest = np.arange(WINDOWS) * heights.shape[1] + heights.argmax(axis=1)
    weights = signs[highest, None] * np.vander(places[highest], len(_STENCIL)) @ _TO_POLYNOMIAL
    return np.einsum("ws,wsc->wc", weights, signal[(highest[:, None] + _STENCIL) % len(signal)])


def roughness(values: Float[Array, "point signal"]) -> Float[Array, " signal"]:
    """The larger of the last two Chebyshev coefficients of each signal, from its values at the points of a `PANEL`."""
    return abs(_times(_TO_CHEBYSHEV[-2:], values)).max(axis=0)


def summits_in_panel(
    values: Float[Array, "point signal"], is_smooth: Bool[Array, " signal"]
) -> tuple[Float[Array, " signal"], Float[Array, " signal"]]:
    """Each signal's largest absolute value over a `PANEL`, and its place from 0 to 1.

    A polynomial would overshoot at a jump, so a signal that is not smooth keeps its highest point.
    """
    xp = namespace(values)
    highest = abs(values).max(axis=0)
    point = xp.where(abs(values) == highest, _NODES[:, None], _NODES[-1]).min(axis=0)
    signs = xp.where(values.max(axis=0) == highest, 1.0, -1.0)
    polynomials = _times(_NODES_TO_POLYNOMIAL, signs * values)
    places = _summits(polynomials, point, _NODES[0], _NODES[-1])
    heights = _evaluated(polynomials, places)
    is_higher = is_smooth & (heights > highest)
    return xp.where(is_higher, heights, highest), (xp.where(is_higher, places, point) + 1) / 2


def _times(matrix: np.ndarray, values: Array) -> Array:
    """`matrix @ values`. Unlike that, it lets a kernel be compiled as one native function."""
    return (matrix[:, :, None] * values).sum(axis=1)


def is_resolved(values: np.ndarray) -> bool:
    """Whether the samples are close enough for the peaks. Round-off and failure count as that."""
    fine, coarse = (window_peaks(samples).max(axis=0) for samples in (values, values[::2]))
    return not np.any(abs(fine - coarse) > _RESOLVED * fine + 1e-10 * fine.max(initial=0.0))


def _polynomials(values: Numbers, signs: Numbers) -> Numbers:
    """Through each sample and its neighbours, times that sample's sign. The coefficients run along the first axis."""
    around = values[(np.arange(len(values))[:, None] + _STENCIL) % len(values)]
    return namespace(values).einsum("ps,ts...->pt...", _TO_POLYNOMIAL, around * signs[:, None])


def _summits(polynomials: Numbers, start: Numbers = 0.0, low: Numbers = -0.5, high: Numbers = 0.5) -> Numbers:
    """Where each is highest between `low` and `high`; by default within half a sample of its middle."""
    xp, slopes = namespace(polynomials), _derivative(polynomials)
    curvatures, place = _derivative(slopes), start + 0 * polynomials[0]
    for _ in range(4):
        slope, curvature = _evaluated(slopes, place), _evaluated(curvatures, place)
        step = xp.where(curvature < 0, slope / xp.where(curvature < 0, -curvature, 1.0), xp.sign(slope))
        place = xp.clip(place + step, low, high)
    return place


def _derivative(polynomials: Numbers) -> Numbers:
    return (polynomials[:-1].T * np.arange(len(polynomials) - 1, 0, -1)).T


def _evaluated(polynomials: Numbers, place: Numbers) -> Numbers:
    total = polynomials[0]
    for coefficient in polynomials[1:]:
        total = total * place + coefficient
    return total
