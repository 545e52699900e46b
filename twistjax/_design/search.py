"""A search for designs, checked and made ready: the parameters, their bounds, the starts and the orbit."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from twistjax._bifurcations.start import Guess
from twistjax._core.checks import as_bounds, as_count
from twistjax._core.parameters import by_entry, ready_to_vary, value_of
from twistjax._core.paths import check_name, name_of, steps_of
from twistjax._core.printing import named
from twistjax._core.status import Status, checked
from twistjax._core.system import ForcedSystem, with_arrays
from twistjax._design.ascent import Ascent, size_of
from twistjax._design.design import Design
from twistjax._design.feasibility import best_run
from twistjax._design.point import Point, Space
from twistjax._design.problem import OBJECTIVE, DesignProblem
from twistjax._design.tolerances import Region, region_of, warn_if_far_from_the_fit
from twistjax._design.tracking import Tracker
from twistjax._design.unbounded import Unbounded
from twistjax._flow.validity import check_varied
from twistjax._maps.fixed_point import departure
from twistjax._tracing.model import model_of

_TOLERANCE = 1e-8  # of the orbits
_SPARE_STARTS = 4  # tried before giving up


class DesignSearch:
    """The arguments are those of `maximize`. All its problems share one family of orbits."""

    def __init__(self, system: ForcedSystem, bounds: Any, guess: Any, starts: Any = 1, uncertainty: Any = None) -> None:
        system = with_arrays(system)
        if not isinstance(bounds, Mapping) or not bounds:
            raise ValueError('bounds must map parameters to their ranges, as in {"delta": (0.02, 0.6)}.')
        bounds = by_entry(system, bounds)
        self.names = names = tuple(bounds)
        self.region, others = _beside(None if uncertainty is None else region_of(system, uncertainty), names)
        warn_if_far_from_the_fit(system, uncertainty, others)
        if controlled := [name for name in (*names, *others) if name in system._set_by_a_law()]:
            warnings.warn(
                f"The feedback law sets {', '.join(controlled)}, so a bound or a tolerance on that changes no orbit. "
                "To model an actuator's error, give the law an offset as a field.",
                stacklevel=4,
            )
        model = model_of(system, *names, *others, needs_clock=False)
        self.system = system = ready_to_vary(system, *names, *others)
        self.low, self.high = np.array([as_bounds(system, name, bounds[name]) for name in names]).T
        own = np.clip([float(value_of(system, name)) for name in names], self.low, self.high)
        self.origins, self.spares = _origins(starts, names, own, self.low, self.high)

        self.first = system.replace(**dict(zip(names, own, strict=True)))
        widths = dict(zip(self.region.names, 2 * self.region.half_widths, strict=True)) if self.region else {}
        self.values = np.append(own, [float(value_of(system, name)) for name in others])
        free = model.positions(*names, *others)
        _check_room(self.first, widths)
        model, start = Guess.of(model.at(free, self.values), guess)
        check_varied(model, free)
        return_map, self.state = departure(model, start.state, start.periods, start.symmetric)
        self.status = start.status
        space = Space(system, model, (*names, *others), free, return_map)
        self.tracker = Tracker(space, np.append(self.high - self.low, [widths[name] for name in others]), _TOLERANCE)

    def start(self) -> None:
        """Take hold of the family, or raise."""
        checked(None, self.status, True, options=("guess",))
        self.tracker.start(self.values, self.state)

    def failed(self, status: Status) -> Design:
        """The result if that has raised."""
        nan: Any = np.float64("nan")
        orbit = Point(self.tracker.space, self.values, self.state, _TOLERANCE).orbit
        parameters = {name: value_of(self.first, name) for name in self.names}
        return Design(self.first, orbit, nan, parameters, nan, status=np.int32(status))  # type: ignore[arg-type]

    def problem(self, objective: Callable, constraints: dict[str, Callable]) -> DesignProblem:
        criteria = {OBJECTIVE: objective, **constraints}
        if not all(map(callable, criteria.values())):
            raise TypeError("The objective and each constraint must be a function of an Orbit.")
        return DesignProblem(self.tracker, criteria, self.low, self.high, self.values[len(self.names) :])

    def best_run(self, problem: DesignProblem, origins: Sequence[np.ndarray] | None = None) -> Ascent:
        """From these scaled `origins`, or else from the starts."""
        try:
            run = best_run(problem, self.origins if origins is None else origins, self.spares)
        except Unbounded as pole:
            (near,) = pole.args
            return Ascent([near], size_of(near), Status.UNBOUNDED)
        if run is None:
            raise problem.failure or ValueError("A criterion, or its derivative, is not finite at any start.")
        return run


def failure_in_words(design: Design) -> str:
    """What there is to say of a failed design beyond its status, if anything."""
    if design.status == Status.INFEASIBLE:
        return f"{Status.INFEASIBLE.message} The closest misses {' and '.join(design.violated)}."
    if design.status != Status.UNBOUNDED:
        return ""
    return f"The objective grows without bound toward {named(design.parameters, 5)}. Narrow the bounds, or add a limit."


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


def by_name(constraints: Any) -> dict[str, Callable]:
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
