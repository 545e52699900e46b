"""When two periodic solutions are the same orbit. States are as the model counts them, except in an `Orbit`."""

from typing import Any

import numpy as np

from twistjax._core.caller import warn
from twistjax._core.status import Status
from twistjax._core.system import Layout, is_angle, offset, signs, whole_turns
from twistjax._flow.flow import flow
from twistjax._flow.intervals import Interval
from twistjax._orbits.orbit import Orbit, as_orbit
from twistjax._orbits.shooting import TOLERANCE, orbit_near
from twistjax._tracing.model import Model, model_of

SAME_ORBIT = 1e-6  # the `distance` within which two states lie on one orbit
_BLURRED = 100 * SAME_ORBIT  # the `distance` within which a search may take two orbits for one
_LOOSEST = 3e-7  # the tolerance for an orbit whose multiplier is so near 1 that the usual one is out of reach


def advance(model: Model, state: Any, periods: float, rtol: float = 1e-12) -> np.ndarray:
    """The state some periods after t = 0."""
    return flow(Interval(model, np.asarray(state), float(periods)), rtol)


def state_of(model: Model, orbit: Orbit) -> np.ndarray:
    """The orbit's state at t = 0."""
    return model.scaled(np.asarray(orbit.state))


def section(model: Model, orbit: Orbit) -> np.ndarray:
    """The orbit's state at the start of each of its periods."""
    points = [state_of(model, orbit)]
    while len(points) < orbit.periods:
        points.append(advance(model, points[-1], 1))
    return np.array(points)


def distance(system: Layout, points: np.ndarray, state: np.ndarray) -> float:
    """From `state` to the nearest of `points`, relative to its size."""
    size = 1 + np.abs(state * ~is_angle(system)).max(initial=0.0)
    return float(np.abs(offset(system, points, state)).max(axis=-1, initial=0.0).min() / size)


def gap_but_for_turns(model: Model, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The largest difference along the last axis, if any state may have made whole turns, declared an angle or not.

    Two orbits that differ by just that are one motion, as of a joint whose spring has been set to zero.
    """
    difference = model.restored(first - second)
    may_turn = model.units <= 1  # a larger state is no angle, and 2π would be lost in its tolerance
    difference = difference - may_turn * 2 * np.pi * np.round(difference / (2 * np.pi))
    return np.abs(model.scaled(difference)).max(axis=-1, initial=0.0)


def mirror_image(model: Model, orbit: Orbit) -> np.ndarray:
    """The state at t = 0 of the orbit's image in the system's mirror."""
    return signs(model) * advance(model, state_of(model, orbit), int(orbit.periods) / 2 if orbit.periods % 2 else 0.5)


def is_same_orbit(first: Orbit, second: Orbit) -> bool:
    """Of two orbits of one system."""
    model = model_of(first.system)
    return distance(model, section(model, first), state_of(model, second)) < SAME_ORBIT


def is_own_image(model: Model, orbit: Orbit) -> bool:
    """Whether the mirror maps the orbit to itself, however it was found."""
    return distance(model, mirror_image(model, orbit), state_of(model, orbit)) < SAME_ORBIT


def warn_of_an_offset(model: Model, orbits: list[Orbit]) -> None:
    """If an orbit's whole motion is so small beside its states that others like it would count as the same."""
    for orbit in orbits:
        state = state_of(model, orbit)
        mean = model.scaled(np.array([orbit.mean[name] for name in model.state_names]))
        offsets = abs(state) * ~is_angle(model) > 1 / 16  # a scale leaves no state of its own size smaller
        if not offsets.all() or distance(model, mean, state) > _BLURRED:
            continue
        swing = max(distance(model, advance(model, state, phase), state) for phase in (0.3183, 0.6366))
        if TOLERANCE / 10 < swing < _BLURRED:
            warn(
                f"An orbit's motion is less than {_BLURRED:g} of the size of "
                f"{', '.join(np.array(model.state_names)[offsets])}, and orbits that are so close together count as "
                "one. Subtract the offset from the state."
            )
            return


class Catalogue:
    """Distinct orbits of one system, each of its least period and with its mean angles in (−π, π]."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.orbits: list[Orbit] = []
        self.sections: list[np.ndarray] = []

    def find(self, state: Any, within: float = SAME_ORBIT) -> int | None:
        """The number of the orbit that passes through `state` at the start of a period."""
        near = (i for i, points in enumerate(self.sections) if distance(self.model, points, np.asarray(state)) < within)
        return next(near, None)

    def add(self, orbit: Orbit) -> int:
        """The orbit's number, after adding it if it is new."""
        number = self.find(state_of(self.model, orbit))
        if number is None:
            number = len(self.orbits)
            self.orbits.append(orbit)
            self.sections.append(section(self.model, orbit))
        return number

    def order(self) -> list[int]:
        """The orbits' numbers by period and then by mean state, which does not depend on how they were found."""
        key = lambda orbit: (
            int(orbit.periods),
            *self.model.scaled(np.array([orbit.mean[name] for name in self.model.state_names])).round(6),
            *state_of(self.model, orbit).round(6),
        )
        return sorted(range(len(self.orbits)), key=lambda number: key(self.orbits[number]))


def stable_orbit(model: Model, guess: np.ndarray, periods: int) -> Orbit | None:
    """The `refined_orbit`, if it is stable."""
    orbit = refined_orbit(model, guess, periods, nearest=False)
    return orbit if orbit is not None and orbit.stable else None


def refined_orbit(model: Model, guess: np.ndarray, periods: int, nearest: bool = True) -> Orbit | None:
    """The `orbit_near` this guess, in the form that a `Catalogue` keeps, or None."""
    # The last counts in the states' own sizes. An orbit is better listed with its error than dropped for its units.
    for tolerance in dict.fromkeys((TOLERANCE, _LOOSEST, _LOOSEST / model.tightened(1.0))):
        point = orbit_near(model, guess, tolerance, float(periods), nearest=nearest)
        if point.status != Status.INACCURATE:
            break
    if point.status:
        return None
    points = section(model, as_orbit(point, model, tolerance))
    for least in range(1, periods):
        if periods % least == 0 and distance(model, points[least], points[0]) < SAME_ORBIT:
            return refined_orbit(model, points[0], least, nearest)
    turns = whole_turns(model, point.means[: len(guess)] - 1e-6)  # so that a mean of π is never −π
    means = point.means - np.pad(turns, (0, len(point.means) - len(turns)))
    state = point.state - np.resize(turns, len(point.state))
    return as_orbit(point._replace(state=state, means=means), model, tolerance)
