"""The implicit step for stiff problems: Radau IIA collocation of seven stages, as a Diffrax solver.

Diffrax's own implicit methods have the stage order 2, and need thousands of steps for each that this takes at the
tolerances of an orbit. The error estimate is Hairer and Wanner's (Solving Ordinary Differential Equations II, IV.8).
"""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial import Legendre

from twistjax._solvers.stepper import worst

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


class Radau(diffrax.AbstractAdaptiveSolver):
    """For a solution stacked on its derivatives, whose rows all share the first one's Jacobian."""

    rtol: Array
    weigh_error: Callable[[Array, Array], Array] = eqx.field(static=True)

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 2 * _STAGES - 1

    def error_order(self, terms: Any) -> int:
        return _STAGES + 1

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any) -> tuple:
        h, rows, n = t1 - t0, y0.reshape(-1, y0.shape[-1]), y0.shape[-1]
        rate = lambda t, rows: h * terms.vf(t, rows.reshape(y0.shape), args).reshape(rows.shape)
        jacobian = lambda t, rows: jax.jacfwd(lambda z: rate(t, jnp.concatenate([z[None], rows[1:]]))[0])(rows[0])
        times = t0 + h * np.append(0, _C)

        def iterate(carry: tuple) -> tuple:
            """Newton's method. The start of the step is evaluated along with the stages, for the error estimate."""
            increments, count, *_ = carry
            points = rows + jnp.concatenate([jnp.zeros_like(increments[:1]), increments])
            rates, jacobians = jax.vmap(rate)(times, points), jax.vmap(jacobian)(times, points)
            matrix = np.eye(_STAGES * n) - jnp.einsum("ij,jab->iajb", _A, jacobians[1:]).reshape(_STAGES * n, -1)
            residual = jnp.einsum("ij,jra->iar", _A, rates[1:]) - increments.swapaxes(1, 2)
            change = jnp.linalg.solve(matrix, residual.reshape(_STAGES * n, -1)).reshape(residual.shape).swapaxes(1, 2)
            size = worst(jax.vmap(self.weigh_error, (0, None))(change, rows)) / self.rtol
            return increments + change, count + 1, size, rates[0], jacobians[0]

        going = lambda carry: (
            (carry[1] == 0) | (carry[1] < _MOST_ITERATIONS) & (carry[2] > _SOLVED) & (carry[2] < np.inf)
        )
        start = jnp.zeros((_STAGES, *rows.shape)), 0, jnp.zeros(()), jnp.zeros_like(rows), jnp.zeros((n, n))
        increments, _, size, first_rate, first_jacobian = jax.lax.while_loop(going, iterate, start)
        defect = _FILTER * (first_rate - jnp.tensordot(_FIRST_SLOPE, increments, axes=1))
        error = jnp.linalg.solve(np.eye(n) - _FILTER * first_jacobian, defect.T).T.reshape(y0.shape)
        error = jnp.where(size <= 1, self.weigh_error(error, y0), jnp.nan)
        y1 = y0 + increments[-1].reshape(y0.shape)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful
