"""The stretches of a branch that are too unstable for one shot, followed by multiple shooting."""

from typing import NamedTuple

import numpy as np

from twistjax._bifurcations.continuation import Follower
from twistjax._bifurcations.ends import TOO_UNSTABLE
from twistjax._bifurcations.events import Event, events, events_at_corner
from twistjax._bifurcations.family import Family
from twistjax._bifurcations.indicators import tests
from twistjax._bifurcations.step import Solution
from twistjax._maps.segments import SEGMENTS, VERY_UNSTABLE, Segmented

CALM = "became stable enough for one shot"


class Tail(NamedTuple):
    """Its solutions hold only the first state, as a branch's others do. Its events are those of `follower`."""

    solutions: list[Solution]
    end: str
    events: list[Event]
    follower: Follower


def follow_tail(single: Follower, first: Solution) -> Tail:
    """Go on from a solution of this follower's, along its tangent."""
    family, n = single.family, single.family.n
    segmented = Segmented(family.return_map)
    repeated = lambda values: np.append(np.tile(values[:n], SEGMENTS), values[n:])
    # The segments together count as much in the length of a step as the one state did.
    scale = repeated(single.scale * np.append(np.full(n, SEGMENTS**0.5), 1))
    follower = Follower(
        Family(family.model, segmented, family.free), scale, n * SEGMENTS, single.range, repeated(single.longest)
    )

    u = first.point * single.scale
    nodes = segmented.nodes_from(family.at(u), u[:n]) if first.nodes is None else first.nodes
    heading = np.zeros(len(scale))
    heading[:n], heading[-1] = first.tangent[:n] * SEGMENTS**0.5, first.tangent[-1]
    start = follower.correct(np.append(nodes, u[-1]) / scale, 0 * heading, heading)
    found: list[Event] = []
    if not start.converged:
        return Tail([], TOO_UNSTABLE, found, follower)

    def inspect(solutions: list[Solution], new: Solution) -> tuple[list[Solution], str | None]:
        passed = events(follower, solutions[-1], new)
        found.extend(passed)
        return [*(event.solution for event in passed), new], CALM if abs(
            new.eigenvalues
        ).max() < VERY_UNSTABLE else None

    at_corner = lambda before, beyond: found.extend(events_at_corner(before, beyond))
    solutions, end = follower.walk(start, tests, inspect, at_corner=at_corner)
    return Tail([condensed(single, follower, solution) for solution in solutions[1:]], end, found, follower)


def condensed(single: Follower, follower: Follower, solution: Solution) -> Solution:
    """A multiple-shooting solution in the form of the `single` follower's. The segments' starts become `nodes`."""
    first = lambda values: np.append(values[: single.family.n], values[-1]) / single.scale
    u, tangent = solution.point * follower.scale, first(solution.tangent * follower.scale)
    error = solution.error * SEGMENTS**0.5
    return solution._replace(point=first(u), tangent=tangent / np.linalg.norm(tangent), error=error, nodes=u[:-1])
