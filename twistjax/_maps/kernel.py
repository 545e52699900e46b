"""The kernels that integrate a block of cells of one system. See `blocks.py` for the layout.

There is no host callback and no LAPACK call in them, so they run on any device.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from twistjax._compile.program import program, wide_program
from twistjax._core.arrays import Numbers, is_traced, namespace
from twistjax._core.system import signs, whole_turns
from twistjax._flow.intervals import Interval, dipping_states, explained_flow
from twistjax._maps.batching import MOST_STEPS_IN_A_BATCH
from twistjax._maps.blocks import NATIVE_WIDTH, width_for
from twistjax._maps.return_map import mirror_parities, reversed_by_mirror
from twistjax._maps.step_counts import FEWEST_STEPS, Rows, StepControl, by_cost
from twistjax._solvers.aiming import negligible_shift
from twistjax._solvers.batch_linalg import Scalars
from twistjax._solvers.batch_switches import Reading, Switches, leads_at
from twistjax._solvers.newton import with_jacobian
from twistjax._solvers.step_error import SMALLEST, Step, of_small_states
from twistjax._tracing.model import Model
from twistjax._tracing.scalarize import across_cells, entries_across_cells, obstacle
from twistjax._tracing.switches import Kind


class Trial(NamedTuple):
    """States to be mapped, and the turns that follow; with NaN, whichever bring the image nearest to the state."""

    state: Rows
    turns: Rows
    control: Rows  # a `StepControl`, stacked


class Shot(NamedTuple):
    """One pass of a return map. It is NaN where the integration has failed."""

    image: Any
    jacobian: Any
    means: Any
    steps: Any  # that were tried


def column_of(model: Model) -> Numbers:
    """The model's own scalar parameters. Each cell brings such a column, and all share the other arrays."""
    values = [model.leaves[position] for position in model.equations.scalars]
    return namespace(*values).array(values, dtype=float)


def in_cell(model: Model, column: Numbers) -> Model:
    """The model with the parameters at the top of this column, in the system's units: scaling would slow each stage."""
    return model.at(model.equations.scalars, column)._replace(scale=np.ones(len(model.mean_names)))


@wide_program
def shoot(model: Model, mirrored: bool, parameters: Rows, trial: Trial, span: Array, reflection: Array) -> Shot:
    """Integrate each cell for `span` periods, reflect it in these signs, and turn it."""
    n, count = trial.state.shape
    rows = jnp.concatenate([parameters, trial.state, jnp.where(jnp.isnan(trial.turns), 0.0, trial.turns)])
    integrate = lambda chunk: _shoot_chunk(model, mirrored, chunk, span)
    result, steps = by_cost(integrate, rows, trial.control, n + n * n + len(model.mean_names))
    image = reflection[:, None] * result[:n]
    turns = jnp.where(jnp.isnan(trial.turns), whole_turns(model, (trial.state - image).T).T, trial.turns)
    jacobian = reflection[:, None, None] * result[n : n + n * n].reshape(n, n, count)
    return Shot(image + turns, jacobian, result[n + n * n :], steps)


def is_native(model: Model) -> bool:
    """Whether `shoot` runs each chunk as one native function."""
    chunk = lambda cells: _shoot_chunk(model, model.mirror is not None, cells, jnp.ones(()))
    rows = len(model.equations.scalars) + 2 * len(model.state_names) + len(StepControl._fields)
    return width_for(jax.jit(chunk), (np.zeros((rows, 1)),)) == NATIVE_WIDTH


def obstacle_to_vectors(model: Model) -> str | None:
    """What, if anything, keeps the equations of `shoot` from being laid out for vector registers."""

    def everything(column: Array, t: Array, state: Array) -> Array:
        cell = in_cell(model, column)
        return jnp.concatenate(
            [jax.jacfwd(cell.field, 1)(t, state).ravel(), cell.field(t, state), cell.integrands(t, state)]
        )

    return obstacle(everything, (len(model.equations.scalars),), (), (len(model.state_names),))


def integrated(
    rate: Callable,
    switches: Switches | None,
    more_errors: Callable | None,
    start: Array,
    units: Array,
    span: Any,
    control: StepControl,
    tangents: tuple[int, int] = (0, 0),
) -> tuple[Array, Array]:
    """The end; and as two rows, the steps that were tried in a unit of the span, and the share that they covered.

    The rows of the start and the end count in `units`, and the `rate` works in the system's own. After the states'
    rows may follow a matrix of this shape, whose columns are `tangents`. Each is judged by its own size.
    """
    from twistjax._solvers.batch_integrate import integrate_batch  # see `integrate`

    def units_at(y: Array) -> Array:
        n, columns = tangents
        sizes = abs(y) * (1 / units)
        starts = [n + columns * i for i in range(n)]
        shares = jnp.ones_like(y)
        smallest = jnp.full_like(y[:columns], SMALLEST)
        largest = functools.reduce(jnp.maximum, [sizes[start : start + columns] for start in starts], smallest)
        for start in starts:
            shares = jax.lax.dynamic_update_slice(shares, jnp.minimum(largest, 1.0), (start, 0))
        return units * shares

    first = jnp.where(control.rtol > 0, 1 / jnp.maximum(control.fewest, control.expected), 0.0)
    units = units[:, None]
    limits = 1 / control.fewest, control.rtol, control.most * span
    end, tries, reached = integrate_batch(rate, start * units, span, first, *limits, units_at, switches, more_errors)
    return end / units, jnp.stack([tries, reached]) / span


def _shoot_chunk(model: Model, mirrored: bool, cells: Array, span: Array) -> Array:
    """From the parameters, the states, the turns and the control; to the end state, its Jacobian and the means."""
    count = len(model.equations.scalars)
    names = model.mean_names
    parameters = cells[:count]
    states, turns = jnp.split(cells[count:-4], 2)
    control = StepControl(*cells[-4:])
    n, width = states.shape
    # On a symmetric orbit, whatever the mirror reverses has a known mean.
    kept = np.flatnonzero(~reversed_by_mirror(model)) if mirrored else np.arange(len(names))

    def linearised(fixed: Array, s: Array, state: Array) -> Array:
        cell = in_cell(model, fixed)
        duration = fixed[-1] * cell.period
        t = s * duration
        velocity, (jacobian, _) = with_jacobian(lambda state: (cell.field(t, state), None), state)
        integrands = _with_image(cell, t, state, fixed[count:-1]) if mirrored else cell.integrands(t, state)
        return jnp.concatenate([duration * velocity, duration * jacobian.ravel(), integrands[kept]])

    def rate(s: Array, y: Array) -> list[Array]:
        entries = at_state(s, y[:n])
        tangents = y[n : n + n * n]
        products = _products(entries[n : n + n * n], tangents, n)
        return [*as_blocks(entries[:n], width), *products, *as_blocks(entries[n + n * n :], width)]

    def motion(fixed: Array, s: Array, state: Array) -> Array:
        cell = in_cell(model, fixed)
        return fixed[-1] * cell.period * cell.field(s * fixed[-1] * cell.period, state)

    def rate_error(fixed: Array, s: Array, state: Array, error: Array) -> Array:
        cell = in_cell(model, fixed)
        return fixed[-1] * cell.period * cell.field_error(s * fixed[-1] * cell.period, state, error)

    def switch_values(fixed: Array, s: Array, state: Array) -> Array:
        cell = in_cell(model, fixed)
        equations = model.equations
        point = s * fixed[-1] * cell.period, state
        values = [equations.field_switches(cell.leaves, *point), equations.output_switches(cell.leaves, *point)]
        if mirrored:
            values.append(equations.output_switches(cell.leaves, *_image(cell, *point, fixed[count:-1])))
        return jnp.concatenate(values)

    identity = np.broadcast_to(np.eye(n).reshape(-1, 1), (n * n, width))
    start = jnp.concatenate([states, identity, jnp.zeros((len(kept), width))])
    fixed = jnp.concatenate([parameters, turns, jnp.full((1, width), span)])
    units = jnp.hstack([model.units, model.restored_matrix(1.0).ravel(), *(model.scale[int(i)] for i in kept)])
    kinds = model.equations.switch_kinds + model.equations.output_switches.kinds * mirrored
    switches = switches_of_cells(model, kinds, switch_values, motion, fixed, n)
    at_state = entries_across_cells(linearised, fixed, (), (n,))
    end, effort = integrated(
        rate, switches, relative_errors(model, rate_error, fixed), start, units, 1.0, control, (n, n)
    )
    integrals = dict(zip(kept, end[n + n * n :], strict=True))
    known = jnp.pad(turns / 2, ((0, len(names) - n), (0, 0)))
    all_means = jnp.stack([integrals.get(i, known[i]) for i in range(len(names))])
    return jnp.concatenate([end[: n + n * n], all_means, effort])


def as_blocks(entries: Any, width: int) -> list[Array]:
    """Blocks of rows, from what `entries_across_cells` gives."""
    return [jnp.broadcast_to(entry, (1, width)) for entry in entries] if isinstance(entries, np.ndarray) else [entries]


def _products(entries: Any, tangents: Array, n: int) -> list[Array]:
    """A flattened n × n matrix of such entries times another, in blocks of rows. Known zeros are left out."""
    if not isinstance(entries, np.ndarray):
        product = jnp.einsum("ijc,jkc->ikc", entries.reshape(n, n, -1), tangents.reshape(n, n, -1))
        return [product.reshape(tangents.shape)]
    rows = [tangents[n * j : n * (j + 1)] for j in range(n)]
    blocks = []
    for weights in entries.reshape(n, n):
        terms = [weight * row for weight, row in zip(weights, rows, strict=True) if is_traced(weight) or weight != 0]
        blocks.append(functools.reduce(jnp.add, terms or [jnp.zeros_like(rows[0])]))
    return blocks


def relative_errors(model: Model, rate_error: Callable, fixed: Array) -> Callable[[Array, Step], Array] | None:
    """`of_small_states` for all cells, from one cell's `rate_error(fixed, s, state, error)`."""
    if not (n := dipping_states(model)):
        return None
    of_cells = across_cells(rate_error, fixed, (), (n,), (n,))

    def of_step(error: Array, step: Step) -> Array:
        of_states = step._replace(y0=step.y0[:n], y1=step.y1[:n])
        return of_small_states(error[:n], of_states, of_cells, model.units[:, None])

    return of_step


def switches_of_cells(
    model: Model, kinds: tuple[Kind, ...], values: Callable, motion: Callable, fixed: Array, tangents: int
) -> Switches | None:
    """From the switches' `values` and the states' rates in one cell. Both are functions of `fixed`, s and the state.

    The states are followed by so many `tangents`: one along each state, or a single one whose scaled length is 1.
    """
    n = len(model.state_names)
    has_saltation = tangents > 0 and Kind.STICKY in model.equations.field_switches.kinds
    rows = n + n * tangents * has_saltation

    def in_one_cell(column: Array, s: Array, y: Array) -> Array:
        units = column[-n:]
        column = column[:-n]
        velocity = motion(column, s, y[:n])
        along = lambda *direction: jax.jvp(functools.partial(values, column), (s, y[:n]), direction)
        found, speeds = along(jnp.ones(()), velocity)
        negligible = abs(along(jnp.zeros(()), negligible_shift(y[:n], units))[1])
        if not has_saltation:
            return jnp.concatenate([found, speeds, negligible])
        slopes = jax.vmap(lambda tangent: along(jnp.zeros(()), tangent)[1], 1, 1)(y[n:].reshape(n, tangents))
        leads = leads_at(kinds, found, speeds, slopes, units if tangents == n else jnp.ones(1))
        return jnp.concatenate([found, speeds, negligible, velocity, leads])

    if not kinds:
        return None
    values_of_cells = across_cells(values, fixed, (), (n,))
    with_units = jnp.concatenate([fixed, jnp.repeat(model.units[:, None], fixed.shape[1], axis=1)])
    read = across_cells(in_one_cell, with_units, (), (rows,))
    ends = np.cumsum([*[len(kinds)] * 3, n * has_saltation])
    return Switches(kinds, lambda s, y: Reading(*jnp.split(read(s, y[:rows]), ends)), values_of_cells, n)


def _image(model: Model, t: Array, state: Array, turns: Array) -> tuple[Array, Array]:
    """The time and the state in the other half of a symmetric orbit."""
    return t + model.period / 2, signs(model) * (state - turns)


def _with_image(model: Model, t: Array, state: Array, turns: Array) -> Array:
    """The integrands, averaged with those of the mirror image, which covers the other half of a symmetric orbit."""
    here = model.integrands(t, state)
    later, image = _image(model, t, state, turns)
    if model.equations.has_domain:  # which need not be symmetric
        here = jnp.where(model.equations.inside(model.leaves, later, image), here, jnp.inf)
    if (parities := mirror_parities(model)) is None:
        return (here + model.integrands(later, image)) / 2
    return (here + jnp.concatenate([image, (parities * here)[len(state) :]])) / 2


@wide_program
def iterate(
    model: Model, states: Rows, steps: Scalars, active: Bool[Array, " cell"], periods: Array, rtol: Array
) -> tuple[Rows, Scalars, Bool[Array, ""]]:
    """Map states of one system through whole periods, of which each is expected to take so many steps.

    Returns the ends, the steps to expect next, and whether an active cell was left unfinished, and so is NaN.
    """
    is_quick = active & (steps < MOST_STEPS_IN_A_BATCH)
    control = StepControl(FEWEST_STEPS, steps, MOST_STEPS_IN_A_BATCH, jnp.where(is_quick, rtol, 0.0))
    integrate = lambda chunk: _iterate_chunk(model, chunk[:-4], periods, StepControl(*chunk[-4:]))
    ends, taken = by_cost(integrate, states, control.stacked(), len(states))
    return ends, jnp.where(is_quick, taken, steps), (active & jnp.isnan(ends[0])).any()


def cell_rate(model: Model, column: Array, s: Array, state: Array) -> Array:
    """The states' rates in one cell, with the time s in periods."""
    cell = in_cell(model, column)
    return cell.period * cell.field((s - jnp.floor(s)) * cell.period, state)


def cell_rate_error(model: Model, column: Array, s: Array, state: Array, error: Array) -> Array:
    """A bound on their round-off."""
    cell = in_cell(model, column)
    return cell.period * cell.field_error((s - jnp.floor(s)) * cell.period, state, error)


def _iterate_chunk(model: Model, states: Array, periods: Array, control: StepControl) -> Array:
    rate = functools.partial(cell_rate, model)

    def switch_values(column: Array, s: Array, state: Array) -> Array:
        cell = in_cell(model, column)
        return model.equations.field_switches(cell.leaves, (s - jnp.floor(s)) * cell.period, state)

    column = jnp.append(column_of(model), 0.0)  # a system may have none
    columns = jnp.broadcast_to(column[:, None], (len(column), states.shape[1]))
    entries = entries_across_cells(rate, columns, (), (len(states),))
    rates = lambda s, y: as_blocks(entries(s, y), states.shape[1])
    switches = switches_of_cells(model, model.equations.field_switches.kinds, switch_values, rate, columns, 0)
    errors = relative_errors(model, functools.partial(cell_rate_error, model), columns)
    return jnp.concatenate(integrated(rates, switches, errors, states, model.units, periods, control))


@program
def iterate_each(model: Model, states: Array, periods: Array, rtol: Array) -> Array:
    """As `iterate`, with step control for one cell after another, which are rows here. Those of NaN are padding."""
    one_period = lambda state: explained_flow(Interval(model, state, 1.0), rtol)
    going = lambda carry: (carry[0] < periods) & jnp.isfinite(carry[1]).all()
    advance = lambda carry: (carry[0] + 1, one_period(carry[1]))
    return jax.lax.map(lambda state: jax.lax.while_loop(going, advance, (0.0, state))[1], states)
