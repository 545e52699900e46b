"""The speeds of many orbits of a vehicle that can slip sideways: in a sweep's cells, and along a diagram."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from twistjax._bifurcations.results import Branch, Diagram
from twistjax._compile.program import wide_program
from twistjax._flow.decision import decide
from twistjax._maps import kernel
from twistjax._maps.batching import batches_all
from twistjax._maps.blocks import block_size, padded, runs
from twistjax._maps.step_counts import MOST_STEPS, StepControl, by_cost
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.speed import SPEED, can_slip, ground_speed, has_returned, mean_speed
from twistjax._solvers.newton import rtol_for
from twistjax._sweeps.cases import cells_of
from twistjax._sweeps.tile import PlainTileSolver, Solved, TileSolver
from twistjax._tracing.model import Free, Model, model_of
from twistjax._tracing.scalarize import across_cells


def adds_speed(model: Model) -> bool:
    """Whether the speed joins the means. A state or an output of that name keeps its place."""
    return SPEED not in model.mean_names and can_slip(model.system())


class SolverWithSpeeds(NamedTuple):
    """A solver of tiles that gives the speeds as one more row of the means."""

    solver: TileSolver | PlainTileSolver
    model: Model
    free: Free
    tolerance: float
    paired: bool

    def __call__(self, axes: list[np.ndarray]) -> Solved:
        model = self.model
        solved = self.solver(axes)
        values = cells_of(axes, self.paired).T
        states = model.scaled(solved.state.T)
        speeds = np.full(len(values), np.nan)
        is_solved = solved.status == 0
        if batches_all(model) and not model.method.switches:
            cells = np.flatnonzero(is_solved)
            for run in runs(len(cells), block_size(len(model.state_names))):
                speeds[cells[run]] = self._in_a_batch(values[cells[run]], states[cells[run]])
        for cell in np.flatnonzero(is_solved & np.isnan(speeds)):
            alone = decide(model.at(self.free, values[cell]), solved.state[:, cell], orbits=False)
            alone = alone if model.equations.has_clock else alone.with_period(solved.period[cell])
            speeds[cell] = ground_speed(alone, alone.scaled(solved.state[:, cell]), 1.0, self.tolerance)
        return solved._replace(means=np.vstack([solved.means, speeds]))

    def _in_a_batch(
        self, values: Float[np.ndarray, "cells free"], states: Float[np.ndarray, "cells n"]
    ) -> Float[np.ndarray, " cells"]:
        model = self.model
        parameters = np.tile(kernel.column_of(model), (len(values), 1))
        parameters[:, [model.equations.scalars.index(position) for position in self.free]] = values
        rtol = rtol_for(model.tightened(self.tolerance))
        steps = np.sqrt(2) - np.log10(rtol) + model.equations.declared_steps  # as for one state, one for each digit
        control = StepControl(steps, steps, MOST_STEPS, rtol).stacked(len(values))
        size = block_size(len(model.state_names))
        ends = _travel(model, padded(np.vstack([parameters.T, states.T]), size), padded(control, size))
        ends = np.asarray(ends).T[: len(values)]
        return np.where(has_returned(model, states, ends[:, :-3], self.tolerance), np.hypot(*ends.T[-3:-1]), np.nan)


@wide_program
def _travel(model: Model, cells: Array, control: Array) -> Array:
    """The states after a period, the mean velocity along x and y, and the heading.

    The rows of `cells` are the parameters and the states.
    """
    from twistjax._solvers.batch_integrate import integrate_batch  # see `integrate`

    count = len(model.equations.scalars)

    def rate(column: Array, phase: Array, y: Array) -> Array:
        cell = model.at(model.equations.scalars, column)._replace(scale=column[count:])
        t = phase * cell.period
        forward, left, yaw = cell.equations.pose_rate(cell.leaves, t, cell.restored(y[:-3]))
        cos = jnp.cos(y[-1])
        sin = jnp.sin(y[-1])
        pose = jnp.array([forward * cos - left * sin, forward * sin + left * cos, cell.period * yaw])
        return jnp.concatenate([cell.period * cell.field(t, y[:-3]), pose])

    def of_chunk(chunk: Array) -> Array:
        columns = jnp.concatenate([chunk[:count], jnp.repeat(model.scale[:, None], chunk.shape[1], axis=1)])
        start = jnp.pad(chunk[count:-4], ((0, 3), (0, 0)))
        rates = across_cells(rate, columns, (), (len(start),))
        fewest, _, most, rtol = chunk[-4:]
        step = jnp.where(rtol > 0, 1 / fewest, 0.0)
        ends = integrate_batch(lambda phase, y: [rates(phase, y)], start, jnp.ones(()), step, step, rtol, most)
        return jnp.vstack(ends)

    return by_cost(of_chunk, cells, control, len(cells) - count + 3)[0]


def orbit_with_speed(orbit: Orbit) -> Orbit:
    """The orbit with its speed among its means, to be drawn like them."""
    return dataclasses.replace(orbit, mean={SPEED: mean_speed(orbit)} | orbit.mean)


def diagram_with_speeds(diagram: Diagram) -> Diagram:
    """The same for each point of a diagram, if it `adds_speed`."""
    model = model_of(diagram.system, diagram.parameter, needs_clock=False)
    if not adds_speed(model):
        return diagram

    def speed(branch: Branch, row: int) -> Array:
        state = branch.states[row]
        point = model.at(model.positions(diagram.parameter), [branch.values[row]])
        point = point if branch.period is None else point.with_period(branch.period[row] / branch.periods)
        point = decide(point, state, orbits=False)
        return ground_speed(point, point.scaled(state), float(branch.periods), float(diagram.tolerance))

    def with_speeds(branch: Branch) -> Branch:
        speeds = [speed(branch, row) for row in range(len(branch.values))]
        return dataclasses.replace(branch, mean=branch.mean | {SPEED: np.array(speeds)})

    points = [dataclasses.replace(point, orbit=orbit_with_speed(point.orbit)) for point in diagram.bifurcations]
    return dataclasses.replace(diagram, branches=list(map(with_speeds, diagram.branches)), bifurcations=points)
