"""How hard an orbit can be pushed before it is lost.

Many sizes of the push are followed at once until each settles, as in `basins`. The first that does not come back is
then bracketed ever more closely. Unlike bisection, that finds the first of several boundaries along the way.
"""

import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from twistjax._attractors.identity import advance, state_of
from twistjax._attractors.labelling import Labeller, periods_to_settle
from twistjax._attractors.record import ESCAPED, FAILED
from twistjax._core.arrays import Numbers, is_traced, on_host
from twistjax._core.checks import as_tolerance
from twistjax._core.paths import check_name
from twistjax._core.printing import named, number
from twistjax._core.status import Result, Status, checked
from twistjax._core.system import is_angle
from twistjax._flow.decision import decide
from twistjax._flow.flow import flow
from twistjax._flow.intervals import Interval
from twistjax._flow.ranges import range_status
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.trajectory import MAX_PERIODS
from twistjax._parallel.progress import shows_progress, tally
from twistjax._tracing.model import model_of

_SCAN = 128  # sizes in a scan of all
_REFINED = 32  # and in each bracket
_SMALLEST = 1e-6  # size in the first scan, as a share of the largest
_REACH = 16  # by default, of a state's own size. An angle is pushed by up to a whole turn
_RTOL = 1e-8
_CHECKING_RTOL = 1e-10
_MOST_ROUNDS = 16
_BEYOND = 1.01  # times the size of a push that fails
_SPANS = (1.0, 16.0, 256.0)  # periods for which that is examined


class Push(Result):
    """The least multiple `size` of `direction` after which the motion does not return to `orbit`.

    `error` bounds the size's error. `ends` is the stable orbit that the motion reaches instead. It is None if there
    is no such orbit, and `outcome` then says "unsettled", as on a chaotic attractor, or "escaped"; else "settled".
    An unstable orbit has the size 0. If all pushes up to `largest` return, the size is infinite, the outcome is
    "returned" and the status is `NO_PUSH`.
    """

    orbit: Orbit
    direction: dict[str, float]
    phase: float
    size: Float[Array, ""]
    error: Float[Array, ""]
    largest: float
    ends: Orbit | None
    outcome: str = eqx.field(static=True)

    def _summary(self) -> list[str]:
        lines = [f"Push of {type(self.orbit.system).__name__} along {named(self.direction)}, at phase {self.phase:g}"]
        if self.status == Status.NO_PUSH:
            return [*lines, f"sizes tried: up to {number(self.largest)}"]
        lines.append(f"size: {number(self.size)} (error {number(self.error, 2)})")
        if self.ends is None:
            return [*lines, f"ends: {self.outcome}"]
        return [*lines, f"ends on an orbit of period {self.ends.periods}, with mean {named(self.ends.mean)}"]


@shows_progress("Smallest push")
def smallest_push(
    orbit: Orbit,
    direction: Mapping[str, float],
    *,
    phase: float = 0.0,
    largest: float | None = None,
    tolerance: float = 1e-5,
    throw: bool = True,
) -> Push:
    """The least multiple of `direction`, such as `{"phi": 1}`, that sends the motion from the orbit to another.

    It is added to the state at the fraction `phase` of the forcing period. Multiples up to `largest` are tried: by
    default, until an angle has made a whole turn, or another state has moved by 16 times its scale, which is 1 for
    sizes from 1/16 to 16. If they all return, the result says so, and nothing is raised.
    The size is found to the relative `tolerance`.
    The search samples the sizes, so it can pass over a band of them that is narrower than 1 % of the result.
    """
    if not isinstance(orbit, Orbit) or is_traced(orbit):
        raise TypeError("smallest_push needs an Orbit, such as that of find_orbit, and cannot be traced.")
    if np.ndim(orbit.status) or not orbit.ok:
        raise ValueError("smallest_push needs one orbit, whose status is OK.")
    if np.any(on_host(orbit._across_level)):
        raise ValueError(
            "The system has a conserved quantity, and no motion returns from a push that changes it. "
            "Use the quantity to drop a state."
        )
    push = Pusher(on_host(orbit)).least(direction, phase, largest, float(as_tolerance(tolerance)))
    return checked(push, push.status, throw and int(push.status) != Status.NO_PUSH, options=("tolerance",))


class _Bracket(NamedTuple):
    """A size that returns, the next that does not, and the label of that one."""

    low: float
    high: float
    label: int


class Pusher:
    """Pushes one orbit. Each search builds on the attractors that the earlier ones have found."""

    def __init__(self, orbit: Orbit) -> None:
        is_at_zero = (abs(orbit.state) <= orbit.error).all()  # then its round-off must not set the scale
        self.orbit = orbit
        self.model = decide(model_of(orbit.system), orbit.state * ~is_at_zero)
        periods = periods_to_settle(orbit)
        self.attracts_too_slowly = periods is None
        self.labeller = Labeller(self.model, periods or MAX_PERIODS)

    def least(self, direction: Mapping[str, float], phase: float, largest: float | None, tolerance: float) -> Push:
        """See `smallest_push`."""
        vector = self._as_vector(direction)
        if not _is_finite(phase) or not 0 <= phase <= self.orbit.periods:
            raise ValueError(f"phase is a fraction of the period, from 0 to {self.orbit.periods}, not {phase!r}.")
        if largest is None:
            reach = np.where(is_angle(self.model), 2 * np.pi / self.model.units, _REACH)
            largest = 1 / (abs(vector) / reach).max()
        if not _is_finite(largest) or largest <= 0:
            raise ValueError(f"largest must be a positive number, not {largest!r}.")
        ray = _Ray(self, advance(self.model, state_of(self.model, self.orbit), phase), vector, float(phase))
        found, status = ray.search(float(largest), tolerance)
        ends = None if found is None or found.label < 0 else self.labeller.catalogue.orbits[found.label]
        if found is None:
            size = np.inf
            error = 0.0
            outcome = "returned"
        else:
            size = (found.low + found.high) / 2
            error = 1.5 * (found.high - found.low)
            outcome = {ESCAPED: "escaped", FAILED: "failed"}.get(found.label, "settled" if ends else "unsettled")
        if status not in (Status.OK, Status.NO_PUSH):
            size = error = np.nan
        given = {name: float(value) for name, value in direction.items()}
        fields: dict[str, Numbers] = {"size": np.float64(size), "error": np.float64(error), "status": np.int32(status)}
        return Push(self.orbit, given, float(phase), largest=float(largest), ends=ends, outcome=outcome, **fields)

    def _as_vector(self, direction: Any) -> np.ndarray:
        names = self.model.state_names
        if not isinstance(direction, Mapping) or not all(map(_is_finite, direction.values())):
            raise ValueError(f'direction must be finite numbers by state, such as {{"phi": 1}}, not {direction!r}.')
        for name in direction:
            check_name(name, names, "direction has the unknown state")
        if not any(direction.values()):
            raise ValueError("direction must not be zero.")
        return self.model.scaled(np.array([direction.get(name, 0.0) for name in names], dtype=float))


def _is_finite(value: Any) -> bool:
    return (isinstance(value, numbers.Real) or eqx.is_array(value) and not value.ndim) and math.isfinite(value)


class _Ray(NamedTuple):
    """The pushes of all sizes, in one direction and at one phase."""

    pusher: Pusher
    origin: np.ndarray
    vector: np.ndarray
    phase: float

    def search(self, largest: float, tolerance: float) -> tuple[_Bracket | None, Status]:
        if not self.pusher.orbit.stable:
            (label,) = self.labels(np.array([_SMALLEST * largest]), _RTOL)
            return _Bracket(0.0, 0.0, label), Status.OK
        sizes = np.union1d(np.linspace(0, largest, _SCAN), np.geomspace(_SMALLEST * largest, largest, _SCAN))
        found = self.first_lost(sizes, _RTOL)
        if found is None:
            return None, Status.NO_PUSH
        # The second scan starts from zero again, in case that the first has passed over a band.
        sizes = np.linspace(0, found.high, _SCAN)
        for _ in range(_MOST_ROUNDS):
            found = self.first_lost(sizes, _RTOL) or found
            if found.high - found.low <= tolerance * found.high / 1.5:
                return found, self.status_of(found)
            sizes = np.linspace(found.low, found.high, _REFINED)
        return found, Status.INACCURATE

    def status_of(self, found: _Bracket) -> Status:
        """Whether a finer and longer run agrees, just outside the bracket.

        If a push was only too slow to return, the bracket marks where the time ran out, and a longer run moves it.
        """
        if found.label == FAILED:
            return self.failure_of(found.high)
        width = found.high - found.low
        outside = np.array([max(found.low - width, 0.0), found.high + width])
        again = self.first_lost(outside, _CHECKING_RTOL, patience=2)
        return Status.OK if again is not None and again.high > found.high else Status.INACCURATE

    def failure_of(self, size: float) -> Status:
        """Why the motion after this push could not be followed. The bracket's end only just fails, so look beyond."""
        pushed = self.origin + _BEYOND * size * self.vector
        statuses = (range_status(self.pusher.model, pushed, periods, _RTOL, self.phase) for periods in _SPANS)
        return Status.OUT_OF_RANGE if any(statuses) else Status.INTEGRATION_FAILED

    def first_lost(self, sizes: np.ndarray, rtol: float, patience: int = 1) -> _Bracket | None:
        """Among rising sizes. No push at all shows which label is the orbit's own."""
        sizes = np.append(0.0, sizes)
        labels = self.labels(sizes, rtol, patience)
        lost = np.flatnonzero((labels != labels[0]) | (labels < 0))
        return _Bracket(sizes[max(lost[0] - 1, 0)], sizes[lost[0]], labels[lost[0]]) if lost.size else None

    def labels(self, sizes: np.ndarray, rtol: float, patience: int = 1) -> np.ndarray:
        """Those of the attractors that these pushes reach."""
        tally("pushes", len(sizes))
        model = self.pusher.model
        starts = self.origin + sizes[:, None] * self.vector
        if rest := -self.phase % 1:  # of the period, since runs are labelled from its start
            faults = [range_status(model, start, rest, rtol, self.phase) for start in starts]
            starts = np.array([flow(Interval(model, start, rest, self.phase), rtol / 100) for start in starts])
            starts[np.array(faults) != Status.OK] = np.nan
        return self.pusher.labeller.run(starts, rtol, patience=patience).labels
