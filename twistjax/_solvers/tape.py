"""A record of what a run has done to its derivatives, for reverse mode to go through backward."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from twistjax._solvers.problems import Crossing, Mode, Side


class Move(NamedTuple):
    """A Runge-Kutta step of this `length`, with the time and y at its start and then at each of its inner nodes.

    Its field is that of `crossing.before`. Or if `is_jump`, the jump at this `crossing`, from the first of the points.
    """

    is_jump: Bool[Array, ""]
    length: Float[Array, ""]
    times: Float[Array, " node"]
    points: Float[Array, "node ..."]
    crossing: Crossing

    @classmethod
    def blank(cls, nodes: int, y: Array, mode: Mode, closed: Array) -> "Move":
        """For a method with so many inner nodes. The other arguments give the shapes."""
        zero = jnp.zeros(())
        side = Side(mode, zero, jnp.zeros(y.shape[-1]))
        points = jnp.zeros((1 + nodes, *y.shape))
        return cls(jnp.asarray(False), zero, jnp.zeros(1 + nodes), points, Crossing(mode.sliding, side, side, closed))


class Tape(NamedTuple):
    """The first `length` rows are moves, each in the form of `blank`."""

    rows: Float[Array, "move entry"]
    length: Int[Array, ""]
    blank: Move

    @classmethod
    def empty(cls, blank: Move, room: int) -> "Tape":
        return cls(jnp.zeros((room, ravel_pytree(blank)[0].size)), jnp.zeros((), int), blank)

    def with_move(self, move: Move, is_made: Bool[Array, ""]) -> "Tape":
        """With one more, if that `is_made`. What is the same at all its nodes need only be given once."""
        entries = jax.tree.map(lambda given, form: jnp.broadcast_to(given, form.shape).astype(float), move, self.blank)
        rows = jax.lax.dynamic_update_index_in_dim(self.rows, ravel_pytree(entries)[0], self.length, 0)
        return self._replace(rows=rows, length=self.length + is_made)

    def move(self, number: Int[Array, ""]) -> Move:
        _, unravel = ravel_pytree(self.blank)
        return unravel(jax.lax.dynamic_index_in_dim(self.rows, number, keepdims=False))
