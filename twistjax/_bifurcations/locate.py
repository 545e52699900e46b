"""One bifurcation, as a differentiable function of the system's other parameters."""

from typing import Any

import numpy as np

from twistjax._attractors.identity import SAME_ORBIT
from twistjax._bifurcations import search
from twistjax._bifurcations.critical import Critical
from twistjax._bifurcations.family import Family
from twistjax._bifurcations.normal_form import critical_pair, normal_form
from twistjax._bifurcations.results import KINDS, Bifurcation
from twistjax._bifurcations.start import Guess
from twistjax._bifurcations.step import natural_scale
from twistjax._compile.jit import host_or_jit
from twistjax._compile.program import on_device, solver_program
from twistjax._core.arrays import Numbers, as_array, choose, frozen, is_traced, namespace, on_host
from twistjax._core.checks import as_tolerance, check_has_states
from twistjax._core.paths import check_name
from twistjax._core.status import Status, first_failure, nan_unless_ok, unless
from twistjax._core.system import ForcedSystem
from twistjax._flow.validity import check_varied, explained, own_guess, system_status
from twistjax._maps import floquet
from twistjax._maps.fixed_point import FixedPoint, from_time_zero
from twistjax._maps.return_map import ReturnMap
from twistjax._maps.sections import clear_of_impacts
from twistjax._orbits.orbit import as_orbit
from twistjax._parallel.progress import shows_progress
from twistjax._plain import roots as plain
from twistjax._solvers.implicit import implicit
from twistjax._solvers.linalg import largest_entry
from twistjax._solvers.newton import Root, find_root, rtol_for
from twistjax._tracing.model import Model, model_of

# In a narrow resonance the value is far better determined than the orbit, whose own `error` then says so.
_LOOSER_STATES = 1e3
_SAME_PRODUCT = 1e-8


@shows_progress("Bifurcation")
def find_bifurcation(
    system: ForcedSystem,
    kind: str,
    parameter: str,
    guess: Any = None,
    *,
    tolerance: float = 1e-8,
    throw: bool = True,
    method: Any = "auto",
) -> Bifurcation:
    """The nearest value of `parameter` at which an orbit has a bifurcation of this `kind`.

    The kinds are `fold`, `pitchfork`, `branch_point`, `period_doubling` and `neimark_sacker`. The search starts at
    the system's own value, from its own orbit or from `guess`, a state or an `Orbit`. It follows that orbit both
    ways, and the side branches of a pitchfork, and ends with Newton's method on the extended system. Finding none
    raises `SolveError`, or with `throw=False` gives NaN and a status. `method` is "auto", "plain" or a `Method`.
    """
    check_name(kind, KINDS, "There is no kind of bifurcation")
    model, tolerance = model_of(system, parameter, needs_clock=False), as_tolerance(tolerance)
    check_has_states(model, "bifurcations")
    if kind == "neimark_sacker" and len(system.state_names) < 2:
        raise ValueError("A Neimark-Sacker bifurcation needs at least two states.")
    free, (model, guess) = model.positions(parameter), Guess.of(model, guess, method)
    check_varied(model, free)

    orbit = guess.orbit(model, mirrored=kind == "pitchfork" and model.mirror is not None)
    return_map, state, side, status = _departure(model, orbit, guess.state)
    family_of = lambda mirrored: Family(model, return_map._replace(mirrored=mirrored), free)
    arrival = search.nearest(family_of(return_map.mirrored), state, side, search.wanted(kind))
    status = first_failure(status, guess.status, unless(arrival.found, Status.NO_BIFURCATION))

    family = family_of(arrival.mirrored)
    own = on_host(frozen(model.leaves[free[0]]))
    unit = namespace(own, arrival.u).maximum(natural_scale(own), abs(arrival.u[-1]))
    equations = Critical.of(family, kind, arrival.jacobian, unit)
    y, point, subcritical, error = _refine(equations, kind, arrival.u, tolerance, status)
    if is_traced(model):
        known = y, (point.jacobian, point.means)
        y, (jacobian, means) = _with_derivatives(equations, rtol_for(frozen(tolerance)) / 100, known)
        point = point._replace(state=y[: family.n], jacobian=jacobian, means=means)
    u = nan_unless_ok(y[: family.n + 1], point.status)
    found = as_orbit(from_time_zero(family.at(u), point), family.at(u), tolerance)
    error = nan_unless_ok(error, point.status)
    result = Bifurcation(kind, parameter, u[-1], found, subcritical, error, status=point.status)
    return explained(on_device(result), point.status, throw, model, guess.state, ("guess", "tolerance", "method"))


@host_or_jit
def _departure(model: Model, orbit: FixedPoint, guess: Numbers | None) -> tuple[ReturnMap, Numbers, Numbers, Numbers]:
    """The map and its unknowns to set out from, the side to prefer, and any reason not to set out."""
    # Past a fold there is no orbit at the system's own value, but the guess may still be near the family.
    start = own_guess(model) if guess is None else guess
    whole = orbit.return_map.whole
    return_map = whole.over(whole.periods, whole.mirrored)
    given = return_map.unknowns(start)
    state = choose(orbit.status == 0, orbit.state[: len(given)], given)
    shifted, moved = clear_of_impacts(model, return_map, state)
    side = moved if guess is None else moved + (given - state)
    mirrored = whole.mirrored
    if model.mirror is not None and guess is not None:
        image = shifted.over(whole.periods, True).carried(model, moved, 1e-10)
        mirrored = mirrored | (largest_entry(image - moved) < SAME_ORBIT) & (whole.periods % 2 == 1)
    shifted = shifted._replace(mirrored=as_array(mirrored, bool))
    return shifted, moved, side, system_status(model, start, model.mirror is not None)


@host_or_jit
def _refine(
    equations: Critical, kind: str, u: Numbers, tolerance: Numbers, status: Numbers
) -> tuple[Numbers, FixedPoint, Numbers, Numbers]:
    """Newton's method from `u`, next to a bifurcation. Gives the unknowns, the orbit, `subcritical`, and the error."""
    family, n, xp = equations.family, equations.family.n, namespace(u)
    guess = nan_unless_ok(xp.append(u, 0.0) if equations.form == "crossing" else u, status)
    tight = family.model.tightened(tolerance)
    root, looseness = _root(equations, guess, tight / 10, 1.0), 1.0
    if xp is np and root.status in (Status.INACCURATE, Status.NO_CONVERGENCE):
        root, looseness = _root(equations, guess, tolerance / 10, _LOOSER_STATES), _LOOSER_STATES
    u, jacobian = root.value[: n + 1], root.extras.jacobian

    genuine, multiplier, subcritical = root.status == 0, equations.multiplier, np.False_
    if equations.form == "crossing":
        genuine &= abs(root.value[-1]) <= tight
    if equations.form == "complex":  # two real multipliers whose product is 1 solve the same equations
        eigenvalues = floquet.multipliers(family.return_map.essential(jacobian))
        multiplier = critical_pair(eigenvalues)
        genuine &= abs(abs(multiplier) - 1) < 1e-4
        # In a conservative system every pair has that product, at any value. So the equations locate nothing.
        is_simple = xp.triu(abs(xp.outer(eigenvalues, eigenvalues) - 1) < _SAME_PRODUCT, 1).sum() <= 1
        status = first_failure(status, unless(is_simple, Status.INACCURATE))
    if kind != "fold":
        form = normal_form(family, u, jacobian, multiplier)
        subcritical = form.subcritical
        if kind == "pitchfork" and equations.form == "crossing":
            genuine &= form.symmetric
    failure = choose(root.status == int(Status.INACCURATE), root.status, int(Status.NO_BIFURCATION))
    system_fault = system_status(family.at(u), family.return_map.starts(u[:n])[0], family.model.mirror is not None)
    status = first_failure(status, choose(genuine, 0, failure), system_fault)
    point = family.fixed_point(nan_unless_ok(u, status), root.extras, root.error * looseness, status)
    return root.value, point, subcritical & (status == 0), root.error * _counted_in(equations.unit)


def _counted_in(unit: Numbers) -> Numbers:
    """The unit in which a tolerance applies to a parameter of this scale: 1, unless it is small or beyond 100."""
    return namespace(unit).clip(1.0, unit / 100, unit)


def _root(equations: Critical, guess: Numbers, tolerance: Numbers, looseness: float) -> Root:
    xp, n = namespace(guess), equations.family.n
    is_parameter = np.arange(len(guess)) == n
    # Counted from the guess, since it is the change of a large parameter that matters in a narrow resonance.
    units, origin = xp.where(is_parameter, _counted_in(equations.unit), looseness), guess * is_parameter

    def problem(y: Numbers, rtol: Numbers) -> tuple[Numbers, tuple]:
        residual, (jacobian, details) = equations(origin + y * units, rtol)
        return residual, (jacobian * units, details)

    def limits(y: Numbers) -> Numbers:
        states = equations.family.return_map.reach(equations.family.model, y[:n] * looseness) / looseness
        return 0.1 * xp.concatenate([states, 0.1 + abs(y + origin / units)[n:]])

    if equations.family.model.method.name == "plain":
        root = plain.bifurcation_root(equations, (guess - origin) / units, origin, units, tolerance)
    else:
        root = find_root(problem, (guess - origin) / units, tolerance, limits, max_steps=30)
    return root._replace(value=origin + root.value * units)


@solver_program
def _with_derivatives(equations: Critical, rtol: Numbers, known: tuple) -> tuple:
    return implicit((equations, rtol), known, equations=_residual)


def _residual(y: Numbers, args: tuple[Critical, Numbers]) -> tuple[Numbers, tuple]:
    equations, rtol = args
    residual, details = equations.residual(y, rtol)
    return residual, (details.jacobian, equations.family.means(y[: equations.family.n + 1]))
