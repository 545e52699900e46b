"""The smallest push on one state that ends the system's own orbit, in words."""

import math

from twistjax._attractors.gait import own_orbit
from twistjax._attractors.motions import periodic_motion
from twistjax._attractors.push import Push, smallest_push
from twistjax._core.parameters import unit_of
from twistjax._core.system import ForcedSystem
from twistjax._explorer.failures import in_plain_words
from twistjax._explorer.signals import is_built
from twistjax._orbits.speed import mean_speed
from twistjax._study.wording import ending
from twistjax.plot._style import plain_name

_TOLERANCE = 1e-3


def pushes(system: ForcedSystem, state: str, phase: float) -> list[str]:
    """A sentence for each direction."""
    with in_plain_words(system):
        orbit = own_orbit(system)
        if not orbit.stable:
            return ["The motion is unstable, so the slightest push ends it."]
        found = [smallest_push(orbit, {state: side}, phase=phase, tolerance=_TOLERANCE) for side in (1.0, -1.0)]
        return [_in_words(push, state) for push in found]


def _in_words(push: Push, state: str) -> str:
    system = push.orbit.system
    unit = "" if unit_of(system, state) in (None, "1") else f" {unit_of(system, state)}"
    change = f"{'Raising' if push.direction[state] > 0 else 'Lowering'} the {plain_name(system, state)}"
    if math.isinf(push.size):
        return f"{change} by up to {push.largest:.3g}{unit} does no harm: the motion comes back."
    if push.ends is None:
        outcome = "running away" if push.outcome == "escaped" else "in a motion that does not repeat"
    elif is_built(system):
        outcome = ending(periodic_motion(push.ends, float(mean_speed(push.orbit))))
    else:
        outcome = "on another orbit"
    return f"{change} by {float(push.size):.3g}{unit} is enough. It then ends up {outcome}."
