"""The Runge-Kutta step that Diffrax drives."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# Prince and Dormand's 8(7) pair. Diffrax's table has a 14th stage, which only its dense output needs.
_STAGES = 13
_TABLEAU = diffrax.Dopri8.tableau
_A = np.array([np.pad(row, (0, _STAGES - len(row))) for row in [np.zeros(0), *_TABLEAU.a_lower[: _STAGES - 1]]])
_B, _B_ERROR = _TABLEAU.b_sol[:_STAGES], _TABLEAU.b_error[:_STAGES]
_C = _A.sum(axis=1)
_SMALL = 250  # entries


def _combine(weights: np.ndarray, slopes: Array) -> Any:
    return sum(weight * slopes[stage] for stage, weight in enumerate(weights) if weight)


class Stepper(diffrax.AbstractAdaptiveSolver):
    """`diffrax.Dopri8` for one array, with no dense output, which traces and runs several times faster.

    The stages are a loop, so the vector field is compiled once. For a large array, as of many cells, each
    stage has its own sum with the table's zeros left out; for a small one, a single dense sum compiles sooner.
    """

    weigh_error: Callable[[Array, Array], Array] = eqx.field(static=True)
    scale: Any = 1.0  # of the vector field, applied once a stage here rather than to each of its entries

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 8

    def error_order(self, terms: Any) -> int:
        return 8

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any) -> tuple:
        h = (t1 - t0) * self.scale

        def stage(index: Array, slopes: Array) -> Array:
            if y0.size > _SMALL:
                sums = [lambda slopes, row=row: y0 + h * _combine(row, slopes) for row in _A]
                y = jax.lax.switch(index, sums, slopes)
            else:
                y = y0 + h * jnp.sum(jnp.asarray(_A)[index].reshape(-1, *[1] * y0.ndim) * slopes, axis=0)
            slope = terms.vf(t0 + jnp.asarray(_C)[index] * (t1 - t0), y, args)
            return jax.lax.dynamic_update_index_in_dim(slopes, slope, index, 0)

        slopes = jax.lax.fori_loop(0, _STAGES, stage, jnp.zeros((_STAGES, *y0.shape)))
        y1 = y0 + h * _combine(_B, slopes)
        error = self.weigh_error(h * _combine(_B_ERROR, slopes), y0)
        return y1, error, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful
