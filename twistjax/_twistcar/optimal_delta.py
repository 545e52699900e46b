"""The rotor position that gives the highest mean speed, stable or not."""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Array, Float, Int

from twistjax._compile.jit import host_or_jit
from twistjax._compile.program import on_device, program
from twistjax._core.arrays import each, frozen, is_traced, namespace
from twistjax._core.checks import as_tolerance
from twistjax._core.fields import Scalar
from twistjax._core.status import Status, first_failure, nan_unless_ok, unless
from twistjax._core.system import State, with_arrays
from twistjax._design.design import Design
from twistjax._flow.decision import decide
from twistjax._flow.validity import explained, system_status
from twistjax._maps.fixed_point import departure, differentiable, fixed_point
from twistjax._maps.return_map import ReturnMap, reach
from twistjax._models.rotor_car import check_rotor_car
from twistjax._models.twistcar import Twistcar
from twistjax._models.vehicle import Vehicle
from twistjax._orbits.orbit import as_orbit
from twistjax._orbits.shooting import orbit_near
from twistjax._parallel.progress import shows_progress
from twistjax._solvers.implicit import implicit
from twistjax._solvers.linalg import invert
from twistjax._solvers.newton import DIFFERENCE, DIFFERENCE_RTOL, final_rtol, find_root
from twistjax._tracing.model import Free, Model, model_of
from twistjax.asymptotics._perturbation import fastest_position

Unknowns: TypeAlias = Float[Array, " n+1"]

_SCAN = 2.0 ** np.arange(-3, 3.1, 0.5)  # multiples of the small-amplitude optimum
_SCAN_TOLERANCE = 1e-6
_LONGEST_STEP = 0.2  # in the logarithm of the position


@shows_progress("Best rotor position")
def optimal_delta(car: Twistcar | Vehicle, *, tolerance: float = 1e-9, throw: bool = True) -> Design:
    """The rotor position at which the car's own orbit is fastest: `delta`, or a `Vehicle`'s `rotor_position`.

    The result's `value` is that mean speed. The orbit need not be stable, so look at `stable`. The position is
    found to the relative `tolerance`, does not depend on the car's present one, and can be differentiated.
    """
    check_rotor_car(car, "optimal_delta", "maximize")
    car = with_arrays(car)
    tolerance = as_tolerance(tolerance)
    model = decide(model_of(car), None)
    free = model.positions(car._position)
    estimate = frozen(car)._scale(car._position) * fastest_position(frozen(car)._ideal())
    equations, y, residual, status = _search(model, free, estimate, tolerance)
    if is_traced(model):
        y = _with_derivatives(model, equations, final_rtol(frozen(tolerance)), y)
    position = nan_unless_ok(equations.position(y), status)
    best = model.at(free, [position])
    point = differentiable(best, fixed_point(best, equations.half_map, y[:-1], tolerance), tolerance)
    orbit = as_orbit(point, best, tolerance)
    status = first_failure(status, point.status)
    design = Design(orbit.system, orbit, orbit.mean["v"], {car._position: position}, residual, status=status)
    return explained(on_device(design), status, throw, model, None, options=("tolerance",))


class _Stationarity(NamedTuple):
    """The equations that the state y[:-1] is periodic, and that the mean speed is level in y[-1].

    That is the logarithm of the position over `unit`. `speed` is the scale of the mean speed.
    """

    half_map: ReturnMap
    free: Free
    unit: Scalar
    speed: Scalar

    def position(self, y: Unknowns) -> Array:
        return self.unit * namespace(y).exp(y[-1])

    def residual(self, model: Model, y: Unknowns, rtol: Scalar) -> Unknowns:
        xp = namespace(y)
        state = y[:-1]
        position = self.position(y)
        model = model.at(self.free, [position])
        image, jacobian = self.half_map(model, state, rtol, self.free)
        along = position * xp.append(invert(np.eye(len(state)) - jacobian[:, :-1]) @ jacobian[:, -1], 1.0)
        (slopes,) = self.half_map.mean_slopes(model, state, rtol, self.free, along[None])
        return xp.append(image - state, slopes[model.mean_names.index("v")] / self.speed)


@host_or_jit
def _search(
    model: Model, free: Free, estimate: Array, tolerance: Scalar
) -> tuple[_Stationarity, Unknowns, Array, Int[Array, ""]]:
    """The equations, their root, how far the speed may be from level there, and a status."""
    xp = namespace(estimate)
    traced = is_traced(estimate)
    half_map, guess = departure(model, None, 1.0, True)

    # At large amplitudes the estimate is poor, and Newton could as well find a minimum: look around first.
    def scan(position: Scalar) -> tuple[Array, State]:
        point = orbit_near(model.at(free, [position]), None, _SCAN_TOLERANCE)
        return nan_unless_ok(point.means[model.mean_names.index("v")], point.status), point.start

    speeds, states = each(scan, estimate * _SCAN, traced)
    best = xp.argmax(xp.nan_to_num(speeds, nan=-np.inf))
    equations = _Stationarity(half_map, free, unit=(estimate * _SCAN)[best], speed=abs(speeds[best]))

    def problem(y: Unknowns, rtol: Scalar) -> tuple[Unknowns, tuple[Float[Array, "n+1 n+1"], None]]:
        steps = DIFFERENCE * (1 + abs(y))
        rtol = xp.minimum(rtol, DIFFERENCE_RTOL)
        values = each(lambda y: equations.residual(model, y, rtol), xp.vstack([y, y + xp.diag(steps)]), traced)
        return values[0], ((values[1:] - values[0]).T / steps, None)

    limits = lambda y: xp.append(reach(model, y[:-1]), _LONGEST_STEP)
    root = find_root(problem, xp.append(states[best], 0.0), tolerance, limits)
    curvature = 1 / invert(root.jacobian)[-1, -1]
    bracketed = (abs(root.value[-1]) < np.log(_SCAN[1] / _SCAN[0])) | (best == 0) | (best == len(_SCAN) - 1)
    found = (root.status == 0) & (curvature < 0) & bracketed
    status = first_failure(system_status(model, guess, half_map.mirrored), unless(found, Status.NO_OPTIMUM))
    return equations, root.value, abs(curvature) * root.error, status


@program
def _with_derivatives(model: Model, equations: _Stationarity, rtol: Scalar, y: Unknowns) -> Unknowns:
    residual = lambda y, args: (args[1].residual(args[0], y, args[2]), None)
    return implicit((model, equations, rtol), (y, None), equations=residual)[0]
