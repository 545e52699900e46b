"""The orbits along a branch, and any mirror images of them. Each is a row: its state at t = 0, and then its means."""

import numpy as np

from twistjax._bifurcations.family import RTOL, Family
from twistjax._core.arrays import Matrix, Vector
from twistjax._core.system import signs, whole_turns
from twistjax._flow.intervals import Interval
from twistjax._flow.prepared import flows_with_means
from twistjax._maps.return_map import ReturnMap, mirror_parities
from twistjax._maps.segments import Segmented
from twistjax._tracing.model import Model


def shot_orbits(family: Family, points: Matrix) -> list[Matrix]:
    """The orbits at these solutions of a family with a clock; and their mirror images, if those are others."""
    states = points[:, : family.n]
    if family.model.mirror is None:
        _, means = _flows(family, points, states, family.return_map.span)
        return [np.hstack([states, means])]
    if family.return_map.mirrored:
        return [np.hstack([states, _symmetric_means(family, points)])]
    return _with_images(family, points)


def with_a_clock(family: Family, points: Matrix) -> tuple[Family, Matrix]:
    """The same orbits, with any period that they have found as one more parameter, which comes first."""
    positions, periods = family.return_map.timing(family.model, points)
    states = points[:, : len(family.model.state_names)]
    clocked = Family(family.model, family.return_map.clocked, (*positions, *family.free))
    return clocked, np.hstack([states, periods, points[:, family.n :]])


def segmented_orbits(model: Model, return_map: ReturnMap, nodes: np.ndarray) -> list[Vector]:
    """The same for one orbit that was found by multiple shooting."""
    segmented = Segmented(return_map)
    sides = [nodes]
    if model.mirror is not None and not return_map.mirrored:
        sides.append(segmented.mirror_image(model, nodes))
    return [np.append(segmented.starts(side)[0], segmented.means(model, side, RTOL)[0]) for side in sides]


def _symmetric_means(family: Family, points: Matrix) -> Matrix:
    """The second half of each orbit is started afresh, in case it is very unstable."""
    model, return_map = family.model, family.return_map
    states = points[:, : family.n]
    ends, first = _flows(family, points, states, return_map.span)
    turns = whole_turns(model, states - signs(model) * ends)
    if (parities := mirror_parities(model)) is not None:
        second = parities * (first - np.pad(turns, ((0, 0), (0, len(parities) - family.n))))
    else:
        _, second = _flows(family, points, signs(model) * (states - turns), return_map.span, return_map.span)
    return return_map.with_known_means(model, (first + second) / 2)


def _with_images(family: Family, points: Matrix) -> list[Matrix]:
    """An orbit's mirror image starts half a period later."""
    model, periods = family.model, family.return_map.span
    states = points[:, : family.n]
    later, at_first = _flows(family, points, states, 0.5)
    ends, after = _flows(family, points, later, periods - 0.5, 0.5)
    means = after + (at_first - after) / (2 * periods)

    images = signs(model) * later
    parities = mirror_parities(model)
    of_images = means * (1.0 if parities is None else parities)
    is_unknown = whole_turns(model, ends - states).any(axis=1) | (parities is None)
    _, of_images[is_unknown] = _flows(family, points[is_unknown], images[is_unknown], periods)
    return [np.hstack([states, means]), np.hstack([images, of_images])]


def _flows(family: Family, points: Matrix, states: Matrix, periods: float, start: float = 0.0) -> tuple[Matrix, Matrix]:
    """The ends and the means of the motions from `states`, each with its point's values of the parameters."""
    interval = Interval(family.model, np.zeros(family.n), periods, start)
    return flows_with_means(interval, RTOL, family.free, np.column_stack([states, points[:, family.n :]]))
