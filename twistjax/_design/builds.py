"""Whether any build within a design's tolerances would tip over or skid."""

from typing import Any

import numpy as np

from twistjax._design.applicability import Applicability, applicability_of
from twistjax._design.robust import Deviated

_DEMANDS = 4  # on the lightest wheel, on each axle's friction, and on the body's length
_STEP = 1e-4  # of a difference quotient, as a share of a half width


def worst_applicability(deviated: Deviated, x: np.ndarray) -> Applicability | None:
    """The worst of each demand in the region about the design x; None for a system that is not judged.

    As for a criterion, the region is sampled, and each demand is followed uphill from the sample where it is worst.
    """
    region = deviated.region
    judged: dict[bytes, tuple[np.ndarray, Applicability, np.ndarray]] = {}

    def demands(u: np.ndarray) -> np.ndarray:
        u = region.inside(u)
        if u.tobytes() not in judged:
            point = deviated.problem.tracker.reach(deviated.build(x, u))
            needs = applicability_of(point.orbit) if point is not None and point.orbit.ok else None
            if point is None or needs is None:
                return np.full(_DEMANDS, np.nan)
            car: Any = point.orbit.system
            overhang = getattr(car, car._position) / car._scale(car._position)  # in body lengths
            judged[u.tobytes()] = u, needs, np.array([-needs.least_wheel_load, *needs[:2], overhang])
        return judged[u.tobytes()][2]

    if np.isnan(demands(np.zeros(region.spread.shape[1]))).all():
        return None
    for u in region.samples():
        demands(u)

    def climb(row: int) -> None:
        values = np.array([each[row] for _, _, each in judged.values()])
        if np.isfinite(values).all() and (size := np.ptp(values)) > 0:
            start, _, _ = list(judged.values())[values.argmax()]
            region.descend(lambda u: -demands(u)[row] / size, start, _STEP)

    for row in range(_DEMANDS):
        climb(row)
    rear, front, least, tips_over, off_body = zip(*(needs for _, needs, _ in judged.values()), strict=True)
    return Applicability(max(rear), max(front), min(least), any(tips_over), any(off_body))
