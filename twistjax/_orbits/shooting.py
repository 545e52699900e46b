"""Periodic orbits as fixed points of a return map."""

import functools
from typing import Any, NamedTuple

import numpy as np

from twistjax._compile.host import host_or_jit
from twistjax._compile.program import on_device, solver_program
from twistjax._core.arrays import Numbers, as_array, choose, frozen, is_traced, namespace
from twistjax._core.checks import as_count, as_state, as_tolerance
from twistjax._core.status import Status, first_failure, nan_unless_ok, unless
from twistjax._core.system import ForcedSystem, offset
from twistjax._flow import floquet
from twistjax._flow.failures import failure_of
from twistjax._flow.intervals import Interval
from twistjax._flow.return_map import ReturnMap, centred_turns, reach
from twistjax._flow.segments import SEGMENTS, Segmented
from twistjax._flow.validity import explained, own_guess, system_status
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.scales import measured
from twistjax._solvers.implicit import implicit
from twistjax._solvers.linalg import all_finite, largest_entry
from twistjax._solvers.newton import MAX_STEPS, allowance, find_root, rtol_for
from twistjax._tracing.model import Model, model_of

MAX_ORBIT_PERIODS = 256
TOLERANCE = 1e-9
_MOST_DRIFT = 10.0  # off an unstable orbit in the pass for its means, in units of what a stable one is allowed
# Segments are tried where the motion near the guess grows this much, if one shot failed or ended far from the guess.
_UNSTABLE, _SURELY_UNSTABLE, _FAR = 1e3, 1e5, 1e-2


class FixedPoint(NamedTuple):
    """An orbit as the engine holds it. `jacobian` is the return map's, and `means` follow `Model.mean_names`."""

    return_map: ReturnMap | Segmented
    state: Numbers
    jacobian: Numbers
    means: Numbers
    error: Numbers
    status: Numbers

    @property
    def start(self) -> Numbers:
        """The state at t = 0, without the other segments' starts."""
        return self.state[: len(self.state) // SEGMENTS] if isinstance(self.return_map, Segmented) else self.state

    def orbit(self, model: Model, tolerance: Numbers) -> Orbit:
        """The result for users, of the model in which this was found, in the system's units. It is NaN if it failed."""
        monodromy = model.restored_matrix(self.return_map.monodromy(self.jacobian))
        numbers = model.restored(self.start), monodromy, model.restored(self.means), model.restored_error(self.error)
        state, monodromy, means, error = nan_unless_ok(numbers, self.status)
        return Orbit(
            system=model.system(),
            state=state,
            mean=dict(zip(model.mean_names, means, strict=True)),
            monodromy=monodromy,
            error=error,
            tolerance=as_array(tolerance, float),
            periods=as_array(self.return_map.periods, int),
            symmetric=as_array(self.return_map.mirrored, bool),
            status=self.status,
        )


def final_rtol(tolerance: Numbers) -> Numbers:
    """The integrator's tolerance for what is computed only once, such as the means and the derivatives."""
    return rtol_for(tolerance) / 10


@host_or_jit
def fixed_point(
    model: Model, return_map: ReturnMap, guess: Numbers, tolerance: Numbers, max_steps: int = MAX_STEPS
) -> FixedPoint:
    """The fixed point near `guess` of a map whose turns are set."""
    problem, tolerance = functools.partial(_residual, model, return_map), model.tightened(tolerance)
    sound = system_status(model, guess, return_map.mirrored)
    # A NaN start fails at once, where a singular system could take every step that it is allowed.
    start, limits = nan_unless_ok(guess, sound), functools.partial(reach, model)
    root = find_root(problem, start, tolerance, limits, fixed_point=True, max_steps=max_steps)
    status = first_failure(sound, root.status)
    if namespace(status) is np and status == Status.INTEGRATION_FAILED:
        status = failure_of(Interval(model, guess, return_map.span))
    state = nan_unless_ok(root.value, status)

    # The means have a pass of their own, which keeps the outputs out of the monodromy's second derivatives. It covers
    # the whole period, so it also shows whether the mirror holds all along the orbit.
    means, end = return_map.means(model, state, final_rtol(tolerance))
    growth = 1 + abs(return_map.monodromy(root.extras)).sum(axis=1)
    gap, allowed = abs(offset(model, end, state)), 100 * allowance(tolerance, largest_entry(state))
    closes, stays_on = (gap <= allowed * growth).all(), unless((gap <= _MOST_DRIFT * allowed).all(), Status.INACCURATE)
    fault = choose(return_map.mirrored, int(Status.BROKEN_SYMMETRY), int(Status.INACCURATE))
    status = first_failure(
        status, unless(all_finite(means), Status.INTEGRATION_FAILED), choose(closes, stays_on, fault)
    )
    return FixedPoint(return_map, state, root.extras, means, root.error, status)


def _residual(
    model: Model, return_map: ReturnMap | Segmented, state: Numbers, rtol: Numbers
) -> tuple[Numbers, tuple[Numbers, Numbers]]:
    image, jacobian = return_map(model, state, rtol)
    return image - state, (jacobian - np.eye(len(state)), jacobian)


@host_or_jit
def _in_segments(model: Model, single: FixedPoint, guess: np.ndarray, tolerance: float, given: bool) -> FixedPoint:
    """The orbit nearest to the guess: that of one shot, or where the motion is very unstable, one of several."""
    gap = lambda point: np.inf if point.status else largest_entry(offset(model, point.start, guess))
    failed = single.status in (Status.NO_CONVERGENCE, Status.INTEGRATION_FAILED, Status.INACCURATE)
    if not failed and (single.status or not given or gap(single) < _FAR * (1 + largest_entry(guess))):
        return single
    assert isinstance(single.return_map, ReturnMap)
    segmented, tolerance, found = Segmented(single.return_map), model.tightened(tolerance), [single]
    problem = functools.partial(_residual, model, segmented)
    limits = lambda nodes: reach(model, nodes.reshape(SEGMENTS, -1)).ravel() / 4
    for nodes in (np.tile(guess, SEGMENTS), segmented.nodes_from(model, guess)):
        growth = floquet.spectral_radius(segmented.monodromy(segmented(model, nodes, 1e-7)[1]))
        if not growth > (_UNSTABLE if failed else _SURELY_UNSTABLE):
            continue
        if not (root := find_root(problem, nodes, tolerance, limits, max_steps=30)).status:
            means, _ = segmented.means(model, root.value, final_rtol(tolerance))
            status = np.int32(unless(all_finite(means), Status.INTEGRATION_FAILED))
            found.append(FixedPoint(segmented, root.value, root.extras, means, root.error, status))
    return min(found, key=lambda point: gap(point) * (1.001 if point is not single else 1))


def differentiable(model: Model, point: FixedPoint, tolerance: Numbers) -> FixedPoint:
    """The same point, with derivatives by the model's parameters if those are traced."""
    if not is_traced(model):
        return point
    rtol = final_rtol(model.tightened(frozen(tolerance)))
    known = point.state, (point.jacobian, point.means)
    state, (jacobian, means) = _with_derivatives(model, point.return_map, rtol, known)
    return point._replace(state=state, jacobian=jacobian, means=means)


@solver_program
def _with_derivatives(model: Model, return_map: ReturnMap, rtol: Numbers, known: tuple) -> tuple:
    return implicit((model, return_map, rtol), known, equations=_fixed_point_equations)


def _fixed_point_equations(state: Numbers, args: tuple[Model, ReturnMap, Numbers]) -> tuple[Numbers, tuple]:
    model, return_map, rtol = args
    image, jacobian = return_map(model, state, rtol)
    means, _ = return_map.means(model, state, rtol)
    if model.equations.field_switches.kinds and isinstance(return_map, ReturnMap):
        image = return_map.image(model, state, rtol)  # which has a derivative even where the Jacobian has none
    return image - state, (jacobian, means)


@host_or_jit
def departure(model: Model, guess: Numbers | None, periods: Numbers, mirrored: Numbers) -> tuple[ReturnMap, Numbers]:
    """The map and the state with which a search begins.

    With no guess they stand for the system's own orbit, which is the symmetric one if there is a mirror.
    """
    if guess is not None:
        return ReturnMap(periods, mirrored).closing(model, guess), guess
    guess = own_guess(model)
    if model.mirror is None:
        return ReturnMap(1.0, False, np.zeros(len(guess))), guess
    return ReturnMap(1.0, True, centred_turns(model, guess)), guess


def orbit_near(
    model: Model, guess: Numbers | None, tolerance: Numbers, periods: Numbers = 1.0, mirrored: Numbers = False
) -> FixedPoint:
    """The orbit near `guess`, or with none the system's own, with no derivatives."""
    return_map, start = departure(model, guess, periods, mirrored)
    point = fixed_point(model, return_map, start, tolerance)
    if model.scale is None or is_traced(point):  # the cars are never so unstable, and a traced call would compile both
        return point
    return _in_segments(model, point, start, tolerance, guess is not None)


def _orbit(model: Model, guess: Any, tolerance: Any, periods: Numbers, mirrored: bool, throw: bool) -> Orbit:
    tolerance, model = as_tolerance(tolerance), measured(model, guess)
    guess = model.scaled(guess)
    point = differentiable(model, orbit_near(model, guess, tolerance, periods, mirrored), tolerance)
    return explained(on_device(point.orbit(model, tolerance)), point.status, throw, model, guess)


def symmetric_orbit(system: ForcedSystem, guess: Any = None, *, tolerance: float = 1e-9, throw: bool = True) -> Orbit:
    """The orbit that the system's mirror maps to itself, stable or not.

    The search starts from `guess`, or else from `system.guess()`, which for the vehicles gives the orbit about
    φ = 0. The state is found to `tolerance`. A failure raises `SolveError`, or with `throw=False` gives NaN and a
    status. Derivatives in the system's parameters come from the implicit function theorem.
    """
    model = model_of(system)
    if model.mirror is None:
        lack = "has a parameter that breaks its `mirror`" if type(system).mirror else "declares no `mirror`"
        raise ValueError(f"{type(system).__name__} {lack}, so it has no symmetric orbit: use find_orbit.")
    return _orbit(model, None if guess is None else as_state(model, guess, "guess"), tolerance, 1.0, True, throw)


def find_orbit(
    system: ForcedSystem, guess: Any = None, periods: int = 1, *, tolerance: float = 1e-9, throw: bool = True
) -> Orbit:
    """The orbit of `periods` forcing periods near `guess`, stable or not.

    Angles count modulo 2π, so the orbit may rotate, by the whole turns that the guess makes. `tolerance`, `throw`
    and derivatives are as for `symmetric_orbit`. With no guess it is the system's own orbit, as in a sweep: that of
    one period near `system.guess()`, and symmetric if there is a mirror.
    """
    model = model_of(system)
    if guess is None:
        if is_traced(periods) or periods != 1:
            raise ValueError("An orbit of several periods needs a guess.")
        return _orbit(model, None, tolerance, 1.0, True, throw)
    count = 1.0 * periods if is_traced(periods) else float(as_count(periods, "periods", MAX_ORBIT_PERIODS))
    return _orbit(model, as_state(model, guess, "guess"), tolerance, count, False, throw)
