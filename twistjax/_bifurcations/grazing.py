"""The impacts of the orbits along a branch. Where one begins or ceases, the orbit grazes its gap."""

from typing import NamedTuple

import numpy as np

from twistjax._bifurcations.family import Family
from twistjax._flow.impact_times import impacts_in

_NEARBY = 1e-5  # a move of the unknowns that reaches across a grazing, from as near as a branch can come to it
_CROWDED = 0.15  # of the longest flight. An impact that is nearer to the section may reach it in one step


class OrbitImpacts(NamedTuple):
    """How many an orbit has at each gap, and whether one of them is near its map's section.

    A stop counts only as touched or not, since its bounces come and go in any chatter.
    """

    counts: tuple[int, ...]
    crowd_the_section: bool

    @classmethod
    def at(cls, family: Family, u: np.ndarray) -> "OrbitImpacts":
        interval = family.interval(u)
        log = impacts_in(interval)
        counts = np.sum(np.asarray(log.closed), axis=0)
        first_stop = len(family.model.equations.impact_names)
        counts[first_stop:] = counts[first_stop:] > 0
        if family.return_map.whole.mirrored:  # the half that is followed may end on either side
            counts = np.array([counts[:first_stop].sum(), counts[first_stop:].any()])
        edges = np.hstack([0.0, log.times[: log.total] - interval.start, interval.periods])
        flights = np.diff(edges)
        longest = max(flights[1:-1].max(initial=0.0), flights[0] + flights[-1])
        return cls(tuple(counts.tolist()), bool(min(flights[0], flights[-1]) < _CROWDED * longest))


def grazes(family: Family, u: np.ndarray) -> bool:
    """Whether motions next to this orbit have other impacts than it has."""
    if not family.model.equations.has_impacts:
        return False
    own = OrbitImpacts.at(family, u)
    moves = _NEARBY * np.diag(np.append(1 + abs(u[: family.n]), abs(u[family.n :])))
    return any(OrbitImpacts.at(family, u + move).counts != own.counts for move in (*moves, *-moves))
