"""Detect and locate the bifurcations between two neighbouring points of a branch."""

from typing import NamedTuple

import numpy as np

from twistjax._bifurcations.continuation import Follower, Retry
from twistjax._bifurcations.indicators import (
    SignChanges,
    at_minus_one,
    at_one,
    beyond_circle,
    beyond_doubt,
    count_outside,
    is_real,
    orientation,
)
from twistjax._bifurcations.step import SAFETY, Solution, is_located, sizes_at

_COINCIDENT = 1e-7  # a singular value this small belongs to an eigenvalue that is critical too
_JUMPED = 1e-3  # an eigenvalue that is this far from the unit circle where it changes sides has jumped across


class Event(NamedTuple):
    """An eigenvalue on the unit circle, or one that jumps over it.

    `name` is "fold", "crossing", "flip", "pair" or "grazing". `width` is how far along the branch its place is in doubt.
    """

    name: str
    solution: Solution
    multiplier: complex
    width: float

    @property
    def error(self) -> float:
        return self.solution.error + self.width

    @property
    def value_error(self) -> float:
        """That of the parameter alone. A solution's `error` grows with its states, as on a vertical branch."""
        sizes = sizes_at(self.solution.point, len(self.solution.point) - 1)
        return self.solution.error * min(sizes[-1] / sizes[0], 1.0) + self.width

    @property
    def multiplicity(self) -> int:
        """How many eigenvalues are critical together, as in copies of one oscillator."""
        jacobian = self.solution.details.jacobian
        sizes = np.linalg.svd(jacobian - self.multiplier * np.eye(len(jacobian)), compute_uv=False)
        return max(int(np.sum(sizes < _COINCIDENT)), 1)

    def is_like(self, other: "Event") -> bool:
        """Whether the two are one, if they are in one place."""
        return self.name == other.name or {self.name, other.name} == {"fold", "crossing"}


def events(follower: Follower, old: Solution, new: Solution) -> list[Event]:
    """The bifurcations over one step, in order. If one cannot be located, a shorter step is asked for."""
    changes = SignChanges.between(old, new)
    if old.neutral:  # an eigenvalue may leave 1 here, but does not pass it
        changes = changes._replace(at_one=np.False_, orientation=np.False_)
    found: list[Event] = []
    if changes.orientation:
        found.append(Event("crossing", follower.locate_singular(old, new, orientation), 1, _width(old, new, 1)))
    elif changes.fold:
        found.append(Event("fold", follower.locate(old, new, at_one), 1, _width(old, new, 1)))
    if changes.at_minus_one:
        found.append(Event("flip", follower.locate(old, new, at_minus_one), -1, _width(old, new, -1)))

    # Two eigenvalues that cross together leave those signs alone, so count the ones outside the circle as well.
    # One more or less is never such a case: it crossed in the last step, and has only now cleared its margin.
    # Beside a neutral eigenvalue, though, the count is all there is.
    fewer, more = sorted([count_outside(old), count_outside(new)])
    explained = max(int(changes.at_one) + int(changes.at_minus_one), 0 if old.neutral else 1)
    for rank in range(fewer, more) if more - fewer > explained else ():
        if any(event.name == "pair" and abs(beyond_circle(event.solution)[rank]) < 1e-9 for event in found):
            continue
        event = _crossing_of_rank(follower, old, new, rank)
        if event is not None and not any(_coincide(event, other) for other in found):
            found.append(event)
    if not all(is_located(max(event.value_error, event.error / follower.size(event.solution))) for event in found):
        raise Retry
    found = [event._replace(name="grazing") if _has_jumped(follower, event) else event for event in found]
    return sorted(found, key=lambda event: event.solution.point @ (new.point - old.point))


def events_at_corner(before: Solution, beyond: Solution) -> list[Event]:
    """The change of stability, if any, where a branch has a corner. Its orbit is that of the calmer side."""
    if count_outside(before) == count_outside(beyond):
        return []
    calmer = before if before.growth < beyond.growth else beyond
    return [Event("grazing", calmer, 1, float(abs(beyond.point - before.point)[-1]))]


def _coincide(event: Event, other: Event) -> bool:
    apart = abs(event.solution.point - other.solution.point).max()
    return event.is_like(other) and apart <= event.error + other.error


def _has_jumped(follower: Follower, event: Event) -> bool:
    return follower.may_have_corners and abs(beyond_circle(event.solution)).min() > _JUMPED


def _width(old: Solution, new: Solution, multiplier: int) -> float:
    """The length of branch over which an eigenvalue that passes `multiplier` in this step is within its error of it."""
    gaps = [abs(end.eigenvalues - multiplier) for end in (old, new)]
    margin = min(end.margins[gap.argmin()] for end, gap in zip((old, new), gaps, strict=True))
    return np.linalg.norm(new.point - old.point) * margin / SAFETY / (gaps[0].min() + gaps[1].min())


def _crossing_of_rank(follower: Follower, old: Solution, new: Solution, rank: int) -> Event | None:
    """Where the eigenvalue with `rank` larger ones leaves the unit circle; None if it only stops being neutral."""
    place = lambda solution: np.argsort(-beyond_doubt(solution))[rank]
    excess = lambda solution: abs(solution.eigenvalues[place(solution)]) - 1
    clearance = lambda solution: beyond_doubt(solution)[place(solution)]
    inner, outer = sorted([old, new], key=clearance)
    at_plus_one = is_real(outer)[place(outer)] and outer.eigenvalues[place(outer)].real > 0
    if at_plus_one and old.neutral != new.neutral:
        return None
    # One that comes from the circle itself, as in a conservative system, is placed where it clears its margin.
    comes_from_inside = -excess(inner) > excess(inner) - clearance(inner)
    test = excess if comes_from_inside else clearance
    doubt = outer.margins[place(outer)] / SAFETY if comes_from_inside else excess(outer) - clearance(outer)
    width = np.linalg.norm(new.point - old.point) * doubt / abs(excess(outer) - excess(inner))
    solution = follower.locate_singular(old, new, test) if at_plus_one else follower.locate(old, new, test)
    value = solution.eigenvalues[place(solution)]
    if not is_real(outer)[place(outer)]:
        return Event("pair", solution, complex(value.real, abs(value.imag)), width)
    if not at_plus_one:
        return Event("flip", solution, -1, width)
    return Event("fold" if old.tangent[-1] * new.tangent[-1] < 0 else "crossing", solution, 1, width)
