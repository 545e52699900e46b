"""The best design within the limits that are entered on the page."""

from collections.abc import Callable
from typing import NamedTuple

from twistjax._core.status import SolveError, Status
from twistjax._core.system import ForcedSystem
from twistjax._design import criteria
from twistjax._design.design import Design
from twistjax._design.limits import PEAKS, capped_signals
from twistjax._design.maximize import maximize
from twistjax._explorer.signals import is_built, is_vehicle, signal_groups, titled
from twistjax._models.rotor_car import RotorCar
from twistjax._study.advice import STABILITY_MARGIN, without_bistability
from twistjax._study.brief import Bounds, Brief, feasible
from twistjax._tracing.model import model_of


class Wish(NamedTuple):
    """`goal` and the names of the `limits` are keys of `goals` and of `limits_of`."""

    goal: str
    bounds: Bounds
    limits: dict[str, float]
    not_bistable: bool


def goals(system: ForcedSystem) -> dict[str, str]:
    """What can be asked for, with titles."""
    if is_built(system):
        return {"speed": "the most speed", "energy": "the least energy per metre"}
    names = sorted(model_of(system).mean_names, key=lambda name: name in system.state_names)  # outputs first
    known = {"most v": "the most speed"} if is_vehicle(system) else {}
    return known or {f"{way} {name}": f"the {way} mean {name}" for name in names for way in ("most", "least")}


def limits_of(system: ForcedSystem) -> dict[str, str]:
    """The limits that apply, with titles."""
    if not is_built(system):
        return {name: titled(system, name, f"peak {name}") for (name,) in signal_groups(system).values()}
    peaks = {flag: PEAKS[flag] for flag, names in capped_signals(system).items() if names}
    return peaks | {"max_power": "mean power [W]", "min_speed": "least speed [m/s]"}


def best(system: ForcedSystem, wish: Wish) -> tuple[dict[str, float], list[str]]:
    """The values of the parameters, and what to say of them. The orbit is always kept stable."""
    if not wish.bounds:
        raise ValueError("Choose at least one parameter to vary.")
    remarks = []
    if is_built(system):
        limits = {"min_speed": None, "max_power": None} | wish.limits
        stability = {"floquet_margin": STABILITY_MARGIN, "bistability_margin": None, "allow_unstable": False}
        brief = Brief(system, wish.bounds, wish.goal, **stability, **limits)
        design = _as_wished(brief.best(), brief.goal, brief.constraints, wish)
        if brief.stands_still(design):
            remarks.append("It all but stands still. To keep it moving, enter a least speed.")
    else:
        way, _, name = wish.goal.partition(" ")
        goal = lambda orbit: orbit.mean[name] if way == "most" else -orbit.mean[name]
        chosen = [
            criteria.floquet_margin(STABILITY_MARGIN),
            *map(criteria.peak_limit, wish.limits, wish.limits.values()),
        ]
        constraints = {constraint.__name__: constraint for constraint in chosen}
        design = _as_wished(feasible(maximize(goal, system, wish.bounds, constraints)), goal, constraints, wish)
    if design.active:
        remarks.append(f"It is held back by {', '.join(design.active)}.")
    if "floquet_margin" in design.active:
        remarks.append("It is on the edge of stability.")
    return {name: float(value) for name, value in design.parameters.items()}, remarks + design.warnings


def _as_wished(design: Design, goal: Callable, constraints: dict[str, Callable], wish: Wish) -> Design:
    if not (wish.not_bistable and isinstance(design.system, RotorCar) and design.regime == "bistable"):
        return design
    if (safe := without_bistability(design, goal, wish.bounds, constraints)) is None:
        raise SolveError(Status.INFEASIBLE, "No design was found within the bounds and limits that is not bistable.")
    return safe
