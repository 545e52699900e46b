"""The kernel that checks a block of cells and gives each its guess."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from twistjax._compile.program import wide_program
from twistjax._core.status import first_failure
from twistjax._flow.validity import limits_of, model_status, symmetry_probes, symmetry_status
from twistjax._maps.blocks import in_chunks
from twistjax._maps.kernel import in_cell
from twistjax._maps.return_map import centred_turns
from twistjax._maps.step_counts import Rows
from twistjax._tracing.model import Model
from twistjax._tracing.scalarize import across_cells


class Prepared(NamedTuple):
    """Cells as they set out. The status is OK if a cell's parameters make sense."""

    parameters: Rows
    guess: Rows
    turns: Rows
    status: Int[Any, " cell"]


@wide_program
def prepare(model: Model, parameters: Rows, count: Array, guess: Array, turns: Array) -> Prepared:
    """So many cells, with this guess and these turns; or where those are NaN, their own and the `centred_turns`."""
    active = jnp.arange(parameters.shape[1]) < count
    n = len(guess)
    scaled_cell = lambda column: in_cell(model, column)._replace(scale=column[-len(model.scale) :])

    def own_guess(column: Array) -> Array:
        cell = scaled_cell(column)
        guess = cell.scaled(cell.equations.guess(cell.leaves))
        known = limits_of(cell)
        return jnp.append(guess, first_failure(known.physical, model_status(cell, guess), known.isolated))

    def of_chunk(parameters: Rows) -> tuple[Rows, Array]:
        symmetric = lambda column, guess: 1.0 * symmetry_status(symmetry_probes(scaled_cell(column), guess))
        columns = jnp.concatenate([parameters, jnp.repeat(model.scale[:, None], parameters.shape[1], axis=1)])
        own = across_cells(own_guess, columns)()
        guesses = jnp.where(jnp.isnan(guess[:, None]), own[:-1], guess[:, None])
        symmetry = across_cells(symmetric, columns, (n,))(guesses)
        return guesses, first_failure(own[-1], symmetry).astype(np.int32)

    idle = jnp.zeros((n, len(active))), jnp.zeros(len(active), np.int32)
    guesses, status = in_chunks(of_chunk, active, (parameters,), idle)
    centred = jnp.zeros_like(guesses) if model.mirror is None else centred_turns(model, guesses.T).T
    return Prepared(parameters, guesses, jnp.where(jnp.isnan(turns[:, None]), centred, turns[:, None]), status)
