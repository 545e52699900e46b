"""The best parameters of any system, under constraints and within tolerances."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from twistjax._bifurcations.start import Guess
from twistjax._core.checks import as_bounds, as_count
from twistjax._core.parameters import by_entry, ready_to_vary, value_of
from twistjax._core.paths import check_name, name_of, steps_of
from twistjax._core.status import SolveError, Status, checked
from twistjax._core.system import ForcedSystem, with_arrays
from twistjax._design.design import Design
from twistjax._design.feasibility import best_run
from twistjax._design.point import Point, Space
from twistjax._design.problem import OBJECTIVE, DesignProblem
from twistjax._design.robust import Deviated, best_worst_case
from twistjax._design.tolerances import Region, region_of, warn_if_far_from_the_fit
from twistjax._design.tracking import Tracker
from twistjax._design.verdict import exact_design, robust_design
from twistjax._flow.validity import check_varied
from twistjax._maps.fixed_point import departure
from twistjax._orbits.orbit import Orbit
from twistjax._parallel.progress import shows_progress
from twistjax._tracing.model import model_of

_TOLERANCE = 1e-8  # of the orbits
_SPARE_STARTS = 4  # tried before giving up


@shows_progress("Design")
def maximize(
    objective: Callable[[Orbit], Any],
    system: ForcedSystem,
    bounds: Mapping[str, tuple[float, float]],
    constraints: Sequence[Callable] | Mapping[str, Callable] = (),
    *,
    guess: Any = None,
    starts: int | Sequence[Mapping[str, float]] = 1,
    throw: bool = True,
    uncertainty: Any = None,
) -> Design:
    """A local maximum of `objective(orbit)` within `bounds`, subject to each `constraint(orbit) >= 0`.

    The orbit is the system's own (symmetric, if it has a mirror) or the one near `guess`, and its family is followed
    as the parameters move. The search starts at the system's own values. `starts` is how many starts to spread over
    the bounds, that one included, or a list of parameter values to start from; the best result is returned.
    Bounds on an array or a dictionary apply to each of its entries, and those on an entry go before them.

    With `uncertainty={name: half_width}`, it maximises the worst case over that box about the design, and the
    constraints hold throughout the box. A parameter may be both varied and uncertain. A `Fit` stands for the ellipsoid
    of three standard errors, with its correlations. A list may hold one of each.

    If no design is found that meets the constraints, the closest is returned, not `ok`, with those that it misses in
    `violated`. Any other failure raises `SolveError`, or with `throw=False` also gives a design that is not `ok`.
    """
    system = with_arrays(system)
    if not isinstance(bounds, Mapping) or not bounds:
        raise ValueError('bounds must map parameters to their ranges, as in {"delta": (0.02, 0.6)}.')
    bounds = by_entry(system, bounds)
    names = tuple(bounds)
    region = None if uncertainty is None else region_of(system, uncertainty)
    region, others = _beside(region, names)
    warn_if_far_from_the_fit(system, uncertainty, others)
    if controlled := [name for name in (*names, *others) if name in system._set_by_a_law()]:
        warnings.warn(
            f"The feedback law sets {', '.join(controlled)}, so a bound or a tolerance on that changes no orbit. "
            "To model an actuator's error, give the law an offset as a field.",
            stacklevel=3,
        )
    system, model = ready_to_vary(system, *names, *others), model_of(system, *names, *others)
    low, high = np.array([as_bounds(system, name, bounds[name]) for name in names]).T
    own = np.clip([float(value_of(system, name)) for name in names], low, high)
    criteria = {OBJECTIVE: objective, **_by_name(constraints)}
    if not all(map(callable, criteria.values())):
        raise TypeError("The objective and each constraint must be a function of an Orbit.")
    origins, spares = _origins(starts, names, own, low, high)

    first = system.replace(**dict(zip(names, own, strict=True)))
    widths = dict(zip(region.names, 2 * region.half_widths, strict=True)) if region else {}
    own = np.append(own, [float(value_of(system, name)) for name in others])
    free = model.positions(*names, *others)
    _check_room(first, widths)
    model, start = Guess.of(model.at(free, own), guess)
    check_varied(model, free)
    return_map, state = departure(model, *start)
    space = Space(system, model, (*names, *others), free, return_map)
    tracker = Tracker(space, np.append(high - low, [widths[name] for name in others]), _TOLERANCE)
    try:
        tracker.start(own, state)
    except SolveError as error:
        if throw:
            raise
        orbit = Point(space, own, state, _TOLERANCE).orbit
        return _failed(first, orbit, names, error.status)

    problem = DesignProblem(tracker, criteria, low, high, own[len(names) :])
    if (run := best_run(problem, origins, spares)) is None:
        raise problem.failure or ValueError("A criterion, or its derivative, is not finite at any start.")
    if region is None or run.status not in (Status.OK, Status.INFEASIBLE):
        design = exact_design(problem, run)
    else:
        robust = best_worst_case(Deviated(problem, region), run.history[-1], [*origins[:1], *spares])
        design = robust_design(problem, robust)
    return checked(
        design, design.status, throw and int(design.status) != Status.INFEASIBLE, options=("guess", "starts", "bounds")
    )


def _beside(region: Region | None, varied: tuple[str, ...]) -> tuple[Region | None, tuple[str, ...]]:
    """The region with the varied parameters spelled as in the bounds, and the names of its other ones."""
    if region is None:
        return None, ()
    spellings = {steps_of(name): name for name in varied}
    names = tuple(spellings.get(steps_of(name), name_of(steps_of(name))) for name in region.names)
    return region._replace(names=names), tuple(name for name in names if name not in varied)


def _check_room(system: ForcedSystem, widths: dict[str, float]) -> None:
    for name, width in widths.items():
        if name in system._positive and width / 2 >= value_of(system, name):
            raise ValueError(f"{name} must be positive, and {value_of(system, name):g} ± {width / 2:g} reaches zero.")


def _by_name(constraints: Any) -> dict[str, Callable]:
    if isinstance(constraints, Mapping):
        return {str(name): constraint for name, constraint in constraints.items()}
    named: dict[str, Callable] = {}
    for number, constraint in enumerate([constraints] if callable(constraints) else constraints):
        name = getattr(constraint, "__name__", "<lambda>")
        named[f"constraint_{number}" if name == "<lambda>" or name in named else name] = constraint
    return named


def _origins(
    starts: Any, names: tuple[str, ...], own: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[Any, Any]:
    """The scaled starts, and some to spare."""
    if isinstance(starts, Sequence) and starts:
        for name in {name for start in starts for name in start}:
            check_name(name, names, "A start sets a parameter that has no bounds,")
        given, spread = (
            [[start.get(name, value) for name, value in zip(names, own, strict=True)] for start in starts],
            0,
        )
    else:
        given, spread = [list(own)], as_count(starts, "starts", 1000) - 1
    # An additive recurrence fills the box evenly for any number of points.
    steps = 2.0 ** (np.arange(1, len(names) + 1) / (len(names) + 1)) % 1
    others = (0.5 + np.arange(spread + _SPARE_STARTS)[:, None] * steps) % 1
    return [*np.clip((np.array(given) - low) / (high - low), 0, 1), *others[:spread]], others[spread:]


def _failed(system: ForcedSystem, orbit: Orbit, names: tuple[str, ...], status: Status) -> Design:
    nan: Any = np.float64("nan")
    return Design(system, orbit, nan, {name: value_of(system, name) for name in names}, nan, status=np.int32(status))  # type: ignore[arg-type]
