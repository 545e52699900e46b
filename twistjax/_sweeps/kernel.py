"""The compiled part of a sweep: one fixed-step integration of a chunk of cells, held on the arrays' last axis.

There is no host callback and no LAPACK call in it, so it runs on any device and JAX can cache it on disk.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._core.checks import check_shapes, model_status, parameter_status, symmetry_holds, symmetry_probes
from twistjax._core.newton import with_jacobian
from twistjax._core.scalarize import across_cells
from twistjax._core.status import Status, first_failure, unless
from twistjax._core.system import ForcedSystem, with_arrays
from twistjax._orbits.flow import averaged
from twistjax._orbits.shooting import reversed_by_mirror
from twistjax._orbits.stepper import Stepper


def _is_real_scalar(leaf: Any) -> bool:
    return eqx.is_inexact_array(leaf) and np.ndim(leaf) == 0 and np.isrealobj(leaf)


class Template(NamedTuple):
    """A system with its scalar parameters taken out, so that each cell can bring its own as a column."""

    static: tuple
    structure: Any
    slots: tuple[int, ...]

    @classmethod
    def split(cls, system: ForcedSystem) -> tuple["Template", np.ndarray, list]:
        """The template, the scalar parameters, and the system's other arrays, which all cells share."""
        leaves, structure = jax.tree.flatten(system)
        slots = tuple(i for i, leaf in enumerate(leaves) if _is_real_scalar(leaf))
        shared = [leaf if eqx.is_array(leaf) and i not in slots else None for i, leaf in enumerate(leaves)]
        static = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        return cls(static, structure, slots), np.array([leaves[i] for i in slots], dtype=float), shared

    def fill(self, column: Any, shared: list) -> ForcedSystem:
        """The system of one cell."""
        return with_arrays(self.unflatten(column, shared))  # which brings any derived fields up to date

    def unflatten(self, column: Any, shared: list) -> ForcedSystem:
        """The system with exactly these values, unchecked."""
        leaves = [static if array is None else array for static, array in zip(self.static, shared, strict=True)]
        for row, slot in enumerate(self.slots):
            leaves[slot] = column[row]
        return self.structure.unflatten(leaves)


class _EqualSteps(diffrax.AbstractStepSizeController):
    """Steps of length 1. Unlike `ConstantStepSize`, it takes a traced number of them without a runtime check."""

    def wrap(self, direction: Any) -> "_EqualSteps":
        return self

    def init(self, terms: Any, t0: Any, *_: Any, **__: Any) -> tuple:
        return t0 + 1, None

    def adapt_step_size(self, t0: Any, t1: Any, *_: Any, **__: Any) -> tuple:
        return True, t1, t1 + 1, False, None, diffrax.RESULTS.successful


class _WatchedStepper(Stepper):
    """Keeps each cell's largest local error estimate, which shows when the steps are far too long."""

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return jnp.zeros_like(y0)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any) -> tuple:
        y1, error, dense, _, result = super().step(terms, t0, t1, y0, args, None, made_jump)
        return y1, error, dense, jnp.maximum(solver_state, error), result


def march(rate: Callable[[Array, Array], Array], start: Array, steps: Array) -> tuple[Array, Array]:
    """Integrate dy/ds = rate(s, y) over s in [0, 1] in equal steps. Returns y(1) and the largest local errors."""
    length, rate = 1 / steps, jax.jit(rate)  # Diffrax traces it several times
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda k, y, _: rate(k * length, y)),
        _WatchedStepper(lambda error, y: jnp.abs(error) / (1 + jnp.abs(y)), scale=length),
        t0=0.0,
        t1=steps,
        dt0=None,
        y0=start,
        stepsize_controller=_EqualSteps(),
        saveat=diffrax.SaveAt(t1=True, solver_state=True),
        adjoint=diffrax.ForwardMode(),
        max_steps=None,
        throw=False,
    )
    return solution.ys[0], solution.solver_state


@functools.partial(jax.jit, static_argnums=(0, 1))
def shoot(template: Template, mirrored: bool, shared: list, cells: Array, span: Array, steps: Array) -> Array:
    """Integrate several chunks for `span` periods, each in its own number of `steps`. Those with none are padding.

    A chunk's rows are the parameters, the states and the turns. The result has the same chunks on its second axis,
    and as rows the end state, its Jacobian, the means, and last the largest local error.
    """
    one = lambda i: _shoot_chunk(template, mirrored, shared, cells[:, i], span, steps[i])
    result = jnp.zeros((_result_rows(template, shared, cells), *cells.shape[1:]))
    write = lambda i, result: jax.lax.dynamic_update_index_in_dim(result, one(i), i, 1)
    return jax.lax.fori_loop(0, jnp.sum(steps > 0), write, result)


def _result_rows(template: Template, shared: list, cells: Array) -> int:
    system = template.fill(cells[:, 0, 0], shared)
    n = len(system.state_names)
    return n + n * n + len(check_shapes(system)) + 1


def _shoot_chunk(template: Template, mirrored: bool, shared: list, cells: Array, span: Array, steps: Array) -> Array:
    parameters, (states, turns) = cells[: len(template.slots)], jnp.split(cells[len(template.slots) :], 2)
    count, n, width = len(parameters), *states.shape

    def rate(fixed: Array, s: Array, y: Array) -> Array:
        system, state = template.fill(fixed, shared), y[:n]
        duration = fixed[-1] * system.period
        t = s * duration
        field = lambda state: (jnp.asarray(system.vector_field(t, state), dtype=float), None)
        velocity, (jacobian, _) = with_jacobian(field, state)
        tangents = jacobian @ y[n : n + n * n].reshape(n, n)
        integrands = averaged(system, t, state, fixed[count:-1] if mirrored else None)
        return jnp.concatenate([duration * velocity, duration * tangents.ravel(), integrands[kept]])

    # On a symmetric orbit, whatever the mirror reverses has a known mean.
    system = template.fill(parameters[:, 0], shared)
    names = check_shapes(system)
    kept = np.flatnonzero(~reversed_by_mirror(system, names)) if mirrored else np.arange(len(names))
    identity = np.broadcast_to(np.eye(n).reshape(-1, 1), (n * n, width))
    start = jnp.concatenate([states, identity, jnp.zeros((len(kept), width))])
    fixed = jnp.concatenate([parameters, turns, jnp.full((1, width), span)])
    end, error = march(across_cells(rate, fixed, (), (len(start),)), start, steps)
    integrated = dict(zip(kept, end[n + n * n :], strict=True))
    known = jnp.pad(turns / 2, ((0, len(names) - n), (0, 0)))
    all_means = jnp.stack([integrated.get(i, known[i]) for i in range(len(names))])
    return jnp.concatenate([end[: n + n * n], all_means, jnp.max(error, axis=0, keepdims=True)])


@functools.partial(jax.jit, static_argnums=0)
def prepare(template: Template, shared: list, cells: tuple) -> Array:
    """For `cells` = (parameters, guesses), each cell's guess, the system's own where that is NaN, and its status."""

    def own_guess(column: Array) -> Array:
        system = template.fill(column, shared)
        guess, isolated = jnp.asarray(system.guess(), dtype=float), unless(system._isolated(), Status.NOT_ISOLATED)
        return jnp.append(guess, first_failure(parameter_status(system), model_status(system, guess), isolated))

    def probes(column: Array, guess: Array) -> Array:
        system = template.fill(column, shared)
        times, states, sign = symmetry_probes(system, guess, system.mirror is not None)
        rates = jax.vmap(jax.vmap(lambda t, z: jnp.asarray(system.vector_field(t, z), dtype=float)))(times, states)
        return rates * sign

    parameters, given = cells
    parameters = jnp.concatenate([parameters, jnp.zeros_like(given[:1])])  # a system may have none
    own = across_cells(own_guess, parameters)()
    guesses = jnp.where(jnp.isnan(given), own[:-1], given)
    symmetric = symmetry_holds(across_cells(probes, parameters, (len(given),))(guesses))
    return jnp.concatenate([guesses, first_failure(own[-1], unless(symmetric, Status.BROKEN_SYMMETRY))[None]])


@functools.partial(jax.jit, static_argnums=0)
def iterate(template: Template, shared: list, parameters: Array, states: Array, periods: Array, steps: Array) -> Array:
    """Map `states` of one system through whole periods. The last row of the result is the largest local error."""

    def rate(column: Array, s: Array, state: Array) -> Array:
        system = template.fill(column, shared)
        return system.period * jnp.asarray(system.vector_field(s * system.period, state), dtype=float)

    n, width = states.shape
    field = across_cells(
        rate, jnp.broadcast_to(jnp.append(parameters, 0.0)[:, None], (len(parameters) + 1, width)), (), (n,)
    )

    def one_period(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        states, error = march(field, carry[0], steps)
        return states, jnp.maximum(carry[1], error)

    states, error = jax.lax.fori_loop(0, periods, one_period, (states, jnp.zeros_like(states)))
    return jnp.concatenate([states, jnp.max(error, axis=0, keepdims=True)])


def chunks_per_call(width: int) -> int:
    """Enough that the interpreter, which serves one thread at a time, has little to do between calls."""
    return max(2048 // width, 1)


def chunk_width(device: Any) -> int:
    """Cells in a chunk. A CPU wants all the stages in its cache; an accelerator wants a thread for each cell."""
    return 256 if device.platform == "cpu" else 16_384
