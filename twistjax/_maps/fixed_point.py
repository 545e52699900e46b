"""An orbit as a fixed point of a return map: where the search starts, the checks of its result, and its derivatives."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from twistjax._compile.jit import host_or_jit
from twistjax._compile.program import solver_program
from twistjax._core.arrays import Numbers, choose, frozen, if_needed, is_traced, loop, namespace, zeros_for
from twistjax._core.status import Status, first_failure, nan_unless_ok, unless
from twistjax._core.system import offset
from twistjax._flow.failures import failure_of
from twistjax._flow.isolation import Outcome, isolation_status
from twistjax._flow.ranges import range_status
from twistjax._flow.validity import own_guess, system_status
from twistjax._maps.balance import balance_status
from twistjax._maps.dips import Found, with_dips_resolved
from twistjax._maps.level import Level
from twistjax._maps.no_clock import map_for
from twistjax._maps.protocol import OrbitMap
from twistjax._maps.return_map import ReturnMap, centred_turns
from twistjax._maps.sections import at_time_zero, clear_of_impacts
from twistjax._maps.segments import mirror_holds
from twistjax._maps.verification import checked_spectrum, is_stable
from twistjax._solvers.implicit import implicit
from twistjax._solvers.linalg import all_finite, largest_entry
from twistjax._solvers.newton import MAX_STEPS, Root, allowance, final_rtol, find_root
from twistjax._tracing.model import Model

_SAME_TRACE = 1e-3  # of the Jacobians at two sections, relative to their entries
_MOST_DRIFT = 10.0  # off an unstable orbit in the pass for its means, in units of what a stable one is allowed


class FixedPoint(NamedTuple):
    """An orbit as the engine holds it. `jacobian` is the return map's, and `means` follow `Model.mean_names`.

    It gets its `spectrum` when it is `verified`. It has a `level` if the search held conserved quantities.
    """

    return_map: OrbitMap
    state: Numbers
    jacobian: Numbers
    means: Numbers
    error: Numbers
    status: Numbers
    spectrum: Any = None
    level: Level | None = None

    @property
    def start(self) -> Numbers:
        """The state at the map's start, without its other unknowns."""
        return self.return_map.starts(self.state)[0]


@host_or_jit
def departure(model: Model, guess: Numbers | None, periods: Numbers, mirrored: Numbers) -> tuple[ReturnMap, Numbers]:
    """The map and the unknowns with which a search begins.

    With no guess they stand for the system's own orbit, which is the symmetric one if there is a mirror.
    """
    if guess is not None:
        return_map = map_for(model, periods, mirrored)
        return_map, unknowns = clear_of_impacts(model, return_map, return_map.unknowns(guess))
        return return_map.closing(model, unknowns), unknowns
    guess = own_guess(model)
    turns = np.zeros(len(guess)) if model.mirror is None else centred_turns(model, guess)
    return clear_of_impacts(model, ReturnMap(1.0, model.mirror is not None, turns), guess)


def from_time_zero(model: Model, point: FixedPoint) -> FixedPoint:
    """The same orbit, as a fixed point of the map that starts at t = 0."""
    if not model.equations.has_impacts:
        return point
    return_map, state, jacobian, means = at_time_zero(model, point.return_map.whole, point.state, point.means)
    # The multipliers that were checked are the same at any section, and so is their sum.
    there, here = return_map.whole_jacobian(point.jacobian), return_map.whole_jacobian(jacobian)
    agree = abs(here.trace() - there.trace()) <= _SAME_TRACE * (1 + largest_entry(here) + largest_entry(there))
    status = first_failure(point.status, unless(agree, Status.INACCURATE))
    return point._replace(return_map=return_map, state=state, jacobian=jacobian, means=means, status=status)


def damped_root(
    model: Model,
    return_map: OrbitMap,
    guess: Numbers,
    tolerance: Numbers,
    level: Level | None = None,
    most: int = MAX_STEPS,
) -> Root:
    """The fast method's solver of P(z) = z: damped Newton, with at `most` so many iterations."""
    problem = functools.partial(return_map.residual, model, level=level)
    limits = functools.partial(return_map.reach, model)
    return find_root(problem, guess, tolerance, limits, fixed_point=True, max_steps=most)


@host_or_jit
def fixed_point(
    model: Model,
    return_map: ReturnMap,
    guess: Numbers,
    tolerance: Numbers,
    solver: Callable[..., Root] = damped_root,
    level: Level | None = None,
) -> FixedPoint:
    """The fixed point near `guess` of a map whose turns are set, with its means and its status."""
    tolerance = model.tightened(tolerance)
    space = return_map.space(model)
    system_fault = system_status(model, return_map.starts(guess)[0], return_map.mirrored)
    system_fault = first_failure(system_fault, return_map.start_status(model, nan_unless_ok(guess, system_fault)))

    def search(start: Numbers) -> Found:
        root = solver(model, return_map, start, tolerance, level)
        state = nan_unless_ok(root.value, root.status)
        # The means have a pass of their own, which keeps the outputs out of the monodromy's second derivatives. It
        # covers the whole period, so it also shows whether the mirror holds all along the orbit.
        means, end = return_map.means(model, state, final_rtol(tolerance))
        return Found(root, means, abs(offset(space, end, state)))

    # A NaN start fails at once, where a singular system could take every step that it is allowed.
    start = nan_unless_ok(guess, system_fault)
    root, means, gap = with_dips_resolved(search, start, tolerance) if model.equations.may_dip else search(start)
    status = first_failure(system_fault, root.status)
    if namespace(status) is np and status == Status.INTEGRATION_FAILED:
        status = failure_of(return_map.interval(model, guess))
    state = nan_unless_ok(root.value, status)
    monodromy: Any = return_map.monodromy(root.extras)
    growth = 1 + abs(monodromy).sum(axis=1)
    allowed = 100 * allowance(tolerance, largest_entry(state))
    closes = (gap[: len(growth)] <= allowed * growth).all()
    stays_on = unless((gap <= _MOST_DRIFT * allowed).all(), Status.INACCURATE)
    status = first_failure(status, unless(all_finite(means), Status.INTEGRATION_FAILED))
    is_asymmetric = return_map.mirrored & ~closes & (status == 0)
    if not is_traced(is_asymmetric) and is_asymmetric:  # the gap may be only an error that has grown on the way
        is_asymmetric = ~mirror_holds(return_map.timed(model, state), return_map.clocked, state[: len(growth)], allowed)
    status = first_failure(
        status, unless(~is_asymmetric, Status.BROKEN_SYMMETRY), stays_on, unless(closes, Status.INACCURATE)
    )
    if level is not None:
        holds = level.holds(state, monodromy, allowed)
        status = first_failure(status, unless(holds, Status.NOT_ISOLATED))
    point = FixedPoint(return_map, state, root.extras, means, root.error, status, level=level)
    return verified(model, point, guess, tolerance)


class _LevelAttempt(NamedTuple):
    count: Numbers
    point: Any  # a `FixedPoint` without its map, which a compiled loop cannot carry
    again: Numbers


@host_or_jit
def fixed_point_on_level(
    model: Model, return_map: ReturnMap, guess: Numbers, tolerance: Numbers, solver: Callable[..., Root] = damped_root
) -> FixedPoint:
    """The `fixed_point`; or if conserved quantities keep that from being isolated, the one on the guess's level.

    Either search may follow the other, since a quantity may hold near the guess alone, as a ball's energy does until it
    lands. The fast method begins with the free one, which spares most systems the look for quantities. The plain method
    begins on the level, since its undamped steps run far off where the matrix is singular.
    """
    if not model.equations.may_conserve:
        return fixed_point(model, return_map, guess, tolerance, solver)
    traced = is_traced((model, return_map, guess, tolerance))
    no_map: Any = None
    search = lambda level: fixed_point(model, return_map, guess, tolerance, solver, level)._replace(return_map=no_map)
    level_first = model.method.name == "plain"
    no_level: Any = Level.everywhere(guess) if traced else None

    def attempt(last: _LevelAttempt) -> _LevelAttempt:  # a loop keeps one copy of the search in a compiled program
        is_first = last.count == 0
        level = if_needed(is_first == level_first, lambda: Level.through(model, guess), no_level)
        if not traced and level is not None and not level.exists:
            level = None
        point = search(level)
        was_on_level = level is not None and level.exists
        other_may_do = was_on_level & (point.status != 0) if level_first else point.status == int(Status.NOT_ISOLATED)
        point = choose(is_first | (point.status == 0), point, last.point)
        return _LevelAttempt(last.count + 1, point, is_first & other_may_do)

    first = _LevelAttempt(np.int32(0), zeros_for(search, no_level) if traced else None, np.True_)
    last = loop(lambda last: last.again, attempt, first, traced)
    return last.point._replace(return_map=return_map)


def verified(model: Model, point: FixedPoint, guess: Numbers, tolerance: Numbers) -> FixedPoint:
    """The point with its multipliers, and with the status of its checks. The `tolerance` is the model's."""
    state = nan_unless_ok(point.state, point.status)
    model = point.return_map.timed(model, state)
    whole = point.return_map.whole
    projector = point.return_map.along_orbit(point.jacobian) if point.level is None else point.level.projector(state)
    spectrum, agrees = checked_spectrum(
        model, point.return_map, state, point.jacobian, point.error, tolerance, projector
    )
    start = nan_unless_ok(point.start, point.status)
    balanced = balance_status(model, start, whole.periods, whole.start)
    in_range = range_status(model, start, whole.periods, tolerance, whole.start)
    point = point._replace(status=first_failure(point.status, in_range, balanced, agrees), spectrum=spectrum)
    if not model.equations.may_conserve:
        return point
    outcome = _outcome(point, guess, projector)
    return point._replace(status=isolation_status(model, outcome, point.return_map.whole.mirrored, point.status))


def _outcome(point: FixedPoint, guess: Numbers, projector: Numbers | None) -> Outcome:
    state = point.start
    monodromy = point.return_map.monodromy(point.jacobian)
    jacobian = point.return_map.whole_jacobian(point.jacobian)
    multipliers = point.spectrum.on_level
    stable = is_stable(abs(multipliers[0]), point.spectrum.error)
    across = np.zeros(monodromy.shape) if projector is None else projector
    return Outcome(guess, state, point.means[: len(state)], jacobian, monodromy, across, multipliers, stable)


def differentiable(model: Model, point: FixedPoint, tolerance: Numbers, guess: Numbers | None = None) -> FixedPoint:
    """The same point, with derivatives by the model's parameters if those are traced.

    One with a level also has them by the `guess` that chose the level, which with None was the system's own.
    """
    if point.level is not None and is_traced((model, guess)):
        point = point._replace(level=point.level.following(model, own_guess(model) if guess is None else guess))
    if not is_traced((model, point.level)):
        return point
    rtol = final_rtol(model.tightened(frozen(tolerance)))
    known = point.state, (point.jacobian, point.means)
    state, (jacobian, means) = _with_derivatives(model, point.return_map, rtol, point.level, known)
    return point._replace(state=state, jacobian=jacobian, means=means)


@solver_program
def _with_derivatives(model: Model, return_map: OrbitMap, rtol: Numbers, level: Level | None, known: tuple) -> tuple:
    return implicit((model, return_map, rtol, level), known, equations=_fixed_point_equations)


def _fixed_point_equations(
    state: Numbers, args: tuple[Model, OrbitMap, Numbers, Level | None]
) -> tuple[Numbers, tuple]:
    model, return_map, rtol, level = args
    residual, jacobian = return_map.equations(model, state, rtol)
    means, _ = return_map.means(model, state, rtol)
    off_level = 0.0 if level is None else level.offset(state)
    return residual - off_level, (jacobian, means)
