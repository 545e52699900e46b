"""Whether a search has failed, or has left the guess's level, because the orbits are not isolated.

Where a conserved quantity has a gradient, an orbit has the multiplier 1, and Newton's method does not converge. So it
can end on another level only where the gradient vanishes, where the quantity is infinite, or at states of exactly zero.
Each of those leaves a trace in the orbit, and is looked for with no formula for the quantity.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Int

from twistjax._compile.program import program
from twistjax._core.arrays import choose, each, if_needed, is_traced, namespace
from twistjax._core.status import Status
from twistjax._core.system import offset, signs
from twistjax._flow import conserved
from twistjax._flow.conserved import Conserved, Flags, Matrix, Samples, Vector, normalised, null_space
from twistjax._solvers.linalg import zero_unless_finite
from twistjax._tracing.model import Model

_NEUTRAL = 1e-3  # the distance from 1 within which a product of two multipliers suggests a conserved quantity
_SINGULAR = 1e-6  # the least singular value of M − I that is not the integrator's error
_SMALL = 1e-4  # of a state's size
_NOISE = 1e-8  # in the field's Jacobian at an orbit, from the error of that orbit
_WEIGHT_OF_MONODROMY = 1e-5  # beside that Jacobian, which is so much more accurate


class Outcome(NamedTuple):
    """Where a search has ended. `is_suspect` takes many at once, along a first axis."""

    guess: Vector
    state: Vector
    mean: Vector
    jacobian: Matrix  # of the return map
    monodromy: Matrix
    across: Matrix  # the projector of the `Level` that the search kept to, or zero
    multipliers: Complex[Any, " n"]  # within that level
    stable: Flags

    @property
    def vanished(self) -> Flags:
        """The states that are zero on the orbit, and were not in the guess."""
        return abs(self.state) < _SMALL * abs(self.guess)

    @property
    def neutral(self) -> Flags:
        """The multipliers whose reciprocal is one too, as it is at an extremum or a saddle of a conserved quantity."""
        products = self.multipliers[..., :, None] * self.multipliers[..., None, :]
        largest = abs(products).max(axis=(-2, -1), keepdims=True)
        return (abs(products - 1) < _NEUTRAL + conserved.ROUND_OFF * largest).any(axis=-1)

    @property
    def has_unit_multiplier(self) -> Flags:
        return (abs(self.multipliers - 1) < _NEUTRAL).any(axis=-1)

    def is_suspect(self, model: Model) -> Flags:
        """A quick test that few orbits pass. One that attracts all motions nearby lies on their levels."""
        moved = (abs(offset(model, self.state, self.guess)) > _SMALL * (1 + abs(self.guess))).any(axis=-1)
        return moved & ~self.stable & (self.neutral | self.vanished).any(axis=-1)

    def has_undriven_mode(self) -> Flags:
        """Whether a neutral mode takes no part in the motion, by Hautus's rank test. A forced oscillator's does."""
        xp = namespace(self.monodromy)
        swing = (self.mean - self.state) / (1 + abs(self.state).max(axis=-1, keepdims=True))
        on_level = self.monodromy - self.across
        shifted = on_level[..., None, :, :] - self.multipliers[..., None, None] * np.eye(swing.shape[-1])
        swings = xp.broadcast_to(swing[..., None, :, None], (*shifted.shape[:-1], 1))
        least = _least_singular_value(xp.concatenate([shifted, swings], axis=-1))
        return (self.neutral & (least < _SMALL * abs(self.multipliers).max(axis=-1, keepdims=True))).any(axis=-1)


def isolation_status(model: Model, outcome: Outcome, mirrored: Flags, status: Int[Array, ""]) -> Int[Array, ""]:
    """The search's `status`; or `NOT_ISOLATED` if that is why it failed, or if it has left the guess's level."""
    failed = (status == int(Status.NO_CONVERGENCE)) | (status == int(Status.INACCURATE))
    suspect = (status == int(Status.OK)) & outcome.is_suspect(model)

    def is_cause() -> Flags:
        samples = Samples.about(model, outcome.guess)
        is_conserving = Conserved.among(samples).slopes(outcome.guess).any()
        return is_conserving | _idle_states(model, samples, mirrored).any()

    explained = if_needed(failed, is_cause, np.False_)
    has_left = if_needed(suspect, lambda: has_left_level(model, outcome), np.False_)
    return choose(explained | has_left, np.int32(Status.NOT_ISOLATED), status)


def has_left_level(model: Model, outcome: Outcome) -> Flags:
    """Whether a conserved quantity has another value on a suspect orbit than at the guess."""
    at_zero = if_needed(outcome.vanished.any(), lambda: _is_lost_at_zero(model, outcome), np.False_)
    at_extremum = if_needed(outcome.has_undriven_mode(), lambda: _is_at_critical_point(model, outcome), np.False_)
    # A symmetric orbit is isolated even so, at the zero of a quantity that the mirror reverses.
    differ = lambda: Conserved.among(Samples.about(model, outcome.guess)).differ(outcome.guess, outcome.state)
    return at_zero | at_extremum | if_needed(outcome.has_unit_multiplier, differ, np.False_)


def _is_lost_at_zero(model: Model, outcome: Outcome) -> Flags:
    """Whether the states that vanished have the multiplier 1, or a conserved quantity is infinite without them.

    At zero the integrator makes no error, so Newton's method converges there even if its matrix is singular.
    """
    n = len(outcome.state)
    matrix = outcome.jacobian - outcome.across - np.eye(n)
    is_singular = outcome.has_unit_multiplier & (_least_singular_value(matrix) < _SINGULAR)
    samples = Samples.about(model, outcome.guess)
    rates = namespace(samples.rates).hstack([samples.rates / samples.states, samples.rates_of_monomials()])
    of_logarithms = null_space(normalised(rates), conserved.ROUND_OFF)[0][:, :n] * outcome.vanished
    weights = of_logarithms.sum(axis=1) @ of_logarithms
    # Logarithms with opposite signs, as of two states that decay at different rates, may cancel on the way to zero.
    return is_singular | (weights.max() > _SMALL) & (weights.min() > -_NOISE)


def _is_at_critical_point(model: Model, outcome: Outcome) -> Flags:
    """Whether the orbit lies at an extremum or a saddle of a quantity that does not depend on time.

    There its quadratic part is conserved by the linearised field, at every phase, and by the monodromy. That tells a
    predator and its prey from Mathieu's equation, whose quadratic invariant changes through the period.
    """
    xp = namespace(outcome.state)
    n = len(outcome.state)
    phases, offsets = conserved.random_points(n)
    at_guess = conserved.field_at(model, phases, xp.tile(outcome.guess, (len(phases), 1)))
    is_confined = _least_singular_value(normalised(at_guess)) < _NOISE  # the field never points across a level
    if n > conserved.MOST_STATES:
        return is_confined & (abs(outcome.mean - outcome.state) < _NOISE).any()
    of_field = conserved.rates_of_monomials(offsets, _linearised_field(model, outcome.state))
    of_map = conserved.monomials(offsets @ outcome.monodromy.T) - conserved.monomials(offsets)
    of_map = _WEIGHT_OF_MONODROMY * of_map / (1 + abs(outcome.monodromy).max()) ** 2
    vectors, sizes = null_space(xp.vstack([normalised(of_field), zero_unless_finite(of_map)]), _NOISE)
    move = offset(model, outcome.guess, outcome.state)
    return is_confined & Conserved(vectors / sizes).differ(np.zeros(n), move - outcome.across @ move)


@program
def _linearised_field(model: Model, state: Array) -> Array:
    """At the `random_points`, as offsets from states a short way along the field, which stay at the critical level."""

    def at(t: Array, other_time: Array, displacement: Array) -> Array:
        move = model.period * model.field(other_time, state)
        base = state + 0.1 * move / (1 + abs(move).max())
        rate, change = jax.jvp(lambda z: model.field(t, z), (base,), (displacement,))
        return rate + change

    phases, offsets = conserved.random_points(len(state))
    times = phases * model.period
    return jax.vmap(at)(times, times[::-1], jnp.asarray(offsets))


def _least_singular_value(matrices: Matrix) -> Array:
    return namespace(matrices).linalg.svd(zero_unless_finite(matrices), compute_uv=False)[..., -1]


def _idle_states(model: Model, samples: Samples, mirrored: Flags) -> Flags:
    """The states on which no rate depends, near or far. A mirror that reverses such a state fixes its value."""
    xp = namespace(samples.rates)
    count, n = samples.states.shape
    distances = np.geomspace(1e-2, 1e6, count)[:, None] * (-1) ** np.arange(count)[:, None]
    field = lambda direction: conserved.field_at(model, samples.phases, samples.states + distances * direction)
    rates = each(field, np.eye(n + 1, n, -1), is_traced(samples))  # the first moves no state
    same = (rates[1:] == rates[0]) | ~xp.isfinite(rates[0])
    is_fixed = mirrored & (signs(model) < 0) if model.mirror is not None else np.False_
    return same.all(axis=(1, 2)) & xp.isfinite(rates[0]).any() & ~is_fixed


def why_not_isolated(model: Model, guess: np.ndarray, mirrored: bool = False) -> str:
    """The states that keep the orbits near a known guess from being isolated; or nothing, if none are to blame."""
    if not model.equations.may_conserve:
        return ""
    with np.errstate(all="ignore"):
        samples = Samples.about(model, guess)
        idle = _idle_states(model, samples, np.bool_(mirrored))
        involved = Conserved.among(samples).states(guess)
    label = model.equations.label
    names = lambda chosen: ", ".join(np.array(model.state_names)[chosen])
    reasons = []
    if idle.any():
        reasons.append(
            f"No rate of {label} depends on {names(idle)}. So any offset there gives another orbit, and any drift "
            "leaves none. Drop such a state, or add a term that restores it, as a spring does."
        )
    if involved.any():
        reasons.append(
            f"{label} has a conserved quantity, in {names(involved)}, so its orbits form families across the levels. "
            "Only find_orbit, symmetric_orbit and sweep search within the guess's level, where they need an isolated "
            "orbit near the guess. For other analyses, use the quantity to drop a state, or add a term that restores "
            "it, such as −(|q|² − 1) q for a unit vector or quaternion q."
        )
    return " ".join(reasons)
