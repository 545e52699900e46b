"""In kernels: the fixed points that one pass over many cells gives, and whether two such estimates agree."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from twistjax._compile.program import light_program
from twistjax._core.system import is_angle
from twistjax._maps.blocks import in_chunks
from twistjax._maps.kernel import Shot
from twistjax._maps.verification import STABLE_BELOW
from twistjax._solvers.batch_eigenvalues import ComplexVectors, eigenvalues, moduli, sorted_by_modulus, squares
from twistjax._solvers.batch_linalg import Matrices, Scalars, Vectors, fold, identities, inverses, largest, times
from twistjax._solvers.batch_switches import HOP
from twistjax._solvers.line_search import moved
from twistjax._solvers.newton import allowance
from twistjax._tracing.model import Model
from twistjax._tracing.switches import has_jump_or_kink

MULTIPLIER_SLACK = 10.0  # multipliers are found to this many times the state's tolerance


class Traits(NamedTuple):
    """All that the kernels between two integrations know of a system, so that systems of one size share them."""

    angles: Float[Any, " n"]  # 1 for each angle, and 0 for the other states
    noise: Any  # an image's relative error from the hops across switches

    @classmethod
    def of(cls, model: Model) -> "Traits":
        return cls(is_angle(model).astype(float), 2 * np.pi * HOP * has_jump_or_kink(model.equations.switch_kinds))


class Estimate(NamedTuple):
    """The fixed points of some cells, with the spectral radius of each and the error of its state."""

    state: Vectors
    jacobian: Matrices
    means: Float[Array, "mean cell"]
    radius: Scalars
    error: Scalars


class Spectrum(NamedTuple):
    """Each cell's Floquet multipliers, the largest first, and that one's modulus."""

    multipliers: ComplexVectors
    radius: Scalars


@light_program
def spectrum_of(jacobian: Matrices, active: Bool[Array, " cell"], mirrored: Array) -> Spectrum:
    """From the Jacobians of a return map, which covers half of each orbit if `mirrored` is not 0."""

    def of_chunk(jacobian: Matrices, active: Bool[Array, " cell"]) -> Spectrum:
        values = eigenvalues(jnp.where(active, jacobian, 0.0))
        multipliers = sorted_by_modulus(jnp.where(mirrored, squares(values), values))
        return Spectrum(multipliers, fold(jnp.maximum, moduli(multipliers)[:1]))

    idle = Spectrum(jnp.zeros((2, *jacobian.shape[1:])), jnp.zeros(len(active)))
    return in_chunks(of_chunk, active, (jacobian, active), idle)


def newton_step(state: Vectors, shot: Shot, radius: Scalars, traits: Traits) -> tuple[Estimate, Matrices]:
    """The estimate after one full step, with its round-off as its error, and the inverse that the step used."""
    inverse = inverses(identities(len(state)) - shot.jacobian)
    noise = jnp.sqrt(shot.steps) * np.finfo(float).eps + traits.noise
    round_off = len(state) * largest(inverse) * largest(state) * noise
    state = moved(state, times(inverse, shot.image - state))
    return Estimate(state, shot.jacobian, shot.means, radius, round_off), inverse


def compare(estimate: Estimate, reference: Estimate, tolerance: Array) -> tuple[Scalars, Scalars]:
    """The state's error, by the triangle inequality, and the largest error of any kind in units of what is allowed."""
    change = largest(estimate.state - reference.state)
    error = 1.5 * change + reference.error + estimate.error
    radius = estimate.radius
    loose = allowance(MULTIPLIER_SLACK * tolerance, radius)
    to_verdict = jnp.maximum(abs(radius - STABLE_BELOW), 1e-10)  # `stable` must be right too
    # The means were taken before the last step, and may move as far as the state did.
    of_means = jnp.maximum(largest(estimate.means - reference.means), change)
    # Two multipliers may agree by luck, and two Jacobians hardly do. A large multiplier shares their relative error.
    of_jacobian = largest(estimate.jacobian - reference.jacobian) / jnp.maximum(1, largest(estimate.jacobian))
    misses = [
        error / allowance(tolerance, largest(estimate.state)),
        1.5 * of_means / allowance(tolerance, largest(estimate.means)),
        2 * abs(radius - reference.radius) / jnp.minimum(loose, to_verdict),
        of_jacobian * jnp.maximum(1, radius) / loose,
    ]
    return error, fold(jnp.maximum, misses)
