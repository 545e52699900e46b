"""When a motion has its impacts."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._compile.program import program
from twistjax._core.arrays import Numbers, Real, frozen, namespace
from twistjax._flow.intervals import Interval, control_for, problem_for
from twistjax._flow.sampling import blocks
from twistjax._solvers.impact_log import Log, logged
from twistjax._tracing.model import Model

_ROOM = 512  # for impacts, in one call
_BLOCK = 64  # intervals
RTOL = 1e-11  # fine enough to tell the two sides of a grazing


def impacts_along(model: Model, phases: Numbers, states: Numbers, rtol: Real) -> Log:
    """Those between known samples of a motion, with its phases as their times."""
    rows = np.column_stack([phases[:-1], np.diff(phases), states[:-1]])
    parts = []
    for block, _ in blocks(rows, _BLOCK):
        log = _log(model, block, rtol, _ROOM)
        if log.total > _ROOM:
            log = _log(model, block, rtol, 2 ** int(np.ceil(np.log2(log.total))))
        parts.append([column[: log.total] for column in log[:-1]])
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    return Log._make([*columns, len(columns[0])])


def impacts_in(interval: Interval) -> Log:
    """The first ones, with their phases as their times and with no derivatives. The other rows hold NaN."""
    model, state, periods, start = frozen(interval)
    xp = namespace(state, periods, start)
    rows = xp.vstack([xp.hstack([start, periods, state]), np.full((_BLOCK - 1, 2 + len(state)), np.nan)])
    return _log(model, rows, RTOL, _ROOM)


def calmest_phase(interval: Interval) -> Numbers:
    """The phase that is furthest from any impact of a motion that repeats after this interval; or 0 if it has none."""
    phases = impacts_in(interval).times
    xp = namespace(phases)
    again = phases[0] + interval.periods
    flights = xp.diff(xp.append(xp.where(xp.isnan(phases), again, phases), again))
    longest = xp.argmax(flights)
    return xp.nan_to_num((phases[longest] + flights[longest] / 2) % interval.periods)


@program
def _log(model: Model, rows: Array, rtol: Array, room: int) -> Log:
    """A row holds an interval's start, its length and its first state. One that is not finite is skipped."""
    problem = problem_for("state", model)

    def one_interval(log: Log, row: Array) -> tuple[Log, None]:
        interval = Interval(model, row[2:], row[1], row[0])
        longer = lambda: logged(problem, interval, control_for(interval, rtol, 1.0), log, row[0], row[1])
        return jax.lax.cond(jnp.isfinite(row).all(), longer, lambda: log), None

    gaps = len(model.equations.impact_names) + len(model.equations.stop_names)
    return jax.lax.scan(one_interval, Log.empty(room, rows.shape[1] - 2, gaps), rows)[0]
