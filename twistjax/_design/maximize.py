"""The best parameters of any system, under constraints, by sequential quadratic programming."""

import contextlib
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from twistjax._bifurcations.start import Guess
from twistjax._core.arrays import Numbers
from twistjax._core.checks import as_bounds, as_count
from twistjax._core.parameters import entries_of, ready_to_vary, value_of
from twistjax._core.paths import check_name, steps_of
from twistjax._core.status import SolveError, Status, checked
from twistjax._core.system import ForcedSystem, with_arrays
from twistjax._design.design import Design
from twistjax._design.point import Point, Space
from twistjax._design.problem import FEASIBLE, OBJECTIVE, Evaluation, Problem
from twistjax._design.tracking import Tracker
from twistjax._flow.fixed_point import departure
from twistjax._flow.validity import check_varied
from twistjax._orbits.orbit import Orbit
from twistjax._tracing.model import model_of

_TOLERANCE, _FINAL_TOLERANCE = 1e-8, 1e-10  # of the orbits
_STATIONARY = 1e-6
_FIRST_STEP = 0.1  # of the bounds' width. SLSQP knows no curvature yet, and steps by the scaled objective's slope
_SPARE_STARTS = 4  # tried before giving up


def maximize(
    objective: Callable[[Orbit], Any],
    system: ForcedSystem,
    bounds: Mapping[str, tuple[float, float]],
    constraints: Sequence[Callable] | Mapping[str, Callable] = (),
    *,
    guess: Any = None,
    starts: int | Sequence[Mapping[str, float]] = 1,
    throw: bool = True,
) -> Design:
    """A local maximum of `objective(orbit)` within `bounds`, subject to each `constraint(orbit) >= 0`.

    The orbit is the system's own (symmetric, if it has a mirror) or the one near `guess`, and its family is followed
    as the parameters move. The search starts at the system's own values. `starts` is how many starts to spread over
    the bounds, that one included, or a list of parameter values to start from; the best result is returned.
    Bounds on an array or a dictionary apply to each of its entries, and those on an entry go before them.

    Constraints that cannot be met give a design that is not `ok` and names them in `violated`. Any other failure
    raises `SolveError`, or with `throw=False` also gives a design that is not `ok`.
    """
    system = with_arrays(system)
    if not isinstance(bounds, Mapping) or not bounds:
        raise ValueError('bounds must map parameters to their ranges, as in {"delta": (0.02, 0.6)}.')
    bounds = by_entry(system, bounds)
    names = tuple(bounds)
    system, model = ready_to_vary(system, *names), model_of(system, *names)
    low, high = np.array([as_bounds(system, name, bounds[name]) for name in names]).T
    own = np.clip([float(value_of(system, name)) for name in names], low, high)
    criteria = {OBJECTIVE: objective, **_by_name(constraints)}
    if not all(map(callable, criteria.values())):
        raise TypeError("The objective and each constraint must be a function of an Orbit.")
    origins, spares = _origins(starts, names, own, low, high)

    first = system.replace(**dict(zip(names, own, strict=True)))
    free = model.positions(*names)
    model, start = Guess.of(model.at(free, own), guess)
    check_varied(model, free)
    return_map, state = departure(model, *start)
    space = Space(system, model, names, free, return_map)
    tracker = Tracker(space, high - low, _TOLERANCE)
    try:
        tracker.start(own, state)
    except SolveError as error:
        orbit = Point(space, own, state, _TOLERANCE).orbit
        return checked(_failed(first, orbit, names, error.status), np.int32(error.status), throw)

    problem = Problem(tracker, criteria, low, high)
    runs = [run for origin in origins if (run := _ascend(problem, origin))]
    for origin in spares:
        if not any(run.status == Status.OK for run in runs) and (run := _ascend(problem, origin)):
            runs.append(run)
    if not runs:
        raise problem.failure or ValueError("A criterion, or its derivative, is not finite at any start.")
    design = _design(problem, min(runs, key=_Run.rank))
    return checked(design, design.status, throw and int(design.status) != Status.INFEASIBLE)


def by_entry(system: ForcedSystem, bounds: Mapping[str, Any]) -> dict[str, Any]:
    """The bounds of each scalar."""
    entries = {name: entries_of(system, name) for name in bounds}
    named = {steps_of(name) for name in bounds}
    return {
        entry: bounds[name]
        for name, inner in entries.items()
        for entry in inner
        if entry == name or steps_of(entry) not in named
    }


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


class _Run(NamedTuple):
    """Where one start led. `size` is the scale of the objective there."""

    history: list[Evaluation]
    size: float
    status: Status

    def rank(self) -> tuple:
        end = self.history[-1]
        return self.status != Status.OK, end.violation * (self.status == Status.INFEASIBLE), -end.values[0]


def _size(*evaluations: Evaluation) -> float:
    return max(max(abs(each.values[0]), float(np.linalg.norm(each.gradients[0]))) for each in evaluations) or 1.0


def _ascend(problem: Problem, origin: np.ndarray) -> _Run | None:
    problem.lost = False
    if (first := problem(origin)) is None:
        return None
    history = [first]
    for _ in range(3):  # starting again rescales the problem and drops a curvature estimate that has gone bad
        before = history[-1]
        history += _sqp(problem, before)
        end = history[-1]
        size = max(_size(end), 1e-3 * _size(first))
        if end.violation <= FEASIBLE and end.optimality(size)[0] <= _STATIONARY:
            if (better := _better_neighbour(problem, first, end)) is None:
                return _Run(history, size, Status.OK)
            history.append(end := better)
            continue
        if np.abs(end.x - before.x).max() < 1e-9 or end.violation > 0.9 * before.violation > FEASIBLE:
            break
    if all(each.violation > FEASIBLE for each in history) and end.violation > 1e3 * FEASIBLE:
        return _Run(history, size, Status.INFEASIBLE)
    return _Run(history, size, Status.ORBIT_LOST if problem.lost else Status.NO_OPTIMUM)


def _better_neighbour(problem: Problem, first: Evaluation, end: Evaluation) -> Evaluation | None:
    """A start on a line of symmetry never leaves it, ridge or valley. So try the parameters that stayed put."""
    level = np.abs(end.gradients[0]) <= _STATIONARY * max(_size(end), abs(first.values[0]))
    for direction in np.eye(len(end.x))[level & (np.abs(end.x - first.x) < 1e-7)]:
        for there in (problem(end.x + step * direction) for step in (0.01, -0.01)):
            if there and there.violation <= FEASIBLE and there.values[0] > end.values[0] + 1e-10 * _size(end):
                return there
    return None


def _sqp(problem: Problem, start: Evaluation) -> list[Evaluation]:
    """The iterates of SLSQP, with each constraint scaled to a slope of about 1 at the start."""
    slopes = np.linalg.norm(start.gradients[1:], axis=1)
    weights = 1 / np.append(-_size(start) / _FIRST_STEP, np.maximum(slopes, 1e-3 * np.abs(start.values[1:]) + 1e-300))
    # Where there is nothing to evaluate, a very bad value sends the line search back.
    bad = weights * start.values + np.append(100.0, np.full(len(slopes), -100.0))
    values = lambda x: bad if (there := problem(x)) is None else weights * there.values
    gradients = lambda x: weights[:, None] * (problem(x) or start).gradients
    iterates: list[Evaluation] = []

    def record(x: np.ndarray) -> None:
        if (there := problem(x)) is not None:
            iterates.append(there)
            if there.violation <= FEASIBLE / 10 and there.optimality(_size(there))[0] <= _STATIONARY / 10:
                raise StopIteration
        stuck = len(iterates) > 8 and np.abs(iterates[-1].x - iterates[-8].x).max() < 1e-4 < iterates[-1].violation
        if stuck:
            raise StopIteration

    inequalities = {"type": "ineq", "fun": lambda x: values(x)[1:], "jac": lambda x: gradients(x)[1:]}
    with warnings.catch_warnings(), contextlib.suppress(StopIteration):  # SciPy 1.16 lets it through
        warnings.filterwarnings("ignore", "Values in x were outside bounds")  # by a rounding
        result = minimize(
            lambda x: values(x)[0],
            start.x,
            jac=lambda x: gradients(x)[0].copy(),  # SciPy 1.17 misreads a strided view
            method="SLSQP",
            bounds=[(0, 1)] * len(start.x),
            constraints=[inequalities] if len(slopes) else [],
            callback=record,
            options={"ftol": 1e-14, "maxiter": 80},
        )
        last = problem(result.x)
        if last is not None and not (iterates and iterates[-1] is last):
            iterates.append(last)
    return iterates


def _design(problem: Problem, run: _Run) -> Design:
    """Solve the last orbit afresh at a tighter tolerance, and judge the design on that."""
    tracker, end, status = problem.tracker, run.history[-1], run.status
    if (point := tracker.confirmed(end.point, _FINAL_TOLERANCE)) is None:
        status = status or Status.INACCURATE
    elif (fresh := problem.at(end.x, point)) is not None:
        end = fresh
    residual, multipliers = end.optimality(run.size)
    if end.violation > 10 * FEASIBLE or residual > 10 * _STATIONARY:
        status = status or Status.NO_OPTIMUM

    names, constraints, owners = tracker.space.names, list(problem.criteria)[1:], problem.owners[1:]
    prices = {name: multipliers[: len(owners)][owners == name].sum() for name in constraints}
    of_bounds = multipliers[len(owners) :] / np.tile(problem.high - problem.low, 2)
    prices |= zip([f"{name}_{side}_bound" for side in ("lower", "upper") for name in names], of_bounds, strict=True)
    history = dict(zip(names, np.array([each.point.values for each in run.history]).T, strict=True))
    history["objective"] = np.array([each.values[0] for each in run.history])
    history["violation"] = np.array([each.violation for each in run.history])
    parameters, ok = dict(zip(names, end.point.values, strict=True)), status == Status.OK
    fields: dict[str, Numbers] = {
        "value": end.values[0] if ok else np.float64("nan"),
        "residual": np.float64(residual),
        "status": np.int32(status),
    }
    return Design(
        system=tracker.space.system.replace(**parameters),
        orbit=end.point.orbit,
        parameters=parameters,
        constraints={name: end.values[1:][owners == name].min() for name in constraints},
        multipliers={label: price for label, price in prices.items() if ok and price > 0},
        violated=tuple(name for name in constraints if end.slack[owners == name].min() < -10 * FEASIBLE),
        history=history,
        **fields,
    )


def _failed(system: ForcedSystem, orbit: Orbit, names: tuple[str, ...], status: Status) -> Design:
    nan: Any = np.float64("nan")
    return Design(system, orbit, nan, {name: value_of(system, name) for name in names}, nan, status=np.int32(status))  # type: ignore[arg-type]
