"""Quantities that the flow conserves, such as a quaternion's length, which Newton's method knows nothing of.

It would move from the guess's level to another, and most often to the zero state. So the linear and quadratic
functions of the state that the field conserves are found from the field itself, as the null space of their rates.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from twistjax._compile.program import program
from twistjax._core.arrays import Numbers, namespace
from twistjax._solvers.linalg import zero_unless_finite
from twistjax._tracing.model import Model

_MOST_STATES = 16  # beyond which the search for them would take longer than that for an orbit
_CONSERVED = 1e-10  # a rate this small, relative to its terms, is round-off
_SIGNIFICANT = 1e-4  # change of a quantity, relative to its terms


class Conserved(NamedTuple):
    """A row of coefficients of the `_monomials` for each conserved quantity. The other rows are zero."""

    coefficients: Numbers

    @classmethod
    def near(cls, model: Model, state: Numbers) -> "Conserved":
        """Those that hold at random times, at random states about this one."""
        xp, n = namespace(state, *model.leaves), len(state)
        if not 0 < n <= _MOST_STATES:
            return cls(np.zeros((1, _monomials(state).shape[-1])))
        phases, offsets = _samples(n)
        states = state + offsets * (1 + abs(state))
        rates = _rates_of_monomials(states, _field_at(model, phases, states))
        rates = rates / (abs(rates).max(axis=1, keepdims=True) + 1e-300)
        usable = xp.isfinite(rates).all(axis=1, keepdims=True)  # some states may be outside the field's domain
        rates = xp.where(usable, rates, 0.0)
        sizes = abs(rates).max(axis=0)
        sizes = xp.where(sizes > 0, sizes, 1.0)
        _, values, vectors = xp.linalg.svd(rates / sizes, full_matrices=False)
        found = (values < _CONSERVED) & (usable.sum() > len(values) + 2)
        return cls(found[:, None] * vectors / sizes)

    def differ(self, state: Numbers, other: Numbers) -> Numbers:
        """Whether two states lie on different levels."""
        change = self.coefficients @ zero_unless_finite(_monomials(other) - _monomials(state))
        return (abs(change) > _SIGNIFICANT * self._sizes(state)).any()

    def states(self, state: np.ndarray) -> np.ndarray:
        """Which states the quantities are made of, if they keep orbits through this one from being isolated."""
        return self.slopes(state).any() & (self.slopes(state + 1) | self.slopes(state))

    def slopes(self, state: Numbers) -> Numbers:
        """Which states move a quantity off its level there. If any does, no orbit on that level is isolated."""
        slopes = _rates_of_monomials(state[None], np.eye(len(state))) @ self.coefficients.T
        return (abs(slopes) > _SIGNIFICANT * self._sizes(state)).any(axis=1)

    def _sizes(self, state: Numbers) -> Numbers:
        return abs(self.coefficients) @ _monomials(1 + abs(state))


def conserved_quantity(model: Model, guess: np.ndarray) -> str:
    """Why no orbit on the level of a known guess is isolated; or nothing, if no conserved quantity is the cause."""
    with np.errstate(all="ignore"):
        involved = Conserved.near(model, guess).states(guess)
    if not involved.any():
        return ""
    return (
        f"{model.equations.label} has a conserved quantity, in {', '.join(np.array(model.state_names)[involved])}. So "
        "its orbits on the guess's level are not isolated, and the search would leave that level. Use the quantity to "
        "drop a state, or add a term that restores it, such as −(|q|² − 1) q for a unit vector or quaternion q."
    )


def _monomials(state: Numbers) -> Numbers:
    """Each state, and each product of two."""
    i, j = np.triu_indices(len(state))
    return namespace(state).concatenate([state, state[i] * state[j]])


def _rates_of_monomials(states: Numbers, rates: Numbers) -> Numbers:
    """For each row of states that move at these rates."""
    i, j = np.triu_indices(rates.shape[1])
    products = states[:, i] * rates[:, j] + states[:, j] * rates[:, i]
    return namespace(states, rates).concatenate([rates, products], axis=1)


@functools.cache
def _samples(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Phases and offsets of the state, four times as many as there are monomials."""
    rng, count = np.random.default_rng(0), 2 * n * (n + 3)
    return rng.uniform(size=count), rng.uniform(-0.5, 0.5, (count, n))


@program
def _field_at(model: Model, phases: Array, states: Array) -> Array:
    return jax.vmap(model.field)(phases * model.period, states)
