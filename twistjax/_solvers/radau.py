"""The implicit step for stiff problems: Radau IIA collocation of seven stages.

Diffrax's own implicit methods have the stage order 2, and need thousands of steps for each that this takes at the
tolerances of an orbit. The error estimate is Hairer and Wanner's (Solving Ordinary Differential Equations II, IV.8).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from numpy.polynomial import Legendre

from twistjax._solvers.pull_back import pull_back_of
from twistjax._solvers.step_error import SMALLEST, Attempt, Field, Step, flushed, solution, without_tangents, worst

_STAGES = 7
_C = np.sort((Legendre.basis(_STAGES, [0, 1]) - Legendre.basis(_STAGES - 1, [0, 1])).roots().real)
_C[-1] = 1.0
_FILTER = 0.1  # about the real eigenvalue of the method's matrix
_MOST_ITERATIONS = 10
_SOLVED = 0.03  # of the rtol


def _lagrange(nodes: np.ndarray, index: int, x: np.ndarray) -> np.ndarray:
    others = np.delete(nodes, index)
    return np.prod((x[..., None] - others) / (nodes[index] - others), axis=-1)


_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(_STAGES)
_A = np.transpose([_lagrange(_C, j, np.outer(_C, (_POINTS + 1) / 2)) @ _WEIGHTS * _C / 2 for j in range(_STAGES)])
# The collocation polynomial's slope at the start of the step, from its values at the stages.
_FIRST_SLOPE = np.array([_lagrange(_C, j, np.zeros(())) / _C[j] for j in range(_STAGES)])


class Radau(NamedTuple):
    """For a solution stacked on its derivatives, whose rows all share the first one's Jacobian."""

    rtol: Array
    weigh_error: Callable[[Array, Step], Array]

    @property
    def nodes(self) -> np.ndarray:
        return _C

    def attempt(self, field: Field, t0: Array, t1: Array, y0: Array, rate: Array, is_euler: Array) -> Attempt:
        """As `Stepper.attempt`."""
        stages_shape = _STAGES, *without_tangents(y0).shape
        straight = lambda: (y0 + (t1 - t0) * rate, jnp.zeros_like(y0), jnp.zeros(stages_shape))
        y1, error, stages = jax.lax.cond(is_euler, straight, lambda: self._collocated(field, t0, t1, y0, rate))
        return Attempt(y1, field(t1, y1), error, stages)

    def _collocated(self, field: Field, t0: Array, t1: Array, y0: Array, first_rate: Array) -> tuple[Array, ...]:
        h = t1 - t0
        n = y0.shape[-1]
        rows = y0.reshape(-1, n)
        rate = lambda t, rows: h * field(t, rows.reshape(y0.shape)).reshape(rows.shape)
        jacobian = lambda t, rows: jax.jacfwd(lambda z: rate(t, jnp.concatenate([z[None], rows[1:]]))[0])(rows[0])
        times = t0 + h * np.append(0, _C)

        def weighted(error: Array, increments: Array, first_jacobian: Array) -> Array:
            durations = h / (1 + abs(jnp.diagonal(first_jacobian)))  # a fast decay soon forgets an error
            return self.weigh_error(error, Step(t1, rows, rows + increments[-1], durations))

        def iterate(carry: tuple) -> tuple:
            """Newton's method. The Jacobian at the start of the step is for the error estimate."""
            increments, count, *_ = carry
            points = rows + jnp.concatenate([jnp.zeros_like(increments[:1]), increments])
            rates = jax.vmap(rate)(times[1:], points[1:])
            jacobians = jax.vmap(jacobian)(times, points)
            matrix = _newton_matrix(jacobians[1:])
            residual = jnp.einsum("ij,jra->iar", _A, rates) - increments.swapaxes(1, 2)
            change = _solve(matrix, residual.reshape(_STAGES * n, -1), jnp.tile(rows[0], _STAGES))
            change = change.reshape(residual.shape).swapaxes(1, 2)
            size = worst(weighted(abs(change).max(axis=0), increments + change, jacobians[0])) / self.rtol
            return increments + change, count + 1, size, jacobians[0]

        going = lambda carry: (
            (carry[1] == 0) | (carry[1] < _MOST_ITERATIONS) & (carry[2] > _SOLVED) & (carry[2] < np.inf)
        )
        start = jnp.zeros((_STAGES, *rows.shape)), 0, jnp.zeros(()), jnp.zeros((n, n))
        increments, _, size, first_jacobian = jax.lax.while_loop(going, iterate, start)
        defect = _FILTER * (h * first_rate.reshape(rows.shape) - jnp.tensordot(_FIRST_SLOPE, increments, axes=1))
        error = _solve(np.eye(n) - _FILTER * first_jacobian, defect.T, rows[0]).T
        error = jnp.where(size <= 1, weighted(error, increments, first_jacobian), jnp.nan)
        stages = y0 + increments.reshape(_STAGES, *y0.shape)
        return flushed(stages[-1]), error.reshape(y0.shape), jax.vmap(without_tangents)(stages)

    def transposed(
        self, change: Callable, times: Array, points: Array, inputs: PyTree, of_y: Array, of_inputs: PyTree
    ) -> tuple[Array, PyTree]:
        """As `Stepper.transposed`. The gradients by the stages solve the transpose of Newton's linear system."""
        n = of_y.shape[-1]
        times = times[1:]
        stages = points[1:]
        of_solution = lambda s, y, z: solution(change(s, jnp.broadcast_to(z, y.shape), inputs))
        jacobians = jax.vmap(jax.jacfwd(of_solution, 2))(times, stages, jax.vmap(solution)(stages))
        inverse = _solve(_newton_matrix(jacobians), jnp.eye(_STAGES * n), jnp.tile(solution(points[0]), _STAGES))
        inverse = inverse.reshape(_STAGES, n, _STAGES, n)
        pull_back = pull_back_of(lambda *point: jax.vmap(change, (0, 0, None))(times, *point), stages, inputs)
        through_field = lambda of_stages: pull_back(jnp.tensordot(_A.T, of_stages, axes=1))
        of_end = jnp.zeros_like(stages).at[-1].set(of_y)
        solved = lambda right: jnp.einsum("iajb,i...a->j...b", inverse, right)
        of_stages = solved(of_end)
        # The matrix leaves out how a tangent's rate depends on the rows before it. Each round mends one order of that.
        for _ in range(of_y.ndim - 1):
            of_stages += solved(of_end - of_stages + through_field(of_stages)[0])
        return of_stages.sum(axis=0), jax.tree.map(jnp.add, of_inputs, through_field(of_stages)[1])


def _newton_matrix(jacobians: Array) -> Array:
    """That of the collocation equations, from the Jacobian at each stage of the field times the step's length."""
    size = _STAGES * jacobians.shape[-1]
    return jnp.eye(size) - jnp.einsum("ij,jab->iajb", _A, jacobians).reshape(size, size)


def _solve(matrix: Array | np.ndarray, right: Array, states: Array) -> Array:
    """With Skeel's scaling of the rows, so that the pivots do not mix a large state's round-off into a small one."""
    sizes = jnp.abs(matrix) @ jnp.where(abs(states) > SMALLEST, jnp.minimum(abs(states), 1.0), 1.0)
    return jnp.linalg.solve(matrix / sizes[:, None], right / sizes[:, None])
