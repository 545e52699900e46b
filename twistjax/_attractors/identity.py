"""When two periodic solutions are the same orbit. States are as the model counts them, except in an `Orbit`."""

import warnings
from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from twistjax._core.system import is_angle, signs
from twistjax._flow.flow import flow
from twistjax._flow.intervals import Interval
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.shooting import TOLERANCE
from twistjax._tracing.model import Model, model_of

SAME_ORBIT = 1e-5  # the `distance` within which two states lie on one orbit
_BLURRED = 10 * SAME_ORBIT  # an orbit whose whole motion is within this distance could hide another

ScaledState = Float[np.ndarray, " n"]
ScaledStates = Float[np.ndarray, "*points n"]


def distance(model: Model, state: ScaledStates, other: ScaledStates) -> Float[np.ndarray, "*points"]:
    """Their largest difference along the last axis, relative to the size of `state`.

    Whole turns do not count in the states that the model calls `angles`, nor in a vehicle's joints. Only a joint
    with no spring can have two orbits that differ by nothing else, and these are one motion.
    """
    may_turn = _may_turn(model)
    gap = state - other
    if may_turn.any():
        turn = 2 * np.pi / model.units
        gap = gap - may_turn * turn * np.round(gap / turn)
    size = 1 + abs(state * ~may_turn).max(axis=-1, initial=0.0)
    return abs(gap).max(axis=-1, initial=0.0) / size


def _may_turn(model: Model) -> np.ndarray:
    return np.array([name in (*model.angles, *model.equations.joints) for name in model.state_names], bool)


def coordinates(model: Model, states: ScaledStates) -> Float[np.ndarray, "*points coordinate"]:
    """The states, with a cosine and a sine in place of each one in which whole turns do not count."""
    may_turn = _may_turn(model)
    if not may_turn.any():
        return states
    angles = model.restored(states)[..., may_turn]
    per_radian = 1 / model.units[may_turn]
    return np.concatenate([states[..., ~may_turn], per_radian * np.cos(angles), per_radian * np.sin(angles)], axis=-1)


def is_same_orbit(first: Orbit, second: Orbit) -> bool:
    """Of two orbits of one system."""
    model = model_of(first.system, needs_clock=False)
    if not model.equations.has_clock:  # then their states may be at any phases
        one, other = (np.append(orbit.period, mean_state_of(model, orbit)) for orbit in (first, second))
        return bool(np.allclose(one, other, rtol=SAME_ORBIT, atol=SAME_ORBIT))
    points = section(model, state_of(model, first), int(first.periods))
    return bool(distance(model, state_of(model, second), points).min() < SAME_ORBIT)


def is_own_image(model: Model, orbit: Orbit) -> bool:
    """Whether the mirror maps the orbit to itself, however it was found."""
    return bool(distance(model, state_of(model, orbit), mirror_image(model, orbit)) < SAME_ORBIT)


def advance(model: Model, state: ScaledState, periods: float) -> ScaledState:
    """The state some periods after t = 0."""
    return flow(Interval(model, np.asarray(state), float(periods)), 1e-12)


def state_of(model: Model, orbit: Orbit) -> ScaledState:
    """The orbit's state at t = 0."""
    return model.scaled(np.asarray(orbit.state))


def mean_state_of(model: Model, orbit: Orbit) -> ScaledState:
    """The means of its states."""
    return model.scaled(np.array([orbit.mean[name] for name in model.state_names]))


def section(model: Model, state: ScaledState, periods: int) -> Float[np.ndarray, "period n"]:
    """A motion's state at the start of each of its first periods."""
    points = [state]
    while len(points) < periods:
        points.append(advance(model, points[-1], 1))
    return np.array(points)


def mirror_image(model: Model, orbit: Orbit) -> ScaledState:
    """The state at t = 0 of the orbit's image in the system's mirror."""
    delay = int(orbit.periods) / 2 if orbit.periods % 2 else 0.5
    return signs(model) * advance(model, state_of(model, orbit), delay)


def warn_of_an_offset(model: Model, orbits: Iterable[Orbit]) -> None:
    """If an orbit's whole motion is so small beside its states that others like it would count as the same."""
    for orbit in orbits:
        state = state_of(model, orbit)
        offsets = abs(state) * ~is_angle(model) > 1 / 16  # a scale leaves no state of its own size smaller
        if not offsets.all() or distance(model, state, mean_state_of(model, orbit)) > _BLURRED:
            continue
        swing = max(distance(model, state, advance(model, state, phase)) for phase in (0.3183, 0.6366))
        if TOLERANCE / 10 < swing < _BLURRED:
            warnings.warn(
                f"An orbit's motion is less than {_BLURRED:g} of the size of "
                f"{', '.join(np.array(model.state_names)[offsets])}, and orbits that are so close together count as "
                "one. Subtract the offset from the state.",
                stacklevel=3,
            )
            return
