"""The kernels of sweeps and basins: an integration of many cells, held on the arrays' last axis.

There is no host callback and no LAPACK call in them, so they run on any device.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._compile.program import program, wide_program
from twistjax._compile.xla import is_markable, marked_call, platform
from twistjax._core.arrays import Numbers, is_traced, namespace
from twistjax._core.status import first_failure
from twistjax._core.system import signs
from twistjax._flow.intervals import Interval, dipping_states, explained_flow
from twistjax._flow.validity import limits_of, model_status, symmetry_probes, symmetry_status
from twistjax._maps.return_map import mirror_parities, reversed_by_mirror
from twistjax._solvers.aiming import negligible_shift
from twistjax._solvers.batch_switches import Reading, Switches, leads_at
from twistjax._solvers.newton import with_jacobian
from twistjax._solvers.step_error import SMALLEST, Step, of_small_states
from twistjax._tracing.jaxprs import Jaxpr
from twistjax._tracing.model import Model
from twistjax._tracing.scalarize import across_cells, entries_across_cells, obstacle
from twistjax._tracing.switches import Kind

# Cells in a chunk, which take their steps together. As one native function, a few fill the vector registers, and wait
# little for each other. As XLA's tasks, it takes more to be worth the scheduling. An accelerator has a thread for each.
_NATIVE_WIDTH = 32
_CPU_WIDTH = 256
_ACCELERATOR_WIDTH = 16_384


class StepControl(NamedTuple):
    """How each cell is to be integrated. The first three count steps, in a span or in a period."""

    fewest: Any
    expected: Any
    most: Any
    rtol: Any  # of a step. If infinite, there is no step control


def column_of(model: Model) -> Numbers:
    """The model's own scalar parameters. Each cell brings such a column, and all share the other arrays."""
    values = [model.leaves[position] for position in model.equations.scalars]
    return namespace(*values).array(values, dtype=float)


def _in_cell(model: Model, column: Numbers) -> Model:
    """The model with the parameters at the top of this column, in the system's units: scaling would slow each stage."""
    return model.at(model.equations.scalars, column)._replace(scale=np.ones(len(model.mean_names)))


@wide_program
def shoot(model: Model, mirrored: bool, cells: Array, span: Array, width: int) -> Array:
    """Integrate each cell for `span` periods.

    The rows of `cells` are the parameters, the states, the turns and the `StepControl`. Those of the result are the end
    state, its Jacobian and the means, or NaN; and last the steps that were tried, and the share of the way they went.
    """
    return in_chunks(lambda chunk: _shoot_chunk(model, mirrored, chunk, span), cells, width)


def in_chunks(function: Callable[[Array], Array], cells: Array, width: int) -> Array:
    """The function of one chunk after another. Cells at the end whose last row is 0 are padding."""
    native = _native(function, len(cells), width)
    function, width = (jax.jit(function), width) if native is None else (marked_call(native), _NATIVE_WIDTH)

    def write(i: Array, result: Array) -> Array:
        part = function(jax.lax.dynamic_slice_in_dim(cells, i * width, width, 1))
        return jax.lax.dynamic_update_slice_in_dim(result, part, i * width, 1)

    result = jnp.zeros((len(jax.eval_shape(function, jnp.zeros((len(cells), width)))), cells.shape[1]))
    return jax.lax.fori_loop(0, jnp.sum(cells[-1, ::width] > 0), write, result)


def _native(function: Callable, rows: int, width: int) -> Jaxpr | None:
    """The function of a chunk, traced, if it can run as one native function."""
    if width != _CPU_WIDTH:
        return None
    jaxpr = jax.make_jaxpr(function)(jax.ShapeDtypeStruct((rows, _NATIVE_WIDTH), float))
    return jaxpr if is_markable(jaxpr, wide=True) else None


def is_native(model: Model) -> bool:
    """Whether `shoot` runs each chunk as one native function."""
    chunk = lambda cells: _shoot_chunk(model, model.mirror is not None, cells, jnp.ones(()))
    rows = len(model.equations.scalars) + 2 * len(model.state_names) + len(StepControl._fields)
    return _native(chunk, rows, chunk_width()) is not None


def obstacle_to_vectors(model: Model) -> str | None:
    """What, if anything, keeps the equations of `shoot` from being laid out for vector registers."""

    def everything(column: Array, t: Array, state: Array) -> Array:
        cell = _in_cell(model, column)
        return jnp.concatenate(
            [jax.jacfwd(cell.field, 1)(t, state).ravel(), cell.field(t, state), cell.integrands(t, state)]
        )

    return obstacle(everything, (len(model.equations.scalars),), (), (len(model.state_names),))


def _integrated(
    rate: Callable,
    switches: Switches | None,
    relative_errors: Callable | None,
    start: Array,
    units: Array,
    span: Any,
    control: StepControl,
    tangents: int = 0,
) -> tuple[Array, Array]:
    """The end; and as two rows, the steps that were tried in a unit of the span, and the share that they covered.

    The rows of the start and the end count in `units`, and the `rate` works in the system's own. After the states'
    rows may follow a square matrix of `tangents`, each of which is judged by its own size as in `error_weights`.
    """
    from twistjax._solvers.batch_integrate import integrate_batch  # see `integrate`

    def units_at(y: Array) -> Array:
        n = tangents
        sizes = abs(y) * (1 / units)
        starts = [n * (i + 1) for i in range(n)]
        shares = jnp.ones_like(y)
        smallest = jnp.full_like(y[:n], SMALLEST)
        largest = functools.reduce(jnp.maximum, [sizes[start : start + n] for start in starts], smallest)
        for start in starts:
            shares = jax.lax.dynamic_update_slice(shares, jnp.minimum(largest, 1.0), (start, 0))
        return units * shares

    first = jnp.where(control.rtol > 0, 1 / jnp.maximum(control.fewest, control.expected), 0.0)
    units = units[:, None]
    limits = 1 / control.fewest, control.rtol, control.most * span
    end, tries, reached = integrate_batch(
        rate, start * units, span, first, *limits, units_at, switches, relative_errors
    )
    return end / units, jnp.stack([tries, reached]) / span


def _shoot_chunk(model: Model, mirrored: bool, cells: Array, span: Array) -> Array:
    count = len(model.equations.scalars)
    names = model.mean_names
    parameters = cells[:count]
    states, turns = jnp.split(cells[count:-4], 2)
    control = StepControl(*cells[-4:])
    n, width = states.shape
    # On a symmetric orbit, whatever the mirror reverses has a known mean.
    kept = np.flatnonzero(~reversed_by_mirror(model)) if mirrored else np.arange(len(names))

    def linearised(fixed: Array, s: Array, state: Array) -> Array:
        cell = _in_cell(model, fixed)
        duration = fixed[-1] * cell.period
        t = s * duration
        velocity, (jacobian, _) = with_jacobian(lambda state: (cell.field(t, state), None), state)
        integrands = _with_image(cell, t, state, fixed[count:-1]) if mirrored else cell.integrands(t, state)
        return jnp.concatenate([duration * velocity, duration * jacobian.ravel(), integrands[kept]])

    def rate(s: Array, y: Array) -> list[Array]:
        entries = at_state(s, y[:n])
        tangents = y[n : n + n * n]
        products = _products(entries[n : n + n * n], tangents, n)
        return [*_as_blocks(entries[:n], width), *products, *_as_blocks(entries[n + n * n :], width)]

    def motion(fixed: Array, s: Array, state: Array) -> Array:
        cell = _in_cell(model, fixed)
        return fixed[-1] * cell.period * cell.field(s * fixed[-1] * cell.period, state)

    def rate_error(fixed: Array, s: Array, state: Array, error: Array) -> Array:
        cell = _in_cell(model, fixed)
        return fixed[-1] * cell.period * cell.field_error(s * fixed[-1] * cell.period, state, error)

    def switch_values(fixed: Array, s: Array, state: Array) -> Array:
        cell = _in_cell(model, fixed)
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
    switches = _switches(model, kinds, switch_values, motion, fixed, with_tangents=True)
    at_state = entries_across_cells(linearised, fixed, (), (n,))
    end, effort = _integrated(rate, switches, _relative_errors(model, rate_error, fixed), start, units, 1.0, control, n)
    integrated = dict(zip(kept, end[n + n * n :], strict=True))
    known = jnp.pad(turns / 2, ((0, len(names) - n), (0, 0)))
    all_means = jnp.stack([integrated.get(i, known[i]) for i in range(len(names))])
    return jnp.concatenate([end[: n + n * n], all_means, effort])


def _as_blocks(entries: Any, width: int) -> list[Array]:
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


def _relative_errors(model: Model, rate_error: Callable, fixed: Array) -> Callable[[Array, Step], Array] | None:
    """`of_small_states` for all cells, from one cell's `rate_error(fixed, s, state, error)`."""
    if not (n := dipping_states(model)):
        return None
    of_cells = across_cells(rate_error, fixed, (), (n,), (n,))

    def relative_errors(error: Array, step: Step) -> Array:
        of_states = step._replace(y0=step.y0[:n], y1=step.y1[:n])
        return of_small_states(error[:n], of_states, of_cells, model.units[:, None])

    return relative_errors


def _switches(
    model: Model, kinds: tuple[Kind, ...], values: Callable, motion: Callable, fixed: Array, with_tangents: bool
) -> Switches | None:
    """From the switches' `values` and the states' rates in one cell. Both are functions of `fixed`, s and the state."""
    n = len(model.state_names)
    has_saltation = with_tangents and Kind.STICKY in model.equations.field_switches.kinds
    rows = n + n * n * has_saltation

    def in_one_cell(column: Array, s: Array, y: Array) -> Array:
        units = column[-n:]
        column = column[:-n]
        velocity = motion(column, s, y[:n])
        along = lambda *direction: jax.jvp(functools.partial(values, column), (s, y[:n]), direction)
        found, speeds = along(jnp.ones(()), velocity)
        negligible = abs(along(jnp.zeros(()), negligible_shift(y[:n], units))[1])
        if not has_saltation:
            return jnp.concatenate([found, speeds, negligible])
        slopes = jax.vmap(lambda tangent: along(jnp.zeros(()), tangent)[1], 1, 1)(y[n:].reshape(n, n))
        return jnp.concatenate([found, speeds, negligible, velocity, leads_at(kinds, found, speeds, slopes, units)])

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
    if (parities := mirror_parities(model)) is None:
        return (here + model.integrands(later, image)) / 2
    return (here + jnp.concatenate([image, (parities * here)[len(state) :]])) / 2


@wide_program
def prepare(model: Model, parameters: Array, given: Array) -> Array:
    """Each cell's guess, which is the system's own where the `given` one is NaN, and in a last row its status."""

    scaled_cell = lambda column: _in_cell(model, column)._replace(scale=column[-len(model.scale) :])

    def own_guess(column: Array) -> Array:
        cell = scaled_cell(column)
        guess = cell.scaled(cell.equations.guess(cell.leaves))
        known = limits_of(cell)
        return jnp.append(guess, first_failure(known.physical, model_status(cell, guess), known.isolated))

    probes = lambda column, guess: symmetry_probes(scaled_cell(column), guess)
    parameters = jnp.concatenate([parameters, jnp.repeat(model.scale[:, None], given.shape[1], axis=1)])
    own = across_cells(own_guess, parameters)()
    guesses = jnp.where(jnp.isnan(given), own[:-1], given)
    symmetry = symmetry_status(across_cells(probes, parameters, (len(given),))(guesses))
    return jnp.concatenate([guesses, first_failure(own[-1], symmetry)[None]])


@wide_program
def iterate(model: Model, cells: Array, periods: Array, width: int) -> Array:
    """Map states of one system through whole periods. Their rows end as those of `shoot` do, and so do the result's."""
    return in_chunks(lambda chunk: _iterate_chunk(model, chunk[:-4], periods, StepControl(*chunk[-4:])), cells, width)


def _iterate_chunk(model: Model, states: Array, periods: Array, control: StepControl) -> Array:
    def rate(column: Array, s: Array, state: Array) -> Array:
        cell = _in_cell(model, column)
        return cell.period * cell.field((s - jnp.floor(s)) * cell.period, state)

    def rate_error(column: Array, s: Array, state: Array, error: Array) -> Array:
        cell = _in_cell(model, column)
        return cell.period * cell.field_error((s - jnp.floor(s)) * cell.period, state, error)

    def switch_values(column: Array, s: Array, state: Array) -> Array:
        cell = _in_cell(model, column)
        return model.equations.field_switches(cell.leaves, (s - jnp.floor(s)) * cell.period, state)

    column = jnp.append(column_of(model), 0.0)  # a system may have none
    columns = jnp.broadcast_to(column[:, None], (len(column), states.shape[1]))
    entries = entries_across_cells(rate, columns, (), (len(states),))
    rates = lambda s, y: _as_blocks(entries(s, y), states.shape[1])
    switches = _switches(model, model.equations.field_switches.kinds, switch_values, rate, columns, with_tangents=False)
    relative_errors = _relative_errors(model, rate_error, columns)
    return jnp.concatenate(_integrated(rates, switches, relative_errors, states, model.units, periods, control))


@program
def iterate_each(model: Model, states: Array, periods: Array, rtol: Array) -> Array:
    """As `iterate`, with step control for one cell after another, which are rows here. Those of NaN are padding."""
    one_period = lambda state: explained_flow(Interval(model, state, 1.0), rtol)
    going = lambda carry: (carry[0] < periods) & jnp.isfinite(carry[1]).all()
    advance = lambda carry: (carry[0] + 1, one_period(carry[1]))
    return jax.lax.map(lambda state: jax.lax.while_loop(going, advance, (0.0, state))[1], states)


def cells_per_call(width: int) -> int:
    """Enough that the interpreter, which serves one thread at a time, has little to do between calls."""
    return max(2048, width)


def chunk_width(on: str | None = None) -> int:
    """The most cells in a chunk on a platform, by default this process's. A worker must ask anew, for its own."""
    return _CPU_WIDTH if (on or platform()) == "cpu" else _ACCELERATOR_WIDTH
