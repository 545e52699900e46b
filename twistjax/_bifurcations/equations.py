"""The equations of a family of orbits, and of its bifurcations, in the unknowns u = (state, parameters)."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from twistjax._core.checks import check_shapes
from twistjax._core.newton import with_jacobian
from twistjax._core.status import nan_unless_ok
from twistjax._core.system import ForcedSystem, State, signs
from twistjax._core.tracing import compiled, is_traced
from twistjax._orbits.flow import flow, flow_with_both_means
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.shooting import whole_turns


class Details(NamedTuple):
    """What else one evaluation of a family's equations gives."""

    image: Array
    jacobian: Array  # of the return map, by the state


class Family(eqx.Module):
    """Fixed points of a return map, with some parameters free. Angles close modulo 2π.

    Which map it is, the mirrored half period or some whole periods, is traced: all share one compiled program.
    """

    system: ForcedSystem
    periods: Any
    mirrored: Any
    free: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, system: ForcedSystem, free: tuple[str, ...], periods: Any, mirrored: Any) -> "Family":
        """A family whose types do not depend on where its numbers came from."""
        cast = lambda x, dtype: (jnp if is_traced(x) else np).asarray(x, dtype=dtype)
        return cls(system, cast(periods, float), cast(mirrored, bool), free)

    @property
    def n(self) -> int:
        """The number of states."""
        return len(self.system.state_names)

    @property
    def reflection(self) -> Array:
        """The signs that follow the flow."""
        return jnp.ones(self.n) if self.system.mirror is None else jnp.where(self.mirrored, signs(self.system), 1.0)

    @property
    def span(self) -> Array:
        """How many periods the flow runs."""
        return jnp.where(self.mirrored, self.periods / 2, self.periods)

    def at(self, u: Array) -> ForcedSystem:
        """The system with the free parameters of `u`."""
        return self.system.replace(**dict(zip(self.free, u[self.n :], strict=True)))

    def linearised(self, u: Array, precision: ArrayLike, columns: int) -> tuple[State, tuple[Array, Details]]:
        """The residual, its derivatives by the first `columns` unknowns, and the details."""

        def residual(head: Array) -> tuple[State, State]:
            state, system = head[: self.n], self.at(head if columns == len(u) else u)
            image = self.reflection * flow(system, state, self.span, precision)
            return image - state + jax.lax.stop_gradient(whole_turns(system, state - image)), image

        value, (jacobian, image) = with_jacobian(residual, u[:columns])
        return value, (jacobian, Details(image, jacobian[:, : self.n] + jnp.eye(self.n)))

    def pinned(self, u: Array) -> tuple["Family", State]:
        """The family with no parameter left free, so that one compiled program serves for any, and the state."""
        return Family(self.at(u), self.periods, self.mirrored, ()), u[: self.n]

    @compiled
    def means(self, u: Array) -> Array:
        """Two rows: the orbit's means, and its mirror image's."""
        system, state = self.at(u), u[: self.n]
        end, means = flow_with_both_means(system, state, self.span, 1e-12)
        turns = jax.lax.stop_gradient(whole_turns(system, state - self.reflection * end))
        centre = jnp.pad(self.reflection * turns, (0, means.shape[1] - self.n))
        return jnp.where(self.mirrored, (means[0] + means[1] - centre) / 2, means)

    def __call__(self, u: Array, precision: ArrayLike) -> tuple[Array, tuple[Array, Details]]:
        return self.linearised(u, precision, len(u))

    def orbit(self, u: Array, details: Details, means: Array, error: Any, tolerance: Any, status: Any = 0) -> Orbit:
        """The orbit at a solution of the equations."""
        jacobian = details.jacobian
        monodromy = jnp.where(self.mirrored, jacobian @ jacobian, jacobian)
        state, means, monodromy, error = nan_unless_ok((u[: self.n], means[0], monodromy, error), status)
        rest = jnp.asarray(tolerance), jnp.asarray(self.periods, dtype=int), jnp.asarray(self.mirrored)
        mean = dict(zip(check_shapes(self.system), means, strict=True))
        return Orbit(self.at(u), state, mean, monodromy, error, *rest, status=jnp.asarray(status, dtype=jnp.int32))


def _bordered_inverse(matrix: Array) -> tuple[Array, Array]:
    """The inverse and determinant of the matrix bordered by its last singular vectors, which makes it regular."""
    u, _, vh = jnp.linalg.svd(jnp.nan_to_num(jax.lax.stop_gradient(matrix)))
    bordered = jnp.block([[matrix, u[:, -1:]], [vh[-1:], jnp.zeros((1, 1))]])
    return jnp.linalg.inv(bordered), jnp.linalg.det(bordered)


def smooth_determinant(matrix: Array) -> Array:
    """The determinant, in a form whose derivatives of all orders stay finite where it vanishes."""
    inverse, determinant = _bordered_inverse(matrix)
    return inverse[-1, -1] * determinant


def pair_products(matrix: Any) -> Any:
    """The bialternate product, whose eigenvalues are the products of pairs of the matrix's."""
    i, j = np.triu_indices(len(matrix), 1)
    return matrix[np.ix_(i, i)] * matrix[np.ix_(j, j)] - matrix[np.ix_(i, j)] * matrix[np.ix_(j, i)]


class Critical(eqx.Module):
    """A family's equations with one more, which puts an eigenvalue of the return map on the unit circle.

    `form` is "real" for the eigenvalue `multiplier`, which is 1 or −1, and "complex" for a pair. At a branch point
    the real form is singular. The form "crossing" adds the equation that the parameter's derivative lies in the
    Jacobian's range, and a last unknown that shifts the residual along `shift` and must come out as zero.
    """

    family: Family
    multiplier: Any
    shift: Any
    form: str = eqx.field(static=True)

    def residual(self, u: Array, precision: ArrayLike) -> tuple[Array, Details]:
        """The equations, and the details of the orbit."""
        family, n = self.family, self.family.n
        if self.form == "crossing":
            value, (jacobian, details) = family(u[:-1], precision)
            inverse, _ = _bordered_inverse(jacobian[:, :n])
            left = inverse[-1, :-1] / (inverse[-1, :-1] @ self.shift)
            tests = jnp.array([smooth_determinant(jacobian[:, :n]), left @ jacobian[:, n]])
            return jnp.concatenate([value + u[-1] * self.shift, tests]), details
        value, (_, details) = family.linearised(u, precision, n)
        matrix = details.jacobian if self.form == "real" else pair_products(details.jacobian)
        return jnp.append(value, smooth_determinant(matrix - self.multiplier * jnp.eye(len(matrix)))), details

    def __call__(self, u: Array, precision: ArrayLike) -> tuple[Array, tuple[Array, Details]]:
        return with_jacobian(lambda u: self.residual(u, precision), u)


def critical(family: Family, kind: str, jacobian: Array) -> Critical:
    """The equations for this kind of bifurcation, near an orbit whose return map has this Jacobian."""
    flips = kind == "period_doubling" or kind == "pitchfork" and family.system.mirror is not None
    form = "real" if flips or kind == "fold" else "complex" if kind == "neimark_sacker" else "crossing"
    shift = jnp.linalg.svd(jnp.nan_to_num(jacobian) - jnp.eye(family.n))[0][:, -1] if form == "crossing" else None
    return Critical(family, np.float64(-1.0 if flips else 1.0), shift, form)
