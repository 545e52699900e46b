"""From the end of a search to a `Design`. Each orbit is solved afresh at a tighter tolerance, and judged on that."""

import contextlib
import dataclasses
from typing import Any

import numpy as np

from twistjax._core.status import Status
from twistjax._design.ascent import STATIONARY, Ascent
from twistjax._design.builds import worst_applicability
from twistjax._design.design import Design
from twistjax._design.problem import FEASIBLE, OBJECTIVE, DesignProblem, Evaluation
from twistjax._design.ridge import as_good_elsewhere
from twistjax._design.robust import Robust
from twistjax._design.unbounded import Unbounded

_TOLERANCE = 1e-10
_UNCHANGED = 1e-6  # of a parameter's range


def exact_design(problem: DesignProblem, run: Ascent) -> Design:
    """For a system that is built exactly."""
    end = run.history[-1]
    is_confirmed = problem.confirm(end.point, _TOLERANCE)
    end = problem(end.x) or end
    design = _design(problem, run, end, problem.owners[1:], is_confirmed)
    other = None
    with contextlib.suppress(Unbounded):  # a pole nearby leaves it a local maximum
        other = as_good_elsewhere(problem, end, run.size) if design.ok else None
    if other is None:
        return design
    changes = zip(design.parameters, other.point.values - end.point.values, other.x - end.x, strict=False)
    flat = {name: change for name, change, share in changes if abs(share) > _UNCHANGED}
    return dataclasses.replace(design, flat_direction=flat)


def robust_design(problem: DesignProblem, robust: Robust) -> Design:
    """With its worst case."""
    run, scenarios, least = robust
    deviated, x = scenarios.deviated, run.history[-1].x
    at_design = lambda: [case for u in scenarios.deviations if (case := deviated(x[:-1], u)) is not None]
    confirmations = [problem.confirm(case.point, _TOLERANCE) for case in at_design()]
    cases = at_design()
    worst = min(cases, key=lambda case: case.values[0])
    values = dict(zip(problem.tracker.space.names, worst.point.values, strict=True))
    is_confirmed, owners = all(confirmations), np.tile(problem.owners, len(cases))
    more = {"nominal_value": cases[0].values[0], "worst_case": {name: values[name] for name in deviated.region.names}}
    design = _design(problem, run, scenarios.stacked(x, cases), owners, is_confirmed, worst.values[0], **more)
    slacks: dict[str, Any] = {
        name: np.minimum(slack, least.get(name, np.inf)) for name, slack in design.constraints.items()
    }
    needs = worst_applicability(deviated, x[:-1])
    stored: Any = needs and {name: np.asarray(value)[()] for name, value in needs._asdict().items()}
    return dataclasses.replace(design, constraints=slacks, _worst_applicability=stored)


def _design(
    problem: DesignProblem,
    run: Ascent,
    end: Evaluation,
    owners: np.ndarray,
    is_confirmed: bool,
    value: float | None = None,
    **more: Any,
) -> Design:
    """`owners` names the criterion of each of the `end`'s rows after the first."""
    status = run.status or (Status.OK if is_confirmed else Status.INACCURATE)
    residual, multipliers = end.optimality(run.size)
    if end.violation > 10 * FEASIBLE or residual > 10 * STATIONARY:
        status = status or Status.NO_OPTIMUM

    names = problem.tracker.space.names[: len(problem.low)]
    constraints = [name for name in problem.criteria if name != OBJECTIVE]
    prices = {name: multipliers[: len(owners)][owners == name].sum() for name in constraints}
    of_bounds = multipliers[len(owners) :].reshape(2, -1)[:, : len(names)] / (problem.high - problem.low)
    labels = [f"{name}_{side}_bound" for side in ("lower", "upper") for name in names]
    prices |= zip(labels, of_bounds.ravel(), strict=True)
    history = dict(zip(names, np.array([each.point.values for each in run.history]).T, strict=False))
    history["objective"] = np.array([each.values[0] for each in run.history])
    history["violation"] = np.array([each.violation for each in run.history])
    parameters, ok = dict(zip(names, end.point.values, strict=False)), status == Status.OK
    more |= {
        "value": np.float64("nan" if not ok else end.values[0] if value is None else value),
        "residual": np.float64(residual),
        "status": np.int32(status),
    }
    return Design(
        system=problem.tracker.space.system.replace(**parameters),
        orbit=end.point.orbit,
        parameters=parameters,
        constraints={name: end.values[1:][owners == name].min() for name in constraints},
        multipliers={label: price for label, price in prices.items() if ok and price > 0},
        violated=tuple(name for name in constraints if end.slack[owners == name].min() < -10 * FEASIBLE),
        history=history,
        **more,
    )
