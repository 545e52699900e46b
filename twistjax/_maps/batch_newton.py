"""Newton's method on a block of cells, with ever finer integrations until two independent answers agree.

It shares its safeguards with the solver for one orbit in `_solvers/newton.py`. It is a second solver because it also
bounds the errors of the means and the multipliers, and drops each cell from the batch as soon as that is settled.
The cells stay on their device. After each pass, the host learns only what the next one has to do.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from twistjax._compile.program import light_program
from twistjax._core.arrays import choose
from twistjax._maps.batch_maps import BatchReturnMap
from twistjax._maps.blocks import in_chunks, padded
from twistjax._maps.estimate import Estimate, Spectrum, Traits, compare, newton_step, spectrum_of
from twistjax._maps.kernel import Shot, Trial
from twistjax._maps.return_map import reach_of
from twistjax._maps.segments import VERY_UNSTABLE
from twistjax._maps.step_counts import FEWEST_STEPS, MOST_STEPS, Rows, StepControl
from twistjax._solvers.batch_eigenvalues import ComplexVectors
from twistjax._solvers.batch_linalg import Matrices, Scalars, Vectors, eliminated, identities, largest
from twistjax._solvers.line_search import CLOSE, Iterate, gave_up, line_search, moved, within_reach
from twistjax._solvers.newton import MAX_STEPS, PATIENCE, allowance, drift

REFINEMENT = 1.4  # the ratio of step counts
_TIGHTENING = REFINEMENT**8  # that of the errors
_FINEST = 1e-16  # rtol, which the estimate of a short step can still meet
_ERROR = 0.1  # that of a pass, about, in units of its rtol
_NEAR = 3e-3  # a step, relative to the state, after which the next pass is fine
_NEAREST = 1e-5  # and one after which it is finer still
_RUNAWAY = 8.0  # times the steps of the last state that was accepted: a trial that needs more is refused

Flags = Bool[Array, " cell"]


class Effort(NamedTuple):
    """How many passes of Newton's method come before a cell turns to `drift`; how many in all; and steps in a pass."""

    patience: float = PATIENCE
    passes: float = MAX_STEPS
    steps: float = MOST_STEPS
    coarse: float = 1e-4  # the rtol far from an orbit


class Start(NamedTuple):
    """For each cell that is `wanted`: a state that may be known to be `near` its orbit, and the steps to expect."""

    state: Any
    turns: Any
    steps: Any
    near: Any
    wanted: Any

    @classmethod
    def at(cls, states: np.ndarray, turns: np.ndarray, size: int) -> "Start":
        """A block of this size, from up to so many states of which nothing is known."""
        steps = np.full(size, float(FEWEST_STEPS))
        wanted = padded(np.isfinite(states).all(axis=0), size)
        return cls(padded(states, size), padded(turns, size), steps, np.zeros(size, bool), wanted)


class Found(NamedTuple):
    """The fixed points, of which only the `solved` ones count.

    A cell with `no_orbit` would fail in a solver for one orbit too: it was integrated well enough, and came near none.
    """

    estimate: Estimate
    multipliers: ComplexVectors
    steps: Scalars
    solved: Flags
    no_orbit: Flags


class _Progress(NamedTuple):
    """Where each cell stands. `found` holds its last estimate."""

    trial: Trial
    found: Found
    is_fine: Flags  # whether the trial is integrated finely enough to be compared with another
    confirms: Flags  # whether the last pass was near and fine enough for the next to confirm it
    patience: Scalars
    anchor: Iterate  # the last state that the line search accepted
    direction: Vectors  # from the anchor
    damping: Scalars  # 0 where the next state needs no test


class _Next(enum.IntEnum):
    """What a block needs in its next pass."""

    NOTHING = 0
    SHOT = 1
    MULTIPLIERS = 2


class _Settings(NamedTuple):
    tolerance: Any
    fine: Any  # the rtol of the first of two passes that are compared
    effort: Effort
    traits: Traits


class BatchNewton(NamedTuple):
    """Solves cells to a tolerance."""

    batch_map: BatchReturnMap
    tolerance: float
    effort: Effort = Effort()

    def solve(self, parameters: Rows, start: Start) -> Found:
        """A block of cells, whose parameters are on the device."""
        batch_map = self.batch_map
        fine = min(max(self.tolerance, 200 * _TIGHTENING * _FINEST), self.effort.coarse / _TIGHTENING)
        settings = _Settings(float(self.tolerance), fine, Effort(*map(float, self.effort)), Traits.of(batch_map.model))
        progress, spectrum, needs = _begin(start, settings, len(batch_map.model.mean_names))
        for number in range(int(self.effort.passes)):
            if (needed := int(np.asarray(needs))) == _Next.NOTHING:
                break
            shot = batch_map.shoot(parameters, progress.trial)
            if needed == _Next.MULTIPLIERS:
                spectrum = spectrum_of(shot.jacobian, progress.is_fine, float(batch_map.return_map.mirrored))
            progress, needs = _after_a_pass(progress, shot, spectrum, settings, float(number))
        return progress.found


def _is_active(progress: _Progress) -> Flags:
    return StepControl(*progress.trial.control).rtol > 0


def _next_of(progress: _Progress) -> Array:
    unless_fine = jnp.where(_is_active(progress).any(), _Next.SHOT.value, _Next.NOTHING.value)
    return jnp.where(progress.is_fine.any(), _Next.MULTIPLIERS.value, unless_fine)


@light_program
def _begin(start: Start, settings: _Settings, means: int) -> tuple[_Progress, Spectrum, Array]:
    n, count = start.state.shape
    full = lambda value, *shape: jnp.full((*shape, count), value, type(value))
    rtol = jnp.where(start.wanted, jnp.where(start.near, settings.fine, settings.effort.coarse), 0.0)
    control = StepControl(FEWEST_STEPS, start.steps, settings.effort.steps, rtol)
    estimate = Estimate(full(0.0, n), full(0.0, n, n), full(0.0, means), full(0.0), full(0.0))
    progress = _Progress(
        trial=Trial(start.state, start.turns, control.stacked()),
        found=Found(estimate, full(0.0, 2, n), full(0.0), solved=full(False), no_orbit=start.wanted),
        is_fine=start.wanted & start.near,
        confirms=full(False),
        patience=full(1.0) * settings.effort.patience,
        anchor=Iterate(start.state, full(0.0, n), full(0.0, n, n)),
        direction=full(0.0, n),
        damping=full(0.0),
    )
    return progress, Spectrum(full(0.0, 2, n), full(0.0)), _next_of(progress)


@light_program
def _after_a_pass(
    progress: _Progress, shot: Shot, spectrum: Spectrum, settings: _Settings, number: Array
) -> tuple[_Progress, Array]:
    def of_chunk(old: _Progress, shot: Shot, spectrum: Spectrum) -> _Progress:
        estimate, inverse = newton_step(old.trial.state, shot, spectrum.radius, settings.traits)
        error, is_confirmed = _confirmed(old, estimate, settings.tolerance)
        no_orbit = old.found.no_orbit & ~_may_have_an_orbit(old, shot, estimate, settings, number == 0)
        kept = estimate._replace(error=jnp.where(is_confirmed, error, estimate.error))
        found = Found(kept, spectrum.multipliers, shot.steps, is_confirmed, no_orbit)
        new = _advanced(old._replace(found=found), shot, inverse, settings)
        # Only what an idle cell has found is read again.
        return new._replace(found=choose(_is_active(old), found, old.found))

    progress = in_chunks(of_chunk, _is_active(progress), (progress, shot, spectrum), progress)
    return progress, _next_of(progress)


def _may_have_an_orbit(old: _Progress, shot: Shot, estimate: Estimate, settings: _Settings, is_first: Array) -> Flags:
    """Whether a pass suggests an orbit, or a fault that the solver for one orbit would mend or name."""
    is_close = largest(shot.image - old.trial.state) <= CLOSE * (1 + largest(old.trial.state))
    needs_segments = largest(shot.jacobian) > VERY_UNSTABLE
    is_faulty = ~(largest(estimate.state) < np.inf) | needs_segments
    return is_close | (shot.steps >= settings.effort.steps) | is_faulty & is_first


def _confirmed(old: _Progress, estimate: Estimate, tolerance: Array) -> tuple[Scalars, Flags]:
    """The estimate's error, and whether it agrees with the coarser pass before."""
    error, miss = compare(estimate, old.found.estimate, tolerance)
    # A closer agreement may be luck. For the same reason, the pass must be so fine that even a large multiplier can
    # be expected to be right.
    is_fine_enough = StepControl(*old.trial.control).rtol * estimate.radius <= allowance(tolerance, estimate.radius)
    return jnp.maximum(error, tolerance / 20), old.confirms & (miss <= 1) & is_fine_enough


def _advanced(old: _Progress, shot: Shot, inverse: Matrices, settings: _Settings) -> _Progress:
    """Choose each cell's next state, and how finely to integrate it."""
    state, turns, _ = old.trial
    control = StepControl(*old.trial.control)
    step = old.found.estimate.state - state
    residual = shot.image - state
    size = 1 + largest(state)
    # Next to a start that blows up, the map is so steep that the step is short however large the residual.
    length = jnp.where(largest(residual) <= 0.1 * size, largest(step) / size, np.inf)
    # In a narrow resonance, the integration's error alone can make a long step.
    is_noise = length <= _ERROR * control.rtol * largest(inverse)
    exempt = (length <= CLOSE) | is_noise | (old.patience < 0)
    point = Iterate(state, step, inverse)
    accepted, anchor, damping = line_search(old.anchor, old.damping, point, residual, largest(step) < np.inf, exempt)

    is_open = _is_active(old) & ~old.found.solved
    limits = reach_of(anchor.point, settings.traits.angles[:, None])
    direction = jnp.where(accepted, within_reach(step, limits), old.direction)
    patience = jnp.where(gave_up(damping), jnp.minimum(old.patience, 0), old.patience) - 1
    damping = jnp.where(gave_up(damping) & (old.patience >= 0), 1.0, damping)  # a second chance
    drifts = is_open & accepted & (patience < 0) & (length > _NEAR)
    drifted = lambda: jnp.where(drifts, _drift(residual, shot.jacobian, limits), direction)
    direction = jax.lax.cond(drifts.any(), drifted, lambda: direction)
    state = moved(anchor.point, damping * direction)

    fine = jnp.minimum(control.rtol, settings.fine)
    confirms = (length <= _NEAREST) & (control.rtol == fine)
    stalls = is_noise & (old.damping > 0) & (largest(step) > largest(old.anchor.step) / 4)
    rtol = jnp.where(confirms | stalls, fine / _TIGHTENING, jnp.where(length <= _NEAR, fine, control.rtol))
    is_open &= (rtol >= _FINEST) & ~gave_up(damping) & (largest(state) < np.inf)
    expected = jnp.where(accepted, shot.steps, control.expected)
    control = StepControl(
        fewest=jnp.ceil(control.fewest * jnp.where(confirms, REFINEMENT, 1.0)),  # in case rtol does not bind
        expected=expected,
        most=jnp.minimum(jnp.where(damping > 0, _RUNAWAY * (expected + 8), np.inf), settings.effort.steps),
        rtol=jnp.where(is_open, rtol, 0.0),
    )
    is_fine = is_open & (rtol <= settings.fine)
    trial = Trial(state, turns, control.stacked())
    return _Progress(trial, old.found, is_fine, confirms, patience, anchor, direction, damping)


def _drift(residual: Vectors, jacobian: Matrices, limits: Vectors) -> Vectors:
    @jax.jit
    def solve(matrices: Matrices, vectors: Vectors) -> tuple[Vectors, Scalars]:
        solutions, signs = eliminated(matrices, vectors[:, None])
        return solutions[:, 0], signs

    return drift(residual, jacobian - identities(len(residual)), limits, solve) if len(residual) else residual
