"""What a builder asks of a design: speed or economy, within bounds and limits."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Array

from twistjax._attractors.gait import gait_in_si
from twistjax._core.parameters import ready_to_vary, unit_of, value_of
from twistjax._core.printing import named
from twistjax._core.status import SolveError, Status
from twistjax._design import criteria
from twistjax._design.design import Design
from twistjax._design.limits import constraints_for
from twistjax._design.maximize import maximize
from twistjax._models.mechanics import NonholonomicVehicle
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.speed import mean_speed
from twistjax._study.obstacles import lack_of_drive

Bounds = dict[str, tuple[float, float]]

_STANDS_STILL = 0.1  # of the speed before
_BACKWARD = -1e-9  # m/s
_MEASURES = {"floquet_margin": "in the spectral radius", "bistability_margin": "of the frequency"}


class Brief:
    """Bad limits are refused as it is made. The gait `before`, and so the direction of travel, come with `best`."""

    before: Orbit

    def __init__(self, vehicle: NonholonomicVehicle, bounds: Bounds, objective: str, **limits: Any) -> None:
        self.vehicle, self.bounds, self.objective = ready_to_vary(vehicle, *bounds), bounds, objective
        self.may_creep = objective == "energy" and limits["min_speed"] is None
        if self.may_creep:
            limits["min_speed"] = _speed_to_keep(self.vehicle, bounds)
        self.constraints = constraints_for(self.vehicle, self.speed, **limits)

    @functools.cached_property
    def is_backward(self) -> bool:
        return bool(mean_speed(self.before) < _BACKWARD) and not self.vehicle._hints().runs_straight_ahead

    def speed(self, orbit: Orbit) -> Array:
        """In the direction of travel."""
        return -mean_speed(orbit) if self.is_backward else mean_speed(orbit)

    def goal(self, orbit: Orbit) -> Array:
        """What is maximised."""
        return -criteria.energy_per_metre(orbit) if self.objective == "energy" else self.speed(orbit)

    def best(self, starts: int = 1, uncertainty: Any = None) -> Design:
        """The design, or an error that names the limits which were not met."""
        self.before = gait_in_si(self.vehicle)
        problem = self.goal, self.vehicle, self.bounds, self.constraints
        return feasible(maximize(*problem, starts=starts, uncertainty=uncertainty))

    def creeping(self, design: Design) -> str:
        """What to say if the least energy has cost the design nearly all its speed; else nothing."""
        speed = abs(float(mean_speed(design.orbit)))
        if self.may_creep and "min_speed" in design.active:
            return (
                "The slower it goes, the less energy it needs for each metre, "
                f"so the search stopped at {_STANDS_STILL:.0%} of its speed."
            )
        if self.may_creep and speed < _STANDS_STILL * abs(mean_speed(self.before)):
            return f"This design all but stands still, at {speed:.3g} m/s."
        return ""


def _speed_to_keep(vehicle: NonholonomicVehicle, bounds: Bounds) -> float | None:
    """A least speed, if the bounds can switch the drive off. The energy per metre is 0/0 there, and has no minimum."""
    zeros = {name: 0.0 for name, (low, high) in bounds.items() if low <= 0 <= high}
    if not lack_of_drive(vehicle.replace(**zeros)):
        return None
    start = vehicle.replace(**{name: np.clip(value_of(vehicle, name), *ends) for name, ends in bounds.items()})
    return _STANDS_STILL * abs(float(mean_speed(gait_in_si(start))))


def feasible(design: Design) -> Design:
    """The design, unless it misses a constraint."""
    if design.ok:
        return design
    throughout = " for all the tolerances" * bool(design.worst_case)
    missed = " and ".join(_miss(design, name) for name in design.violated)
    raise SolveError(
        Status(int(design.status)),
        f"No design was found within the bounds that meets the limits{throughout}. The closest, at "
        f"{named(design.parameters, 4)}, misses {missed}. Relax that or widen the bounds.",
    )


def _miss(design: Design, name: str) -> str:
    """In the limit's own unit."""
    signal = "v" if name == "min_speed" else name.partition("_")[2]
    unit = _MEASURES.get(name) or unit_of(design.system, signal)
    return f"{name} by {-design.constraints[name]:.3g}" + ("" if unit in (None, "1") else f" {unit}")
