"""A sweep as `jax.vmap` of the search for one orbit."""

import functools

import jax
from jaxtyping import Array

from twistjax._compile.program import plain_program
from twistjax._core.arrays import Numbers
from twistjax._maps.fixed_point import FixedPoint, departure, fixed_point_on_level
from twistjax._plain.roots import orbit_root
from twistjax._tracing.model import Free, Model


@functools.partial(plain_program, batched=True)
def solve_cells(model: Model, free: Free, rows: Array, guess: Array | None, tolerance: Numbers) -> tuple[Array, ...]:
    """For each row of values of the `free` parameters: what `cell_of` gives."""

    def solve(values: Array) -> tuple[Array, ...]:
        cell = model.at(free, values)
        return_map, start = departure(cell, guess, 1.0, model.mirror is not None)
        return cell_of(fixed_point_on_level(cell, return_map, start, tolerance, orbit_root))

    return jax.vmap(solve, out_axes=-1)(rows)


def cell_of(point: FixedPoint) -> tuple[Numbers, ...]:
    """What a sweep keeps of an orbit: the state, means, multipliers, error, turns, radius, its error and status."""
    multipliers, _, radius_error, on_level = point.spectrum
    radius = abs(on_level).max(initial=0.0)
    turns = point.return_map.whole.turns
    return point.start, point.means, multipliers, point.error, turns, radius, radius_error, point.status
