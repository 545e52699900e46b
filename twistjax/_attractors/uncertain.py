"""Which labels of basins depend on the integrator's tolerance.

On a fractal boundary, a long chaotic transient grows the integrator's error until it decides where a start ends.
"""

import numpy as np
from scipy.spatial import KDTree

from twistjax._attractors.labelling import Labeller, Outcomes
from twistjax._core.checks import TIGHTEST_TOLERANCE
from twistjax._parallel.progress import shows_progress

_FINER = 1e-2  # each tolerance, relative to the one before
_SAME_WAY = 0.02  # between two runs' checksums, in units of the states' sizes
_FEW = 1024  # starts, which are all checked


@shows_progress("Checking the labels")
def rechecked(
    labeller: Labeller, starts: np.ndarray, first: Outcomes, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The best labels, and which of them a finer integration changes or cannot confirm.

    The starts next to a boundary go first. If none of those changes, there is no sign of a fractal, and the rest hold.
    """
    labels = first.labels.copy()
    changed = np.zeros(len(starts), bool)
    exposed = np.ones(len(starts), bool) if len(starts) <= _FEW else _next_to_a_boundary(starts, labels)
    for some in (exposed, ~exposed):
        own = Outcomes(labels[some], first.checksums[some])
        labels[some], changed[some] = _refined(labeller, starts[some], own, tolerance)
        if not changed.any():
            break
    return labels, changed


def _refined(labeller: Labeller, starts: np.ndarray, last: Outcomes, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Run each start ever finer, until it goes the same way twice. Its label alone could agree by chance.

    A start that still goes another way at the tightest tolerance is uncertain, whatever its labels were.
    """
    changed = np.zeros(len(starts), bool)
    left = np.arange(len(starts))
    for finer in _finer_than(tolerance):
        if not left.size:
            break
        new = labeller.run(starts[left], finer)
        differs = new.labels != last.labels[left]
        with np.errstate(invalid="ignore"):
            has_strayed = (abs(new.checksums - last.checksums[left]) > _SAME_WAY).any(axis=1) & (new.labels >= 0)
        changed[left] |= differs
        last.labels[left], last.checksums[left] = new
        left = left[differs | has_strayed]
    changed[left] = True
    return last.labels, changed


def _finer_than(tolerance: float) -> np.ndarray:
    """Tolerances that fall by about `_FINER` each, to the tightest. From that one, a looser run is the only check."""
    count = round(np.log(TIGHTEST_TOLERANCE / tolerance) / np.log(_FINER))
    if not count:
        return np.array([tolerance / _FINER, tolerance])
    return np.geomspace(tolerance, TIGHTEST_TOLERANCE, count + 1)[1:]


def _next_to_a_boundary(starts: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Which starts have another label among their nearest neighbours: on a grid, those along each axis."""
    if (labels == labels[0]).all():
        return np.zeros(len(labels), bool)
    varying = starts[:, np.ptp(starts, axis=0) > 0]
    spacing = [np.ptp(column) / len(np.unique(column)) for column in varying.T]
    points = varying / spacing
    _, neighbours = KDTree(points).query(points, k=2 * points.shape[1] + 1)
    return (labels[neighbours] != labels[:, None]).any(axis=1)
