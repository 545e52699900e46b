"""Whether any build within a design's tolerances would do what the model leaves out, such as tip over or skid."""

import numpy as np

from twistjax._core.mechanism import Assessment
from twistjax._design.robust import Deviated

_STEP = 1e-4  # of a difference quotient, as a share of a half width


def worst_applicability(deviated: Deviated, x: np.ndarray) -> Assessment | None:
    """The worst of each demand in the region about the design x; None for a system that is not judged.

    As for a criterion, the region is sampled, and each demand is followed uphill from the sample where it is worst.
    """
    region = deviated.region
    judged: dict[bytes, tuple[np.ndarray, Assessment, list[float]]] = {}

    def demands(u: np.ndarray) -> list[float] | None:
        u = region.inside(u)
        if u.tobytes() not in judged:
            point = deviated.problem.tracker.reach(deviated.build(x, u))
            if point is None or not point.orbit.ok:
                return None
            if (needs := point.orbit.system._mechanism()._applicability(point.orbit)) is None:
                return None
            judged[u.tobytes()] = u, needs, needs.demands(point.orbit.system)
        return judged[u.tobytes()][2]

    def climb(row: int) -> None:
        values = np.array([each[row] for _, _, each in judged.values()])
        if np.isfinite(values).all() and (size := np.ptp(values)) > 0:
            start, _, _ = list(judged.values())[values.argmax()]
            region.descend(lambda u: -found[row] / size if (found := demands(u)) else np.nan, start, _STEP)

    if (nominal := demands(np.zeros(region.spread.shape[1]))) is None:
        return None
    for u in region.samples():
        demands(u)
    for row in range(len(nominal)):
        climb(row)
    first, *others = (needs for _, needs, _ in judged.values())
    return first.with_worst_of(others)
