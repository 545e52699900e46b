"""The cells of a batch whose Newton steps have left the level of a conserved quantity."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from twistjax._compile.program import program
from twistjax._flow.isolation import Outcome, has_left_level
from twistjax._maps.batch_maps import BatchReturnMap
from twistjax._maps.blocks import padded, runs
from twistjax._maps.prepare import Prepared
from twistjax._tracing.model import Model

_CELLS_IN_A_CALL = 64


class FixedPoints(NamedTuple):
    """Those of some cells, in NumPy's arrays with the cells on their last axes."""

    state: np.ndarray
    jacobian: np.ndarray
    means: np.ndarray
    radius: np.ndarray
    multipliers: np.ndarray


def off_level(batch_map: BatchReturnMap, prepared: Prepared, found: FixedPoints) -> np.ndarray:
    """Their numbers, among cells that are not stable. Each test runs on those that a quicker one has left."""
    model = batch_map.model
    parameters, guesses, _, _ = prepared
    cells = np.arange(len(found.radius))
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
            stable=np.zeros(len(cells), bool),
        )

    cells = cells[outcomes(cells).is_suspect(model)]
    suspects = outcomes(cells)
    cells = cells[suspects.vanished.any(axis=1) | suspects.has_unit_multiplier | suspects.has_undriven_mode()]
    left = [cells[:0]]
    for run in runs(len(cells), _CELLS_IN_A_CALL):
        some = padded(cells[run], _CELLS_IN_A_CALL, cells[run][-1])
        left.append(cells[run][_have_left_level(model, parameters.T[some], outcomes(some))[: run.stop - run.start]])
    return np.concatenate(left)


@program
def _have_left_level(model: Model, columns: Array, outcomes: Outcome) -> Array:
    one_cell = lambda row: has_left_level(model.at(model.equations.scalars, row[0]), row[1])
    return jax.lax.map(one_cell, (columns, outcomes))
