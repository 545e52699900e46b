"""The impacts that a solution has on its way."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from twistjax._solvers.control import Control
from twistjax._solvers.integrate import MOST_IMPLICIT_STEPS, MOST_STEPS
from twistjax._solvers.problems import InitialValueProblem


class Log(NamedTuple):
    """A row for each moment with impacts: its time, the solution just before and after, and which gaps have closed.

    `total` goes on where there are no more rows.
    """

    times: Float[Array, " row"]
    before: Float[Array, "row entry"]
    after: Float[Array, "row entry"]
    closed: Bool[Array, "row gap"]
    total: Int[Array, ""]

    @classmethod
    def empty(cls, rows: int, entries: int, gaps: int) -> "Log":
        blank = jnp.full((rows, entries), jnp.nan)
        return cls(blank[:, 0], blank, blank, jnp.zeros((rows, gaps), bool), jnp.zeros((), int))

    def with_row(self, *row: Array) -> "Log":
        put = lambda column, entry: jax.lax.dynamic_update_index_in_dim(column, entry, self.total, 0)
        columns = map(put, self[:-1], row)
        return Log._make([*columns, self.total + 1])


def logged(
    problem: InitialValueProblem, inputs: PyTree, control: Control, log: Log, start: Array, length: Array
) -> Log:
    """The `log`, continued by this problem's impacts. Its times run from `start` over this `length`."""
    from twistjax._solvers.guarded import Guard, Run  # see `integrate`

    guard = Guard(problem, inputs, control, MOST_IMPLICIT_STEPS if control.stiff else MOST_STEPS, bool(control.stiff))

    def advance(last: tuple[Run, Log]) -> tuple[Run, Log]:
        run, log = last
        new, _ = guard.advance(run, None)
        longer = lambda: log.with_row(start + run.s * length, run.y, new.y, new.impacts)
        return new, jax.lax.cond(new.impacts.any(), longer, lambda: log)

    return jax.lax.while_loop(lambda last: guard.is_going(last[0]), advance, (guard.first(), log))[1]
