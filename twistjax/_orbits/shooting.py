"""Periodic orbits by shooting: in one shot, or where the motion is very unstable, in several."""

import functools
from typing import Any

import numpy as np

from twistjax._compile.jit import host_or_jit
from twistjax._compile.program import on_device
from twistjax._core.arrays import Numbers, is_traced
from twistjax._core.checks import as_count, as_state, as_tolerance
from twistjax._core.status import Status, first_failure, nan_unless_ok, unless
from twistjax._core.system import ForcedSystem, offset
from twistjax._flow.validity import explained, system_status
from twistjax._maps.fixed_point import (
    FixedPoint,
    departure,
    differentiable,
    fixed_point,
    fixed_point_on_level,
    from_time_zero,
    verified,
)
from twistjax._maps.segments import SEGMENTS, VERY_UNSTABLE, Segmented, can_be_segmented
from twistjax._orbits.cycles import Ready, ready_for_orbits, warn_of_an_idle_clock
from twistjax._orbits.orbit import Orbit, as_orbit
from twistjax._plain import roots as plain
from twistjax._solvers.linalg import all_finite, largest_entry
from twistjax._solvers.newton import final_rtol, find_root
from twistjax._tracing.model import Model, model_of

MAX_ORBIT_PERIODS = 256
TOLERANCE = 1e-9
_FAR = 1e-2  # from the guess. One shot that ends there may have fallen off a nearer orbit
# The failures that a large growth can cause. In round-off, a huge multiplier makes the Jacobian singular.
_MAY_BE_FOR_GROWTH = (Status.NO_CONVERGENCE, Status.INTEGRATION_FAILED, Status.INACCURATE, Status.NOT_ISOLATED)


_from_time_zero = host_or_jit(from_time_zero)  # with no derivatives


@host_or_jit
def _in_segments(model: Model, single: FixedPoint, guess: np.ndarray, tolerance: float, nearest: bool) -> FixedPoint:
    """The orbit nearest to the guess: that of one shot, or where the motion is very unstable, one of several."""

    def gap(point: FixedPoint) -> float:
        return np.inf if point.status else largest_entry(offset(model, point.start, guess))

    failed = single.status in _MAY_BE_FOR_GROWTH
    if not failed and (single.status or not nearest or gap(single) < _FAR * (1 + largest_entry(guess))):
        return single
    segmented = Segmented(single.return_map.whole._replace(turns=None))  # one shot's turns may be those of a fall
    tolerance = model.tightened(tolerance)
    problem = functools.partial(segmented.residual, model)
    limits = functools.partial(segmented.reach, model)
    found = []
    starts = [np.tile(guess, SEGMENTS), segmented.nodes_from(model, guess)]
    if not model.method.stiff:  # else no motion can be followed backward
        starts.append(segmented.nodes_around(model, guess))
    for nodes in starts:
        growth = segmented.growth(segmented(model, nodes, 1e-7)[1])
        if not growth > VERY_UNSTABLE * (1 if failed else 100):
            continue
        if not (root := find_root(problem, nodes, tolerance, limits, max_steps=30)).status:
            means, _ = segmented.means(model, root.value, final_rtol(tolerance))
            status = np.int32(unless(all_finite(means), Status.INTEGRATION_FAILED))
            point = FixedPoint(segmented.closing(model, root.value), root.value, root.extras, means, root.error, status)
            found.append(verified(model, point, guess, tolerance))
        elif failed and root.status == Status.INACCURATE:  # there is an orbit, which says more than one shot's fall
            single = single._replace(status=root.status)
    # If both ways have found the same orbit, round-off must not decide: more can be done with that of one shot.
    nearer = [point for point in found if 1.001 * gap(point) < gap(single)]
    return min(nearer, key=gap, default=single)


def orbit_near(
    model: Model,
    guess: Numbers | None,
    tolerance: Numbers,
    periods: Numbers = 1.0,
    mirrored: Numbers = False,
    nearest: bool = True,
    on_level: bool = False,
) -> FixedPoint:
    """The orbit near `guess`, or with none the system's own, by the model's method and with no derivatives.

    Unless the `nearest` is needed, it does not look for a very unstable orbit that Newton's method has passed over.
    An orbit that is isolated only `on_level` is for callers that do not go on to solve P(z) = z about it.
    """
    return_map, start = departure(model, guess, periods, mirrored)
    solve = fixed_point_on_level if on_level else fixed_point
    if model.method.name == "plain":
        return solve(model, return_map, start, tolerance, plain.orbit_root)
    point = solve(model, return_map, start, tolerance)
    if not can_be_segmented(model):
        return _from_time_zero(model, point)
    if is_traced(point) or point.level is not None:  # the first would compile both kinds of shooting
        return point
    return _in_segments(model, point, start, tolerance, nearest and guess is not None)


def orbit_from(ready: Ready, tolerance: Numbers, periods: Numbers, mirrored: Numbers, **options: bool) -> FixedPoint:
    """The `orbit_near` a guess that is ready. If no orbit was found for it, that fails at once, with that cause."""
    model, guess, status = ready
    if model.equations.has_clock:
        return orbit_near(model, guess, tolerance, periods, mirrored, **options)
    point = orbit_near(model, nan_unless_ok(guess, status), tolerance, periods, mirrored, **options)
    return point._replace(status=first_failure(system_status(model, guess, mirrored), status, point.status))


def _orbit(
    model: Model, guess: Any, periods: Numbers, mirrored: bool, tolerance: Any, throw: bool, method: Any
) -> Orbit:
    tolerance = as_tolerance(tolerance)
    warn_of_an_idle_clock(model)
    mirrored = mirrored and model.mirror is not None
    ready = ready_for_orbits(model, guess, method, periods, mirrored)
    model, guess, _ = ready
    point = orbit_from(ready, tolerance, periods, mirrored, on_level=True)
    point = differentiable(model, point, tolerance, guess)
    orbit = on_device(as_orbit(point, model, tolerance))
    return explained(orbit, point.status, throw, model, guess, options=("guess", "tolerance", "method"))


def symmetric_orbit(
    system: ForcedSystem, guess: Any = None, *, tolerance: float = 1e-9, throw: bool = True, method: Any = "auto"
) -> Orbit:
    """The orbit that the system's mirror maps to itself, stable or not.

    The search starts from `guess`, or else from `system.guess()`, which for the vehicles gives the orbit about
    φ = 0. The state is found to `tolerance`. A failure raises `SolveError`, or with `throw=False` gives NaN and a
    status. Derivatives in the system's parameters come from the implicit function theorem. `method` is "auto",
    "plain" or a `Method`.
    """
    model = model_of(system, needs_clock=False)
    if model.mirror is None:
        lack = "has a parameter or a state that breaks its `mirror`" if type(system).mirror else "declares no `mirror`"
        raise ValueError(f"{type(system).__name__} {lack}, so it has no symmetric orbit: use find_orbit.")
    return _orbit(
        model, None if guess is None else as_state(model, guess, "guess"), 1.0, True, tolerance, throw, method
    )


def find_orbit(
    system: ForcedSystem,
    guess: Any = None,
    periods: int = 1,
    *,
    tolerance: float = 1e-9,
    throw: bool = True,
    method: Any = "auto",
) -> Orbit:
    """The orbit of `periods` forcing periods near `guess`, stable or not.

    Angles count modulo 2π, so the orbit may rotate, by the whole turns that the guess makes. The options
    and derivatives are as for `symmetric_orbit`. With no guess it is the system's own orbit, as in a sweep: that of
    one period near `system.guess()`, and symmetric if there is a mirror. If the system conserves linear or quadratic
    quantities, it is the orbit on which they have the same values as at the guess.

    A system with no `period` finds its own, from the time in which the motion from the guess comes back near it.
    `periods` then counts those laps. An equilibrium is never the result.
    """
    model = model_of(system, needs_clock=False)
    if guess is None:
        if is_traced(periods) or periods != 1:
            raise ValueError("An orbit of several periods needs a guess.")
        return _orbit(model, None, 1.0, True, tolerance, throw, method)
    count = 1.0 * periods if is_traced(periods) else float(as_count(periods, "periods", MAX_ORBIT_PERIODS))
    return _orbit(model, as_state(model, guess, "guess"), count, False, tolerance, throw, method)
