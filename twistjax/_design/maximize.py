"""The best parameters of any system, under constraints and within tolerances."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from twistjax._core.status import SolveError, Status, checked
from twistjax._core.system import ForcedSystem
from twistjax._design.design import Design
from twistjax._design.robust import Deviated, best_worst_case
from twistjax._design.search import DesignSearch, by_name, failure_in_words
from twistjax._design.verdict import exact_design, robust_design
from twistjax._orbits.orbit import Orbit
from twistjax._parallel.progress import shows_progress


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
    search = DesignSearch(system, bounds, guess, starts, uncertainty)
    problem = search.problem(objective, by_name(constraints))
    try:
        search.start()
    except SolveError as error:
        if throw:
            raise
        return search.failed(error.status)

    run = search.best_run(problem)
    if search.region is None or run.status not in (Status.OK, Status.INFEASIBLE):
        design = exact_design(problem, run)
    else:
        refuges = [*search.origins[:1], *search.spares]
        design = robust_design(problem, best_worst_case(Deviated(problem, search.region), run.history[-1], refuges))
    raises = throw and int(design.status) != Status.INFEASIBLE
    return checked(design, design.status, raises, lambda _: failure_in_words(design), ("guess", "starts", "bounds"))
