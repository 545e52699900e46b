"""Reverse mode: the gradient of a weighted sum of a solution's end, at a cost that does not count its inputs.

This is the discrete adjoint. The problem is integrated again with a tape, and each step and each jump is then
transposed, from the last to the first. So the result is what forward mode would give on the same steps. Two tangents in
random directions, the *probes*, go along, and so those steps are short enough for the derivatives too. That is the
small-sample error estimate of Cao and Petzold (SIAM J. Sci. Comput. 26, 2004).

The tape holds one *block* of steps. An earlier block is integrated once more from the latest checkpoint before it.
Block b's checkpoint goes into the slot that counts the trailing zeros of b, so the memory is fixed, and the work on m
blocks grows as m log m.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from twistjax._solvers.control import Control
from twistjax._solvers.guarded import Guard, Run
from twistjax._solvers.moving import Moving
from twistjax._solvers.problems import InitialValueProblem, Side, saltation, variational
from twistjax._solvers.pull_back import pull_back_of
from twistjax._solvers.tape import Move, Tape

_BLOCK = 64  # moves
_SLOTS = 20  # for checkpoints, which is enough for the longest run that `Guard` allows
_LAST = 2**30  # in place of the number of the last block, until a run has reached it


class Cotangents(NamedTuple):
    """For each weighted sum, its gradient by y at some time, and by the moving inputs through all that comes after."""

    of_y: Float[Array, "sum ..."]
    of_inputs: PyTree


class _Sweep(NamedTuple):
    wanted: Int[Array, ""]  # the block that is to be transposed next
    checkpoints: Float[Array, "slot entry"]
    blocks: Int[Array, " slot"]  # that begin at those
    cotangents: Cotangents
    has_failed: Bool[Array, ""]


def adjoint(
    problem: InitialValueProblem,
    inputs: PyTree,
    moving: Moving,
    weights: Float[Array, "sum ..."],
    control: Control,
    most_steps: Array | int,
    implicit: bool,
) -> tuple[Float[Array, "sum input"], Bool[Array, ""]]:
    """For each of the `weights` on the result, the gradient by the `moving` inputs; and whether the run has failed."""
    guard = Guard(variational(problem), (inputs, _probes(moving.among(inputs)[0])), control, most_steps, implicit)
    back = _Transposed(problem, inputs, moving, guard)
    first = guard.first()
    flat, unravel = ravel_pytree(first)

    def visit(sweep: _Sweep) -> _Sweep:
        slot = jnp.where(sweep.blocks <= sweep.wanted, sweep.blocks, -1).argmax()
        block = sweep.blocks[slot]
        run, tape = _one_block(guard, unravel(sweep.checkpoints[slot]))
        is_last = ~guard.is_going(run)
        has_failed = is_last & ~guard.has_arrived(run)
        is_wanted = is_last | (block == sweep.wanted)
        cotangents = jax.lax.cond(is_last, lambda: back.finish(run.y[0], weights), lambda: sweep.cotangents)
        cotangents = back.tape(tape._replace(length=jnp.where(is_wanted & ~has_failed, tape.length, 0)), cotangents)
        next_slot = jnp.count_nonzero((block + 1) % 2 ** np.arange(1, _SLOTS - 1) == 0)
        return _Sweep(
            wanted=jnp.where(is_wanted, block - 1, sweep.wanted),
            checkpoints=sweep.checkpoints.at[next_slot].set(ravel_pytree(run)[0]),
            blocks=sweep.blocks.at[next_slot].set(block + 1),
            cotangents=cotangents,
            has_failed=has_failed,
        )

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(back.finish, first.y[0], weights))
    checkpoints = jnp.broadcast_to(flat, (_SLOTS, flat.size))
    sweep = _Sweep(jnp.asarray(_LAST, int), checkpoints, jnp.zeros(_SLOTS, int), zeros, jnp.asarray(False))
    sweep = jax.lax.while_loop(lambda sweep: (sweep.wanted >= 0) & ~sweep.has_failed, visit, sweep)
    return jax.vmap(moving.as_vector)(back.start(sweep.cotangents)), sweep.has_failed


def _probes(moving: PyTree) -> PyTree:
    """One moves each number by about 1. In the other, no array is swamped by one whose units are far smaller."""
    rng = np.random.default_rng(0)

    def directions(leaf: Array) -> Array:
        unit = rng.uniform(0.5, 1.0, (2, *leaf.shape)) * rng.choice([-1.0, 1.0], (2, *leaf.shape))
        size = jnp.max(abs(leaf), initial=0.0)
        return jnp.stack([unit[0], unit[1] * jnp.where(size > 0, size, 1.0)])

    return jax.tree.map(directions, moving)


def _one_block(guard: Guard, run: Run) -> tuple[Run, Tape]:
    room = _BLOCK + np.count_nonzero(guard.sharp)  # the last hop may cross all the switches
    tape = Tape.empty(Move.blank(len(guard.solver.nodes), run.y[0], run.mode, run.impacts), int(room))
    is_going = lambda last: guard.is_going(last[0]) & (last[1].length < _BLOCK)
    return jax.lax.while_loop(is_going, lambda last: guard.advance(*last), (run, tape))


class _Transposed:
    """The transpose of each part of a run's derivative."""

    def __init__(self, problem: InitialValueProblem, inputs: PyTree, moving: Moving, guard: Guard) -> None:
        self.problem = problem
        self.inputs = inputs
        self.moving, self.whole = moving.among(inputs)
        self.solver = guard.solver
        self.has_jumps = guard.sharp.any()

    def finish(self, y: Array, weights: Array) -> Cotangents:
        pull_back = pull_back_of(lambda y, moving: self.problem.finish(y, self.whole(moving)), y, self.moving)
        return Cotangents(*jax.vmap(pull_back)(weights))

    def start(self, cotangents: Cotangents) -> PyTree:
        pull_back = pull_back_of(lambda moving: self.problem.start(self.whole(moving)), self.moving)
        (of_inputs,) = jax.vmap(pull_back)(cotangents.of_y)
        return jax.tree.map(jnp.add, cotangents.of_inputs, of_inputs)

    def tape(self, tape: Tape, cotangents: Cotangents) -> Cotangents:
        def one_move(done: Array, cotangents: Cotangents) -> Cotangents:
            move = tape.move(tape.length - 1 - done)
            through = lambda part: lambda: jax.vmap(part(move))(cotangents)
            if not self.has_jumps:
                return through(self.step)()
            return jax.lax.cond(move.is_jump, through(self.jump), through(self.step))

        return jax.lax.fori_loop(0, tape.length, one_move, cotangents)

    def step(self, move: Move) -> Callable[[Cotangents], Cotangents]:
        side = [Side(move.crossing.before.mode)] if self.problem.events else []
        change = lambda s, y, moving: move.length * self.problem.field(s, y, self.whole(moving), *side)
        return lambda after: Cotangents(*self.solver.transposed(change, move.times, move.points, self.moving, *after))

    def jump(self, move: Move) -> Callable[[Cotangents], Cotangents]:
        def jumped(tangent: Array, direction: PyTree) -> Array:
            rows = jax.tree.map(lambda leaf: leaf[None], (tangent, direction))
            return saltation(self.problem, move.times[0], move.points[0], self.inputs, move.crossing, *rows)[1][0]

        pull_back = pull_back_of(jumped, move.points[0], self.moving)  # it is linear, so any point will do

        def before(after: Cotangents) -> Cotangents:
            of_y, of_inputs = pull_back(after.of_y)
            return Cotangents(of_y, jax.tree.map(jnp.add, after.of_inputs, of_inputs))

        return before
