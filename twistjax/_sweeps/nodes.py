"""Solve a tile's cells by interpolation between a few nodes, and by one Newton step that must agree with that."""

import numpy as np

from twistjax._maps.batch_newton import REFINEMENT
from twistjax._maps.blocks import chunk_width
from twistjax._maps.estimate import MULTIPLIER_SLACK
from twistjax._maps.step_counts import FEWEST_STEPS
from twistjax._sweeps.cases import cells_of
from twistjax._sweeps.interpolation import Nodes, Sizes
from twistjax._sweeps.neighbours import FIRST_TRY
from twistjax._sweeps.resampling import largest_entries
from twistjax._sweeps.table import CellProblem, OrbitTable, Values
from twistjax._sweeps.table_kernels import Smooth

_NODE_GAIN = 4.0  # a node's `error` is that of the coarser of its two passes, which is some 15 times worse
_SMOOTH = 1e-3  # with a larger interpolation error, the nodes may not all lie on one family of orbits


def interpolated_table(problem: CellProblem, axes: list[np.ndarray]) -> OrbitTable | None:
    """A table of the product of the axes, whose open cells have seeds; or None if interpolation cannot give those."""
    nodes = Nodes.over(axes, chunk_width())
    if nodes is None or not problem.batch_map.model.state_names:
        return None
    values = cells_of(axes, False)
    capacity = problem.capacity_for(values.shape[1])
    known = _solved(problem, nodes, capacity)
    if not known.is_solved.all():
        return None
    tails = nodes.tails(known.smooth)
    of_state = _weights(known, state=1.0)
    sizes, _ = largest_entries(known.smooth, np.zeros_like(known.status))
    if not tails.error(of_state) <= _SMOOTH * (of_state * sizes).max():
        return None

    steps = nodes.upper_envelope(_enough_steps(known), axes)
    tolerance = problem.tolerance
    of_all = _weights(known, state=1.0, means=1.0, jacobian=1 / MULTIPLIER_SLACK)
    if tails.error(of_all) > tolerance / 2 and (finer := nodes.finer(tails.errors(of_all), tolerance / 3)):
        seeds = nodes.interpolate(known.smooth, finer.axes)
        better = _solved(problem, finer, capacity, seeds, nodes.upper_envelope(known.steps, finer.axes))
        if better.is_solved.all():
            nodes = finer
            known = better
            tails = nodes.tails(known.smooth)

    table = OrbitTable(problem, values, capacity, nodes.interpolate(known.smooth, axes))
    table.steps[:] = steps
    if tails.error(of_all) <= tolerance:
        error = tails.error(of_state) + nodes.upper_envelope(known.error, axes) / _NODE_GAIN
        # The radius has a kink where two multipliers trade places.
        table.confirm(steps, error, has_radius=tails.error(_weights(known, radius=1.0)) <= tolerance)
    return table


def _solved(
    problem: CellProblem, nodes: Nodes, capacity: int, seeds: Smooth | None = None, steps: Values | int = FEWEST_STEPS
) -> OrbitTable:
    table = OrbitTable(problem, cells_of(nodes.axes, False), capacity, seeds)
    table.steps[:] = steps
    cells = np.arange(len(table.steps))
    table.solve(cells, cells, True, FIRST_TRY)
    return table


def _weights(table: OrbitTable, **parts: float) -> Sizes:
    """For the table's columns: these for the parts that are named, and 0 for the others."""
    weights = np.zeros(table.smooth.shape[1])
    for name, weight in parts.items():
        weights[getattr(table.entries, name)] = weight
    return weights


def _enough_steps(nodes: OrbitTable) -> Values:
    """The steps with which a single pass would meet the tolerance at each node, from trials with ever fewer."""
    trials = np.ceil(nodes.steps / REFINEMENT ** np.arange(4, 0, -1)[:, None]).clip(min=FEWEST_STEPS)
    miss, steps = nodes.misses(np.tile(np.arange(len(nodes.steps)), len(trials)), trials.ravel())
    # The error falls at eighth order, but too few steps are unstable: trust that only down to the next trial.
    fewest = np.vstack([trials[0], np.minimum(trials[:-1] + 1, trials[1:])])
    predicted = np.maximum(np.ceil(steps * (1.5 * miss) ** (1 / 8)).reshape(len(trials), -1), fewest)
    enough = nodes.steps
    passing = True
    for row, least in zip(predicted[::-1], fewest[::-1], strict=True):
        enough = np.where(passing, np.fmin(row, enough), enough)
        passing = passing & (row <= least)
    return enough
