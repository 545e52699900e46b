"""A vehicle's balance of energy, which fails if its equations of motion have missed a force or an impulse.

The energy comes from the vehicle's own formulas, with no derivative by time or position. The work is integrated along
the motion. They are compared at many times, since over a whole period what is lost and what is gained may cancel.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._compile.program import program
from twistjax._core.arrays import Numbers
from twistjax._core.status import Status, unless
from twistjax._flow.intervals import Interval, solve_interval
from twistjax._tracing.model import Model

# How many evenly spaced times are compared. An energy with a jump may jump back soon, and so needs more.
_CHECKS = 13
_CHECKS_OF_A_JUMP = 509
_RTOL = 1e-10
_ALLOWED = 1e4 * _RTOL  # for each period, as a share of the energy that changes hands


def balance_status(model: Model, state: Numbers, periods: Numbers, start: Numbers = 0.0) -> Numbers:
    """That of the motion from `state` over so many periods. A motion that cannot be integrated is no evidence."""
    if model.equations.energy.result is None:
        return 0
    model = model.using(stiff=bool(model.method.stiff)) if model.method.name == "fast" else model
    return unless(~_is_unbalanced(model, state, 1.0 * periods, start), Status.UNBALANCED)


@program
def _is_unbalanced(model: Model, start: Array, periods: Array, first_phase: Array) -> Array:
    count = _CHECKS_OF_A_JUMP if model.equations.energy_may_jump else _CHECKS
    length = periods / count
    phases = first_phase + length * np.arange(count + 1)

    def books(phase: Array, state: Array) -> tuple[Array, Array]:
        """The energy, and how much of it changes hands in a period at this moment's rate."""
        found = model.equations.energy(model.leaves, phase * model.period, model.restored(state))
        return found.stored, found.gross_power * model.period

    # The work counts in a unit of its own, which follows the others.
    energy, flow = jax.lax.map(lambda phase: books(phase, start), phases)
    first_size = jnp.ptp(energy) + flow.max()
    unit = jnp.where(first_size > 0, first_size, 1.0)
    with_unit = model._replace(scale=jnp.append(model.scale, unit))

    def advance(y: Array, phase: Array) -> tuple[Array, Array]:
        y = solve_interval("work", Interval(with_unit, y[:-1], length, phase), _RTOL, 1.0, None)
        return y, y

    first = jnp.append(start, 0.0)
    rows = jnp.vstack([first, jax.lax.scan(advance, first, phases[:-1])[1]])
    with_slopes = lambda point: jax.value_and_grad(books, 1, has_aux=True)(*point)
    (energy, flow), slopes = jax.lax.map(with_slopes, (phases, rows[:, :-1]))  # `vmap` would gather from a table
    misses = abs(jnp.diff(energy) - unit * rows[1:, -1])
    # A state's own error moves the energy too, however little of that changes hands.
    size = jnp.ptp(energy) + flow.max() + first_size + abs(slopes).sum(axis=1).max(initial=0.0) / 100
    return (misses > _ALLOWED * (1 + length) * size + 1e-12 * abs(energy).max()).any()
