"""One bifurcation, as a differentiable function of the system's other parameters."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._bifurcations import search
from twistjax._bifurcations.equations import Critical, Details, Family, critical
from twistjax._bifurcations.normal_form import critical_pair, normal_form
from twistjax._bifurcations.results import KINDS, Bifurcation
from twistjax._bifurcations.start import starting_orbit, unpack_guess
from twistjax._core.checks import as_tolerance, check_scalar_parameter, system_status
from twistjax._core.newton import find_root, implicit, precision_for
from twistjax._core.status import Status, checked, first_failure, nan_unless_ok, unless
from twistjax._core.system import ForcedSystem, check_name, signs, with_arrays
from twistjax._core.tracing import compiled, frozen
from twistjax._orbits.flow import flow
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.shooting import reach, whole_turns


def find_bifurcation(
    system: ForcedSystem, kind: str, parameter: str, guess: Any = None, *, tolerance: float = 1e-8, throw: bool = True
) -> Bifurcation:
    """The nearest value of `parameter` at which an orbit has a bifurcation of this `kind`.

    The kinds are `fold`, `pitchfork`, `branch_point`, `period_doubling` and `neimark_sacker`. The search starts at
    the system's own value, from its own orbit or from `guess`, a state or an `Orbit`. It follows that orbit both
    ways, and the side branches of a pitchfork, and ends with Newton's method on the extended system. Finding none
    raises `SolveError`, or with `throw=False` gives NaN and a status.
    """
    system = with_arrays(system)
    check_name(kind, KINDS, "There is no kind of bifurcation")
    check_scalar_parameter(system, parameter)
    fixed, guess = frozen((system, guess))
    if kind == "neimark_sacker" and len(system.state_names) < 2:
        raise ValueError("A Neimark-Sacker bifurcation needs at least two states.")

    orbit = starting_orbit(fixed, guess, mirrored=kind == "pitchfork" and system.mirror is not None)
    side, periods = (None, 1) if guess is None else unpack_guess(fixed, guess)
    state, side, mirrored, status = _departure(orbit, side)
    found, u, mirrored, jacobian = search.nearest(
        Family.of(fixed, (parameter,), periods, mirrored), state, side, search.wanted(kind)
    )
    status = first_failure(status, unless(found, Status.NO_BIFURCATION))
    result = refine(
        Family.of(system, (parameter,), periods, mirrored), kind, u, jacobian, as_tolerance(tolerance), status
    )
    return checked(result, result.status, throw)


@compiled
def _departure(orbit: Orbit, guess: Array | None) -> tuple[Array, Array, Array, Array]:
    """The state to set out from, the side to prefer, whether it is symmetric, and any reason not to set out."""
    system = orbit.system
    # Past a fold there is no orbit at the system's own value, but the guess may still be near the family.
    start = jnp.asarray(system.guess(), dtype=float) if guess is None else guess
    state, mirrored = jnp.where(orbit.ok, orbit.state, start), orbit.symmetric
    if system.mirror is not None and guess is not None:
        gap = signs(system) * flow(system, state, orbit.periods / 2, 1e-10) - state
        mirrored |= (jnp.max(jnp.abs(gap - whole_turns(system, gap))) < 1e-6) & (orbit.periods % 2 == 1)
    return state, state if guess is None else guess, mirrored, system_status(system, start, system.mirror is not None)


def refine(family: Family, kind: str, u: Array, jacobian: Array, tolerance: Array, status: Any = 0) -> Bifurcation:
    """Newton's method from `u`, next to a bifurcation, where the return map has this Jacobian."""
    equations = critical(family, kind, jacobian)
    u, details, orbit = _solve(equations, u, tolerance, jnp.asarray(status, dtype=jnp.int32))
    status, subcritical = orbit.status, jnp.array(False)
    if kind != "fold":
        fixed, (point, jacobian) = frozen(family), frozen((u, details.jacobian))
        multiplier = np.complex128(equations.multiplier) if equations.form != "complex" else _pair(jacobian)
        form = normal_form(fixed, point, jacobian, multiplier)
        subcritical = form.subcritical
        if kind == "pitchfork" and equations.form == "crossing":
            status = first_failure(status, unless(form.symmetric, Status.NO_BIFURCATION))
    value = nan_unless_ok(u[-1], status)
    return Bifurcation(kind, family.free[0], value, orbit, subcritical & (status == 0), orbit.error, status=status)


@compiled
def _pair(jacobian: Array) -> Array:
    return critical_pair(jnp.linalg.eigvals(jnp.nan_to_num(jacobian)))


def _residual(y: Array, args: tuple[Critical, Array]) -> tuple[Array, Details]:
    return args[0].residual(y, args[1])


@compiled
def _solve(equations: Critical, u: Array, tolerance: Array, status: Array) -> tuple[Array, Details, Orbit]:
    family, n = equations.family, equations.family.n
    guess = jnp.where(status == 0, u, jnp.nan)  # so that a failed search costs nothing more
    guess = jnp.append(guess, 0.0) if equations.form == "crossing" else guess
    limits = lambda y: 0.1 * jnp.concatenate([reach(family.system, y[:n]), 0.1 + jnp.abs(y[n:])])
    root = find_root(frozen(equations), guess, tolerance / 10, limits, max_steps=30)
    y, details = implicit((equations, precision_for(tolerance) / 100), (root.value, root.extras), equations=_residual)

    genuine = root.status == Status.OK
    if equations.form == "crossing":
        genuine &= jnp.abs(root.value[-1]) <= tolerance
    if equations.form == "complex":  # two real multipliers whose product is 1 solve the same equations
        genuine &= jnp.abs(jnp.abs(_pair(root.extras.jacobian)) - 1) < 1e-4
    there = frozen(family).at(root.value[: n + 1])
    failure = jnp.where(root.status == Status.INACCURATE, int(Status.INACCURATE), int(Status.NO_BIFURCATION))
    status = first_failure(
        status, jnp.where(genuine, 0, failure), system_status(there, root.value[:n], there.mirror is not None)
    )
    u = nan_unless_ok(y[: n + 1], status)
    return u, details, family.orbit(u, details, family.means(u), root.error, tolerance, status)
