"""The equations of a family of orbits, in the unknowns u = (state, some parameters)."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from twistjax._core.arrays import Matrix, Numbers, Vector
from twistjax._flow.intervals import Interval
from twistjax._maps.fixed_point import FixedPoint, verified
from twistjax._tracing.model import Free, Model

RTOL = 1e-12  # of the integrator, for the points of branches and curves


class Details(NamedTuple):
    """What else one evaluation of a family's equations gives."""

    image: Numbers
    jacobian: Numbers  # of the return map, by the state


class Family(NamedTuple):
    """Fixed points of a return map, with some parameters free."""

    model: Model
    return_map: Any  # an `OrbitMap`
    free: Free

    @property
    def n(self) -> int:
        """The number of the map's unknowns."""
        return self.return_map.size(self.model)

    def at(self, u: Numbers) -> Model:
        """The model with the free parameters of `u`."""
        return self.model.at(self.free, u[self.n :])

    def __call__(self, u: Numbers, rtol: Numbers) -> tuple[Numbers, tuple[Numbers, Details]]:
        """The residual, its derivatives by all the unknowns, and the details."""
        image, jacobian = self.mapped(u, rtol)
        n = len(image)
        return image - u[:n], (jacobian - np.eye(n, len(u)), Details(image, jacobian[:, :n]))

    def mapped(self, u: Numbers, rtol: Numbers) -> tuple[Vector, Matrix]:
        """The image of the state, and its derivatives by all the unknowns."""
        return self.return_map(self.at(u), u[: self.n], rtol, self.free)

    def details(self, u: Numbers, rtol: Numbers) -> Details:
        """The image and the return map's Jacobian at `u`."""
        _, (_, details) = self(u, rtol)
        return details

    def pinned(self, u: Numbers) -> "Family":
        """The family with its parameters fixed at those of `u`, so that only the state is unknown."""
        return Family(self.at(u), self.return_map, ())

    def interval(self, u: Numbers) -> Interval:
        """The stretch of the flow that the map takes from `u`."""
        return self.return_map.whole.interval(self.at(u), u[: self.return_map.whole.size(self.model)])

    def means(self, u: Numbers) -> Numbers:
        """The means over the orbit at a solution."""
        return self.return_map.means(self.at(u), u[: self.n], RTOL)[0]

    def fixed_point(self, u: Numbers, details: Details, error: Numbers, status: Numbers) -> FixedPoint:
        """The orbit at a solution, once it is checked."""
        point = FixedPoint(self.return_map, u[: self.n], details.jacobian, self.means(u), error, status)
        return verified(self.at(u), point, point.start, 100 * RTOL)


class PreparedFamily(Family):
    """A `ReturnMap`'s family in one or two parameters, whose values are known. It is quicker to evaluate many times."""

    def mapped(self, u: Numbers, rtol: Numbers) -> tuple[Vector, Matrix]:
        return self._mapped(u, rtol)

    @functools.cached_property
    def _mapped(self) -> Callable[[Vector, float], tuple[Vector, Matrix]]:
        return self.return_map.prepared(self.model, self.free)
