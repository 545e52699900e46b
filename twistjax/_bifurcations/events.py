"""Detect and locate the bifurcations between two neighbouring points of a branch."""

from typing import NamedTuple

import numpy as np

from twistjax._bifurcations.continuation import Follower
from twistjax._bifurcations.indicators import OFF_CIRCLE, SignChanges, at_minus_one, at_one, beyond_circle, orientation
from twistjax._bifurcations.step import Solution, bracket


class Event(NamedTuple):
    """An eigenvalue on the unit circle. `name` is "fold", "crossing", "flip" or "pair"."""

    share: float
    name: str
    solution: Solution
    multiplier: complex
    multiple: bool = False  # several eigenvalues cross together


def events(follower: Follower, old: Solution, new: Solution) -> list[Event]:
    """The bifurcations over one step, in order."""
    changes = SignChanges.between(old, new)
    if follower.is_vertical(old):  # an eigenvalue may leave 1 here, but does not pass it
        changes = changes._replace(at_one=np.False_, orientation=np.False_)
    found: list[Event] = []
    if changes.orientation:
        share, solution = follower.locate_singular(old, new, orientation, bracket(old, new))
        found.append(Event(share, "crossing", solution, 1))
    elif changes.fold:
        share, solution = follower.locate(old, new, at_one)
        found.append(Event(share, "fold", solution, 1))
    if changes.at_minus_one:
        share, solution = follower.locate(old, new, at_minus_one)
        found.append(Event(share, "flip", solution, -1))

    # Two eigenvalues that cross together leave those signs alone, so count the ones outside the circle as well.
    # One more or less is never such a case: it crossed in the last step, and has only now cleared `OFF_CIRCLE`.
    fewer, more = sorted(int(np.sum(beyond_circle(solution) > OFF_CIRCLE)) for solution in (old, new))
    if more - fewer > max(int(changes.at_one) + int(changes.at_minus_one), 1):
        for rank in range(fewer, more):
            if not any(abs(beyond_circle(event.solution)[rank]) < 1e-9 and event.name == "pair" for event in found):
                event = _crossing_of_rank(follower, old, new, rank)
                if all(abs(event.share - other.share) > 1e-5 for other in found):
                    found.append(event)
    return sorted(found, key=lambda event: event.share)


def _crossing_of_rank(follower: Follower, old: Solution, new: Solution, rank: int) -> Event:
    """Where the eigenvalue with `rank` larger ones leaves the unit circle."""
    ranked = lambda solution: solution.eigenvalues[np.argsort(-np.abs(solution.eigenvalues))[rank]]
    edge = OFF_CIRCLE if min(abs(beyond_circle(old)[rank]), abs(beyond_circle(new)[rank])) <= OFF_CIRCLE else 0.0
    test = lambda solution: beyond_circle(solution)[rank] - edge
    if not edge and all(abs(ranked(end).imag) < 1e-9 < ranked(end).real for end in (old, new)):
        share, solution = follower.locate_singular(old, new, test, bracket(old, new))
    else:
        share, solution = follower.locate(old, new, test)
    value = ranked(solution)
    if abs(value.imag) > 1e-5:
        return Event(share, "pair", solution, complex(value.real, abs(value.imag)))
    if value.real < 0:
        return Event(share, "flip", solution, -1, multiple=True)
    return Event(share, "fold" if old.tangent[-1] * new.tangent[-1] < 0 else "crossing", solution, 1, multiple=True)
