"""The monodromy matrix as a product over short intervals, which checks it and bounds its spectral radius's error.

One integration gives the whole matrix. A second one, in pieces, is coarser, takes other steps, and starts as far from
the orbit as the state's error allows. Whatever spoils either of them shows as their difference.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from twistjax._core.arrays import Numbers, namespace, scan
from twistjax._flow.intervals import Interval
from twistjax._maps.return_map import ReturnMap
from twistjax._solvers.linalg import zero_unless_finite
from twistjax._tracing.model import Model

_FIRST_SHARE = 0.382  # of each interval, where it is cut in two: no simple fraction, at which a drive might jump
_TRIALS = 6  # random perturbations. That all of them move an eigenvalue ten times less than is typical is very rare
_SWEEPS = 3  # of the periodic QR iteration


class Factors(NamedTuple):
    """The Jacobians of consecutive intervals, which together make a return map's."""

    jacobians: Numbers

    @classmethod
    def along(cls, model: Model, return_map: ReturnMap, starts: Numbers, count: int, rtol: Numbers) -> "Factors":
        """Twice `count` intervals. The `starts` are evenly spread: the orbit's one, or one for every two intervals."""
        xp = namespace(starts, return_map.span, return_map.start, rtol)
        edges = np.append((np.arange(count)[:, None] + [0, _FIRST_SHARE]).ravel(), count) / count * return_map.span
        given = np.arange(2 * count) % (2 * count // len(starts)) == 0
        rows = xp.column_stack(
            [return_map.start + edges[:-1], xp.diff(edges), given, xp.repeat(starts, len(given) // len(starts), 0)]
        )

        def advance(state: Numbers, row: Numbers) -> tuple[Numbers, Numbers]:
            state = namespace(row).where(row[2] > 0, row[3:], state)
            return return_map.integrator(model).linearised(Interval(model, state, row[1], row[0]), rtol)

        jacobians = scan(advance, starts[0], rows, traced=xp is not np)
        last = return_map.reflection(model)[:, None] * jacobians[-1]
        return cls(xp.concatenate([jacobians[:-1], last[None]]))

    def joined(self, count: int) -> "Factors":
        """The same product in so many factors."""
        n = self.jacobians.shape[-1]
        return Factors(_product(self.jacobians.reshape(count, -1, n, n)))

    def product(self) -> Numbers:
        """The return map's Jacobian."""
        return _product(self.jacobians)

    def radius_error(
        self, uncertainty: Numbers, whole: Callable[[Numbers], Numbers] = lambda matrix: matrix
    ) -> Numbers:
        """How far the spectral radius of `whole(product)` moves if each entry is off by about its `uncertainty`.

        The entries are perturbed at random (Kenney and Laub's statistical condition estimate, 1994). Unlike a formula
        in the eigenvectors, that also holds for a multiple eigenvalue.
        """
        matrices = whole(_product(self.jacobians + _perturbations(self.jacobians.shape) * uncertainty))
        radii = abs(namespace(matrices).linalg.eigvals(zero_unless_finite(matrices))).max(axis=1)
        return abs(radii - radii[0]).max()

    def eigenvalues(self) -> np.ndarray:
        """Those of the product of known factors, with the small ones accurate too.

        This is the periodic QR iteration. It turns each factor into a triangle, whose product has its rows graded by
        size, and so loses no small eigenvalue to the round-off of a large one.
        """
        frame = np.eye(self.jacobians.shape[1])
        for _ in range(_SWEEPS):
            first = frame
            product = np.eye(len(frame))
            for jacobian in self.jacobians:
                frame, triangle = np.linalg.qr(jacobian @ frame)
                product = triangle @ product
        return np.linalg.eigvals(zero_unless_finite(product @ (first.T @ frame))).astype(complex)


def _product(factors: Numbers) -> Numbers:
    """Of the matrices along the third axis from the end, each later one from the left."""
    product = factors[..., 0, :, :]
    for k in range(1, factors.shape[-3]):
        product = factors[..., k, :, :] @ product
    return product


@functools.cache
def _perturbations(shape: tuple[int, ...]) -> np.ndarray:
    """None, and then the random ones."""
    return np.concatenate([np.zeros((1, *shape)), np.random.default_rng(0).normal(size=(_TRIALS, *shape))])
