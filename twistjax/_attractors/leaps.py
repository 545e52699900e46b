"""Follow many starts, each with parameters of its own, to the motions that they end in.

A weakly driven system can drift for millions of periods. So wherever the linearised Poincaré map predicts well, a
start leaps ahead by many periods at once. Unlike Newton's method, that keeps to the path that the start really takes.
"""

from typing import NamedTuple

import numpy as np

from twistjax._core.system import offset, whole_turns
from twistjax._maps.batch_maps import FEWEST_STEPS, MOST_STEPS, BatchReturnMap, StepControl
from twistjax._maps.batch_newton import assign, largest, select
from twistjax._maps.return_map import reach
from twistjax._solvers.batch_linalg import eigenvalues, inverses, products
from twistjax._solvers.newton import ROUGH_RTOL

_LONGEST_LEAP = 0.3  # as a share of the state's `reach`, and likewise the next three
_NEGLIGIBLE = 1e-9
_SETTLED = 1e-5
AT_HOME = 0.01
_MOST_DOUBLINGS, _MOST_LEAPS = 40, 300


class Ends(NamedTuple):
    """Where each start has got to, or NaN if it could not be integrated; and whether that is a stable fixed point."""

    state: np.ndarray
    turns: np.ndarray  # in the next period
    settled: np.ndarray
    at_home: np.ndarray


class _Place(NamedTuple):
    """A state, how far one period moves it, that map's Jacobian, and the steps to expect next."""

    state: np.ndarray
    move: np.ndarray
    turns: np.ndarray  # which `move` leaves out
    jacobian: np.ndarray
    steps: np.ndarray


def settle(
    batch_map: BatchReturnMap,
    parameters: np.ndarray,
    starts: np.ndarray,
    homes: np.ndarray,
    slack: float,
    leaps: int | None = None,
) -> Ends:
    """Advance each start until it settles on an orbit of one period, or comes next to its home, which may be NaN.

    A leap may miss by the share `slack` of its length. Cells run along the last axis.
    """
    model, count = batch_map.model, starts.shape[1]
    ends = Ends(starts.copy(), np.zeros_like(starts), np.zeros(count, bool), np.zeros(count, bool))
    cells, doublings = np.arange(count), np.zeros(count, int)
    with np.errstate(all="ignore"):
        here = _place(batch_map, parameters, starts, np.full(count, float(FEWEST_STEPS)))
        for _ in range(leaps or _MOST_LEAPS):
            scale = reach(model, here.state.T).T
            at_home = largest(offset(model, here.state.T, homes[:, cells].T).T / scale) < AT_HOME
            settled = _is_settled(here, scale)
            assign(ends, cells, Ends(here.state, here.turns, settled, at_home))
            going = ~settled & ~at_home & np.isfinite(here.state).all(axis=0)
            if not going.any():
                break
            cells, here = cells[going], select(here, going)
            here, doublings = _leap(batch_map, parameters[:, cells], here, doublings[going], scale[:, going], slack)
    return ends


def _is_settled(here: _Place, scale: np.ndarray) -> np.ndarray:
    to_go = products(inverses(np.eye(len(scale))[:, :, None] - here.jacobian), here.move)
    near = largest(to_go / scale) < _SETTLED
    if near.any():
        near[near] = largest(eigenvalues(here.jacobian[..., near])) < 1
    return near


def _leap(
    batch_map: BatchReturnMap,
    parameters: np.ndarray,
    here: _Place,
    doublings: np.ndarray,
    scale: np.ndarray,
    slack: float,
) -> tuple[_Place, np.ndarray]:
    """Try to advance by up to 2**doublings periods. Returns the new place, and the doublings to try next."""
    power, total, doublings = _powers(here, doublings, scale)
    leap = products(total, here.move)
    there = _place(batch_map, parameters, here.state + leap, here.steps)
    # What the linearisation missed has grown from nothing at the start of the leap to this at its end.
    missed = there.move - products(power, here.move)
    error = largest(products(total, missed) / scale) / (2 * slack * largest(leap / scale) + _NEGLIGIBLE)
    accepted = (error <= 1) | (doublings == 0)  # one period is exact
    place = _Place(*(np.where(accepted, new, old) for new, old in zip(there, here, strict=True)))
    change = np.select([error < 1 / 16, error < 1 / 2, accepted], [2, 1, 0], -1)
    return place, np.minimum(doublings + change, _MOST_DOUBLINGS)


def _powers(here: _Place, most: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Jᴺ, I + J + … + Jᴺ⁻¹ and log₂ N, for the largest N within `most` doublings and within the longest leap."""
    power, doublings = here.jacobian, np.zeros_like(most)
    total, growing = np.broadcast_to(np.eye(len(power))[:, :, None], power.shape), most > 0
    while growing.any():
        longer = total + products(power, total)
        growing &= largest(products(longer, here.move) / scale) < _LONGEST_LEAP
        power, total = np.where(growing, products(power, power), power), np.where(growing, longer, total)
        doublings = doublings + growing
        growing &= doublings < most
    return power, total, doublings


def _place(batch_map: BatchReturnMap, parameters: np.ndarray, states: np.ndarray, steps: np.ndarray) -> _Place:
    """Map each state through one period. A mirrored map is applied twice."""
    no_turns, control = np.zeros_like(states), StepControl(FEWEST_STEPS, steps, MOST_STEPS, ROUGH_RTOL)
    shot = batch_map(parameters, states, no_turns, control)
    if batch_map.return_map.mirrored:
        second = batch_map(parameters, shot.image, no_turns, control._replace(expected=shot.steps))
        shot = second._replace(jacobian=products(second.jacobian, shot.jacobian))
    turns = whole_turns(batch_map.model, (shot.image - states).T).T
    return _Place(states, shot.image - states - turns, turns, shot.jacobian, shot.steps)
