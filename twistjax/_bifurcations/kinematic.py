"""The one branch of a vehicle with no states, which needs no continuation."""

import numpy as np

from twistjax._bifurcations.ends import AT_BOUND, SINGULAR
from twistjax._bifurcations.results import Branch
from twistjax._maps.fixed_point import FixedPoint
from twistjax._orbits.shooting import TOLERANCE, orbit_near
from twistjax._tracing.model import Free, Model


def kinematic_branch(model: Model, free: Free, own: float, bounds: tuple[float, float], points: int) -> Branch:
    """From the value `own` toward each bound, as far as the gait can be computed."""
    gait = lambda value: orbit_near(model.at(free, [np.float64(value)]), None, TOLERANCE)
    grid, ends = np.linspace(*bounds, points + 1), []
    found: dict[float, FixedPoint] = {own: gait(own)}
    for side in (grid[grid < own][::-1], grid[grid > own]):
        ends.append(AT_BOUND)
        for value in side:
            if (point := gait(value)).status:
                ends[-1] = SINGULAR
                break
            found[value] = point
    values = sorted(found)
    means = np.array([found[value].means for value in values])
    return Branch(
        values=np.array(values),
        states=np.zeros((len(values), 0)),
        mean=dict(zip(model.mean_names, means.T, strict=True)),
        multipliers=np.zeros((len(values), 0), complex),
        error=np.zeros(len(values)),
        periods=1,
        symmetric=model.mirror is not None,
        depth=0,
        ends=(ends[0], ends[1]),
        multiplier_error=np.zeros(len(values)),
    )
