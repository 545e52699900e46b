"""What a system does at the sliders' position: the verdict, and the motions that can be watched."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from twistjax._attractors.gait import motion_after, own_gait, own_orbit, start_up
from twistjax._attractors.identity import SAME_ORBIT
from twistjax._attractors.motions import Motion, motions, periodic_motion, turn_of
from twistjax._attractors.record import APERIODIC_KINDS, Attractor
from twistjax._attractors.regime import regime
from twistjax._attractors.search import Coexistence, attractors_beside
from twistjax._core.system import ForcedSystem, signs, whole_turns
from twistjax._explorer.failures import in_plain_words
from twistjax._explorer.signals import is_vehicle
from twistjax._orbits.path import Path
from twistjax._orbits.units import in_si_units, searched_form
from twistjax._study.behaviour import behaviour, failed_pushes
from twistjax._study.obstacles import lack_of_drive, near_singular_warnings
from twistjax._study.wording import account, after_a_push, caveats, ending, headline, own_gait_is, speed_of

_AT_REST = 1e-12
_COMPASS = 45  # degrees, to which a gait's name rounds its heading
_SEARCHING = "Looking for other motions…"


class Gait(NamedTuple):
    """A motion from the state `start` at t = 0. It repeats after `periods`, or never if that is 0."""

    name: str  # which stays the same as the parameters move
    start: Float[Array | np.ndarray, " n"]
    periods: int
    remark: str = ""
    ending: "Gait | None" = None  # of a start from rest
    attractor: Attractor | None = None  # if it is chaotic or quasi-periodic


class Verdict(NamedTuple):
    """A `word` for the regime, which is empty while that is unknown, and the verdict's sentences.

    The first of the `gaits` is the one to show unasked. Unless it `is_final`, more gaits and sentences are to come.
    """

    word: str
    speed: str
    lines: list[str]
    gaits: list[Gait]
    is_final: bool = False
    warning: str = ""


def verdicts(system: ForcedSystem) -> Iterator[Verdict]:
    """Each knows more than the last. The first has only the system's own orbit, which is quick."""
    with in_plain_words(system):
        yield from _of_a_vehicle(system) if is_vehicle(system) else _of_any_system(system)


def _of_a_vehicle(vehicle: ForcedSystem) -> Iterator[Verdict]:
    gait = own_gait(vehicle)
    own = periodic_motion(in_si_units(gait, vehicle))
    stable = bool(gait.stable)
    stands_still = abs(np.append(gait.state, own.mean_speed)).max() < _AT_REST
    if stands_still and (reason := lack_of_drive(vehicle)):
        raise ValueError(reason)
    warning = " ".join(near_singular_warnings(own.route)) if own.route is not None else ""
    own_gaits = _gaits(vehicle, [own], "" if stable else "unstable")
    line = f"{own_gait_is('Its', stable, ending(own))} {_SEARCHING}"
    yield Verdict("", speed_of(own) if stable else "", [line], own_gaits if stable else [], warning=warning)

    # The headline needs only part of the search: a few pushes, or else the start from rest.
    if stable:
        found = attractors_beside(gait, few_starts=True)
        instead = next(iter(motions(found.others[:1], vehicle, own.mean_speed)), None)
        speed = speed_of(own)
        gaits = own_gaits
    else:
        found = Coexistence(gait)
        instead = motion_after(start_up(vehicle), vehicle, own.mean_speed)
        speed = speed_of(instead) and f"{speed_of(instead)} from rest"
        gaits = _gaits(vehicle, [instead])
    line = headline(found.stability, own, instead)
    yield Verdict(regime(vehicle, found, own, instead), speed, [line], gaits, warning=warning)

    notes: list[str] = []
    does = behaviour(vehicle, gait, own, [], notes)
    other_gaits = _gaits(vehicle, does.others, taken=own_gaits[0].name)
    from_rest = Gait("from rest", does.start_up.states[0] * searched_form(vehicle)[1], 0)
    if (route := does.from_rest.route) is not None:
        end = Gait(does.from_rest.kind, route.states[0], _periods(route), attractor=does.from_rest.attractor)
        from_rest = from_rest._replace(ending=end)
    gaits = [*own_gaits, *other_gaits, from_rest] if stable else [*other_gaits, from_rest, *own_gaits]
    warnings = caveats(does)
    lines = [line for line in account(does) if line not in warnings]
    yield Verdict(does.regime, speed, [*lines, *notes], gaits, True, " ".join([*warnings, warning]).strip())


def _periods(route: Path) -> int:
    """After which a motion repeats, or 0."""
    return 0 if route.turn is None else round(float(route.t[-1] / route.system.period))


def _gaits(vehicle: ForcedSystem, found: list[Motion], remark: str = "", taken: str = "") -> list[Gait]:
    """One for each motion, and one for its mirror image if that differs."""
    gaits: list[Gait] = []
    for motion in found:
        if (route := motion.route) is None:
            continue
        periods = _periods(route)
        starts = {_toward(motion.mean_heading): route.states[0]}
        if periods and vehicle.mirror is not None:
            image = signs(vehicle) * route.states[len(route.t) // (2 * periods)]  # half a period on
            if not motion.keeps_its_course and not np.allclose(image, route.states[0]):
                sides = (" left", " right") if turn_of(route) > 0 else (" right", " left")
                starts = dict(sorted(zip(sides, (route.states[0], image), strict=True), key=lambda pair: pair[0]))
            elif abs(np.sin(motion.mean_heading)) > SAME_ORBIT:
                other = _toward(-motion.mean_heading)
                starts[other + ", mirrored" * (other in starts)] = image
        for side, start in starts.items():
            name = _unique(motion.kind + side, [taken, *(each.name for each in gaits)])
            gaits.append(Gait(name, start, periods, remark, attractor=motion.attractor))
    return gaits


def _toward(heading: float) -> str:
    """The end of the name of a gait that has a heading of its own. It is coarse, so that it outlasts small changes."""
    return "" if np.isnan(heading) else f", near {_COMPASS * round(np.degrees(heading) / _COMPASS) % 360}°"


def _unique(name: str, taken: list[str]) -> str:
    return next(each for each in (name, *(f"{name} {n}" for n in range(2, len(taken) + 2))) if each not in taken)


def _of_any_system(system: ForcedSystem) -> Iterator[Verdict]:
    orbit = own_orbit(system)
    word = "stable" if orbit.stable else "unstable"
    line = f"Its own orbit is {word}, with a leading multiplier of {float(orbit.spectral_radius):.6g}."
    own = Gait("own orbit", orbit.state, 1, "" if orbit.stable else word)
    yield Verdict("", "", [f"{line} {_SEARCHING}"], [own] if orbit.stable else [])

    found = attractors_beside(orbit)
    others = [
        Gait(f"orbit {n}", each.state, int(each.orbit.periods))
        if each.orbit
        else Gait(each.kind, each.state - whole_turns(system, each.state), 0, attractor=_if_aperiodic(each))
        for n, each in enumerate(found.others, 2)
    ]
    endings = [after_a_push(_ending(gait)) for gait in others] or ["No push led to another stable motion."]
    gaits = [own, *others] if orbit.stable else [*others, own]
    yield Verdict(found.stability, "", [line, *endings, *failed_pushes(found)], gaits, is_final=True)


def _if_aperiodic(found: Attractor) -> Attractor | None:
    return found if found.kind in APERIODIC_KINDS else None


def _ending(gait: Gait) -> str:
    if not gait.periods:
        return ending(Motion(gait.name, attractor=gait.attractor))  # type: ignore[arg-type]
    return f"on {gait.name}, of {gait.periods} period{'s' * (gait.periods > 1)}"
