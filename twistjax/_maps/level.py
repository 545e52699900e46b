"""The level of the conserved quantities on which an orbit is sought, and how it moves with the parameters.

With conserved quantities C, the fixed points of a return map P form a family, with one on each level. So the search
solves P(z) − z − G⁺ (C(z) − C(guess)) = 0, where G is the gradient of C. The first two terms run along the level and
the last across it, so both parts vanish. M − G⁺G has the multipliers within the level, and 0 in place of each 1.
"""

import functools
import warnings
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._compile.program import program
from twistjax._core.arrays import frozen, if_needed, is_traced, namespace
from twistjax._flow.conserved import (
    ROUND_OFF,
    SIGNIFICANT,
    Conserved,
    Flags,
    Matrix,
    Samples,
    Vector,
    column_sizes,
    field_at,
    monomials,
    normalised,
    rates_of_monomials,
)
from twistjax._solvers.linalg import invert, largest_entry, zero_unless_finite
from twistjax._tracing.model import Free, Model


class Level(NamedTuple):
    """The states at which the `quantities` are as at the `guess`. Of their n rows, the spare ones are zero."""

    quantities: Conserved
    guess: Vector

    @classmethod
    def through(cls, model: Model, guess: Vector) -> "Level":
        """With independent quantities: the square of a conserved sum is conserved too, and adds nothing."""
        xp = namespace(guess, *model.leaves)
        found = Conserved.among(Samples.about(model, guess))
        found = Conserved(found.coefficients / (found.sizes(guess)[:, None] + 1e-300))
        mixtures, slopes, _ = xp.linalg.svd(zero_unless_finite(found.gradients(guess)), full_matrices=False)
        counts = slopes > SIGNIFICANT
        # If nothing can move, the level is one point, and has no stability to speak of.
        weights = (counts & ~counts.all()) / xp.maximum(slopes, SIGNIFICANT)
        return cls(Conserved(weights[:, None] * mixtures.T @ found.coefficients), guess)

    @classmethod
    def everywhere(cls, guess: Vector) -> "Level":
        """That of no quantities, for a compiled program, in which None cannot turn into a level."""
        return cls(Conserved(np.zeros((len(guess), len(monomials(guess))))), guess)

    @property
    def exists(self) -> Flags:
        """Whether there are any quantities."""
        return self.quantities.coefficients.any()

    def offset(self, state: Vector) -> Vector:
        """How far a state is from the level, to first order."""
        change = self.quantities.coefficients @ (monomials(state) - monomials(self.guess))
        return self._pseudoinverse(state) @ change

    def projector(self, state: Vector) -> Matrix:
        """The Jacobian of the `offset`, which projects onto the directions across the level."""
        return self._pseudoinverse(state) @ self.quantities.gradients(state)

    def holds(self, state: Vector, monodromy: Matrix, allowed: Array) -> Flags:
        """Whether an orbit is on the level, and its own motion conserves the quantities that the samples suggested."""
        projector = self.projector(state)
        is_conserved = largest_entry(projector @ monodromy - projector) <= allowed * (1 + largest_entry(monodromy))
        return is_conserved & (largest_entry(self.offset(state)) <= allowed)

    def following(self, model: Model, guess: Vector) -> "Level":
        """The same level, with derivatives by the model's parameters and by the guess."""
        guess = jnp.where(self.exists, guess, self.guess)
        return Level(Conserved(_coefficients(model, self)), guess)

    def _pseudoinverse(self, state: Vector) -> Matrix:
        # It needs no derivatives, since any matrix near it gives the same roots and multipliers.
        coefficients = frozen(self.quantities.coefficients)
        gradients = Conserved(coefficients).gradients(frozen(state))
        spare = np.eye(len(state)) * ~coefficients.any(axis=1)
        return gradients.T @ invert(gradients @ gradients.T + spare)


_NO_DERIVATIVE = (
    "The orbit is right, but a derivative of it is NaN: any change of that parameter breaks a conserved quantity, so "
    "the orbit does not move smoothly with it."
)


@eqx.filter_custom_jvp
def _coefficients(model: Model, level: Level) -> Array:
    """They depend on parameters, as the amount of a solute does on the volumes that hold it."""
    return jnp.asarray(level.quantities.coefficients)


@_coefficients.def_jvp
def _coefficients_jvp(primals: tuple[Model, Level], tangents: tuple[Model, Level]) -> tuple[Array, Array]:
    model, level = primals
    directions = tangents[0].leaves
    coefficients = _coefficients(model, level)  # so that this rule has derivatives in its turn
    free = tuple(position for position, direction in enumerate(directions) if direction is not None)
    if not free:
        return coefficients, jnp.zeros_like(coefficients)
    slopes = _slopes(model, free, Level(Conserved(coefficients), level.guess))
    if not is_traced(slopes) and np.isnan(slopes).any():
        warnings.warn(_NO_DERIVATIVE, RuntimeWarning, stacklevel=1)
    return coefficients, slopes @ jnp.concatenate([jnp.ravel(directions[position]) for position in free])


@program
def _slopes(model: Model, free: Free, level: Level) -> Array:
    """The coefficients' derivatives by the entries of the `free` parameters, along a last axis."""
    count = sum(jnp.size(model.leaves[position]) for position in free)
    none = jnp.zeros((*level.quantities.coefficients.shape, count))
    return if_needed(level.exists, functools.partial(_moved_null_space, model, free, level), none)


def _moved_null_space(model: Model, free: Free, level: Level) -> Array:
    """R c = 0 holds for the monomials' rates R, so R dc = −dR c. It is NaN for a parameter with no such dc."""
    samples = Samples.about(model, level.guess)
    field = lambda values: field_at(model.at(free, values), samples.phases, samples.states)
    by_leaf = jax.jacfwd(field)([model.leaves[position] for position in free])
    of_field = jnp.concatenate([slopes.reshape(*samples.rates.shape, -1) for slopes in by_leaf], axis=2)

    rates = samples.rates_of_monomials()
    usable = frozen(normalised(rates)).any(axis=1)
    weights = jnp.where(usable, 1 / frozen(abs(rates).max(axis=1)), 0.0)
    rates = weights[:, None] * zero_unless_finite(rates)
    of_field = weights[:, None, None] * zero_unless_finite(of_field)
    of_rates = jax.vmap(rates_of_monomials, (None, 2), 2)(samples.states, of_field)
    of_quantities = jnp.einsum("qm,smp->qsp", level.quantities.coefficients, of_rates)

    sizes = frozen(column_sizes(rates))
    slopes = -jnp.linalg.pinv(rates / sizes, rtol=ROUND_OFF) @ of_quantities / sizes[:, None]
    misses = abs(rates @ slopes + of_quantities).max(axis=(0, 1))
    terms = jnp.einsum("qm,smp->qsp", abs(level.quantities.coefficients), abs(of_rates)).max(axis=(0, 1))
    return slopes + jnp.where(misses > SIGNIFICANT * terms, jnp.nan, 0.0)
