"""What a system does at the sliders' position: the verdict, and the motions that can be watched."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from twistjax._attractors.identity import SAME_ORBIT
from twistjax._attractors.motions import Motion, motions, periodic_motion
from twistjax._attractors.search import attractors_beside
from twistjax._core.arrays import Numbers, on_host
from twistjax._core.status import Status
from twistjax._core.system import ForcedSystem, signs, whole_turns
from twistjax._explorer.failures import in_plain_words
from twistjax._explorer.signals import is_vehicle
from twistjax._models.mechanics import NonholonomicVehicle
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.shooting import find_orbit
from twistjax._orbits.trajectory import simulate
from twistjax._orbits.units import in_si_units, searched_form
from twistjax._study.behaviour import behaviour, has_the_papers_mirror, motion_from_rest, own_gait
from twistjax._study.obstacles import lack_of_drive, near_singular_warnings
from twistjax._study.summary import as_entry, of_behaviour, without_nan
from twistjax._study.wording import ending, headline, verdict

_TRANSIENT = 60  # periods, after which an orbit is sought again
_AT_REST = 1e-12
_COMPASS = 45  # degrees, to which a gait's name rounds its heading
_SEARCHING = "Looking for other motions…"


class Gait(NamedTuple):
    """A motion from the state `start` at t = 0. It repeats after `periods`, or never if that is 0."""

    name: str  # which stays the same as the parameters move
    start: Numbers
    periods: int
    remark: str = ""
    ending: "Gait | None" = None  # of a start from rest


class Outlook(NamedTuple):
    """A `word` for the regime, which is empty while that is unknown, and the verdict's sentences.

    The first of the `gaits` is the one to show unasked. Unless it `is_final`, more gaits and sentences are to come.
    """

    word: str
    speed: str
    lines: list[str]
    gaits: list[Gait]
    is_final: bool = False
    warning: str = ""


def outlooks(system: ForcedSystem) -> Iterator[Outlook]:
    """Each knows more than the last. The first has only the system's own orbit, which is quick."""
    with in_plain_words(system):
        if not is_vehicle(system):
            yield from _of_any_system(system)
        elif isinstance(system, NonholonomicVehicle):
            yield from _of_a_vehicle(system)
        else:
            yield from map(_without_units, _of_a_vehicle(system))


def _without_units(outlook: Outlook) -> Outlook:
    """For the paper's dimensionless car."""
    speed, *lines = (re.sub(r" m(/s)?\b", "", text) for text in (outlook.speed, *outlook.lines))
    return outlook._replace(speed=speed, lines=lines)


def _of_a_vehicle(vehicle: Any) -> Iterator[Outlook]:
    gait = own_gait(vehicle)
    own, stable = periodic_motion(in_si_units(gait, vehicle)), bool(gait.stable)
    stands_still = abs(np.append(gait.state, own.mean_speed)).max() < _AT_REST
    if stands_still and (reason := lack_of_drive(vehicle)):
        raise ValueError(reason)
    warning = " ".join(near_singular_warnings(own.route)) if own.route is not None else ""
    own_gaits = _gaits(vehicle, [own], "" if stable else "unstable")
    summary: dict[str, Any] = {"mean_speed": own.mean_speed, "stable": stable}
    summary |= {} if has_the_papers_mirror(vehicle) else {"gait": as_entry(own)}
    line = f"Its own gait is {'stable' if stable else 'unstable'}: {ending(without_nan(as_entry(own)))}. {_SEARCHING}"
    yield Outlook("", _speed(own) if stable else "", [line], own_gaits if stable else [], warning=warning)

    # The headline needs only part of the search: a few pushes, or else the start from rest.
    if stable:
        others = motions(attractors_beside(gait, few_starts=True).others, vehicle)
        word, shown = "bistable" if others else own.kind, own
        summary |= {"regime": word, "other_motions": [as_entry(motion) for motion in others]}
    else:
        shown = motion_from_rest(vehicle)
        word = shown.kind
        summary |= {"regime": "circling", "from_rest": as_entry(shown)}
    speed = _speed(shown) and _speed(shown) + ("" if stable else " from rest")
    gaits = own_gaits if stable else _gaits(vehicle, [shown])
    yield Outlook(word, speed, [headline(without_nan(summary))], gaits, warning=warning)

    notes: list[str] = []
    does = behaviour(vehicle, gait, own, [], notes)
    lines = [*verdict(without_nan(summary | of_behaviour(does))), *notes]
    other_gaits = _gaits(vehicle, does.others, taken=own_gaits[0].name)
    from_rest = Gait("from rest", does.start_up.states[0] * searched_form(vehicle)[1], 0)
    if (route := does.from_rest.route) is not None:
        from_rest = from_rest._replace(ending=Gait(does.from_rest.kind, route.states[0], _periods(route)))
    gaits = [*own_gaits, *other_gaits, from_rest] if stable else [*other_gaits, from_rest, *own_gaits]
    yield Outlook("bistable" if does.regime == "bistable" else word, speed, lines, gaits, True, warning)


def _speed(motion: Motion) -> str:
    return f"{motion.mean_speed:.4g} m/s" if np.isfinite(motion.mean_speed) else ""


def _periods(route: Any) -> int:
    """After which a motion repeats, or 0."""
    return 0 if route.turn is None else round(float(route.t[-1] / route.system.period))


def _gaits(vehicle: ForcedSystem, found: list[Motion], remark: str = "", taken: str = "") -> list[Gait]:
    """One for each motion, and one for its mirror image if that differs."""
    gaits: list[Gait] = []
    for motion in found:
        route: Any = motion.route
        if route is None:
            continue
        periods = _periods(route)
        starts = {_toward(motion.mean_heading): route.states[0]}
        if periods and vehicle.mirror is not None:
            image = signs(vehicle) * route.states[len(route.t) // (2 * periods)]  # half a period on
            if motion.kind != "straight":
                sides = (" left", " right") if route.turn > 0 else (" right", " left")
                starts = dict(sorted(zip(sides, (route.states[0], image), strict=True), key=lambda pair: pair[0]))
            elif abs(np.sin(motion.mean_heading)) > SAME_ORBIT:
                other = _toward(-motion.mean_heading)
                starts[other + ", mirrored" * (other in starts)] = image
        for side, start in starts.items():
            gaits.append(
                Gait(_unique(motion.kind + side, [taken, *(each.name for each in gaits)]), start, periods, remark)
            )
    return gaits


def _toward(heading: float) -> str:
    """The end of the name of a gait that has a heading of its own. It is coarse, so that it outlasts small changes."""
    return "" if np.isnan(heading) else f", near {_COMPASS * round(np.degrees(heading) / _COMPASS) % 360}°"


def _unique(name: str, taken: list[str]) -> str:
    return next(each for each in (name, *(f"{name} {n}" for n in range(2, len(taken) + 2))) if each not in taken)


def _of_any_system(system: ForcedSystem) -> Iterator[Outlook]:
    orbit = own_orbit(system)
    word = "stable" if orbit.stable else "unstable"
    line = f"Its own orbit is {word}, with a leading multiplier of {float(orbit.spectral_radius):.6g}."
    own = Gait("own orbit", orbit.state, 1, "" if orbit.stable else word)
    yield Outlook("", "", [f"{line} {_SEARCHING}"], [own] if orbit.stable else [])

    fates = attractors_beside(orbit)
    others = [
        Gait(f"orbit {n}", each.state, int(each.orbit.periods))
        if each.orbit
        else Gait("unsettled", each.state - whole_turns(system, each.state), 0)
        for n, each in enumerate(fates.others, 2)
    ]
    lines = [line, *map(_after_a_push, others)] if others else [line, "No push led to another stable motion."]
    lines += [f"{fates.failed} pushes could not be integrated, so there may be other motions."] if fates.failed else []
    if orbit.stable:
        yield Outlook("bistable" if others else word, "", lines, [own, *others], is_final=True)
    else:
        yield Outlook(word, "", lines, [*others, own], is_final=True)


def own_orbit(system: ForcedSystem) -> Orbit:
    """The one near the system's guess; or if there is none, near where that leads."""
    orbit = find_orbit(system, throw=False)
    if orbit.status == Status.NO_CONVERGENCE:
        later = on_host(simulate(system, system.guess(), _TRANSIENT, samples_per_period=1)).states[-1]
        orbit = find_orbit(system, later - whole_turns(system, later))
    return on_host(orbit if orbit.ok else find_orbit(system))  # which raises, with the cause


def _after_a_push(gait: Gait) -> str:
    if not gait.periods:
        return "After a push it can end up unsettled: no repeating motion was found."
    return f"After a push it can end up on {gait.name}, of {gait.periods} period{'s' * (gait.periods > 1)}."
