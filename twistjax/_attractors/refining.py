"""From a state near an orbit to the `Orbit` that users get: of its least period, with its mean angles in (−π, π]."""

import numpy as np

from twistjax._attractors.identity import SAME_ORBIT, ScaledState, distance, section
from twistjax._core.status import Status
from twistjax._core.system import whole_turns
from twistjax._orbits.orbit import Orbit, as_orbit
from twistjax._orbits.shooting import TOLERANCE, orbit_near
from twistjax._tracing.model import Model

_LOOSEST = 3e-7  # the tolerance for an orbit whose multiplier is so near 1 that the usual one is out of reach


def refined_orbit(
    model: Model, guess: ScaledState, periods: int, nearest: bool = True, on_level: bool = False
) -> Orbit | None:
    """The `orbit_near` this guess, or None. With no clock, what repeats after whole periods is no orbit."""
    if not model.equations.has_clock:
        return None
    # The last counts in the states' own sizes. An orbit is better listed with its error than dropped for its units.
    for tolerance in dict.fromkeys((TOLERANCE, _LOOSEST, _LOOSEST / model.tightened(1.0))):
        point = orbit_near(model, guess, tolerance, float(periods), nearest=nearest, on_level=on_level)
        if point.status != Status.INACCURATE:
            break
    if point.status:
        return None
    points = section(model, point.start, periods)
    for least in range(1, periods):
        if periods % least == 0 and distance(model, points[0], points[least]) < SAME_ORBIT:
            return refined_orbit(model, points[0], least, nearest, on_level)
    turns = whole_turns(model, point.means[: len(guess)] - 1e-6)  # so that a mean of π is never −π
    means = point.means - np.pad(turns, (0, len(point.means) - len(turns)))
    state = point.state - np.resize(turns, len(point.state))
    return as_orbit(point._replace(state=state, means=means), model, tolerance)
