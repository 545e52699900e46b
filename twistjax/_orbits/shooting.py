"""Periodic orbits as fixed points of a return map."""

import functools
from typing import Any, NamedTuple

import numpy as np

from twistjax._core.arrays import Numbers, as_array, choose, frozen, is_traced
from twistjax._core.checks import as_count, as_state, as_tolerance
from twistjax._core.status import Status, checked, first_failure, nan_unless_ok, unless
from twistjax._core.system import ForcedSystem, offset
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.return_map import ReturnMap, centred_turns, reach
from twistjax._orbits.soundness import own_guess, system_status
from twistjax._programs.model import Model, model_of
from twistjax._programs.program import on_device, program
from twistjax._programs.steering import steered
from twistjax._solvers.implicit import implicit
from twistjax._solvers.linalg import all_finite, largest_entry
from twistjax._solvers.newton import MAX_STEPS, allowance, find_root, precision_for

MAX_ORBIT_PERIODS = 256
TOLERANCE = 1e-9


class FixedPoint(NamedTuple):
    """An orbit as the engine holds it. `jacobian` is the return map's, and `means` follow `Model.mean_names`."""

    return_map: ReturnMap
    state: Numbers
    jacobian: Numbers
    means: Numbers
    error: Numbers
    status: Numbers

    def orbit(self, model: Model, tolerance: Numbers) -> Orbit:
        """The result for users, of the model in which this was found. It is NaN if it failed."""
        numbers = self.state, self.return_map.monodromy(self.jacobian), self.means, self.error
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


def final_precision(tolerance: Numbers) -> Numbers:
    """The integrator's tolerance for what is computed only once, such as the means and the derivatives."""
    return precision_for(tolerance) / 10


@steered
def fixed_point(
    model: Model, return_map: ReturnMap, guess: Numbers, tolerance: Numbers, max_steps: int = MAX_STEPS
) -> FixedPoint:
    """The fixed point near `guess` of a map whose turns are set."""
    identity = np.eye(len(guess))

    def problem(state: Numbers, precision: Numbers) -> tuple[Numbers, tuple[Numbers, Numbers]]:
        image, jacobian = return_map(model, state, precision)
        return image - state, (jacobian - identity, jacobian)

    sound = system_status(model, guess, return_map.mirrored)
    # A NaN start fails at once, where a singular system could take every step that it is allowed.
    start, limits = nan_unless_ok(guess, sound), functools.partial(reach, model)
    root = find_root(problem, start, tolerance, limits, fixed_point=True, max_steps=max_steps)
    status = first_failure(sound, root.status)
    state = nan_unless_ok(root.value, status)

    # The means have a pass of their own, which keeps the outputs out of the monodromy's second derivatives. It covers
    # the whole period, so it also shows whether the mirror holds all along the orbit.
    means, end = return_map.means(model, state, final_precision(tolerance))
    growth = 1 + abs(return_map.monodromy(root.extras)).sum(axis=1)
    closes = (abs(offset(model, end, state)) <= 100 * allowance(tolerance, largest_entry(state)) * growth).all()
    fault = choose(return_map.mirrored, int(Status.BROKEN_SYMMETRY), int(Status.INACCURATE))
    status = first_failure(status, unless(all_finite(means), Status.INTEGRATION_FAILED), choose(closes, 0, fault))
    return FixedPoint(return_map, state, root.extras, means, root.error, status)


def differentiable(model: Model, point: FixedPoint, tolerance: Numbers) -> FixedPoint:
    """The same point, with derivatives by the model's parameters if those are traced."""
    if not is_traced(model):
        return point
    known = point.state, (point.jacobian, point.means)
    state, (jacobian, means) = _with_derivatives(model, point.return_map, final_precision(frozen(tolerance)), known)
    return point._replace(state=state, jacobian=jacobian, means=means)


@program
def _with_derivatives(model: Model, return_map: ReturnMap, precision: Numbers, known: tuple) -> tuple:
    return implicit((model, return_map, precision), known, equations=_fixed_point_equations)


def _fixed_point_equations(state: Numbers, args: tuple[Model, ReturnMap, Numbers]) -> tuple[Numbers, tuple]:
    model, return_map, precision = args
    image, jacobian = return_map(model, state, precision)
    return image - state, (jacobian, return_map.means(model, state, precision)[0])


@steered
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
    return fixed_point(model, *departure(model, guess, periods, mirrored), tolerance)


def _orbit(model: Model, guess: Any, tolerance: Any, periods: Numbers, mirrored: bool, throw: bool) -> Orbit:
    tolerance = as_tolerance(tolerance)
    point = differentiable(model, orbit_near(model, guess, tolerance, periods, mirrored), tolerance)
    return checked(on_device(point.orbit(model, tolerance)), point.status, throw)


def symmetric_orbit(system: ForcedSystem, guess: Any = None, *, tolerance: float = 1e-9, throw: bool = True) -> Orbit:
    """The orbit that the system's mirror maps to itself, stable or not.

    The search starts from `guess`, or else from `system.guess()`, which for the vehicles gives the orbit about
    φ = 0. The state is found to `tolerance`. A failure raises `SolveError`, or with `throw=False` gives NaN and a
    status. Derivatives in the system's parameters come from the implicit function theorem.
    """
    model = model_of(system)
    if model.mirror is None:
        raise ValueError(f"{type(system).__name__} declares no `mirror`, so it has no symmetric orbit: use find_orbit.")
    return _orbit(model, None if guess is None else as_state(model, guess, "guess"), tolerance, 1.0, True, throw)


def find_orbit(
    system: ForcedSystem, guess: Any, periods: int = 1, *, tolerance: float = 1e-9, throw: bool = True
) -> Orbit:
    """The orbit of `periods` forcing periods near `guess`, stable or not.

    Angles count modulo 2π, so the orbit may rotate, by the whole turns that the guess makes. `tolerance`, `throw`
    and derivatives are as for `symmetric_orbit`.
    """
    model = model_of(system)
    count = 1.0 * periods if is_traced(periods) else float(as_count(periods, "periods", MAX_ORBIT_PERIODS))
    return _orbit(model, as_state(model, guess, "guess"), tolerance, count, False, throw)
