"""The rows in which a tracker has lost a marker, and has written numbers all the same."""

import numpy as np

LEAST_LIKELIHOOD = 0.6  # of a place that a pose estimator has found
JUMP = 3.0  # times the longest step between the other rows


def are_placeholders(points: np.ndarray) -> np.ndarray:
    """Rows with one number in all their coordinates, such as 0 or −1, to which the track jumps or from which it does.

    A run that starts at the origin, or passes through it, has no jump there.
    """
    rows = np.flatnonzero(np.isfinite(points).all(axis=1))
    known, lost = points[rows], np.zeros(len(points), bool)
    is_flat = (known == known[:, :1]).all(axis=1) & (points.shape[1] > 1)
    steps = np.linalg.norm(np.diff(known, axis=0), axis=1)
    usual = steps[~is_flat[1:] & ~is_flat[:-1]]
    if not usual.size:
        return lost
    # Rows that are equal to the one before belong to its stretch.
    stretches = np.cumsum(np.append(0, steps > 0))
    has_jumped = np.append(steps, 0) + np.append(0, steps) > 2 * JUMP * np.quantile(usual, 0.99)
    lost[rows] = is_flat & np.isin(stretches, stretches[has_jumped])
    return lost
