"""The best design within the limits that are entered on the page."""

import re
from collections.abc import Callable
from typing import NamedTuple

from twistjax._core.printing import named
from twistjax._core.status import SolveError, Status
from twistjax._core.system import ForcedSystem
from twistjax._design import criteria
from twistjax._design.design import Design
from twistjax._design.limits import PEAKS, capped_signals
from twistjax._design.margins import STABILITY_MARGIN, without_bistability
from twistjax._design.maximize import maximize
from twistjax._explorer.failures import in_plain_words
from twistjax._explorer.names import titled
from twistjax._explorer.signals import is_built, is_vehicle, signal_groups
from twistjax._models.mechanics import NonholonomicVehicle
from twistjax._orbits.speed import mean_speed
from twistjax._study.brief import Bounds, Brief, feasible
from twistjax._tracing.model import model_of
from twistjax.plot._style import plain_name

_LIMITS = {
    "floquet_margin": "the need to be stable",
    "beyond_the_fold": "the need not to be bistable",
    "min_speed": "the least speed",
}


class Wish(NamedTuple):
    """`goal` and the names of the `limits` are keys of `goals` and of `limits_of`."""

    goal: str
    bounds: Bounds
    limits: dict[str, float]
    not_bistable: bool
    tolerances: dict[str, float] | None = None  # half widths


def goals(system: ForcedSystem) -> dict[str, str]:
    """What can be asked for, with titles."""
    if is_built(system):
        return {"speed": "the most speed", "energy": "the least energy per metre"}
    names = sorted(model_of(system).mean_names, key=lambda name: name in system.state_names)  # outputs first
    known = {"most v": "the most speed"} if is_vehicle(system) else {}
    return known or {
        f"{way} {name}": f"the {way} mean {plain_name(system, name)}" for name in names for way in ("most", "least")
    }


def limits_of(system: ForcedSystem) -> dict[str, str]:
    """The limits that apply, with titles."""
    if not is_built(system):
        return {name: titled(system, name, "peak {}") for (name,) in signal_groups(system).values()}
    peaks = {flag: PEAKS[flag] for flag, names in capped_signals(system).items() if names}
    return peaks | {"max_power": "mean power [W]", "min_speed": "least speed [m/s]"}


def best(system: ForcedSystem, wish: Wish) -> tuple[dict[str, float], list[str]]:
    """The values of the parameters, and what to say of them. The orbit is always kept stable."""
    if not wish.bounds:
        raise ValueError("Choose at least one parameter to vary.")
    try:
        with in_plain_words(system):
            design, remarks = _of_a_vehicle(system, wish) if is_built(system) else (_of_any_system(system, wish), [])
    except SolveError as error:
        if error.status not in (Status.NO_OPTIMUM, Status.ORBIT_LOST):
            raise
        raise SolveError(error.status, _why_there_is_none(system, wish, error.status)) from None
    if design.active:
        remarks.append(f"It is held back by {' and '.join(_limit(system, name) for name in design.active)}.")
    if design.worst_case:
        remarks.append(f"It meets the limits for all the tolerances. The worst build has {named(design.worst_case)}.")
    elif "floquet_margin" in design.active:
        remarks.append("It is on the edge of stability. For one to build, enter tolerances.")
    return {name: float(value) for name, value in design.parameters.items()}, remarks + design.warnings


def _of_a_vehicle(vehicle: NonholonomicVehicle, wish: Wish) -> tuple[Design, list[str]]:
    limits = {"min_speed": None, "max_power": None} | wish.limits
    stability = {"floquet_margin": STABILITY_MARGIN, "bistability_margin": None, "allow_unstable": False}
    brief = Brief(vehicle, wish.bounds, wish.goal, **stability, **limits)
    design = _as_wished(brief.best(uncertainty=wish.tolerances), brief.goal, brief.constraints, wish)
    remark = brief.creeping(design)
    return design, [f"{remark} Enter a least speed."] if remark else []


def _of_any_system(system: ForcedSystem, wish: Wish) -> Design:
    way, _, name = wish.goal.partition(" ")
    mean = mean_speed if name == "v" else lambda orbit: orbit.mean[name]
    goal = mean if way == "most" else lambda orbit: -mean(orbit)
    chosen = [criteria.floquet_margin(STABILITY_MARGIN), *map(criteria.peak_limit, wish.limits, wish.limits.values())]
    constraints = {constraint.__name__: constraint for constraint in chosen}
    design = feasible(maximize(goal, system, wish.bounds, constraints, uncertainty=wish.tolerances))
    return _as_wished(design, goal, constraints, wish)


def _as_wished(design: Design, goal: Callable, constraints: dict[str, Callable], wish: Wish) -> Design:
    if not (wish.not_bistable and design.system._hints().bistable_in and design.regime == "bistable"):
        return design
    if (safe := without_bistability(design, goal, wish.bounds, constraints, wish.tolerances)) is None:
        raise SolveError(Status.INFEASIBLE, "No design was found within the bounds and limits that is not bistable.")
    return safe


def _why_there_is_none(system: ForcedSystem, wish: Wish, status: Status) -> str:
    varied = " and ".join(plain_name(system, name) for name in wish.bounds)
    if status == Status.ORBIT_LOST:
        return f"The motion ceases to exist on the way to a better design. Narrow the range of {varied}."
    return f"No best design was found. See on the map where the best values lie, and narrow the range of {varied}."


def _limit(system: ForcedSystem, name: str) -> str:
    """An active constraint or bound, in words."""
    if found := re.fullmatch(r"(.+)_(lower|upper)_bound", name):
        return f"the {found[2]} end of the range of {plain_name(system, found[1])}"
    kind, _, signal = name.partition("_")
    return _LIMITS.get(name) or f"the limit on the {kind} {plain_name(system, signal)}"
