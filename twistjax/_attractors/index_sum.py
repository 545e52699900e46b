"""A count that shows when a list of orbits is incomplete.

The index of a fixed point is the sign of det(I − M). If a map draws all far states inward, then by the Lefschetz-Hopf
theorem its fixed points' indices add up to 1; or to 0, if one of the states is an angle.
"""

import numpy as np

from twistjax._attractors.catalogue import Catalogue
from twistjax._core.system import is_angle
from twistjax._maps.batch_maps import BatchPoincareMap

_FAR = (2, 32)  # times as far out as the orbits that are known, since the missing ones may lie beyond those
_FAR_STARTS = 16
_PERIODS = 12


def missing_index(catalogue: Catalogue, periods: int) -> int:
    """What the indices of the orbits that are not listed add up to. It is 0 if the theorem does not apply."""
    total = 0
    for orbit in catalogue.orbits.values():
        multipliers = np.asarray(orbit.multipliers) ** (periods // int(orbit.periods))
        total += int(orbit.periods) * int(np.sign(np.cos(np.angle(1 - multipliers).sum())))
    missing = int(not is_angle(catalogue.model).any()) - total
    return missing if missing and any(_draws_far_states_in(catalogue, far) for far in _FAR) else 0


def _draws_far_states_in(catalogue: Catalogue, far: float) -> bool:
    """Whether motions from beyond all the orbits reach less far in the second half of a run than in the first."""
    model = catalogue.model
    has_no_bound = ~is_angle(catalogue.model)
    n = len(has_no_bound)
    if not has_no_bound.any():
        return True
    size = far * abs(np.vstack([np.ones(n), catalogue.section()]))[:, has_no_bound].max()
    states = np.random.default_rng(0).normal(size=(n, _FAR_STARTS))
    states *= size / abs(states[has_no_bound]).max(axis=0)
    batch_map = BatchPoincareMap(model, 1e-6)
    run = [states]
    for _ in range(2 * _PERIODS):
        run.append(batch_map(run[-1], 1)[0])
    squares = (np.array(run)[:, has_no_bound] ** 2).sum(axis=1)
    return bool(np.isfinite(squares).all() and squares[-_PERIODS:].mean() < squares[:_PERIODS].mean())
