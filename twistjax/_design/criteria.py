"""Ready-made objectives and constraints. Each is a function of an `Orbit`, and a constraint holds where it is ≥ 0."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._core.arrays import Numbers, frozen, is_traced
from twistjax._core.parameters import value_of
from twistjax._core.paths import check_name
from twistjax._core.system import period_of
from twistjax._design.boundaries import upper_edge
from twistjax._models.derived import jitted
from twistjax._models.mechanics import NonholonomicVehicle
from twistjax._orbits.orbit import Orbit, model_along
from twistjax._orbits.path import path, peaks, phases_of
from twistjax._orbits.peaks import window_peaks

Criterion = Callable[[Orbit], Array]


def energy_per_metre(orbit: Orbit) -> Array:
    """The motor's net work for each metre of advance. To minimise it, maximise `lambda o: -energy_per_metre(o)`.

    Ask for a least speed as well: creeping is cheap, so the best vehicle may otherwise be one that stands still.
    """
    energy = path(orbit).energy_per_metre
    if energy is None:
        raise ValueError(f"{type(orbit.system).__name__} has no output `power`. Use a Vehicle.")
    return energy


def _number(name: str, value: Any, below: float = math.inf) -> float:
    if not isinstance(value, numbers.Real | Array) or not 0 <= float(value) < below:
        raise ValueError(
            f"{name} must be at least 0 and {'finite' if below == math.inf else f'below {below}'}, not {value}."
        )
    return float(value)


def _named(name: str, constraint: Criterion) -> Criterion:
    constraint.__name__ = name
    return constraint


def floquet_margin(margin: float = 0.0) -> Criterion:
    """The constraint that the spectral radius is at most 1 − `margin`."""
    margin = _number("The Floquet margin", margin, below=1)
    return _named("floquet_margin", lambda orbit: 1 - margin - orbit.spectral_radius)


@dataclasses.dataclass(frozen=True)
class Mean:
    """Called, it gives the mean of the state or the output of this name."""

    name: str

    def __call__(self, orbit: Orbit) -> Array:
        return _look_up(orbit.mean, self.name, orbit)


class MeanLimit:
    """Called, it gives the room below the cap."""

    def __init__(self, name: str, cap: float) -> None:
        self.name, self.cap, self.__name__ = name, cap, f"mean_{name}"

    def __call__(self, orbit: Orbit) -> Array:
        return self.cap - Mean(self.name)(orbit)


def mean_limit(name: str, cap: float) -> Criterion:
    """The constraint that the mean of a state or an output, such as `"power"`, is at most `cap`."""
    return MeanLimit(name, _number(f"The cap on mean {name}", cap))


class PeakLimit:
    """Called, it gives the room below the cap. A search takes that of each window of the period as a constraint."""

    def __init__(self, name: str, cap: float) -> None:
        self.name, self.cap, self.__name__ = name, cap, f"peak_{name}"

    def __call__(self, orbit: Orbit) -> Array:
        return jnp.min(self.by_window(orbit, lambda: peaks(orbit)))

    def by_window(self, orbit: Orbit, of_signals: Callable[[], dict[str, Numbers]]) -> Numbers:
        """`of_signals` gives the orbit's `peaks`, which several limits share."""
        is_smoothly_driven = model_along(orbit).equations.drive.result is None
        if self.name not in orbit.mean and isinstance(orbit.system, NonholonomicVehicle) and is_smoothly_driven:
            of_drives = jitted(_peaks_of_drives, orbit.system, phases_of(orbit))
            windows = _look_up(orbit.mean | of_drives, self.name, orbit)
        else:
            windows = _look_up(of_signals(), self.name, orbit)
        if not is_traced(known := frozen(windows)) and np.isinf(known).any():
            raise ValueError(
                f"The peak of {self.name} is unbounded: it is an impulse at a stop, or at a corner of the drive. "
                "Round such a corner, or drop the limit."
            )
        return self.cap - windows


def _peaks_of_drives(vehicle: NonholonomicVehicle, phases: Array) -> dict[str, Array]:
    return jax.tree.map(window_peaks, jax.vmap(vehicle.prescribed)(phases * period_of(vehicle)))


def peak_limit(name: str, cap: float) -> Criterion:
    """The constraint that a signal stays within ±`cap`, however many times in a period it comes to that.

    It is a state or an output, such as `"phi"` or `"torque"`, or a prescribed coordinate such as the rotor's `"psi"`.
    """
    return PeakLimit(name, _number(f"The cap on peak {name}", cap))


def _look_up(values: dict[str, Array], name: str, orbit: Orbit) -> Array:
    check_name(name, values, f"{type(orbit.system).__name__} has no state or output")
    return values[name]


def bistability_margin(margin: float = 0.0, *, parameter: str = "omega") -> Criterion:
    """The constraint that the frequency is above the bistable zone, by the fraction `margin`.

    The zone ends at the fold where there is one, and else at the pitchfork. Beyond it, no push sends the car into
    circles. For a system of your own, `parameter` names one with which the symmetric orbit gains stability.
    """
    margin = _number("The bistability margin", margin)

    def constraint(orbit: Orbit) -> Array:
        system = orbit.system._dimensionless() if parameter == "omega" else orbit.system
        has_zone, edge = upper_edge(system, parameter)
        beyond = (value_of(system, parameter) - edge) / jnp.abs(edge) - margin
        return jnp.where(has_zone, beyond, jnp.where(orbit.stable, 1.0, -1.0))

    return _named("bistability_margin", constraint)
