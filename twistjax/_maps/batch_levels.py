"""The cells of a batch whose Newton steps have left the level of a conserved quantity."""

import jax
import numpy as np
from jaxtyping import Array

from twistjax._compile.program import program
from twistjax._flow.isolation import Outcome, has_left_level
from twistjax._maps.batch_maps import BatchReturnMap, chunks
from twistjax._maps.batch_newton import Estimate, largest
from twistjax._maps.verification import is_stable
from twistjax._tracing.model import Model

_CELLS_IN_A_CALL = 64


def off_level(batch_map: BatchReturnMap, parameters: np.ndarray, guesses: np.ndarray, found: Estimate) -> np.ndarray:
    """Their numbers. The tests run from the quickest to the costliest, each on the cells that are left."""
    model = batch_map.model
    stable = is_stable(largest(found.multipliers), 0.0)
    cells = np.flatnonzero(np.isfinite(found.error) & ~stable & model.equations.may_conserve)
    if not cells.size:
        return cells
    jacobians = np.moveaxis(found.jacobian, -1, 0)

    def outcomes(cells: np.ndarray) -> Outcome:
        jacobian = jacobians[cells]
        return Outcome(
            guess=guesses.T[cells],
            state=found.state.T[cells],
            mean=found.means[: len(guesses)].T[cells],
            jacobian=jacobian,
            monodromy=batch_map.return_map.monodromy(jacobian),
            across=np.zeros_like(jacobian),
            multipliers=found.multipliers.T[cells],
            stable=stable[cells],
        )

    cells = cells[outcomes(cells).is_suspect(model)]
    suspects = outcomes(cells)
    cells = cells[suspects.vanished.any(axis=1) | suspects.has_unit_multiplier | suspects.has_undriven_mode()]
    verdicts = [
        some[_have_left_level(model, parameters.T[padded], outcomes(padded))[: len(some)]]
        for some, padded in chunks(cells, _CELLS_IN_A_CALL)
    ]
    return np.concatenate([cells[:0], *verdicts])


@program
def _have_left_level(model: Model, columns: Array, outcomes: Outcome) -> Array:
    one_cell = lambda row: has_left_level(model.at(model.equations.scalars, row[0]), row[1])
    return jax.lax.map(one_cell, (columns, outcomes))
