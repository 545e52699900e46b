"""The trade-off between an objective and a cost, by the ε-constraint method."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from twistjax._core.checks import as_count
from twistjax._core.printing import extent, number
from twistjax._core.status import Result, SolveError, Status
from twistjax._core.system import ForcedSystem
from twistjax._design.ascent import Ascent, ascend
from twistjax._design.criteria import Criterion, Mean, MeanLimit
from twistjax._design.design import Design
from twistjax._design.problem import DesignProblem
from twistjax._design.search import DesignSearch, by_name, failure_in_words
from twistjax._design.unbounded import Unbounded
from twistjax._design.verdict import exact_design
from twistjax._parallel.progress import progress_bar, shows_progress

_CAP = "cost_cap"  # the name of that constraint in each design
_MOST_POINTS = 1000
_ROOM = 1e-6  # of the costs' range, above the least cost: at that very cost, no design has a neighbour
_NO_BETTER = 1e-7  # of the objective's size


class ParetoFront(Result):
    """The greatest objective for each cost: `costs` in rising order, the objective's `values`, and their `designs`.

    Where a design's cap is active, `multipliers["cost_cap"]` is the front's slope. `unsolved` holds the caps
    under which no maximum was found. `labels` names the cost and the objective.
    """

    system: ForcedSystem
    costs: Float[Array, " point"]
    values: Float[Array, " point"]
    designs: list[Design]
    unsolved: Float[Array, " cap"]
    labels: tuple[str, str] = eqx.field(static=True)

    def _summary(self) -> list[str]:
        cost, objective = (label.replace("_", " ") for label in self.labels)
        varied = {name: [design.parameters[name] for design in self.designs] for name in self.designs[0].parameters}
        return [
            f"Pareto front of {type(self.system).__name__}",
            f"{len(self.designs)} designs: {objective} {extent(self.values)}, for {cost} {extent(self.costs)}",
            *(f"{name} {extent(values)}" for name, values in varied.items()),
            f"error: residual at most {number(max(design.residual for design in self.designs), 2)}",
            *([_gaps_in_words(self.unsolved)] if len(self.unsolved) else []),
        ]


@shows_progress("Pareto front")
def pareto_front(
    objective: Criterion | str,
    cost: Criterion | str,
    system: ForcedSystem,
    bounds: Mapping[str, tuple[float, float]],
    constraints: Sequence[Callable] | Mapping[str, Callable] = (),
    *,
    points: int = 20,
    guess: Any = None,
) -> ParetoFront:
    """The greatest `objective(orbit)` for each `cost(orbit)`. Either may also be the name of a mean, such as "power".

    The costs are evenly spaced, from the least that several searches find to that of the best design. Each point is a
    local maximum, as from `maximize`, and is sought from both of its neighbours. A design that is no better than a
    cheaper one is left out, so a front with a gap has fewer `points`. If there is no best design, it raises.
    """
    count = as_count(points, "points", _MOST_POINTS)
    if count < 2:
        raise ValueError("A front needs at least 2 points.")
    named = by_name(constraints)
    if _CAP in named:
        raise ValueError(f"The name {_CAP!r} is that of the front's own constraint. Choose another.")
    if not all(callable(each) or isinstance(each, str) for each in (objective, cost)):
        raise TypeError("The objective and the cost must each be a function of an Orbit, or the name of a mean.")
    goal, cost_of = (Mean(each) if isinstance(each, str) else each for each in (objective, cost))
    search = DesignSearch(system, bounds, guess)
    search.start()
    search.problem(goal, {"The cost": cost_of})(search.origins[0])  # which refuses a cost that is no number
    uncapped = search.problem(goal, named)
    top = search.best_run(uncapped)
    best = exact_design(uncapped, top)
    if not best.ok:
        raise SolveError(Status(int(best.status)), failure_in_words(best), options=("guess", "bounds"))
    # Any feasible design serves to begin the range, even if the orbit is lost before the cost is least.
    origins = [top.best().x, *search.origins, *search.spares]
    cheapest = search.best_run(search.problem(lambda orbit: -cost_of(orbit), named), origins).best()
    most = float(cost_of(best.orbit))
    least = min(-cheapest.values[0], most)
    caps = np.linspace(least + _ROOM * (most - least), most, count)
    below = lambda cap: MeanLimit(cost, cap) if isinstance(cost, str) else lambda orbit: cap - cost(orbit)
    problems = [search.problem(goal, named | {_CAP: below(cap)}) for cap in caps[:-1]]
    runs = _from_both_ends(problems, top.best().x, cheapest.x)
    designs = [run and exact_design(problem, run) for problem, run in zip(problems, runs, strict=True)]
    unsolved = caps[:-1][[design is None or not design.ok for design in designs]]
    if len(unsolved):
        warnings.warn(_gaps_in_words(unsolved), stacklevel=3)
    costs, kept = _not_dominated([design for design in (*designs, best) if design and design.ok], cost_of)
    values = np.array([design.value for design in kept])
    labels = _label(cost, "cost"), _label(objective, "objective")
    return ParetoFront(search.system, costs, values, kept, unsolved, labels, status=np.int32(Status.OK))  # type: ignore[arg-type]


def _from_both_ends(problems: list[DesignProblem], dear: np.ndarray, cheap: np.ndarray) -> list[Ascent | None]:
    """The better run for each of these rising caps: on the way down from the dear end, or up from the cheap one."""
    best: list[Ascent | None] = [None] * len(problems)
    rising = range(len(problems))
    with progress_bar("Designs", 2 * len(problems)) as advance:
        for order, x in ((rising[::-1], dear), (rising, cheap)):
            for place in order:
                runs = [run for run in (best[place], _unless_unbounded(problems[place], x)) if run is not None]
                best[place] = run = min(runs, key=Ascent.rank, default=None)
                x = x if run is None else run.history[-1].x
                advance(1)
    return best


def _unless_unbounded(problem: DesignProblem, origin: np.ndarray) -> Ascent | None:
    try:
        return ascend(problem, origin)
    except Unbounded:
        return None


def _not_dominated(designs: list[Design], cost_of: Criterion) -> tuple[np.ndarray, list[Design]]:
    """Those that are better than all cheaper ones, by rising cost, and their costs."""
    costs = np.array([float(cost_of(design.orbit)) for design in designs])
    margin = _NO_BETTER * max(abs(design.value) for design in designs)
    kept: list[int] = []
    for place in costs.argsort():
        if not kept or designs[place].value > designs[kept[-1]].value + margin:
            kept.append(place)
    return costs[kept], [designs[place] for place in kept]


def _label(criterion: Criterion | str, otherwise: str) -> str:
    if isinstance(criterion, str):
        return f"mean_{criterion}"
    name = getattr(criterion, "__name__", "<lambda>")
    return otherwise if name == "<lambda>" else name


def _gaps_in_words(caps: Any) -> str:
    return f"The front has gaps: no maximum was found with the cost capped at {number(caps)}."
