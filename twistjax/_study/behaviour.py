"""What a vehicle of any kind does as it is: from rest, and after a push."""

import dataclasses
import math
from typing import NamedTuple, cast

import numpy as np

from twistjax._attractors.gait import motion_after, start_up
from twistjax._attractors.motions import Motion, motions
from twistjax._attractors.push import Pusher
from twistjax._attractors.regime import regime
from twistjax._attractors.search import Coexistence, attractors_beside
from twistjax._core.status import Status
from twistjax._core.system import ForcedSystem
from twistjax._models.applicability import Applicability
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.trajectory import Trajectory
from twistjax._tracing.model import model_of

_PHASES = 8  # of the period, at which the steering is knocked each way
_TOLERANCE = 1e-3  # of the smallest knock


class Knock(NamedTuple):
    """The least sudden turn of the steering, either way and in rad, that ends the gait. Infinite if none does."""

    at_start: float  # of a period
    at_worst: float  # of those at evenly spaced moments


@dataclasses.dataclass
class Behaviour:
    """`start_up` is of the vehicle's `searched_form`, and the rest is in the vehicle's own units."""

    stability: str  # of its own gait, as in `Coexistence`
    regime: str
    gait: Motion
    start_up: Trajectory
    from_rest: Motion
    others: list[Motion]  # than its own gait
    applicability: Applicability | None  # in that gait and in the motion from rest, if the model can tell
    knock: Knock | None  # that ends the gait, if there are other motions


def missing_outputs(vehicle: ForcedSystem) -> list[str]:
    """Those that a study needs, and that a subclass has dropped."""
    return [name for name in ("power", "v") if name not in model_of(vehicle).mean_names]


def behaviour(
    vehicle: ForcedSystem, gait: Orbit, own: Motion, suspects: list[np.ndarray], notes: list[str]
) -> Behaviour:
    """The start from rest and the `suspects` join the pushes, so that the three cannot disagree."""
    run = start_up(vehicle)
    found = attractors_beside(gait, [np.asarray(run.states[-1]), *suspects])
    notes += failed_pushes(found)
    from_rest = motion_after(run, vehicle, own.mean_speed)
    if from_rest.route is None:
        notes.append("The start from rest could not be integrated to its end.")
    routes = [motion.route for motion in (own, from_rest) if motion.route is not None]
    return Behaviour(
        stability=found.stability,
        regime=regime(vehicle, found, own, from_rest),
        gait=own,
        start_up=run,
        from_rest=from_rest,
        others=motions(found.others, vehicle, own.mean_speed),
        applicability=cast(Applicability | None, vehicle._mechanism()._applicability(*routes)),
        knock=_smallest_knock(gait, notes) if found.stability == "bistable" else None,
    )


def failed_pushes(found: Coexistence) -> list[str]:
    """A note, if there were any."""
    if found.failed and model_of(found.gait.system).equations.has_domain:
        return [f"{found.failed} pushes took it out of its domain, or could not be integrated."]
    return [f"{found.failed} pushes could not be integrated, so there may be other motions."] if found.failed else []


def _smallest_knock(gait: Orbit, notes: list[str]) -> Knock | None:
    """For a stable gait of a vehicle that has a steering angle `phi`."""
    if not gait.system._mechanism()._steers():
        return None
    pusher = Pusher(gait)
    least = math.pi
    at_start = math.inf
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
