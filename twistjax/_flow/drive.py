"""Where a vehicle's drive has a corner, which is solved, or a jump, which is refused.

Both are found by bisection on the drive's values, so it does not matter how its code is written.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._compile.program import program
from twistjax._core.arrays import Numbers, frozen, is_traced
from twistjax._core.status import Status, unless
from twistjax._solvers.linalg import all_finite, zero_unless_finite
from twistjax._tracing.model import Model

BINS = 512  # in a period, in each of which one break is looked for
_BINS_OF_A_RUN = 64  # likewise, where each period has to be searched
_HALVINGS = 30  # which leave a break within 2e-12 periods, and so well clear of the time's round-off
_SMALLEST = 1e-6  # break that counts, as a share of the signal's range
_PROBE = 1e-3  # of a bin: over so short a stretch, even a measured table changes as its slope says
_INCONSISTENT, _ROUND_OFF = 0.1, 1e-14  # of the largest change over a probe; of the largest value


class Breaks(NamedTuple):
    """For each bin, the phases just before and after its most abrupt change, and which coordinates break there."""

    before: Numbers
    after: Numbers
    change: Numbers
    found: Numbers


@program
def drive_at(model: Model, phases: Array) -> Array:
    """By derivative, phase and coordinate, with time in periods."""
    values = jax.vmap(lambda phase: model.equations.drive(model.leaves, phase * model.period), out_axes=1)(phases)
    return values * model.period ** np.arange(3)[:, None, None]


def _unexplained(left: Array, right: Array, width: Numbers) -> Array:
    """How far a signal's change, in the first row, differs from what its slopes in the second say."""
    return abs(right[0] - left[0] - width * (left[1] + right[1]) / 2)


def _breaks(model: Model, edges: Array, order: int) -> Breaks:
    """Of the drive's derivative of this `order`, in the bins between these phases."""
    signal = lambda phases: drive_at(model, phases)[order : order + 2]
    at_edges = signal(edges)
    size = jnp.ptp(at_edges[0], axis=0) + abs(at_edges[0]).max(axis=0) / 1e3 + 1e-300

    def halve(_: int, bins: tuple) -> tuple:
        low, high, left, right = bins
        middle = (low + high) / 2
        centre, width = signal(middle), (middle - low)[:, None]
        first = jnp.max(_unexplained(left, centre, width) / size, axis=1)
        second = jnp.max(_unexplained(centre, right, width) / size, axis=1)
        lower = (first >= second) | jnp.isnan(first)  # so that a NaN, once met, is kept
        return (
            jnp.where(lower, low, middle),
            jnp.where(lower, middle, high),
            jnp.where(lower[:, None], left, centre),
            jnp.where(lower[:, None], centre, right),
        )

    low, high, left, right = jax.lax.fori_loop(
        0, _HALVINGS, halve, (edges[:-1], edges[1:], at_edges[:, :-1], at_edges[:, 1:])
    )
    change = right[0] - left[0]
    return Breaks(low, high, change, abs(change) > _SMALLEST * size)


@program
def corners(model: Model, edges: Array) -> Breaks:
    """Where the drive's velocity jumps. The phases have the derivatives of the corner's own."""
    breaks = _breaks(frozen(model), frozen(edges), order=1)
    # The lines on a corner's two sides meet at the corner, and so show how a parameter moves it.
    apart = drive_at(model, breaks.after)[0] - drive_at(model, breaks.before)[0]
    change = jnp.where(breaks.found, zero_unless_finite(breaks.change), 0.0)
    moves = -(apart * change).sum(axis=1) / jnp.where(change.any(axis=1), (change**2).sum(axis=1), 1.0)
    moves -= frozen(moves)
    return breaks._replace(before=breaks.before + moves, after=breaks.after + moves)


def corners_in_a_period(model: Model) -> Breaks:
    """Those of the first period, with no derivatives."""
    return corners(frozen(model), np.linspace(0, 1, BINS + 1))


def has_corner(model: Model) -> bool:
    """Whether the drive is known to have one."""
    if model.equations.drive.result is None or is_traced(model):
        return False
    return bool(corners_in_a_period(model).found.any())


@program
def jumps(model: Model) -> Breaks:
    """Where a coordinate jumps, other than by whole turns; or all along, if its derivative is not its slope."""
    return _jumps(model, jnp.linspace(0, 1, BINS + 1))


def _jumps(model: Model, edges: Array) -> Breaks:
    breaks = _breaks(model, edges, order=0)
    is_turn = (abs(jnp.sin(breaks.change / 2)) < _SMALLEST) & (abs(breaks.change) > np.pi)
    starts, width = edges[:-1] + (edges[1] - edges[0]) / np.pi, _PROBE * (edges[1] - edges[0])
    left, right = drive_at(model, starts), drive_at(model, starts + width)
    allowed = _INCONSISTENT * abs(right[0] - left[0]).max(axis=0) + _ROUND_OFF * abs(left[0]).max(axis=0)
    inconsistent = (_unexplained(left, right, width) > allowed).mean(axis=0) > 0.25
    return breaks._replace(found=breaks.found & ~is_turn | inconsistent)


class RunBreaks(NamedTuple):
    """For each coordinate, the phase of its first jump and of its first corner; infinity if it has none."""

    jumps: Numbers
    corners: Numbers


@program
def breaks_of_run(model: Model, start: Array, periods: Array) -> RunBreaks:
    """Those of a drive that does not repeat, in so many periods from the phase `start`."""
    blocks = jnp.ceil(periods * _BINS_OF_A_RUN / BINS).astype(int)

    def search(block: Array, found: RunBreaks) -> RunBreaks:
        edges = start + periods * (block + jnp.linspace(0, 1, BINS + 1)) / blocks
        first = lambda breaks: jnp.where(breaks.found, breaks.after[:, None], jnp.inf).min(axis=0)
        new = RunBreaks(first(_jumps(model, edges)), first(_breaks(model, edges, order=1)))
        return jax.tree.map(jnp.minimum, found, new)

    none = jnp.full(model.equations.drive.result.shape[1], jnp.inf)
    return jax.lax.fori_loop(0, blocks, search, RunBreaks(none, none))


def drive_status(model: Model, with_means: bool = False) -> Numbers:
    """Whether the drive can be followed, and `with_means` whether each output has a mean."""
    equations = model.equations
    if equations.drive.result is None:
        return 0
    breaks = corners_in_a_period(model)
    is_abrupt = jumps(model).found.any() | ~all_finite(breaks.change)
    if with_means and equations.outputs_from_loads:
        is_abrupt |= breaks.found.any()
    return unless(~is_abrupt, Status.ABRUPT_DRIVE)


def abrupt_drive(model: Model) -> str:
    """What is wrong with a known drive."""
    equations, breaks = model.equations, jumps(model)
    velocity = corners_in_a_period(model)
    if not breaks.found.any() and not all_finite(velocity.change):
        place, coordinate = np.argwhere(~np.isfinite(velocity.change))[0]
        return (
            f"{equations.label}.prescribed: {equations.drive_names[coordinate]!r} has no finite derivative at "
            f"{velocity.after[place]:.4g} of the period, as happens to asin(k sin x) at k = 1. Write a corner as "
            "asin(sin x), or with `abs` or `jnp.interp`."
        )
    if not breaks.found.any():
        names = ", ".join(map(repr, equations.outputs_from_loads))
        return (
            f"{equations.label}'s drive has a corner, where the loads are impulses. So its own outputs that are "
            f"computed from them have no mean that can be found: {names}. Drop those, or round the corner."
        )
    place, coordinate = np.argwhere(breaks.found)[0]
    subject = f"{equations.label}.prescribed: {equations.drive_names[coordinate]!r}"
    if breaks.found[:, coordinate].all():
        return f"{subject} does not move as its derivative says. Look for a `stop_gradient` or a custom rule."
    return (
        f"{subject} jumps by {breaks.change[place, coordinate]:.3g} at {breaks.after[place]:.4g} of the period. "
        "No motor can do that. Give it a steep ramp in place of the jump."
    )
