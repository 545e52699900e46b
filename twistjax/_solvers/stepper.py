"""The explicit Runge-Kutta step, and its integration of one problem by Diffrax."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from twistjax._solvers.control import Control, Solution
from twistjax._solvers.pull_back import pull_back_of
from twistjax._solvers.step_error import Attempt, Field, Step, flushed, without_tangents, worst

# Prince and Dormand's 8(7) pair. Diffrax's table has a 14th stage, which only its dense output needs.
STAGES = 13
INNER_STAGES = 10  # which follow the first. The last two are at the end of the step
_TABLEAU = diffrax.Dopri8.tableau
_A = np.array([np.pad(row, (0, STAGES - len(row))) for row in [np.zeros(0), *_TABLEAU.a_lower[: STAGES - 1]]])
_B, _B_ERROR = _TABLEAU.b_sol[:STAGES], _TABLEAU.b_error[:STAGES]
_C = _A.sum(axis=1)
_SMALL = 250  # entries

_SHORTEST = 1e-16  # step


def _combine(weights: np.ndarray, slopes: Array) -> Any:
    return sum(weight * slopes[stage] for stage, weight in enumerate(weights) if weight)


def _stage_input(index: Array, y0: Array, h: Array, slopes: Array) -> Array:
    """Each stage has its own sum, with the table's zeros left out."""
    return jax.lax.switch(index, [lambda slopes, row=row: y0 + h * _combine(row, slopes) for row in _A], slopes)


def _input_of_one(index: Array, y0: Array, h: Array, slopes: Array) -> Array:
    """The same for one problem. With a few derivatives, a single dense sum runs as fast and compiles sooner."""
    if y0.ndim == 1 or y0.size > _SMALL:
        return _stage_input(index, y0, h, slopes)
    return y0 + h * jnp.sum(jnp.asarray(_A)[index].reshape(-1, *[1] * y0.ndim) * slopes[:STAGES], axis=0)


def step_cells(rate: Callable, t0: Array, h: Array, y0: Array, slopes: Array) -> tuple[Array, Array, Array]:
    """One step of many cells, each with its own times: the new y, its error, and `slopes`, the room for the stages.

    `rate(t, y)` gives a list of blocks of rows. Each is written straight into its place: XLA would spend a fifth of
    the time on joining them, and does not vectorise a join of up to eight.
    """

    def stage(index: Array, slopes: Array) -> Array:
        row = 0
        for block in rate(*stage_of_cells(index, t0, h, y0, slopes)):
            slopes = jax.lax.dynamic_update_slice(slopes, block[None], (index, row, 0))
            row += len(block)
        return slopes

    slopes = jax.lax.fori_loop(0, STAGES, stage, slopes)
    return y0 + h * _combine(_B, slopes), h * _combine(_B_ERROR, slopes), slopes


def stage_of_cells(index: Array, t0: Array, h: Array, y0: Array, slopes: Array) -> tuple[Array, Array]:
    """The time and the state at one stage of such a step."""
    return t0 + jnp.asarray(_C)[index] * h, _stage_input(index, y0, h, slopes)


class Stepper(diffrax.AbstractAdaptiveSolver):
    """`diffrax.Dopri8` for one array, with no dense output, which traces and runs several times faster.

    The stages are a loop, so the vector field is compiled once.
    """

    weigh_error: Callable[[Array, Step], Array] = eqx.field(static=True)

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation
    nodes: ClassVar = _C[1:]  # as shares of a step

    def order(self, terms: Any) -> int:
        return 8

    def error_order(self, terms: Any) -> int:
        return 8

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> tuple[Array, Array]:
        """The state is the last step's length and error."""
        return jnp.ones(()), jnp.zeros(())

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any) -> tuple:
        h = t1 - t0

        def stage(index: Array, slopes: Array) -> Array:
            slope = terms.vf(t0 + jnp.asarray(_C)[index] * h, _input_of_one(index, y0, h, slopes), args)
            return jax.lax.dynamic_update_index_in_dim(slopes, slope, index, 0)

        slopes = jax.lax.fori_loop(0, STAGES, stage, jnp.zeros((STAGES, *y0.shape)))
        y1 = y0 + h * _combine(_B, slopes)
        error = self.weigh_error(h * _combine(_B_ERROR, slopes), Step(t1, y0, y1, h))
        return flushed(y1), error, {"y0": y0, "y1": y1}, (h, worst(error)), diffrax.RESULTS.successful

    def attempt(self, field: Field, t0: Array, t1: Array, y0: Array, rate: Array, is_euler: Array) -> Attempt:
        """A step from y0, where the field is `rate`; or if `is_euler` a straight line, of which only the end counts.

        The rate at the end is one more round of the stages' loop, so that the field is still compiled once.
        """
        h = t1 - t0

        def stage(index: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
            slopes, _ = last
            inner = lambda: (t0 + jnp.asarray(_C)[index] * h, _input_of_one(index, y0, h, slopes))
            end = lambda: (t1, flushed(y0 + h * jnp.where(is_euler, rate, _combine(_B, slopes))))
            t, y = jax.lax.cond(index < STAGES, inner, end)
            slope = jax.lax.cond(is_euler & (index < STAGES), lambda: rate, lambda: field(t, y))
            return jax.lax.dynamic_update_index_in_dim(slopes, slope, index, 0), y

        slopes, y1 = jax.lax.fori_loop(1, STAGES + 1, stage, (jnp.broadcast_to(rate, (STAGES + 1, *y0.shape)), y0))
        error = self.weigh_error(h * _combine(_B_ERROR, slopes), Step(t1, y0, y1, h))
        first = without_tangents(y0)
        rates = jax.vmap(without_tangents)(slopes[:STAGES]).reshape(STAGES, -1)
        stages = first + h * jnp.sum(_A[1:, :, None] * rates, axis=1).reshape(-1, *first.shape)
        return Attempt(y1, slopes[STAGES], error, stages)

    def transposed(
        self, change: Callable, times: Array, points: Array, inputs: PyTree, of_y: Array, of_inputs: PyTree
    ) -> tuple[Array, PyTree]:
        """The gradients by y and by the inputs before a step through these points, from those after it.

        `change(s, y, inputs)` is the field times the step's length.
        """

        def stage(done: Array, later: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
            of_points, of_inputs = later
            index = STAGES - 1 - done
            weights = jnp.asarray(_A.T)[index].reshape(-1, *[1] * of_y.ndim)
            of_change = jnp.asarray(_B)[index] * of_y + jnp.sum(weights * of_points, axis=0)
            pull_back = pull_back_of(functools.partial(change, times[index]), points[index], inputs)
            of_point, more = pull_back(of_change)
            of_points = jax.lax.dynamic_update_index_in_dim(of_points, of_point, index, 0)
            return of_points, jax.tree.map(jnp.add, of_inputs, more)

        of_points, of_inputs = jax.lax.fori_loop(0, STAGES, stage, (jnp.zeros_like(points), of_inputs))
        return of_y + of_points.sum(axis=0), of_inputs


class _Controller(diffrax.PIDController):
    """It has its own first step. Diffrax checks a traced `dt0` by a callback, and no such program can be stored."""

    first_step: Array | float = 1.0

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, *others: Any) -> Any:
        return super().init(terms, t0, t1, y0, self.first_step, *others)


def adaptive(
    field: Field, start: Array, weigh_error: Callable[[Array, Step], Array], control: Control, most_steps: int
) -> Solution:
    """Integrate dy/ds = field(s, y) over s in [0, 1] with step control."""
    field = jax.jit(field)  # Diffrax traces it several times
    controller = _Controller(
        0.0,
        control.rtol,
        norm=worst,
        dtmax=control.longest_step,
        dtmin=_SHORTEST,
        force_dtmin=False,
        first_step=control.first_step,
    )
    # This is traced already. Diffrax's own `jit` would keep every system's equations in memory for good.
    solution = inspect.unwrap(diffrax.diffeqsolve)(
        diffrax.ODETerm(lambda s, y, _: field(jnp.asarray(s, dtype=float), y)),
        Stepper(weigh_error),
        t0=0.0,
        t1=1.0,
        dt0=1.0,
        y0=start,
        saveat=diffrax.SaveAt(t1=True, solver_state=True),
        stepsize_controller=controller,
        adjoint=diffrax.ForwardMode(),
        max_steps=most_steps,
        throw=False,
    )
    # A failed solve returns the state where it stopped, which looks valid.
    end = jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys[0], jnp.nan)
    length, error = solution.solver_state
    # The last step may have been a sliver, whose error is only round-off.
    mean_step = 1 / jnp.maximum(solution.stats["num_accepted_steps"], 1)
    return Solution(end, jnp.fmax(controller.safety * length * (control.rtol / error) ** (1 / 8), mean_step))
