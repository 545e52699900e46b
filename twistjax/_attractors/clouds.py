"""Whether a motion is on an attractor that does not repeat, of which many points of the section are known."""

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from twistjax._attractors.identity import SAME_ORBIT, ScaledStates, coordinates, distance
from twistjax._core.system import whole_turns
from twistjax._maps.batch_maps import BatchPoincareMap
from twistjax._maps.cells import Mask
from twistjax._tracing.model import Model

_MOST_POINTS = 4096
_TRAIL = 16  # periods
_WIDEST_GAPS = 99.5  # percentile of the distances between neighbours, which is half of a cloud's reach
_MOST_OF_IT = 0.75

Trails = Float[np.ndarray, "period motion n"]


class Cloud:
    """The points, and how far from them another one of the same attractor may lie."""

    def __init__(self, model: Model, section: ScaledStates) -> None:
        self.model = model
        self.tree = KDTree(coordinates(model, section[-_MOST_POINTS:]))
        gaps, _ = self.tree.query(self.tree.data, k=[2])
        self.reach = 2 * np.percentile(gaps, _WIDEST_GAPS) + SAME_ORBIT

    def share_of(self, trails: Trails) -> Float[np.ndarray, " motion"]:
        """Of each one's points, that is within reach."""
        is_finite = np.isfinite(trails).all(axis=-1)
        points = coordinates(self.model, np.where(is_finite[..., None], trails, 0.0))
        gaps, _ = self.tree.query(points, distance_upper_bound=self.reach)
        return (is_finite & np.isfinite(gaps)).mean(axis=0)

    def holds(self, trails: Trails) -> Mask:
        return self.share_of(trails) >= _MOST_OF_IT


def trails_from(batch_map: BatchPoincareMap, states: ScaledStates) -> Trails:
    """The next few points of each motion."""
    points = [states]
    with np.errstate(all="ignore"):
        while len(points) < _TRAIL:
            points.append(batch_map((points[-1] - whole_turns(batch_map.model, points[-1])).T, 1)[0].T)
    return np.array(points)


def recurrence_gaps(model: Model, trails: Trails) -> Float[np.ndarray, " motion"]:
    """How near each trail's last point is to an earlier one."""
    with np.errstate(all="ignore"):
        return distance(model, trails[-1], trails[:-1]).min(axis=0)
