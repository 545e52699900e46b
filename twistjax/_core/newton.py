"""Newton's method for residuals that come from an integration, and derivatives of its roots."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from twistjax._core.status import Status

# A problem maps (unknowns, the integrator's tolerance) to (residual, (its Jacobian, whatever else it computed)).
Problem = Callable[[Array, Array], tuple[Array, tuple[Array, PyTree]]]

COARSE_PRECISION = 1e-7
FINEST_PRECISION = 1e-15
_TIGHTENING = 30.0
_SMALLEST_DAMPING = 2.0**-7


class Root(NamedTuple):
    value: Float[Array, " m"]
    jacobian: Float[Array, "m m"]
    extras: PyTree
    error: Float[Array, ""]
    status: Int[Array, ""]


def precision_for(tolerance: ArrayLike) -> Array:
    """The integrator's local tolerance that normally gives a result within `tolerance`."""
    return jnp.clip(1e-2 * tolerance, _TIGHTENING * FINEST_PRECISION, 1e-8)


def allowance(tolerance: Any, size: Any) -> Any:
    """The error allowed in a quantity of this size: absolute up to 100, and in proportion beyond."""
    return tolerance * (size / 100).clip(min=1.0)


class _Iterate(NamedTuple):
    """A point that the line search accepted."""

    point: Array
    residual: Array
    jacobian: Array
    inverse: Array
    step: Array


class _State(NamedTuple):
    anchor: _Iterate
    damping: Array  # the share of the anchor's step being tried; 0 at the start
    patience: Array  # iterations left before a search for a fixed point turns to `_drift`
    precision: Array
    previous_precision: Array
    tries_at_finest: Array
    error: Array
    status: Array
    done: Array


def _norm(vector: Array) -> Array:
    return jnp.max(jnp.abs(vector))


def _drift(anchor: _Iterate, reach: Array) -> Array:
    """A long implicit Euler step along y′ = residual (pseudo-transient continuation).

    Newton's method stalls where a pair of fixed points has just vanished in a fold. The map itself passes through
    there, on its way to an attractor, and this follows it.
    """
    shifts = 4.0 ** jnp.arange(8) * jnp.maximum(5 * _norm(anchor.residual / reach), 1e-4)
    shifted = lambda shifts: shifts[:, None, None] * jnp.eye(reach.size) - anchor.jacobian
    steps = jnp.linalg.inv(shifted(shifts)) @ anchor.residual
    forward = jnp.linalg.slogdet(shifted(shifts / 2))[0] > 0  # too long a step runs backward along a growing mode
    return steps[jnp.argmax((forward & (jnp.max(jnp.abs(steps / reach), axis=1) <= 0.3)).at[-1].set(True))]


class _SafeNewton(optx.AbstractRootFinder):
    """Damped Newton that integrates coarsely far from the root and ever more finely near it.

    It stops when a finer integration moves the root by less than the tolerance, so the last step measures the
    integrator's error as well as Newton's. Each iteration evaluates the problem once, which keeps a single copy
    of the integrator in the compiled program.
    """

    rtol: float
    atol: Any
    norm: Callable[[PyTree], Array]
    reach: Callable[[Array], Array]
    fixed_point: bool = eqx.field(static=True)

    def init(self, fn: Any, y: Array, args: Array, options: Any, f_struct: Any, aux_struct: Any, tags: Any) -> _State:
        zero = jnp.zeros(())
        matrix = jnp.zeros((y.size, y.size))
        anchor = _Iterate(y, jnp.full_like(y, jnp.nan), matrix, matrix, jnp.zeros_like(y))
        status = jnp.int32(Status.NO_CONVERGENCE)
        return _State(
            anchor, zero, jnp.int32(30), args, zero + 1, jnp.int32(0), zero + jnp.inf, status, jnp.array(False)
        )

    def step(self, fn: Any, y: Array, args: Any, options: Any, state: _State, tags: Any) -> tuple[Array, _State, Any]:
        residual, (jacobian, extras) = fn(y, state.precision)
        inverse = jnp.linalg.inv(jacobian)
        trial = _Iterate(y, residual, jacobian, inverse, -inverse @ residual)
        size, length = _norm(y), _norm(trial.step)
        integrated = jnp.all(jnp.isfinite(residual)) & jnp.all(jnp.isfinite(jacobian))
        # Next to a start that blows up, the map is so steep that the step is short however large the residual.
        plausible = (_norm(residual) <= 0.1 * (1 + size)) | (not self.fixed_point)
        close = plausible & (length <= 1e-4 * (1 + size))

        # Deuflhard's test measures the residual with the old Jacobian, so the states' units do not matter.
        descends = jnp.linalg.norm(state.anchor.inverse @ residual) < jnp.linalg.norm(state.anchor.step)
        accepted = integrated & ((state.damping == 0) | descends | close | (state.patience < 0))
        anchor = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), trial, state.anchor)
        damping = jnp.where(accepted, 1.0, state.damping / 2)
        stalled = (damping < _SMALLEST_DAMPING) | ~jnp.all(jnp.isfinite(anchor.step))
        reach = self.reach(anchor.point)
        direction = anchor.step / jnp.maximum(1.0, _norm(anchor.step / reach))
        patience, hopeless = state.patience, stalled
        if self.fixed_point:
            patience, hopeless = jnp.where(stalled, jnp.minimum(patience, 0), patience) - 1, stalled & (patience < 0)
            damping = jnp.where(stalled, 1.0, damping)
            direction = jnp.where((patience < 0) & ~close, _drift(anchor, reach), direction)
        next_y = anchor.point + damping * direction

        target = precision_for(self.atol)
        # Entry by entry, so that states in very different units do not look ill-conditioned.
        sensitivity = jnp.max(jnp.abs(inverse) @ (jnp.abs(y) + jnp.abs(jacobian) @ jnp.abs(y)))
        error = length + sensitivity * (state.precision + 16 * jnp.finfo(y.dtype).eps)
        finest = state.precision <= FINEST_PRECISION
        refined = (state.previous_precision <= target) & ((state.precision < state.previous_precision) | finest)
        converged = accepted & plausible & refined & (error <= allowance(self.atol, size))
        tighter = jnp.maximum(state.precision / _TIGHTENING, FINEST_PRECISION)
        precision = jnp.where(
            accepted & plausible & (length <= 1e-2 * (1 + size)), jnp.minimum(state.precision, target), args
        )
        precision = jnp.where(close & (state.precision <= target), tighter, precision)

        tries = state.tries_at_finest + finest
        singular = integrated & ~(jnp.max(jnp.abs(inverse * inverse.T)) < 1e18)
        lost = ~jnp.all(jnp.isfinite(anchor.residual))
        status = jnp.select(
            [converged, lost, singular & (_norm(residual) <= 1e-6 * (1 + size)), tries > 5],
            [Status.OK, Status.INTEGRATION_FAILED, Status.NOT_ISOLATED, Status.INACCURATE],
            Status.NO_CONVERGENCE,
        ).astype(jnp.int32)
        done = (status != Status.NO_CONVERGENCE) | hopeless
        state = _State(anchor, damping, patience, precision, state.precision, tries, error, status, done)
        return jnp.where(done & ~converged, y, next_y), state, (jacobian, extras)

    def terminate(
        self, fn: Any, y: Array, args: Any, options: Any, state: _State, tags: Any
    ) -> tuple[Bool[Array, ""], Any]:
        return state.done, optx.RESULTS.successful

    def postprocess(
        self, fn: Any, y: Array, aux: Any, args: Any, options: Any, state: _State, tags: Any, result: Any
    ) -> tuple[Array, Any, dict[str, Any]]:
        return y, aux, {}


def find_root(
    problem: Problem,
    guess: Array,
    tolerance: ArrayLike,
    reach: Callable[[Array], Array],
    *,
    fixed_point: bool = False,
    max_steps: int = 120,
) -> Root:
    """Solve `problem`. The result has no derivatives: `implicit` adds them.

    `reach(y)` bounds each unknown's change in one step. `fixed_point` says that the residual is g(y) − y.
    The Jacobian and the extras are from the last iterate, which is within `error` of the root.
    """
    solver = _SafeNewton(rtol=0.0, atol=jnp.asarray(tolerance), norm=_norm, reach=reach, fixed_point=fixed_point)
    coarse = jnp.asarray(COARSE_PRECISION, dtype=jnp.float64)
    equations: Any = problem
    found: Any = optx.root_find(equations, solver, guess, coarse, has_aux=True, max_steps=max_steps, throw=False)
    return Root(found.value, found.aux[0], found.aux[1], found.state.error, found.state.status)


@eqx.filter_custom_jvp
def implicit(args: PyTree, known: tuple[Array, PyTree], *, equations: Callable) -> tuple[Array, PyTree]:
    """Give a root its derivatives in `args`, by the implicit function theorem.

    `equations(y, args)` returns a residual and extras, and `known` holds their root y and the extras there.
    Optimistix has such a rule too, but it leaves out the extras and can raise on a singular cell of a batch.
    """
    return known


@implicit.def_jvp
def _implicit_jvp(primals: tuple, tangents: tuple, *, equations: Callable) -> tuple:
    (args, known), (d_args, _) = primals, tangents
    known = implicit(args, known, equations=equations)  # so that this rule has derivatives in its turn
    root = known[0]
    moving, fixed = eqx.partition(args, jax.tree.map(lambda d: d is not None, d_args, is_leaf=lambda d: d is None))
    _, linear = jax.linearize(lambda y, moving: equations(y, eqx.combine(moving, fixed)), root, moving)
    at_rest = jax.tree.map(jnp.zeros_like, moving)
    jacobian = jax.vmap(lambda dy: linear(dy, at_rest)[0], out_axes=1)(jnp.eye(root.size))
    d_root = -jnp.linalg.inv(jacobian) @ linear(jnp.zeros_like(root), d_args)[0]
    return known, (d_root, linear(d_root, d_args)[1])


def with_jacobian(function: Callable[[Array], tuple[Array, PyTree]], y: Array) -> tuple[Array, tuple[Array, PyTree]]:
    """Evaluate a function that returns (residual, extras) in the form of a `Problem`."""

    def twice(y: Array) -> tuple[Array, tuple[Array, PyTree]]:
        residual, extras = function(y)
        return residual, (residual, extras)

    jacobian, (residual, extras) = jax.jacfwd(twice, has_aux=True)(y)
    return residual, (jacobian, extras)
