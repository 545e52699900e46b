"""First derivatives of a known orbit or bifurcation by some parameters, from the shared kernels."""

from typing import NamedTuple

import numpy as np

from twistjax._core.arrays import Matrix
from twistjax._maps.return_map import ReturnMap
from twistjax._solvers.linalg import invert, null_vectors
from twistjax._tracing.model import Free, Model


class Slopes(NamedTuple):
    """An orbit's derivatives by the `free` parameters, which run along each array's first axis."""

    model: Model
    return_map: ReturnMap
    state: np.ndarray
    free: Free
    rtol: float
    jacobian: Matrix  # of the return map, by the state
    directions: np.ndarray  # the state's derivatives, each followed by the parameters' own

    @classmethod
    def of(cls, model: Model, return_map: ReturnMap, state: np.ndarray, free: Free, rtol: float) -> "Slopes":
        n, (_, jacobian) = len(state), return_map(model, state, rtol, free)
        moves = invert(np.eye(n) - jacobian[:, :n]) @ jacobian[:, n:]
        return cls(model, return_map, state, free, rtol, jacobian[:, :n], np.vstack([moves, np.eye(len(free))]).T)

    def of_state(self) -> np.ndarray:
        return self.directions[:, : len(self.state)]

    def of_means(self) -> Matrix:
        return self.return_map.mean_slopes(self.model, self.state, self.rtol, self.free, self.directions)

    def of_jacobian(self) -> Matrix:
        return self.return_map.jacobian_slopes(self.model, self.state, self.rtol, self.free, self.directions)


def critical_value_slopes(
    model: Model, return_map: ReturnMap, state: np.ndarray, multiplier: float, free: Free, rtol: float
) -> Matrix:
    """At a real `multiplier` of ±1, the derivatives of the first `free` parameter's critical value by the others."""
    n, directions = len(state), np.eye(len(state) + len(free))
    _, jacobian = return_map(model, state, rtol, free)
    right, left = null_vectors(jacobian[:, :n] - multiplier * np.eye(n))
    stays_critical = return_map.jacobian_slopes(model, state, rtol, free, directions) @ right @ left
    equations = np.vstack([jacobian - directions[:n], stays_critical])
    return -(invert(equations[:, : n + 1]) @ equations[:, n + 1 :])[-1]
