"""Detect and locate the bifurcations between two neighbouring points of a branch."""

from typing import NamedTuple

import numpy as np

from twistjax._bifurcations.continuation import Follower, Retry
from twistjax._bifurcations.indicators import (
    OFF_CIRCLE,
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
_TURNING = 1e-6  # the parameter's share of the tangent at a fold
_JUMPED = 1e-3  # an eigenvalue that is this far from the unit circle where it changes sides has jumped across


class Event(NamedTuple):
    """An eigenvalue on the unit circle, or one that jumps over it.

    `name` is "fold", "crossing", "flip", "pair" or "grazing". `doubt` is how far each unknown changes along the stretch
    of the branch on which the eigenvalue is within its error of the circle.
    """

    name: str
    solution: Solution
    multiplier: complex
    doubt: np.ndarray

    @property
    def error(self) -> float:
        return self.solution.error + self.doubt.max()

    @property
    def value_error(self) -> float:
        """That of the parameter alone. A solution's `error` grows with its states, as on a vertical branch."""
        sizes = sizes_at(self.solution.point, len(self.solution.point) - 1)
        return self.solution.error * min(sizes[-1] / sizes[0], 1.0) + self.doubt[-1]

    @property
    def multiplicity(self) -> int:
        """How many eigenvalues are critical together, as in copies of one oscillator."""
        jacobian = self.solution.details.jacobian
        sizes = np.linalg.svd(jacobian - self.multiplier * np.eye(len(jacobian)), compute_uv=False)
        return max(int(np.sum(sizes < _COINCIDENT)), 1)

    @property
    def branching(self) -> int:
        """In how many directions other branches leave. If the branch folds there too, it takes one itself."""
        return self.multiplicity - self.folds_too

    @property
    def folds_too(self) -> bool:
        """Whether this is a crossing at which copies of one oscillator all fold."""
        return self.name == "crossing" and self.multiplicity > 1 and bool(abs(self.solution.tangent[-1]) < _TURNING)

    def is_like(self, other: "Event") -> bool:
        """Whether the two are one, if they are in one place."""
        return self.name == other.name or {self.name, other.name} == {"fold", "crossing"}

    def coincides(self, other: "Event", point: np.ndarray) -> bool:
        """Whether their errors cannot tell the two apart, with this one at `point`, its own or an image's."""
        apart = abs(point - other.solution.point)
        is_near = apart.max() <= self.error + other.error and apart[-1] <= self.value_error + other.value_error
        return self.is_like(other) and is_near


def events(follower: Follower, old: Solution, new: Solution) -> list[Event]:
    """The bifurcations over one step, in order. If one cannot be located, a shorter step is asked for."""
    changes = SignChanges.between(old, new)
    if old.neutral:  # an eigenvalue may leave 1 here, but does not pass it
        changes = changes._replace(at_one=np.False_, orientation=np.False_)
    found: list[Event] = []
    if changes.orientation:
        found.append(Event("crossing", follower.locate_singular(old, new, orientation), 1, _doubt(old, new, 1)))
    elif changes.fold:
        found.append(Event("fold", follower.locate(old, new, at_one), 1, _doubt(old, new, 1)))
    if changes.at_minus_one:
        found.append(Event("flip", follower.locate(old, new, at_minus_one), -1, _doubt(old, new, -1)))

    # Two eigenvalues that cross together leave those signs alone, so count the ones outside the circle as well.
    # One more or less is never such a case: it crossed in the last step, and has only now cleared its margin.
    # Beside a neutral eigenvalue, though, the count is all there is.
    fewer, more = sorted([count_outside(old), count_outside(new)])
    explained = max(int(changes.at_one) + int(changes.at_minus_one), 0 if old.neutral else 1)
    for rank in range(fewer, more) if more - fewer > explained else ():
        if sum(event.multiplicity * (2 if event.name == "pair" else 1) for event in found) >= more - fewer:
            break
        event = _crossing_of_rank(follower, old, new, rank)
        if event is not None and not any(event.coincides(other, event.solution.point) for other in found):
            found.append(event)
    if not all(is_located(max(event.value_error, event.error / follower.size(event.solution))) for event in found):
        raise Retry
    found = [event._replace(name="grazing") if _has_jumped(follower, event) else event for event in found]
    return sorted(found, key=lambda event: event.solution.point @ (new.point - old.point))


def events_at_corner(before: Solution, beyond: Solution, grazed: bool = False) -> list[Event]:
    """That of a corner at which the stability changes, or a gap is `grazed`. Its orbit is that of the calmer side."""
    if count_outside(before) == count_outside(beyond) and not grazed:
        return []
    calmer = before if before.growth < beyond.growth else beyond
    return [Event("grazing", calmer, 1, abs(beyond.point - before.point))]


def _has_jumped(follower: Follower, event: Event) -> bool:
    return follower.may_have_corners and abs(beyond_circle(event.solution)).min() > _JUMPED


def _extent(old: Solution, new: Solution) -> np.ndarray:
    """The most by which each unknown changes over a step."""
    return np.linalg.norm(new.point - old.point) * np.maximum(abs(old.tangent), abs(new.tangent))


def _doubt(old: Solution, new: Solution, multiplier: int) -> np.ndarray:
    """That of the event in which an eigenvalue passes `multiplier`."""
    gaps = [abs(end.eigenvalues - multiplier) for end in (old, new)]
    margin = min(end.margins[gap.argmin()] for end, gap in zip((old, new), gaps, strict=True))
    return _extent(old, new) * margin / SAFETY / (gaps[0].min() + gaps[1].min())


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
    error = outer.margins[place(outer)] / SAFETY if comes_from_inside else excess(outer) - clearance(outer)
    doubt = _extent(old, new) * error / abs(excess(outer) - excess(inner))
    solution = follower.locate_singular(old, new, test) if at_plus_one else follower.locate(old, new, test)
    value = solution.eigenvalues[place(solution)]
    clear = solution if comes_from_inside else outer  # on the circle itself, one that turns real may still be complex
    if not comes_from_inside and solution.margins[place(solution)] < OFF_CIRCLE:  # it leaves at a steady rate
        back = (inner.point - outer.point) * OFF_CIRCLE / abs(excess(outer) - excess(inner))
        moved = follower.evaluate(solution.point + back, solution.tangent)
        solution = moved._replace(tangent=solution.tangent, error=solution.error, converged=True)
    if not is_real(clear)[place(clear)]:
        return Event("pair", solution, complex(value.real, abs(value.imag)), doubt)
    if clear.eigenvalues[place(clear)].real < 0:
        return Event("flip", solution, -1, doubt)
    return Event("fold" if old.tangent[-1] * new.tangent[-1] < 0 else "crossing", solution, 1, doubt)
