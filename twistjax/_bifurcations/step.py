"""One step of pseudo-arclength continuation, as traced code, for any equations with one unknown to spare."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from twistjax._bifurcations.equations import Details
from twistjax._core.tracing import compiled

_MOST_TURN = 0.2  # radians between neighbouring tangents
_MOST_CHANGE = 0.2  # of an eigenvalue, relative to 1 + its modulus


class Station(NamedTuple):
    """A point on a curve of solutions. `point` and `tangent` are in units of the curve's `scale`."""

    point: Any
    tangent: Any
    jacobian: Any
    details: Details
    eigenvalues: Any  # of the return map
    residual: Any
    error: Any
    converged: Any


def correct(
    equations: Callable, scale: Array, predicted: Array, normal: Array, heading: Array, precision: Array, tries: Array
) -> Station:
    """The solution in the plane through `predicted` with this `normal`, with its tangent turned along `heading`.

    With a zero `normal`, it heads for the nearest solution. With one try, it only evaluates `predicted`. The
    search is not damped: where it does not contract at once, the right answer is a shorter step.
    """

    def evaluate(point: Array) -> tuple[Array, Array, Details]:
        residual, (jacobian, details) = equations(point * scale, precision)
        return residual, jacobian * scale, details

    null = lambda jacobian: jnp.linalg.svd(jnp.nan_to_num(jacobian))[2][-1]

    def iterate(carry: tuple) -> tuple:
        point, step, _, _, count, _ = carry
        point = point + step
        values = residual, jacobian, _ = evaluate(point)
        inverse = jnp.linalg.inv(jnp.vstack([jacobian, jnp.where(jnp.any(normal != 0), normal, null(jacobian))]))
        next_step = -inverse[:, :-1] @ residual
        length = jnp.max(jnp.abs(next_step))
        noise = precision * jnp.max(jnp.abs(inverse[:, :-1])) * jnp.max(jnp.abs(point * scale))
        converged = (length <= 100 * precision + noise) & (length <= 1e5 * precision)
        contracts = (length <= 0.6 * jnp.max(jnp.abs(step))) | (count == 0) & (length < 1)
        done = converged | ~contracts | (count + 1 >= tries)
        return point, next_step, values, (converged, (length + noise) * jnp.max(scale)), count + 1, done

    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(evaluate, predicted))
    start = predicted, jnp.zeros_like(predicted), blank, (jnp.array(False), jnp.zeros(())), 0, jnp.array(False)
    point, _, (residual, jacobian, details), (converged, error), _, _ = jax.lax.while_loop(
        lambda c: ~c[-1], iterate, start
    )
    tangent = null(jacobian)
    eigenvalues = jnp.linalg.eigvals(jnp.nan_to_num(details.jacobian))
    return Station(
        point,
        tangent * jnp.where(tangent @ heading < 0, -1, 1),
        jacobian,
        details,
        eigenvalues,
        residual,
        error,
        converged,
    )


compiled_correct = compiled(correct)


def natural_scale(value: Any) -> Array:
    """A unit for a parameter that has no range: its own size, unless that is as good as zero."""
    return jnp.where(jnp.abs(value) < 1e-6, 1.0, jnp.abs(value))


def strain(old: Station, new: Station, xp: Any = jnp) -> Any:
    """How much changed over a step: above 1, it was too long to trust that both ends lie on one smooth stretch."""
    chord = new.point - old.point
    chord = chord / xp.linalg.norm(chord)
    turn = xp.maximum(xp.linalg.norm(chord - old.tangent), xp.linalg.norm(chord - new.tangent)) * 2
    change = eigenvalue_change(old, new, xp)
    return xp.where(new.converged, xp.maximum(turn / _MOST_TURN, change / _MOST_CHANGE), xp.inf)


def eigenvalue_change(old: Station, new: Station, xp: Any = jnp) -> Any:
    """The furthest that an eigenvalue moved. Those far outside the unit circle matter less."""
    size = xp.abs(new.eigenvalues)
    gaps = xp.abs(old.eigenvalues[:, None] - new.eigenvalues) / ((1 + size) * xp.clip(size / 5, 1, 3))
    return xp.maximum(gaps.min(axis=0).max(), gaps.min(axis=1).max())


def growth(strained: Any, xp: Any = jnp) -> Any:
    """The factor for the next step's length."""
    return xp.clip(0.7 / xp.maximum(strained, 1e-3), 0.25, 2.0)


def to_zero(before: Any, after: Any, length: Any, xp: Any = jnp) -> Any:
    """A step that just passes the nearest zero toward which these test functions head, so as not to pass two."""
    approaching = (before * after > 0) & (xp.abs(after) < xp.abs(before))
    return xp.min(
        xp.where(approaching, 1.3 * length * xp.abs(after) / xp.where(approaching, xp.abs(before - after), 1), xp.inf)
    )
