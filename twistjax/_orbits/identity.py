"""When two periodic solutions are the same orbit."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from twistjax._core.system import ForcedSystem, is_angle
from twistjax._orbits.flow import compiled_flow
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.shooting import find_orbit, whole_turns


def offset(system: ForcedSystem, states: Any, origin: Any) -> Any:
    """`states` less `origin`, with the states on the last axis and the angles modulo 2π."""
    gap = states - origin
    return gap - whole_turns(system, gap) if system.angles else gap


def advance(system: ForcedSystem, state: Any, periods: float) -> np.ndarray:
    """The state some periods after t = 0, on the host."""
    return np.asarray(compiled_flow(system, np.asarray(state), np.float64(periods), np.float64(1e-12)))


def section(orbit: Orbit) -> np.ndarray:
    """The orbit's state at the start of each of its periods."""
    points = [np.asarray(orbit.state)]
    while len(points) < orbit.periods:
        points.append(advance(orbit.system, points[-1], 1))
    return np.array(points)


def distance(system: ForcedSystem, points: np.ndarray, state: np.ndarray) -> float:
    """From `state` to the nearest of `points`, relative to its size."""
    size = 1 + np.abs(state * ~is_angle(system)).max()
    return float(np.abs(offset(system, points, state)).max(axis=-1).min() / size)


class Catalogue:
    """Distinct orbits of one system, each of its least period and with its mean angles in (−π, π]."""

    def __init__(self, system: ForcedSystem) -> None:
        self.system = system
        self.orbits: list[Orbit] = []
        self.sections: list[np.ndarray] = []

    def find(self, state: Any, within: float = 1e-6) -> int | None:
        """The number of the orbit that passes through `state` at the start of a period."""
        near = (
            i for i, points in enumerate(self.sections) if distance(self.system, points, np.asarray(state)) < within
        )
        return next(near, None)

    def add(self, orbit: Orbit) -> int:
        """The orbit's number, after adding it if it is new."""
        number = self.find(orbit.state)
        if number is None:
            number = len(self.orbits)
            self.orbits.append(orbit)
            self.sections.append(section(orbit))
        return number

    def order(self) -> list[int]:
        """The orbits' numbers by period and then by mean state, which does not depend on how they were found."""
        key = lambda orbit: (
            int(orbit.periods),
            *(round(float(orbit.mean[name]), 6) for name in self.system.state_names),
            *np.round(orbit.state, 6),
        )
        return sorted(range(len(self.orbits)), key=lambda number: key(self.orbits[number]))


def polished(system: ForcedSystem, guess: np.ndarray, periods: int) -> Orbit | None:
    """The orbit near `guess`, in the form that a `Catalogue` keeps, or None."""
    orbit = jax.device_get(find_orbit(system, guess, periods, throw=False))
    if not orbit.ok:
        return None
    points = section(orbit)
    for least in range(1, periods):
        if periods % least == 0 and distance(system, points[least], points[0]) < 1e-6:
            return polished(system, points[0], least)
    means = np.array([orbit.mean[name] for name in system.state_names])
    turns = whole_turns(system, means - 1e-6)  # so that a mean of π is never −π
    mean = orbit.mean | dict(zip(system.state_names, means - turns, strict=True))
    return eqx.tree_at(lambda orbit: (orbit.state, orbit.mean), orbit, (orbit.state - turns, mean))
