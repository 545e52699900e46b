"""Keep hold of one family of orbits while an optimiser moves its parameters about."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._core.status import checked
from twistjax._core.system import ForcedSystem, State
from twistjax._core.tracing import compiled
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.shooting import ReturnMap, solve_orbit

_MOST_HALVINGS = 10


class Point(NamedTuple):
    """An orbit at the parameter `values`, and the derivatives by them of its state, means and monodromy."""

    values: np.ndarray
    orbit: Orbit
    slopes: Any

    def displaced(self, names: tuple[str, ...], system: ForcedSystem, shift: Array) -> Orbit:
        """The orbit to first order at `values + shift`, which at zero shift carries its exact derivatives."""
        moved = jax.tree.map(lambda value, slope: value + slope @ shift, _moving(self.orbit), self.slopes)
        system = system.replace(**dict(zip(names, self.values + shift, strict=True)))
        return eqx.tree_at(lambda orbit: (orbit.system, *_moving(orbit)), self.orbit, (system, *moved))


def _moving(orbit: Orbit) -> tuple:
    return orbit.state, orbit.mean, orbit.monodromy


@compiled
def _solve(
    system: ForcedSystem, names: tuple[str, ...], values: Array, return_map: ReturnMap, guess: State, tolerance: Array
) -> tuple[Any, Orbit]:
    def solve(values: Array) -> tuple[tuple, Orbit]:
        orbit = solve_orbit(system.replace(**dict(zip(names, values, strict=True))), return_map, guess, tolerance)
        return _moving(orbit), orbit

    return jax.jacfwd(solve, has_aux=True)(values)


class Tracker:
    """Reaches each new point from the nearest known one, in steps short enough to show that it is the same family."""

    def __init__(self, system: ForcedSystem, names: tuple[str, ...], widths: np.ndarray, return_map: ReturnMap) -> None:
        self.system, self.names, self.widths, self.return_map = system, names, widths, return_map
        self.known: list[Point] = []

    def solve(self, values: np.ndarray, guess: Any, tolerance: float) -> Point:
        """The orbit near `guess`, whatever its family."""
        guess = np.asarray(guess, dtype=float)
        slopes, orbit = _solve(self.system, self.names, values, self.return_map, guess, np.float64(tolerance))
        return Point(values, orbit, jax.device_get(slopes))

    def start(self, values: np.ndarray, guess: Any, tolerance: float) -> None:
        """Take hold of the family, or raise."""
        point = self.solve(values, guess, tolerance)
        self.known.append(checked(point, point.orbit.status, throw=True))

    def reach(self, values: np.ndarray) -> Point | None:
        """The family's orbit at `values`, or None if the family ends on the way there."""
        here = min(self.known, key=lambda point: float(np.linalg.norm((point.values - values) / self.widths)))
        origin, done, share = here.values, 0.0, 1.0
        while not np.array_equal(here.values, values):
            target = values if done + share >= 1 else origin + (done + share) * (values - origin)
            predicted = np.asarray(here.orbit.state) + here.slopes[0] @ (target - here.values)
            size = 1 + np.abs(here.orbit.state).max()
            there = None
            if np.abs(predicted - here.orbit.state).max() <= size:
                there = self.solve(target, predicted, float(here.orbit.tolerance))
            if there is not None and there.orbit.ok and _continues(here, there):
                self.known.append(here := there)
                done, share = done + share, 2 * share
            elif (share := min(share, 1 - done) / 2) < 2.0**-_MOST_HALVINGS:
                return None
        return here


def _continues(here: Point, there: Point) -> bool:
    """Whether the slope at each end predicts the other. After a jump to another family, neither does."""
    change = np.asarray(there.orbit.state) - np.asarray(here.orbit.state)
    misses = [np.abs(change - point.slopes[0] @ (there.values - here.values)).max() for point in (here, there)]
    size = np.abs(jnp.concatenate([here.orbit.state, there.orbit.state])).max()
    return bool(max(misses) <= 0.5 * np.abs(change).max() + 1e-2 * size + 10 * here.orbit.tolerance)
