"""Orbits and bifurcation points by Optimistix's Newton. A finer integration then checks each root."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from twistjax._compile.program import plain_program
from twistjax._core.arrays import Numbers
from twistjax._core.status import Status, first_failure, unless
from twistjax._flow.integrators import Integrator, own_integrator
from twistjax._maps.fixed_point import damped_root
from twistjax._maps.level import Level
from twistjax._maps.return_map import ReturnMap
from twistjax._solvers.linalg import all_finite, largest_entry
from twistjax._solvers.line_search import Iterate
from twistjax._solvers.newton import Problem, Root, allowance, final_rtol, finer, is_singular, root_error, with_jacobian
from twistjax._tracing.model import Model

_MOST_ITERATIONS = 40


class PlainMap(ReturnMap):
    """The map on which Newton's method iterates. It takes plain steps even where those cannot check the result."""

    def integrator(self, model: Model) -> Integrator:
        return own_integrator(model)


@plain_program
def orbit_root(model: Model, return_map: ReturnMap, guess: Array, tolerance: Numbers, level: Level | None) -> Root:
    """Solve P(z) = z, where P advances by a period; or for a symmetric orbit, by half a period and then reflects."""
    if not guess.size:
        return damped_root(model, return_map, guess, tolerance)  # which has nothing to iterate on
    off_level = lambda state: 0.0 if level is None else level.offset(state)
    residual = lambda state, rtol: PlainMap(*return_map).image(model, state, rtol) - state - off_level(state)
    return _newton(residual, functools.partial(return_map.residual, model, level=level), guess, tolerance)


@plain_program
def bifurcation_root(equations: Any, guess: Array, origin: Array, units: Array, tolerance: Numbers) -> Root:
    """Solve P(z, p) = z together with det(∂P/∂z − μ) = 0, which are the `Critical` equations.

    The unknowns y stand for (z, p) = origin + y · units.
    """
    family = equations.family._replace(return_map=PlainMap(*equations.family.return_map))
    residual = lambda y, rtol: equations._replace(family=family).residual(origin + y * units, rtol)[0]
    check = lambda y, rtol: with_jacobian(lambda y: equations.residual(origin + y * units, rtol), y)
    return _newton(residual, check, guess, tolerance)


def _newton(residual: Callable[[Array, Array], Array], check: Problem, guess: Array, tolerance: Numbers) -> Root:
    """Newton's method on `residual(y, rtol)`. One more step, on a finer integration, measures the root's error."""
    import optimistix as optx  # which loads slowly

    rtol = final_rtol(tolerance)
    solver: Any = optx.Newton(rtol=tolerance, atol=tolerance)
    found: Any = optx.root_find(lambda y, _: residual(y, rtol), solver, guess, max_steps=_MOST_ITERATIONS, throw=False)

    point = jnp.where(all_finite(found.value), found.value, guess)  # where a failure's cause shows
    value, (jacobian, extras) = check(point, finer(rtol))
    inverse = jnp.linalg.inv(jacobian)
    last = Iterate(point, -inverse @ value, inverse)
    error = root_error(last, jacobian, finer(rtol))
    converged = found.result == optx.RESULTS.successful
    status = first_failure(
        unless(all_finite(value) | all_finite(found.value), Status.INTEGRATION_FAILED),
        unless(~is_singular(last, value), Status.NOT_ISOLATED),
        unless(converged, Status.NO_CONVERGENCE),
        unless(error <= allowance(tolerance, largest_entry(point)), Status.INACCURATE),
    )
    return Root(point + last.step, jacobian, extras, error, status)
