"""Where a vehicle goes, and the largest loads on the way."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from twistjax._compile.program import on_device, program
from twistjax._core.arrays import Numbers, choose, frozen, is_traced, namespace, on_host
from twistjax._core.checks import as_vector
from twistjax._core.printing import extent, named, number
from twistjax._core.status import Result, Status, first_failure, nan_unless_ok, unless
from twistjax._core.system import ForcedSystem, PlanarVehicle, StateSpace, offset
from twistjax._flow.decision import decide
from twistjax._flow.drive import has_corner
from twistjax._flow.intervals import Interval
from twistjax._flow.sampling import outputs_along, poses, sample
from twistjax._flow.time_scale import model_for_run
from twistjax._flow.validity import limits
from twistjax._orbits.along_run import peaks_of_run, pose_error, sizes_of
from twistjax._orbits.corners import impulsive_loads, passes_corner
from twistjax._orbits.impacts import Impacts, impacts_of_run, impulses_of_run, loads_at_stops
from twistjax._orbits.orbit import Orbit, model_along
from twistjax._orbits.peak_search import search, with_derivatives
from twistjax._orbits.peaks import WINDOWS, is_resolved, window_peaks
from twistjax._orbits.trajectory import Trajectory
from twistjax._solvers.linalg import all_finite, largest_entry
from twistjax._solvers.newton import allowance, final_rtol, rtol_for
from twistjax._tracing.model import Model, model_of
from twistjax._tracing.switches import has_jump_or_kink

_SAMPLES, _MOST_SAMPLES = 128, 2048  # in each period of an orbit
_HARMONICS = 8  # that the fewest samples serve
_SAME_POSE = 1e-6  # in radians, or relative to the path's extent
MOST_DRIFT = 1e3  # off an orbit in one integration of its period, in units of its tolerance or its error


class Path(Result):
    """The position `x`, `y` and heading `theta` at the times `t`, by default from the origin and facing along x.

    Where x, y or the heading is a state, the path has its values. Each period of such an orbit is then the same step.

    `states`, `outputs`, `schedule` and `impacts` are as in a `Trajectory`. `error` estimates the largest error of
    a state, of x, of y or of the heading. It is None in a file that does not say.

    `peak` holds each signal's largest absolute value from the first time to the last, between the samples too.
    At a corner of a drive or an impact on a stop, the loads are impulses, so their peaks are infinite.

    The rest is given for an orbit, and is None for a trajectory:

    - `advance`, `turn`: the distance from start to end and the change of heading, over the orbit's period.
    - `centre`, `turning_radius`: the point that the vehicle circles and its mean distance from it. For straight
      running the radius is infinite.
    - `energy_per_metre`: the motors' net work over `advance`, if the system has the output `power`.
    """

    system: ForcedSystem
    t: Float[Array, " time"]
    x: Float[Array, " time"]
    y: Float[Array, " time"]
    theta: Float[Array, " time"]
    states: Float[Array, "time n"]
    outputs: dict[str, Float[Array, " time"]]
    peak: dict[str, Float[Array, ""]]
    tolerance: Float[Array, ""]
    advance: Float[Array, ""] | None = None
    turn: Float[Array, ""] | None = None
    centre: Float[Array, " xy"] | None = None
    turning_radius: Float[Array, ""] | None = None
    energy_per_metre: Float[Array, ""] | None = None
    error: Float[Array, ""] | None = eqx.field(kw_only=True, default=None)
    schedule: dict[str, Float[Array, " time"]] | None = eqx.field(kw_only=True, default=None)
    impacts: Impacts | None = eqx.field(kw_only=True, default=None)
    _joints: dict[str, Float[Array, " time"]] | None = eqx.field(kw_only=True, default=None)

    def _summary(self) -> list[str]:
        end = {name: np.asarray(getattr(self, name))[..., -1] for name in ("x", "y", "theta")}
        figures = {name: getattr(self, name) for name in ("advance", "turn", "turning_radius", "energy_per_metre")}
        known = {name: value for name, value in figures.items() if value is not None}
        lines = [
            f"Path of {type(self.system).__name__}",
            f"{np.shape(self.t)[-1]:,} samples, for t {extent(self.t)}",
            f"end: {named(end)} (error {'not known' if self.error is None else number(self.error, 2)})",
            *([named(known)] if known else []),
            f"peak: {named(self.peak)}",
        ]
        if any(np.isinf(peak).any() for peak in self.peak.values()):
            cause = "It hits a stop" if self.impacts else "The drive has a corner"
            lines.append(f"{cause}. The loads are impulses there, so their peaks are unbounded.")
        return lines


def path(motion: Trajectory | Orbit, *, start: Any = None) -> Path:
    """The path of a vehicle along a trajectory, or over one period of an orbit. It has derivatives.

    `start` is its x, y and heading at the first sample. Where one of those is a state, the two must agree.
    """
    if not isinstance(motion, Trajectory | Orbit) or not isinstance(motion.system, PlanarVehicle):
        raise TypeError("path needs a Trajectory or an Orbit of a Twistcar, a Vehicle or another NonholonomicVehicle.")
    motion, pose = on_host(motion), None if start is None else as_vector(("x", "y", "theta"), start, "start")
    with np.errstate(all="ignore"):  # a failure is NaN, and gets a status
        route = _along_trajectory(motion) if isinstance(motion, Trajectory) else _along_orbit(motion)
        return on_device(route if pose is None else _moved(route, pose))


def _moved(route: Path, pose: Numbers) -> Path:
    if route.system._mechanism()._pose_states().heading is not None:
        return _shifted(route, pose)
    cos, sin = namespace(pose).cos(pose[2]), namespace(pose).sin(pose[2])
    move = lambda x, y: (pose[0] + cos * x - sin * y, pose[1] + sin * x + cos * y)
    x, y = move(route.x, route.y)
    centre = None if route.centre is None else namespace(route.centre, pose).array(move(*route.centre))
    return dataclasses.replace(route, x=x, y=y, theta=pose[2] + route.theta, centre=centre)


def _shifted(route: Path, pose: Numbers) -> Path:
    """The same where the heading is a state. Only a coordinate that is no state can be moved."""
    is_state = np.array([place is not None for place in route.system._mechanism()._pose_states()])
    own, given = frozen((namespace(route.x).array([route.x[0], route.y[0], route.theta[0]]), pose))
    xp = namespace(own, given)
    extent = frozen(xp.maximum(abs(route.x).max(), abs(route.y).max()))
    has_moved = abs(own - given)[:2] > _SAME_POSE * extent
    has_turned = abs(xp.sin((own - given)[2] / 2)) > _SAME_POSE
    differs = is_state & xp.append(has_moved, has_turned)
    if not is_traced(differs) and differs.any():
        first = differs.argmax()
        verb, name = [("move", "x"), ("move", "y"), ("turn", "heading")][first]
        raise ValueError(
            f"start cannot {verb} the path of a {type(route.system).__name__}, whose {name} is a state. "
            f"Give it that {name}, {float(own[first]):.9g}."
        )
    status = first_failure(route.status, unless(~differs.any(), Status.INVALID_PARAMETERS))
    x, y = nan_unless_ok(pose[:2] * ~is_state[:2], status)
    return dataclasses.replace(route, x=x + route.x, y=y + route.y, status=status)


def peaks(orbit: Orbit) -> dict[str, Numbers]:
    """The `window_peaks` of each state and output along an orbit of any system."""
    return _over_period(_peaks, orbit)


def samples_per_period(system: ForcedSystem) -> int:
    """How many its peaks need, as far as its drive shows."""
    return _SAMPLES * math.ceil(system._mechanism()._highest_harmonic() / _HARMONICS)


def phases_of(orbit: Orbit) -> Numbers:
    """Where to sample an orbit, in periods."""
    samples = samples_per_period(orbit.system)
    return np.linspace(0, 1, samples * (4 if is_traced(orbit.periods) else int(orbit.periods)) + 1) * orbit.periods


def _along_trajectory(run: Trajectory) -> Path:
    error: Float[Array, ""] | None
    if run._poses is None:
        model = model_for_run(model_of(run.system, needs_clock=False), run.states[0], run.t[-1])
        phases = run.t / limits(model).period
        model = decide(model, frozen(run.states[0]), orbits=False)
        rtol = final_rtol(model.tightened(run.tolerance))
        rows = poses(model, model.scaled(run.states), phases, rtol)
        error = pose_error(model, phases, model.scaled(run.states), rows, rtol, run.error)
        peak, unbounded = peaks_of_run(model, phases, run.states, run.outputs, rtol)
        if unbounded:
            passes = passes_corner(model, phases[:1], phases[-1:] - phases[:1])[0]
            unbounded = {name: passes & has_impulses for name, has_impulses in unbounded.items()}
        unbounded |= impulses_of_run(model, phases, model.scaled(run.states))
    else:
        rows = run._poses
        error = run._pose_error
        unbounded = run._unbounded or {}
        signals = _named(run.system, run.states, run.outputs)  # all that a file without `_peaks` still knows
        peak = run._peaks or {name: abs(values).max() for name, values in signals.items()}
    resolved = all_finite(namespace(*peak.values()).array(list(peak.values())))
    status = first_failure(
        run.status, unless(all_finite(rows), Status.INTEGRATION_FAILED), unless(resolved, Status.INACCURATE)
    )
    peak = peak | {name: choose(has, np.float64(np.inf), peak[name]) for name, has in unbounded.items()}
    x, y, theta = rows.T
    optional: dict[str, Any] = {
        "error": error,
        "schedule": run.schedule,
        "impacts": run.impacts,
        "_joints": run._joints,
    }
    return Path(run.system, run.t, x, y, theta, run.states, run.outputs, peak, run.tolerance, **optional, status=status)


def _along_orbit(orbit: Orbit) -> Path:
    least_turn = choose(orbit.symmetric, 1e3, 1e-1) * orbit.tolerance  # any less is the solver's error
    fields = _over_period(_route, orbit, least_turn)
    status = first_failure(orbit.status, fields.pop("status"))
    if (model := model_along(orbit)).equations.has_impacts:
        model = decide(model, frozen(orbit.state), orbits=False)
        phases = fields["t"] / limits(model).period
        fields["impacts"] = impacts_of_run(model, phases, model.scaled(fields["states"]), rtol_for(orbit.tolerance))
    power = orbit.mean.get("power")
    return Path(
        system=orbit.system,
        **fields,
        tolerance=orbit.tolerance,
        energy_per_metre=None if power is None else power * fields["t"][-1] / fields["advance"],
        status=status,
    )


class _Period(NamedTuple):
    """An orbit that is to be sampled, in the model's units. `error` and `tolerance` are in the system's."""

    model: Model
    state: Float[Array, " n"]
    phases: Numbers
    error: Float[Array, ""]
    tolerance: Float[Array, ""]
    is_smooth: bool  # polynomials through the samples are known to give the peaks

    @property
    def rtol(self) -> Float[Array, ""]:
        return rtol_for(self.tolerance)


def _over_period(function: Callable, orbit: Orbit, *others: Numbers) -> dict[str, Any]:
    """Call `_peaks` or `_route`. If it is traced, then as one kernel, so that its Jacobian is one as well."""
    orbit = on_host(orbit)
    model = decide(model_along(orbit), frozen(orbit.state), orbits=False)
    period = _Period(model, model.scaled(orbit.state), phases_of(orbit), frozen(orbit.error), orbit.tolerance, False)
    known = on_host(frozen(period))
    if not is_traced(known) and not has_corner(known.model):
        phases, is_close = _close_enough(known)
        may_break = has_jump_or_kink(model.equations.switch_kinds) or model.equations.drive.result is not None
        may_spike = bool(model.equations.output_switches.kinds)
        period = period._replace(phases=phases, is_smooth=is_close and not may_break and not may_spike)
    return (_KERNELS[function] if is_traced((period, others)) else function)(period, *others)


def _close_enough(period: _Period) -> tuple[np.ndarray, bool]:
    """More phases, if the signals are too steep for the period's own; and whether those are enough."""
    phases = np.asarray(period.phases)
    while len(phases) < _MOST_SAMPLES * phases[-1]:
        run = _sampled(period._replace(phases=phases))
        if is_resolved(np.column_stack([run["states"], *run["outputs"].values()])):
            return phases, True
        phases = np.linspace(0, phases[-1], 2 * len(phases) - 1)
    return phases, False


def _named(system: StateSpace, states: Numbers, outputs: dict[str, Numbers]) -> dict[str, Numbers]:
    return dict(zip(system.state_names, states.T, strict=True)) | outputs


def _sampled(period: _Period) -> dict[str, Any]:
    model = period.model
    t = period.phases * limits(model).period
    states = sample(model, period.state, period.phases, period.rtol)
    return {"t": t, "states": model.restored(states), "outputs": outputs_along(model, t, states)}


def _drift(period: _Period, run: dict[str, Any]) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """How far the samples end from their start, and the status: a very unstable orbit is lost on the way."""
    states = frozen(run["states"])
    drift = largest_entry(offset(period.model, states[-1], states[0]))
    allowed = MOST_DRIFT * (allowance(frozen(period.tolerance), largest_entry(states)) + period.error)
    stays_on = unless(drift <= allowed, Status.INACCURATE)
    return drift, first_failure(unless(all_finite(states), Status.INTEGRATION_FAILED), stays_on)


def _window_peaks(period: _Period, run: dict[str, Any]) -> dict[str, Numbers]:
    """Those of the states and the outputs; and of the prescribed coordinates, if they may have corners."""
    model = period.model
    xp = namespace(run["t"], run["states"])
    if period.is_smooth:
        signals = _named(model, run["states"], run["outputs"])
        return dict(zip(signals, window_peaks(xp.column_stack(list(signals.values()))).T, strict=True))
    stride = (len(period.phases) - 1) // WINDOWS
    edges = period.phases[::stride]
    windows = xp.column_stack([edges[:-1], xp.diff(edges), model.scaled(run["states"][:-1:stride])])
    found = search(model, windows, sizes_of(model, run["states"], run["outputs"]), period.rtol)
    heights = with_derivatives(model, xp.repeat(windows[:, None], found.heights.shape[1], axis=1), found, period.rtol)
    count = len(model.mean_names)
    peaks = dict(zip(model.mean_names, model.restored(heights[:, :count]).T, strict=True))
    if model.equations.stop_names:
        phases, are_impulses = loads_at_stops(Interval(model, period.state, edges[-1]))
        is_within = (edges[:-1, None] <= phases) & (phases < edges[1:, None])
        for name, is_impulse in zip(model.mean_names[len(model.state_names) :], are_impulses.T, strict=True):
            peaks[name] = xp.where((is_within & is_impulse).any(axis=1), np.inf, peaks[name])
    if model.equations.drive.result is None:
        return peaks
    at_corner = passes_corner(model, edges[:-1], xp.diff(edges))
    for name, has_impulses in impulsive_loads(model, found.heights.max(axis=0)).items():
        peaks[name] = xp.where(at_corner & has_impulses, np.inf, peaks[name])
    return dict(zip(model.equations.drive_names, heights[:, 2 * count :].T, strict=True)) | peaks


def _peaks(period: _Period) -> dict[str, Numbers]:
    run = _sampled(period)
    return nan_unless_ok(_window_peaks(period, run), _drift(period, run)[1])


def _route(period: _Period, least_turn: Numbers) -> dict[str, Any]:
    model = period.model
    fields = _sampled(period)
    drift, status = _drift(period, fields)
    windows = _window_peaks(period, fields)
    peak = {name: windows[name].max() for name in _named(model, fields["states"], fields["outputs"])}
    states = model.scaled(fields["states"])
    rows = poses(model, states, period.phases, period.rtol)
    xp = namespace(rows)
    resolved = unless(~xp.isnan(xp.array(list(peak.values()))).any(), Status.INACCURATE)
    status = first_failure(status, unless(all_finite(rows), Status.INTEGRATION_FAILED), resolved)
    error = pose_error(model, period.phases, states, rows, period.rtol, xp.maximum(period.error, drift))
    x, y, theta = nan_unless_ok(rows, status).T
    fields |= {"x": x, "y": y, "theta": theta, "advance": xp.hypot(x[-1] - x[0], y[-1] - y[0])}
    fields |= {"peak": nan_unless_ok(peak, status), "error": error, "status": status}
    places = model.equations.pose_states
    if places.heading is not None:
        turn = 2 * np.pi * xp.round((theta[-1] - theta[0]) / (2 * np.pi)) + 0.0
        # The heading repeats, so the vehicle drifts, unless its position repeats too.
        circles = (turn != 0) & (places.x is not None and places.y is not None)
        return fields | {"turn": turn} | _circle(x, y, xp.array([x[:-1].mean(), y[:-1].mean()]), circles)
    straight = abs(theta[-1]) <= least_turn
    # One period moves the vehicle by a rotation about the centre.
    centre = (xp.array([x[-1], y[-1]]) + xp.array([-y[-1], x[-1]]) / xp.tan(xp.where(straight, 1.0, theta[-1]) / 2)) / 2
    return fields | {"turn": xp.where(straight, 0.0, theta[-1])} | _circle(x, y, centre, ~straight)


def _circle(x: Numbers, y: Numbers, centre: Numbers, circles: Numbers) -> dict[str, Numbers]:
    xp = namespace(x, centre)
    radius = xp.hypot(x - centre[0], y - centre[1])[:-1].mean()
    return {"centre": xp.where(circles, centre, np.nan), "turning_radius": xp.where(circles, radius, np.inf)[()]}


_KERNELS: dict[Callable, Callable] = {function: program(function) for function in (_peaks, _route)}
