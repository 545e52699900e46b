"""How hard a knock on its steering a bistable vehicle survives."""

import math
from typing import NamedTuple

import numpy as np

from twistjax._attractors.push import Pusher
from twistjax._attractors.search import has_steering
from twistjax._core.status import Status
from twistjax._orbits.orbit import Orbit
from twistjax._tracing.model import model_of

_PHASES = 8  # of the period, at which it is knocked each way
_TOLERANCE = 1e-3


class Knock(NamedTuple):
    """The least sudden turn of the steering, either way and in rad, that ends the gait. Infinite if none does."""

    at_start: float  # of a period
    at_worst: float  # of those at evenly spaced moments


def smallest_knock(gait: Orbit, notes: list[str]) -> Knock | None:
    """For a stable gait of a vehicle that has a steering angle `phi`."""
    if not has_steering(model_of(gait.system)):
        return None
    pusher, least, at_start = Pusher(gait), math.pi, math.inf
    if pusher.attracts_too_slowly:
        notes.append("The smallest push was not sought: the vehicle recovers too slowly for a run to show its end.")
        return None
    # On a symmetric gait, a knock one way is the mirror image of the other half a period later.
    for phase in np.arange(_PHASES // (2 if gait.symmetric else 1)) / _PHASES:
        for side in (-1.0, 1.0):
            push = pusher.least({"phi": side}, phase, least, _TOLERANCE)
            if push.status not in (Status.OK, Status.NO_PUSH):
                notes.append(f"The smallest push was not found. {Status(int(push.status)).message}")
                return None
            least = min(least, float(push.size))
        if phase == 0 and least < math.pi:
            at_start = least
    return Knock(at_start, least if least < math.pi else math.inf)
