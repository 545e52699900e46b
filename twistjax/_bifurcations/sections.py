"""Move a follower's points from its map's section to another phase. For why, see `_maps/sections.py`."""

import numpy as np

from twistjax._bifurcations.continuation import Follower
from twistjax._bifurcations.step import Solution
from twistjax._maps.return_map import ReturnMap
from twistjax._maps.sections import carried_to, clear_of_impacts


def clear_section(follower: Follower, point: np.ndarray) -> tuple[ReturnMap, np.ndarray]:
    """The map whose section is furthest from this orbit's impacts, and the point there."""
    family = follower.family
    u = point * follower.scale
    return_map, unknowns = clear_of_impacts(family.at(u), family.return_map, u[: family.n])
    return return_map, np.append(unknowns / follower.scale[: family.n], point[family.n :])


def point_at(start: float, follower: Follower, point: np.ndarray) -> np.ndarray:
    return point if start == follower.family.return_map.start else _moved(start, follower, point, 0 * point)[0]


def solution_at(start: float, follower: Follower, solution: Solution) -> Solution:
    """With its point and its tangent at that phase. The rest stays as it is."""
    if start == follower.family.return_map.start:
        return solution
    point, tangent = _moved(start, follower, solution.point, solution.tangent)
    return solution._replace(point=point, tangent=tangent / np.linalg.norm(tangent))


def _moved(start: float, follower: Follower, point: np.ndarray, tangent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    family, scale, n = follower.family, follower.scale, follower.family.n
    u = point * scale
    unknowns, jacobian = carried_to(start, family.at(u), family.return_map, u[:n], family.free)
    return np.append(unknowns / scale[:n], point[n:]), np.append(jacobian @ (tangent * scale) / scale[:n], tangent[n:])
