"""What else a vehicle may do besides its own gait, found by pushing it. A rotor-actuated car is dimensionless here."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from twistjax._attractors.basins import basins
from twistjax._attractors.coexisting import default_starts
from twistjax._attractors.identity import Catalogue, distance, gap_but_for_turns, mirror_image, stable_orbit, state_of
from twistjax._attractors.leaps import AT_HOME, Ends, settle
from twistjax._attractors.record import Attractor
from twistjax._core.arrays import on_host
from twistjax._core.system import ForcedSystem
from twistjax._flow.decision import decide
from twistjax._maps.batch_maps import BatchReturnMap, batches_any_start
from twistjax._maps.return_map import ReturnMap
from twistjax._models.rotor_car import RotorCar
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.shooting import find_orbit
from twistjax._tracing.model import Model, model_of

_PUSHES, _PUSHES_IN_A_CELL = 128, 8
_COSTLY_PUSHES = 8  # where each needs step control of its own
_MODERATE = 768  # of the starts of a search for orbits, which reach to four times the motion's own size
# How far a leap may miss. Any one push is as good as the next, but a given start must keep to its own basin.
_SLACK_OF_A_PUSH, _SLACK_OF_A_START = 0.2, 0.02
_SAME_END = 1e-3
_SAME_MOTION = 1e-5  # the `gap_but_for_turns` within which two orbits are listed as one
_MORE_PERIODS = 2000  # for a start that has found no orbit of one period


class Coexistence(NamedTuple):
    """A system's own orbit, and the other attractors that a search found beside it."""

    gait: Orbit
    others: Sequence[Attractor] = ()  # one of each mirror pair of orbits; and then one for all unsettled motions
    failed: int = 0  # how many starts could not be integrated

    @property
    def stability(self) -> Literal["stable", "bistable", "unstable"]:
        """Whether the gait is the only stable motion, one of several, or none of them."""
        if not self.gait.stable:
            return "unstable"
        return "bistable" if self.others else "stable"


def attractors_beside(gait: Orbit, suspects: Sequence[np.ndarray] = (), few_starts: bool = False) -> Coexistence:
    """Where pushes lead, and these further states, if not back to the gait. In haste, a car gets only a few."""
    state = np.asarray(gait.state)
    if not state.size:
        return Coexistence(gait)
    model = decide(model_of(gait.system), state)
    if isinstance(gait.system, RotorCar) and model.state_names == ("phi", "sigma", "v"):
        pushes = model.scaled(_pushed(state, _PUSHES_IN_A_CELL if few_starts else _PUSHES))
    else:
        pushes = default_starts(model)[: _MODERATE : _MODERATE // _PUSHES]
    home = model.scaled(state) if gait.stable else np.full_like(state, np.nan)
    if not batches_any_start(model):
        pushes = pushes[:: len(pushes) // _COSTLY_PUSHES]
    return Coexistence(gait, *_fates(model, np.vstack([pushes, *map(model.scaled, suspects)]), home, _SLACK_OF_A_PUSH))


def attractor_from(system: ForcedSystem, start: np.ndarray) -> Attractor:
    """Where one start leads."""
    if not start.size:
        return Attractor("periodic", start, on_host(find_orbit(system)))
    model = decide(model_of(system), start)
    found, _ = _fates(model, model.scaled(start)[None], np.full_like(start, np.nan), _SLACK_OF_A_START)
    return found[0] if found else Attractor("failed", start)


def are_bistable(car: RotorCar, cells: Mapping[str, np.ndarray], straight: np.ndarray) -> np.ndarray:
    """For each of some parameter values, whether a few pushes do not all lead back to its stable `straight` state."""
    model, copies = model_of(car, *cells), lambda values: np.repeat(values, _PUSHES_IN_A_CELL, axis=0)
    if not len(straight):
        return np.zeros(0, bool)
    starts = np.vstack([_pushed(state, _PUSHES_IN_A_CELL) for state in straight])
    values = {name: copies(values) for name, values in cells.items()}
    ends = _settle(model, starts, copies(straight), values, _SLACK_OF_A_PUSH)
    return ends.at_home.reshape(len(straight), _PUSHES_IN_A_CELL).sum(axis=1) < _PUSHES_IN_A_CELL


def _pushed(straight: np.ndarray, count: int) -> np.ndarray:
    """States with the steering all the way round. Half are of a car that was stopped, and half also skew and roll."""
    phi, sigma, v = straight
    number = np.arange(count // 2)
    side = (-1.0) ** number
    angle = phi + side * np.pi * (number + 0.5) / len(number)
    skew, roll = (0.5 + number * np.array([[0.7549], [0.5698]])) % 1  # the plastic number's even spread
    stopped = np.column_stack([angle, np.full(len(number), sigma), np.zeros(len(number))])
    rolling = np.column_stack([2 * phi - angle, sigma * (1 + 3 * (2 * skew - 1)), v * (2 * roll - 1)])
    return np.vstack([stopped, rolling])


def _settle(model: Model, starts: np.ndarray, homes: np.ndarray, cells: Mapping[str, np.ndarray], slack: float) -> Ends:
    # This is the kernel of a sweep.
    batch_map = BatchReturnMap(model, ReturnMap(1.0, model.mirror is not None))
    parameters = np.repeat(batch_map.base[:, None], len(starts), axis=1)
    for name, values in cells.items():
        parameters[model.equations.scalars.index(model.positions(name)[0])] = values
    ends = settle(batch_map, parameters, starts.T, homes.T, slack)
    return ends._replace(at_home=ends.at_home | is_wound_up(model, ends.state.T - homes))


def has_steering(model: Model) -> bool:
    """Whether it has a state `phi` that steers a wheel. A swimmer's joint or a pendulum may have that name too."""
    has_wheels = any(name.endswith("_lateral_force") for name in model.mean_names)
    return "phi" in model.state_names and (has_wheels or isinstance(model.system(), RotorCar))


def is_wound_up(model: Model, states: np.ndarray) -> np.ndarray:
    """A weak spring can stay wound up by over half a turn. No joint with a spring turns so far, so that is void."""
    is_sprung = np.array([name == "phi" and name not in model.angles for name in model.state_names])
    return (abs(model.restored(states)) * is_sprung > np.pi).any(axis=-1) & has_steering(model)


def _fates(model: Model, starts: np.ndarray, home: np.ndarray, slack: float) -> tuple[list[Attractor], int]:
    if batches_any_start(model):
        ends = _settle(model, starts, np.broadcast_to(home, starts.shape), {}, slack)
    else:
        ends = Ends(starts.T, 0 * starts.T, settled=np.zeros(len(starts), bool), at_home=np.zeros(len(starts), bool))
    lost = ~np.isfinite(ends.state).all(axis=0)
    found: list[Orbit] = []
    left = list(ends.state.T[~ends.at_home & ~ends.settled & ~lost])
    for state in ends.state.T[~ends.at_home & ends.settled]:
        if any(distance(model, state_of(model, orbit), state) < _SAME_END for orbit in found):
            continue
        if (orbit := stable_orbit(model, state, 1)) is not None:
            found.append(orbit)
        else:
            left.append(state)
    if left:
        later = basins(model.system(), model.restored(np.array(left)), max_periods=_MORE_PERIODS)
        found += on_host(later.attractors)
        left = [model.restored(state) for state, label in zip(left, later.labels, strict=True) if label < 0]

    periodic = [Attractor("periodic", np.asarray(each.state), each) for each in _distinct(model, found, home)]
    return periodic + [Attractor("unsettled", state) for state in left[:1]], int(lost.sum())


def _distinct(model: Model, orbits: list[Orbit], home: np.ndarray) -> list[Orbit]:
    """Without the orbit at `home`, and with one of any that differ only by the mirror or by whole turns."""
    catalogue = Catalogue(model)
    for orbit in orbits:
        state = state_of(model, orbit)
        images = [state] if model.mirror is None else [state, mirror_image(model, orbit)]
        known = np.vstack([home, *catalogue.sections])
        is_known = any((gap_but_for_turns(model, known, image) < _SAME_MOTION).any() for image in images)
        if not is_known and not distance(model, home, state) < AT_HOME:
            catalogue.add(orbit)
    return [catalogue.orbits[number] for number in catalogue.order()]
