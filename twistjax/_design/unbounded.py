"""Whether an objective grows without bound toward the place where its orbit's family ends.

At a fold it stays finite, and gains a third as much in each tenfold step nearer. At a pole it gains no less.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from twistjax._design.tracking import Tracker

if TYPE_CHECKING:
    from twistjax._design.problem import Evaluation

_DISTANCES = (100.0, 10.0, 1.0)  # from the last orbit, in units of the gap in which the family ends
_NO_LESS = 0.7  # of the gain before. A logarithm's share is at least 0.77, wherever in that gap its pole is
_FORESIGHT = 1e3  # gaps. A constraint that is heading for its limit within so many may yet hold the objective back


class Unbounded(Exception):
    """Its argument is a scaled `Evaluation` next to the pole."""


def pole_at_the_end(tracker: Tracker, evaluate: Callable[[np.ndarray], "Evaluation | None"]) -> "Evaluation | None":
    """If the tracker has just lost its family at a pole of the objective, by a feasible way, a point next to that."""
    if _next_to_a_pole(tracker, evaluate) is None:
        return None
    # From afar a high peak looks the same, so close in on the end and look again.
    return _next_to_a_pole(tracker, evaluate) if tracker.reach(tracker.end.beyond) is None else None


def _next_to_a_pole(tracker: Tracker, evaluate: Callable[[np.ndarray], "Evaluation | None"]) -> "Evaluation | None":
    last, beyond = tracker.end
    gap = beyond - last
    found = []
    for distance in _DISTANCES:
        if (there := evaluate(last - distance * gap)) is None:
            return None
        found.append(there)
    far, middle, near = (each.values[0] for each in found)
    nearest = found[-1]
    change = _FORESIGHT * nearest.gradients[1:] @ gap
    is_free = np.all(nearest.values[1:] + np.minimum(change, 0.0) >= 0)
    return nearest if is_free and near - middle >= _NO_LESS * (middle - far) > 0 else None
