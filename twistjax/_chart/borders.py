"""The bifurcation curves through the places where the search of a grid has lost an orbit."""

from collections.abc import Collection, Sequence

import numpy as np
from scipy.interpolate import make_interp_spline

from twistjax._attractors.grid import GridSearch, Steps
from twistjax._bifurcations.curve import curve_within
from twistjax._bifurcations.locate import find_bifurcation
from twistjax._bifurcations.results import KINDS, Curve
from twistjax._core.status import SolveError
from twistjax._core.system import ForcedSystem
from twistjax._maps.cells import TOLERANCE
from twistjax._maps.columns import select
from twistjax._orbits.shooting import find_orbit
from twistjax._parallel.progress import shows_progress

MOST_CURVES = 12
_MOST_FAILURES = 6
_ON_A_CURVE = 0.3  # cells from a curve that explains a loss
_GIVEN_UP = 3.0  # cells around a loss for which none was found
_POINTS = 40
_REAL = 1e-6  # the imaginary part of a multiplier that counts as none


@shows_progress("Borders")
def borders(
    system: ForcedSystem, search: GridSearch, known: Sequence[Curve] = (), kinds: Collection[str] = KINDS
) -> tuple[list[Curve], int]:
    """The `known` curves and further ones of these `kinds`; and the number of losses that no curve explains."""
    lost = search.lost
    curves = list(known)
    failures = 0
    origins, targets = (np.array(np.unravel_index(cells, search.shape)) for cells in (lost.cells, lost.targets))
    places = origins + lost.share * (targets - origins)
    is_open = np.array([bool(set(_kinds_at(leading)) & set(kinds)) for leading in lost.leading], bool)
    is_explained = ~is_open
    for curve in curves:
        is_explained |= _gaps(search, curve, places) < _ON_A_CURVE
    while (left := np.flatnonzero(is_open & ~is_explained)).size and len(curves) < MOST_CURVES:
        # The shortest period goes first, and a place amid its like, where the curve is least likely to be degenerate.
        left = left[lost.periods[left] == lost.periods[left].min()]
        loss = left[np.argsort(places[0, left], kind="stable")[len(left) // 2]]
        along = int(origins[0, loss] == targets[0, loss])
        if found := _curve_through(system, search, select(lost, loss), places[:, loss], along, kinds):
            curves.append(found)
            is_explained |= _gaps(search, found, places) < _ON_A_CURVE
        else:
            is_open &= abs(places - places[:, [loss]]).max(axis=0) > _GIVEN_UP
            if (failures := failures + 1) == _MOST_FAILURES:
                break
    return curves, int((~is_explained).sum())


def _kinds_at(multiplier: complex) -> tuple[str, ...]:
    if abs(multiplier.imag) > _REAL:
        return "neimark_sacker", "fold"  # towards a fold, a pair turns real only at the very end
    return ("period_doubling",) if multiplier.real < 0 else ("pitchfork", "fold", "branch_point")


def _curve_through(
    system: ForcedSystem, search: GridSearch, loss: Steps, place: np.ndarray, along: int, kinds: Collection[str]
) -> Curve | None:
    """`place` counts cells, and the orbit was lost `along` that axis."""
    names = list(search.axes)
    axes = list(search.axes.values())
    values = [np.interp(number, np.arange(len(axis)), axis) for number, axis in zip(place, axes, strict=True)]
    there = system.replace(**dict(zip(names, values, strict=True)))
    guess = search.model.restored(loss.states * (abs(loss.states) > TOLERANCE))  # or noise would set its scale
    orbit = find_orbit(there, guess, int(loss.periods), tolerance=TOLERANCE, throw=False)
    bounds = [(float(axis[0]), float(axis[-1])) for axis in axes]
    cell = np.interp(place[along], np.arange(len(axes[along])), np.gradient(axes[along]))
    for kind in (kind for kind in _kinds_at(loss.leading.item()) if kind in kinds and orbit.ok):
        point = find_bifurcation(there, kind, names[along], orbit, throw=False)
        if not abs(float(point.value) - values[along]) < _ON_A_CURVE * cell:
            continue
        try:
            curve = curve_within(point, names[1 - along], bounds[1 - along], bounds[along], _POINTS)
        except (SolveError, ValueError):
            continue
        if len(curve.error) > 1 and _gaps(search, curve, place[:, None])[0] < _ON_A_CURVE:
            return curve
    return None


def _gaps(search: GridSearch, curve: Curve, places: np.ndarray) -> np.ndarray:
    """From each place to the curve, in cells."""
    in_cells = lambda axis: make_interp_spline(axis, np.arange(len(axis)), k=1)  # which also extrapolates
    x, y = (in_cells(axis)(curve.values[name]) for name, axis in search.axes.items())
    points = x + 1j * y
    spots = (places[0] + 1j * places[1])[:, None]
    chords = np.diff(points, append=points[-1])
    shares = ((spots - points) * chords.conj()).real / np.maximum(abs(chords) ** 2, 1e-300)
    return abs(spots - points - shares.clip(0, 1) * chords).min(axis=1)
