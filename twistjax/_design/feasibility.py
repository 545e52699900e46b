"""The best of several starts, and a search for a feasible one if those lead to none.

A constraint's slope can point away from where it holds. So the bounds are sampled all over, and from the samples that
miss by least, the sum of the squared misses is minimised.
"""

import contextlib
import itertools
from collections.abc import Iterable

import numpy as np
from scipy.optimize import minimize

from twistjax._core.status import Status
from twistjax._design.ascent import Criteria, Run, ascend
from twistjax._design.problem import FEASIBLE, Evaluation

_SAMPLES = 64
_ALL_CORNERS = 4  # of bounds on up to so many parameters are among the samples
_DESCENTS, _MOST_STEPS = 3, 30


def best_run(problem: Criteria, origins: Iterable[np.ndarray], spares: Iterable[np.ndarray]) -> Run | None:
    """From all the `origins`, and from `spares` until one succeeds. None if the criteria are nowhere finite."""
    runs = [run for origin in origins if (run := ascend(problem, origin))]
    if runs and all(run.status == Status.INFEASIBLE for run in runs):
        closest = _closest_to_feasible(problem, [each for run in runs for each in run.history])
        run = ascend(problem, closest.x)
        if run is None or run.status == Status.INFEASIBLE:
            first = min(runs, key=Run.rank)
            return first._replace(history=[*first.history, closest])
        runs = [run]
    for origin in spares:
        if not any(run.status == Status.OK for run in runs) and (run := ascend(problem, origin)):
            runs.append(run)
    return min(runs, key=Run.rank, default=None)


def _closest_to_feasible(problem: Criteria, known: list[Evaluation]) -> Evaluation:
    """The feasible point with the best objective, or else the point that misses by least, of those found or `known`."""
    from scipy.stats import qmc  # slow to import

    n = len(known[0].x)
    corners = itertools.product((0.0, 1.0), repeat=n) if n <= _ALL_CORNERS else ()
    points = [*qmc.Sobol(n, seed=0).random(_SAMPLES), *map(np.array, corners)]
    found = [*known, *(there for x in points if (there := problem(x)) is not None)]
    # Each constraint counts in its own range, so that units do not matter.
    values = np.array([each.values[1:] for each in found])
    units = np.maximum(np.ptp(values, axis=0), 1e-3 * abs(values).max(axis=0) + 1e-300)
    misses = lambda there: np.minimum(there.values[1:], 0.0) / units
    size = lambda there: float(misses(there) @ misses(there))

    def with_slopes(x: np.ndarray) -> tuple[float, np.ndarray]:
        if (there := problem(x)) is None:
            return 1e3 * (1 + size(found[0])), 0 * x
        found.append(there)
        if there.violation <= FEASIBLE:
            raise StopIteration
        return size(there), 2 * (misses(there) / units) @ there.gradients[1:]

    feasible = lambda: [each for each in found if each.violation <= FEASIBLE]
    for start in sorted(found, key=size)[:_DESCENTS]:
        if not feasible():
            with contextlib.suppress(StopIteration):
                options = {"maxiter": _MOST_STEPS, "gtol": 1e-12, "ftol": 1e-12}
                minimize(with_slopes, start.x, jac=True, method="L-BFGS-B", bounds=[(0, 1)] * n, options=options)
    return max(feasible(), key=lambda each: each.values[0], default=min(found, key=size))
