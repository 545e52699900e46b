"""A sweep as `jax.vmap` of the search for one orbit."""

import jax
from jaxtyping import Array

from twistjax._compile.program import plain_program
from twistjax._core.arrays import Numbers
from twistjax._flow import floquet
from twistjax._flow.fixed_point import departure, fixed_point
from twistjax._plain.roots import map_for, orbit_root
from twistjax._tracing.model import Free, Model


@plain_program
def solve_cells(model: Model, free: Free, rows: Array, guess: Array | None, tolerance: Numbers) -> tuple[Array, ...]:
    """For each row of values of the `free` parameters: the state, means, multipliers, error, turns and status."""

    def solve(values: Array) -> tuple[Array, ...]:
        cell = model.at(free, values)
        return_map, start = departure(cell, guess, 1.0, model.mirror is not None, map_for(model))
        point = fixed_point(cell, return_map, start, tolerance, orbit_root)
        multipliers = floquet.multipliers(return_map.monodromy(point.jacobian))
        return point.state, point.means, multipliers, point.error, return_map.turns, point.status

    return jax.vmap(solve, out_axes=-1)(rows)
