"""How far a recommended design keeps from losing its gait."""

from collections.abc import Callable, Mapping
from typing import Any

from twistjax._core.status import SolveError
from twistjax._design.criteria import bistability_margin
from twistjax._design.design import Design
from twistjax._design.maximize import maximize

STABILITY_MARGIN = 1e-6
# On the very edge of the bistable zone a push still takes for ever to die away. So keep this share of the frequency.
FREQUENCY_MARGIN = 0.005
_WIDER = (1, 10, 50)  # multiples of the margin, for a motion that outlasts the fold


def without_bistability(
    design: Design,
    objective: Callable,
    bounds: Mapping[str, tuple[float, float]],
    constraints: Mapping[str, Callable],
    uncertainty: Any = None,
) -> Design | None:
    """The best design of the same problem that has no other stable motion, if one is found from this bistable one."""
    for factor in _WIDER:
        beyond = {"beyond_the_fold": bistability_margin(factor * FREQUENCY_MARGIN)}
        try:
            found = maximize(
                objective, design.system, bounds, {**constraints, **beyond}, throw=False, uncertainty=uncertainty
            )
        except (SolveError, ValueError):  # the fold was not found at any start
            return None
        if not found.ok:
            return None
        if found.stable and found.regime != "bistable":
            return found
    return None
