"""What a vehicle does, in words. The commands, the report and the explorer all take theirs from here."""

import math
from typing import Any, NamedTuple

import numpy as np

from twistjax._attractors.motions import Motion
from twistjax._attractors.record import Attractor
from twistjax._core.parameters import unit_of, value_of
from twistjax._core.printing import with_error
from twistjax._core.system import ForcedSystem
from twistjax._study.behaviour import Behaviour, Knock

Summary = dict[str, Any]
Table = list[list[str]]

NEAR = 0.05  # the share of a parameter within which a bifurcation is pointed out
_CLEAR = 2.0  # errors, beyond which a mean rate of turning is no chance


class Phrases(NamedTuple):
    """For one kind of motion: "it …", "it can …", "it ends up …", "a push can …", and "… is unstable"."""

    does: str
    do: str
    doing: str
    push: str
    name: str


PHRASES = {
    "straight": Phrases("runs straight", "run straight", "running straight", "send it straight on", "Straight running"),
    "backward": Phrases("runs backward", "run backward", "running backward", "send it backward", "Backward running"),
    "circling": Phrases("circles", "circle", "circling", "send it into circles", "Its own turning gait"),
    "stalled": Phrases("stalls", "stall", "stalled", "stall it", "Its own gait"),
    "chaotic": Phrases("moves chaotically", "", "moving chaotically", "send it into chaos", ""),
    "quasiperiodic": Phrases(
        "moves quasi-periodically", "", "moving quasi-periodically", "send it into a quasi-periodic motion", ""
    ),
    "unsettled": Phrases("does not settle", "", "unsettled", "send it into a motion that does not settle", ""),
}


class Boundary(NamedTuple):
    """A bifurcation in the frequency, with a clause on what it means."""

    kind: str
    parameter: str
    value: float
    meaning: str = "where gaits appear or lose stability"

    def place(self, vehicle: ForcedSystem, digits: int) -> str:
        return f"{self.value:.{digits}g} {unit_of(vehicle, self.parameter) or ''}".strip()


def account(behaviour: Behaviour) -> list[str]:
    """The headline, each motion that the vehicle can end in, and whether all that can be believed."""
    from_rest = behaviour.from_rest
    instead = behaviour.others[0] if behaviour.stability == "bistable" else from_rest
    lines = [headline(behaviour.stability, behaviour.gait, instead), f"From rest it ends up {ending(from_rest)}."]
    lines += [after_a_push(ending(motion)) for motion in behaviour.others if not _are_alike(motion, from_rest)]
    if behaviour.knock is not None:
        lines.append(_knock(behaviour.knock))
    return lines + caveats(behaviour)


def caveats(behaviour: Behaviour) -> list[str]:
    """How the vehicle breaks the model's assumptions, as by tipping over or skidding."""
    warnings = behaviour.applicability.warnings("This vehicle") if behaviour.applicability else []
    return warnings and [*warnings, "The model assumes otherwise, so its results may not apply."]


def headline(stability: str, gait: Motion, instead: Motion | None = None, subject: str = "The vehicle") -> str:
    """`instead` is where a push leads if the gait is bistable, and where rest leads if it is unstable."""
    own = PHRASES[gait.kind]
    if stability == "stable":
        return f"{subject} {own.does}{_details(gait)}."
    if instead is None:
        push = "end that"
        does = "does not keep its gait"
    elif instead.kind == gait.kind:
        push = "send it into another gait"
        does = f"{own.does} only in another gait"
    else:
        push = PHRASES[instead.kind].push
        does = PHRASES[instead.kind].does + (_details(instead) if instead.attractor else "")
    if stability == "bistable":
        return f"{subject} is bistable: it can {own.do}{_details(gait)}, but a push can {push}."
    return f"{subject} {does}. {own.name}{_details(gait)}, is unstable."


def own_gait_is(whose: str, stable: bool, described: str) -> str:
    """For where other motions have not been sought."""
    return f"{whose} own gait is {'stable' if stable else 'unstable'}: {described}."


def after_a_push(described: str) -> str:
    """For one of the other motions."""
    return f"After a push it can end up {described}."


def ending(motion: Motion) -> str:
    """A motion, as the end of a sentence."""
    return PHRASES[motion.kind].doing + _details(motion)


def _details(motion: Motion) -> str:
    if motion.attractor is not None:
        return _on_average(motion.attractor)
    if motion.kind == "stalled":
        return ", getting nowhere"
    if motion.kind == "unsettled":
        speed = speed_of(motion, digits=2)
        return ": no repeating motion was found" + (speed and f", and its speed is about {speed}")
    if motion.kind == "circling":
        radius = _with_unit(motion, motion.turning_radius, "m")
        return f", at {speed_of(motion)}" + (radius and f" with a turning radius of {radius}")
    heading = heading_of(motion) and f" on the {heading_of(motion)}"
    reversed_link = " with its front link reversed" if math.cos(motion.mean_steering_angle) < 0 else ""
    return f"{heading}{reversed_link}, at {speed_of(motion)}"


def _on_average(found: Attractor) -> str:
    """A direction is named only where the error leaves no doubt of it."""
    if found.speed is None:
        return f", with a largest Lyapunov exponent of {with_error(found.exponent, found.exponent_error)}"
    is_backward = found.speed < -found.speed_error
    speed = _with_error(found, -found.speed if is_backward else found.speed, found.speed_error, "m/s")
    text = f"{', backward' * bool(is_backward)}, at {speed}"
    if abs(found.turn_rate) <= _CLEAR * found.turn_rate_error:
        return text
    side = "left" if found.turn_rate > 0 else "right"
    return f"{text}, turning {side} by {_with_error(found, abs(found.turn_rate), found.turn_rate_error, 'rad/s')}"


def _with_error(found: Attractor, value: float, error: float, si_unit: str) -> str:
    return with_error(value, error) + f" {si_unit}" * (unit_of(found.system, "x") != "1")


def speed_of(motion: Motion, digits: int = 4) -> str:
    """With its unit; nothing if it is not known."""
    if (found := motion.attractor) is not None:
        return _with_error(found, found.speed, found.speed_error, "m/s")
    return _with_unit(motion, motion.mean_speed, "m/s", digits)


def heading_of(motion: Motion) -> str:
    """Nothing, unless the heading is a state."""
    return "" if math.isnan(motion.mean_heading) else f"heading {round(motion.mean_heading, 3) + 0:g} rad"


def _with_unit(motion: Motion, value: float, si_unit: str, digits: int = 4) -> str:
    if motion.route is None or not math.isfinite(value):
        return ""
    is_dimensionless = unit_of(motion.route.system, "x") == "1"
    return f"{value:.{digits}g}" if is_dimensionless else f"{value:.{digits}g} {si_unit}"


def _are_alike(motion: Motion, other: Motion) -> bool:
    """Whether they read the same, as one motion and its mirror image do."""
    if motion.kind != other.kind or motion.kind in ("stalled", "unsettled"):
        return motion.kind == other.kind
    if motion.attractor is not None and other.attractor is not None:
        room = _CLEAR * (motion.attractor.speed_error + other.attractor.speed_error)
        return bool(abs(motion.mean_speed - other.mean_speed) <= room)
    headings = np.nan_to_num(np.abs([motion.mean_heading, other.mean_heading]))
    is_as_fast = math.isclose(motion.mean_speed, other.mean_speed, rel_tol=1e-4, abs_tol=1e-10)
    return is_as_fast and math.isclose(*headings, abs_tol=1e-4)


def _knock(knock: Knock) -> str:
    if math.isinf(knock.at_worst):
        return "A knock on the steering alone does not end its gait: that takes a skid or a stop as well."
    at_start, at_worst = (f"{size:.3g} rad ({math.degrees(size):.3g}°)" for size in knock)
    text = f"A knock that turns the steering by {at_worst} at the worst moment is enough."
    if math.isinf(knock.at_start) or at_start == at_worst:
        return text
    return f"{text} As the drive starts a cycle, it takes {at_start}."


def nearness(vehicle: ForcedSystem, boundaries: list[Boundary]) -> list[str]:
    """A sentence on the nearest of them, if that is close."""
    shares = {each: float(value_of(vehicle, each.parameter)) / each.value - 1 for each in boundaries}
    nearest = min(shares, key=lambda each: abs(shares[each]), default=None)
    if nearest is None or abs(share := shares[nearest]) > NEAR:
        return []
    name = nearest.parameter.removeprefix("angular_").replace("_", " ")
    place = f"{abs(share):.1%} {'above' if share > 0 else 'below'} a {nearest.kind.replace('_', ' ')}"
    return [f"Its {name} is only {place} at {nearest.place(vehicle, 4)}, {nearest.meaning}."]
