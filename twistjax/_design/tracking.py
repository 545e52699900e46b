"""Keep hold of one family of orbits while an optimiser moves its parameters about."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from twistjax._compile.program import on_device
from twistjax._core.system import ForcedSystem
from twistjax._design.slopes import Slopes
from twistjax._flow.fixed_point import damped_root, fixed_point
from twistjax._flow.return_map import ReturnMap
from twistjax._flow.validity import explained
from twistjax._orbits.orbit import Orbit, as_orbit
from twistjax._solvers.linalg import largest_entry
from twistjax._solvers.newton import MAX_STEPS
from twistjax._tracing.model import Free, Model

_MOST_HALVINGS = 10
_SLOPE_RTOL = 0.1  # of the orbit's tolerance: the integrator's, for derivatives
_CORRECTIONS = 16  # of a predicted orbit; if it needs more, a shorter step is the quicker remedy


class Point:
    """The orbit near `guess` at the parameter `values`, whatever its family. It may have failed."""

    def __init__(
        self, tracker: "Tracker", values: np.ndarray, guess: np.ndarray, tolerance: float, max_steps: int = MAX_STEPS
    ) -> None:
        self.tracker, self.values, self.tolerance = tracker, values, tolerance
        self.model = tracker.model.at(tracker.free, values)
        self.found = fixed_point(
            self.model, tracker.return_map, guess, tolerance, functools.partial(damped_root, most=max_steps)
        )
        self.state, self.ok = self.found.state, not self.found.status

    @functools.cached_property
    def orbit(self) -> Orbit:
        return on_device(as_orbit(self.found, self.model, self.tolerance))

    @functools.cached_property
    def slopes(self) -> Slopes:
        rtol = _SLOPE_RTOL * self.tolerance
        return Slopes.of(self.model, self.tracker.return_map, self.state, self.tracker.free, rtol)

    def evaluate(self, function: Callable[[Orbit], Any]) -> tuple[Any, Any]:
        """A function of the orbit, and its derivatives by the parameters along a first axis."""
        orbit, names = self.orbit, self.tracker.names

        def of_parts(values: tuple, *parts: Any) -> Any:
            system = self.tracker.system.replace(**dict(zip(names, values, strict=True)))
            return function(eqx.tree_at(lambda o: (o.system, o.state, o.mean, o.monodromy), orbit, (system, *parts)))

        mean_slopes = dict(zip(self.model.mean_names, self.model.restored(self.slopes.of_means()).T, strict=True))
        parts = tuple(self.values), orbit.state, orbit.mean, orbit.monodromy
        of_state = self.model.restored(self.slopes.of_state())
        slopes = (
            tuple(np.eye(len(names))),
            of_state,
            mean_slopes,
            self.model.restored_matrix(self.slopes.of_monodromy()),
        )
        return jax.vmap(lambda slopes: jax.jvp(of_parts, parts, slopes), out_axes=(None, 0))(slopes)


class Tracker:
    """Reaches each new point from the nearest known one, in steps short enough to show that it is the same family."""

    def __init__(
        self, system: ForcedSystem, model: Model, names: tuple[str, ...], widths: np.ndarray, return_map: ReturnMap
    ) -> None:
        self.system, self.names, self.widths, self.return_map = system, names, widths, return_map
        self.model = model
        self.free: Free = self.model.positions(*names)
        self.known: list[Point] = []

    def start(self, values: np.ndarray, guess: np.ndarray, tolerance: float) -> None:
        """Take hold of the family, or raise."""
        point = Point(self, values, guess, tolerance)
        self.known.append(explained(point, point.found.status, True, point.model, guess))

    def reach(self, values: np.ndarray) -> Point | None:
        """The family's orbit at `values`, or None if the family ends on the way there."""
        here = min(self.known, key=lambda point: float(np.linalg.norm((point.values - values) / self.widths)))
        origin, done, share = here.values, 0.0, 1.0
        while not np.array_equal(here.values, values):
            target = values if done + share >= 1 else origin + (done + share) * (values - origin)
            change, there = (target - here.values) @ here.slopes.of_state(), None
            if largest_entry(change) <= 1 + largest_entry(here.state):
                there = Point(self, target, here.state + change, here.tolerance, _CORRECTIONS)
            if there is not None and there.ok and _continues(here, there):
                self.known.append(here := there)
                done, share = done + share, 2 * share
            elif (share := min(share, 1 - done) / 2) < 2.0**-_MOST_HALVINGS:
                return None
        return here


def _continues(here: Point, there: Point) -> bool:
    """Whether the slope at each end predicts the other. After a jump to another family, neither does."""
    change, step = there.state - here.state, there.values - here.values
    misses = [largest_entry(change - step @ point.slopes.of_state()) for point in (here, there)]
    size = largest_entry(np.array([here.state, there.state]))
    return bool(max(misses) <= 0.5 * largest_entry(change) + 1e-2 * size + 10 * here.tolerance)
