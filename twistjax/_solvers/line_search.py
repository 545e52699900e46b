"""The safeguards of a Newton step, for one point or for many cells along each array's last axis."""

from typing import NamedTuple

import numpy as np

from twistjax._core.arrays import Numbers, choose, namespace

CLOSE = 1e-4  # a step this short, relative to the point's size, needs no safeguard
ROUND_OFF = 16 * np.finfo(float).eps
_SMALLEST_DAMPING = 2.0**-7


class Iterate(NamedTuple):
    """A point, the full Newton step from it, and the inverse of the Jacobian there, of either sign."""

    point: Numbers
    step: Numbers
    inverse: Numbers


def line_search(
    anchor: Iterate, damping: Numbers, trial: Iterate, residual: Numbers, usable: Numbers, exempt: Numbers
) -> tuple[Numbers, Iterate, Numbers]:
    """Judge the trial, which lies the share `damping` of a step from the anchor; with 0 it is the first.

    Returns whether it is accepted, and the next anchor and damping. An `exempt` trial only has to be `usable`.
    """
    # Deuflhard's test measures the residual with the old Jacobian, so the states' units do not matter.
    simplified = (anchor.inverse * residual).sum(axis=1)
    descends = (simplified**2).sum(axis=0) < (anchor.step**2).sum(axis=0)
    accepted = usable & ((damping == 0) | descends | exempt)
    return accepted, choose(accepted, trial, anchor), choose(accepted, 1.0, damping / 2)


def within_reach(step: Numbers, reach: Numbers) -> Numbers:
    """The step, shortened until no unknown moves further than its `reach`."""
    return step / namespace(step).maximum(1.0, abs(step / reach).max(axis=0, initial=0.0))


def moved(point: Numbers, step: Numbers) -> Numbers:
    """Their sum. Where that cancels to round-off, it keeps the point's sign.

    The root may be far smaller still, as in the trough of an epidemic, and from zero no search would come back.
    """
    total = point + step
    return namespace(total).where(abs(total) < ROUND_OFF * abs(point), ROUND_OFF * point, total)


def gave_up(damping: Numbers) -> Numbers:
    """Whether the steps have become too short to be worth trying."""
    return namespace(damping).less(damping, _SMALLEST_DAMPING)
