"""One orbit that a design's search has reached, with its derivatives by the parameters."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from twistjax._compile.program import on_device
from twistjax._core.system import ForcedSystem
from twistjax._design.collocation import Collocation
from twistjax._design.slopes import Slopes
from twistjax._maps.fixed_point import FixedPoint, damped_root, fixed_point, from_time_zero
from twistjax._maps.return_map import ReturnMap
from twistjax._orbits.orbit import Orbit, as_orbit, orbit_fields
from twistjax._solvers.newton import MAX_STEPS
from twistjax._tracing.model import Free, Model

_SLOPE_RTOL = 0.1  # of the orbit's tolerance: the integrator's, for derivatives


class Space(NamedTuple):
    """What all the points of a search share. `free` holds the positions of the parameters that have these `names`."""

    system: ForcedSystem
    model: Model
    names: tuple[str, ...]
    free: Free
    return_map: ReturnMap


class Point:
    """The orbit near `guess` at the parameter `values`, whatever its family. It may have failed.

    It is solved by shooting, unless it is given as a `collocation`. Then only a use of its `orbit` needs a shot.
    """

    def __init__(
        self,
        space: Space,
        values: np.ndarray,
        guess: np.ndarray,
        tolerance: float,
        max_steps: int = MAX_STEPS,
        collocation: Collocation | None = None,
    ) -> None:
        self.space, self.values, self.guess, self.tolerance = space, values, guess, tolerance
        self.max_steps, self.collocation = max_steps, collocation
        self.model = space.model.at(space.free, values)

    @functools.cached_property
    def found(self) -> FixedPoint:
        """By shooting, with all its checks."""
        solver = functools.partial(damped_root, most=self.max_steps)
        return fixed_point(self.model, self.space.return_map, self.guess, self.tolerance, solver)

    @functools.cached_property
    def at_zero(self) -> FixedPoint:
        return from_time_zero(self.model, self.found)

    @functools.cached_property
    def orbit(self) -> Orbit:
        return on_device(as_orbit(self.at_zero, self.model, self.tolerance))

    @property
    def ok(self) -> bool:
        return self.collocation is not None or not self.found.status

    @property
    def state(self) -> np.ndarray:
        return self.found.state if self.collocation is None else self.collocation.state

    @property
    def state_slopes(self) -> np.ndarray:
        """A row for each parameter."""
        return self._slopes.of_state() if self.collocation is None else self.collocation.state_slopes

    @functools.cached_property
    def means(self) -> np.ndarray:
        """In the system's units: a row of the means, and then one of their derivatives by each parameter."""
        if self.collocation is None:
            return self.model.restored(np.vstack([self.at_zero.means, self._slopes_at_zero.of_means()]))
        return self.model.restored(self.collocation.means.T)

    def signal(self, name: str) -> np.ndarray | None:
        """A column of a state's or an output's samples, and then those of its derivatives; if they are at hand."""
        if self.collocation is None or name not in self.model.mean_names:
            return None
        index = self.model.mean_names.index(name)
        return self.collocation.signals[:, index] * self.model.scale[index]

    def evaluate(self, function: Callable[[Orbit], Any], with_monodromy: bool) -> tuple[Any, Any, bool]:
        """A function of the orbit, its derivatives by the parameters along a first axis, and if it uses the monodromy.

        The monodromy's derivatives are the costliest. Unless `with_monodromy`, they are taken to be zero.
        """
        orbit = self.orbit
        point = self.at_zero
        names = self.space.names
        n = len(self.state)

        def of_parts(values: tuple, state: Any, means: Any, jacobian: Any) -> Any:
            system = self.space.system.replace(**dict(zip(names, values, strict=True)))
            parts = orbit_fields(point._replace(state=state, means=means, jacobian=jacobian), self.model)
            return function(dataclasses.replace(orbit, system=system, **parts))

        # One more direction changes the monodromy alone, at random, and so shows whether the function depends on it.
        and_zero = lambda rows: np.pad(rows, ((0, 1), (0, 0)))
        of_jacobian = self._slopes_at_zero.of_jacobian() if with_monodromy else np.zeros((len(names), n, n))
        directions = (
            tuple(and_zero(np.eye(len(names))).T),
            and_zero(self._slopes_at_zero.of_state()),
            and_zero(self.means[1:] / self.model.scale),
            np.concatenate([of_jacobian, np.random.default_rng(0).normal(size=(1, n, n))]),
        )
        parts = tuple(self.values), point.state, point.means, point.jacobian
        along = jax.vmap(lambda direction: jax.jvp(of_parts, parts, direction), out_axes=(None, 0))
        values, slopes = jax.device_get(along(directions))
        uses_monodromy = any(np.any(leaf[-1] != 0) for leaf in jax.tree.leaves(slopes))
        return values, jax.tree.map(lambda leaf: leaf[:-1], slopes), uses_monodromy

    @functools.cached_property
    def _slopes_at_zero(self) -> Slopes:
        if not self.space.return_map.start:
            return self._slopes
        return_map, state = self.at_zero.return_map.whole, self.at_zero.state
        return Slopes.of(self.model, return_map, state, self.space.free, _SLOPE_RTOL * self.tolerance)

    @functools.cached_property
    def _slopes(self) -> Slopes:
        given = self.model, self.space.return_map, self.state, self.space.free, _SLOPE_RTOL * self.tolerance
        if self.collocation is None:
            return Slopes.of(*given)
        return Slopes(*given, self.found.jacobian, np.hstack([self.state_slopes, np.eye(len(self.values))]))
