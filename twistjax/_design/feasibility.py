"""The best of several starts, and a search for a feasible one if those lead to none.

A constraint's slope can point away from where it holds. So the bounds are sampled all over, and from the samples that
miss by least, the largest miss is minimised.
"""

import itertools
import warnings
from collections.abc import Iterable

import numpy as np
from scipy.optimize import minimize

from twistjax._core.status import Status
from twistjax._design.ascent import Ascent, Criteria, ascend
from twistjax._design.problem import FEASIBLE, Evaluation

_SAMPLES = 64
_ALL_CORNERS = 4  # of bounds on up to so many parameters are among the samples
_DESCENTS, _MOST_STEPS = 3, 30
_ROOM = 0.01  # of a constraint's range: so far inside it, a descent may end


def best_run(problem: Criteria, origins: Iterable[np.ndarray], spares: Iterable[np.ndarray]) -> Ascent | None:
    """From all the `origins`, and from `spares` until one succeeds. None if the criteria are nowhere finite."""
    runs = [run for origin in origins if (run := ascend(problem, origin))]
    if runs and all(run.status == Status.INFEASIBLE for run in runs):
        closest = _closest_to_feasible(problem, [each for run in runs for each in run.history])
        run = ascend(problem, closest.x)
        if run is None or run.status == Status.INFEASIBLE:
            first = min(runs, key=Ascent.rank)
            return first._replace(history=[*first.history, closest])
        runs = [run]
    for origin in spares:
        if not any(run.status == Status.OK for run in runs) and (run := ascend(problem, origin)):
            runs.append(run)
    return min(runs, key=Ascent.rank, default=None)


def _closest_to_feasible(problem: Criteria, known: list[Evaluation]) -> Evaluation:
    """The feasible point with the best objective, or else the point that misses by least, of those found or `known`."""
    from scipy.stats import qmc  # slow to import

    n = len(known[0].x)
    corners = itertools.product((0.0, 1.0), repeat=n) if n <= _ALL_CORNERS else ()
    points = [*qmc.Sobol(n, seed=0).random(_SAMPLES), *map(np.array, corners)]
    found = [*known, *(there for x in points if (there := problem(x)) is not None)]
    # Each constraint counts in its own range, so that units do not matter.
    values, owners = np.array([each.values[1:] for each in found]), problem.owners[1:]
    ranges = {name: np.ptp(values[:, owners == name].min(axis=1)) for name in set(owners)}
    units = np.array([ranges[name] or 1.0 for name in owners])
    miss = lambda there: float(np.max(-there.values[1:] / units))
    feasible = lambda: [each for each in found if each.violation <= FEASIBLE]
    for start in sorted(found, key=miss)[:_DESCENTS]:
        if not feasible():
            found += _descent(problem, start, units)
    return max(feasible(), key=lambda each: each.values[0], default=min(found, key=miss))


def _descent(problem: Criteria, start: Evaluation, units: np.ndarray) -> list[Evaluation]:
    """The points that SLSQP visits as it minimises the largest miss, which is its last unknown."""
    visited, last = [start], np.eye(len(start.x) + 1)[-1]

    def room(y: np.ndarray) -> np.ndarray:
        if (there := problem(y[:-1])) is None:
            return start.values[1:] / units + y[-1] - 100.0  # which sends the line search back
        visited.append(there)
        return there.values[1:] / units + y[-1]

    slopes = lambda y: np.column_stack([(problem(y[:-1]) or start).gradients[1:] / units[:, None], np.ones(len(units))])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")  # by a rounding
        minimize(
            lambda y: (y[-1], last),
            np.append(start.x, np.max(-start.values[1:] / units)),
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * len(start.x) + [(-_ROOM, None)],
            constraints=[{"type": "ineq", "fun": room, "jac": slopes}],
            options={"maxiter": _MOST_STEPS, "ftol": 1e-10},
        )
    return visited
