"""The flow of one model at many known points, each a state followed by the values of some parameters.

The functions of `flow.py` take a model apart at each call, which costs as much as a short integration. These run the
same kernels, on arguments that are laid out once.
"""

from collections.abc import Callable

import numpy as np

from twistjax._core.arrays import Matrix, Vector
from twistjax._flow.flow import WIDTH, in_a_row, linearised, linearised_with_harmonic, row_kernel
from twistjax._flow.intervals import Interval, directions_along, solve_interval
from twistjax._tracing.model import Free


def linearisation(
    interval: Interval, free: Free, with_harmonic: bool = False
) -> Callable[[Vector, float], tuple[Vector, Matrix]]:
    """`linearised` as a function of a point and the rtol, for one or two `free` parameters."""
    name, unprepared = ("harmonic", linearised_with_harmonic) if with_harmonic else ("state", linearised)
    n = len(interval.state)
    size = n + len(free)
    directions = directions_along(interval, np.eye(n + WIDTH, size), free, interval.model.equations.scalars)
    arguments_at = lambda vector: (name, _at(interval, free, vector), vector[-1], 1.0, directions)

    def carefully(vector: Vector) -> Matrix:
        end, jacobian = unprepared(_at(interval, free, vector), vector[-1], free)
        return np.vstack([end, jacobian.T])

    solve = _until_it_fails(solve_interval.of_vector(arguments_at, size + 1), carefully)

    def linearised_at(point: Vector, rtol: float) -> tuple[Vector, Matrix]:
        y = solve(np.concatenate([point, [rtol]]))
        return y[0], y[1 : 1 + size].T

    return linearised_at


def flows_with_means(interval: Interval, rtol: float, free: Free, points: Matrix) -> tuple[Matrix, Matrix]:
    """`flow_with_means` from each row of `points`."""
    n = len(interval.state)
    size = n + len(interval.model.mean_names)
    kernel = row_kernel.of_vector(lambda point: (_at(interval, free, point), rtol, 1.0), n + len(free))
    solve = _until_it_fails(
        lambda point: kernel(point)[0, :size], lambda point: in_a_row(_at(interval, free, point), rtol, 1)[0, :size]
    )
    rows = np.fromiter(map(solve, points), (float, size), len(points))
    return rows[:, :n], rows[:, n:]


def _at(interval: Interval, free: Free, point: Vector) -> Interval:
    n = len(interval.state)
    return interval._replace(model=interval.model.at(free, point[n:]), state=point[:n])


def _until_it_fails(quick: Callable[[Vector], Matrix], careful: Callable[[Vector], Matrix]) -> Callable:
    """The `careful` function has the remedies, as for stiffness. Once it is needed it stays, since failing is slow."""
    has_failed = False

    def solve(vector: Vector) -> Matrix:
        nonlocal has_failed
        if not has_failed and np.isfinite(result := quick(vector)).all():
            return result
        has_failed = True
        return careful(vector)

    return solve
