"""Quantities that the flow conserves, such as a quaternion's length or the blood in a circulation.

Those that are sums of a few kinds of terms are found from the field itself, as the null space of the terms' rates at
random times and states.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from twistjax._compile.program import program
from twistjax._core.arrays import namespace
from twistjax._solvers.linalg import zero_unless_finite
from twistjax._tracing.model import Model

MOST_STATES = 32  # for products of two states, whose search costs as the sixth power of their number
ROUND_OFF = 1e-10  # in a rate, relative to its terms
SIGNIFICANT = 1e-7  # change of a quantity, relative to its terms

# Of NumPy or of JAX.
Vector = Float[Any, " n"]
Matrix = Float[Any, "rows columns"]
Flags = Bool[Any, "..."]


class Samples(NamedTuple):
    """Random phases and states, and the field there."""

    phases: Vector
    states: Matrix
    rates: Matrix

    @classmethod
    def about(cls, model: Model, state: Vector) -> "Samples":
        """Half of them keep the state's signs, since the field may be defined only there."""
        xp = namespace(state)
        phases, offsets = random_points(len(state))
        states = state + offsets * (1 + abs(state))
        keeps_signs = np.arange(len(phases))[:, None] % 2 == 0
        states = xp.where(keeps_signs, xp.copysign(states, state), states)
        return cls(phases, states, field_at(model, phases, states))

    def rates_of_monomials(self) -> Matrix:
        """A row for each sample."""
        return rates_of_monomials(self.states, self.rates)


class Conserved(NamedTuple):
    """A row of coefficients of the `monomials` for each conserved quantity. The other rows are zero."""

    coefficients: Matrix

    @classmethod
    def among(cls, samples: Samples) -> "Conserved":
        """The linear and quadratic quantities that hold at these samples."""
        vectors, sizes = null_space(normalised(samples.rates_of_monomials()), ROUND_OFF)
        return cls(vectors / sizes)

    def differ(self, state: Vector, other: Vector) -> Flags:
        """Whether two states lie on different levels."""
        change = self.coefficients @ zero_unless_finite(monomials(other) - monomials(state))
        return (abs(change) > SIGNIFICANT * self.sizes(state)).any()

    def states(self, state: np.ndarray) -> np.ndarray:
        """Which states the quantities are made of, if they keep orbits through this one from being isolated."""
        return self.slopes(state).any() & (self.slopes(state + 1) | self.slopes(state))

    def slopes(self, state: Vector) -> Flags:
        """Which states move a quantity off its level there. If any does, orbits on nearby levels form a family."""
        return (SIGNIFICANT * self.sizes(state) < abs(self.gradients(state)).T).any(axis=1)

    def gradients(self, state: Vector) -> Matrix:
        """A row for each quantity."""
        return self.coefficients @ rates_of_monomials(state[None], np.eye(len(state))).T

    def sizes(self, state: Vector) -> Vector:
        """Of each quantity's terms."""
        return abs(self.coefficients) @ monomials(1 + abs(state))


def normalised(rows: Matrix) -> Matrix:
    """Each row over its largest entry; or zero if it is not finite, as at a state outside the field's domain."""
    xp = namespace(rows)
    rows = rows / (abs(rows).max(axis=1, keepdims=True) + 1e-300)
    return xp.where(xp.isfinite(rows).all(axis=1, keepdims=True), rows, 0.0)


def column_sizes(rows: Matrix) -> Vector:
    """The largest entry of each column, or 1 for a column of zeros."""
    sizes = abs(rows).max(axis=0)
    return namespace(rows).where(sizes > 0, sizes, 1.0)


def null_space(rows: Matrix, noise: float) -> tuple[Matrix, Vector]:
    """Its orthonormal basis among rows of zeros, with each column counted in its own size; and those sizes."""
    sizes = column_sizes(rows)
    _, values, vectors = namespace(rows).linalg.svd(rows / sizes, full_matrices=False)
    has_enough_rows = rows.any(axis=1).sum() > len(values) + 2
    return ((values < noise) & has_enough_rows)[:, None] * vectors, sizes


def monomials(state: Vector) -> Vector:
    """Each state, and each product of two, along the last axis."""
    i, j = _pairs(state.shape[-1])
    return namespace(state).concatenate([state, state[..., i] * state[..., j]], axis=-1)


def rates_of_monomials(states: Matrix, rates: Matrix) -> Matrix:
    """For each row of states that move at these rates."""
    i, j = _pairs(rates.shape[1])
    products = states[:, i] * rates[:, j] + states[:, j] * rates[:, i]
    return namespace(states, rates).concatenate([rates, products], axis=1)


@functools.cache
def _pairs(n: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(n if n <= MOST_STATES else 0)


@functools.cache
def random_points(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Phases and offsets of the state. Half of them would be enough for the monomials and a logarithm of each state."""
    rng = np.random.default_rng(0)
    count = 2 * (len(monomials(np.zeros(n))) + n + 8)
    return rng.uniform(size=count), rng.uniform(-0.5, 0.5, (count, n))


@program
def field_at(model: Model, phases: Array, states: Array) -> Array:
    """For each phase and row of states."""
    return jax.vmap(model.field)(phases * model.period, states)
