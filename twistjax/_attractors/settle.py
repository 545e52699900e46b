"""What the motion from one state ends on."""

import dataclasses
from typing import Any

import numpy as np

from twistjax._attractors.averages import Averages, sums_of
from twistjax._attractors.clouds import Cloud, trails_from
from twistjax._attractors.cycles import ToCycles
from twistjax._attractors.following import follow
from twistjax._attractors.identity import SAME_ORBIT, ScaledState, distance, section, state_of
from twistjax._attractors.iteration import Known
from twistjax._attractors.long_run import TOLERANCE, LongRun, exponent_of, legs_in, run_length
from twistjax._attractors.record import Attractor
from twistjax._attractors.refining import refined_orbit
from twistjax._core.arrays import is_traced, on_host
from twistjax._core.checks import as_state, as_tolerance
from twistjax._core.status import first_failure
from twistjax._core.system import ForcedSystem, PlanarVehicle, whole_turns, with_arrays
from twistjax._flow.drive import drive_status
from twistjax._flow.failures import failure_of
from twistjax._flow.intervals import Interval
from twistjax._flow.sampling import poses_in_one_run, run_status
from twistjax._flow.validity import explained, limits, start_status, within_stops_status
from twistjax._maps.batch_maps import BatchPoincareMap
from twistjax._maps.batching import batches_all
from twistjax._maps.blocks import NATIVE_WIDTH
from twistjax._maps.columns import select
from twistjax._maps.kernel import column_of
from twistjax._orbits.cycles import model_for_starts
from twistjax._orbits.orbit import Orbit, timed_by
from twistjax._orbits.shooting import find_orbit
from twistjax._orbits.speed import can_slip, mean_speed
from twistjax._parallel.progress import progress_bar, shows_progress
from twistjax._tracing.model import Model

PERIODS = 16_384
_COSTLY = 8  # a search's runs are so much shorter where the model's states cannot all go in a batch
_STAGE = 1024  # periods
_POSE_RTOL = 1e-10  # the pose grows with the run, and loosens the control of the states


@shows_progress("Settling")
def settle(system: ForcedSystem, state: Any, *, periods: int = PERIODS, tolerance: float = TOLERANCE) -> Attractor:
    """What the motion from `state` at t = 0 ends on: an `Attractor`, with its means and its largest Lyapunov exponent.

    Unless it reaches an orbit or escapes, it is averaged over `periods`, which follow a transient a quarter as long.
    In chaos the errors fall as 1/√periods. `tolerance` bounds each step's error. If the run does not decide, the kind
    is "unsettled". If it cannot be integrated, that raises `SolveError`.
    """
    if is_traced((system := with_arrays(system), state)):
        raise TypeError("settle cannot be traced. For derivatives, pass a periodic result's `state` to find_orbit.")
    periods = run_length(periods)
    state = np.asarray(as_state(system, state))
    model = model_for_starts(system, state[None], state)
    if not state.size:
        return with_speed(model, on_orbit(model, on_host(find_orbit(system))))
    start = model.scaled(state)
    fault = first_failure(start_status(model, start, periodic=True), drive_status(model, with_means=True))
    fault = first_failure(fault, within_stops_status(model, start))
    explained(None, fault, True, model, start)
    found = settled(model, start, periods, float(as_tolerance(tolerance)))
    end = model.scaled(found.state)
    points = np.vstack([start, end, *model.scaled(found.section)])
    fault = run_status(model, np.arange(len(points)) * limits(model).period, points) if len(found.section) else 0
    explained(None, failure_of(Interval(model, end, 1.0)) if found.kind == "failed" else fault, True, model, end)
    return with_speed(model, found)


def affordable_periods(model: Model) -> int:
    """For the runs of a search."""
    return PERIODS if batches_all(model) else PERIODS // _COSTLY


def settled(model: Model, start: ScaledState, periods: int, tolerance: float = TOLERANCE) -> Attractor:
    """`settle`, with no checks and no speed. The kind may be "failed"."""
    if not model.equations.has_clock and (orbit := _cycle_reached(model, start, periods, tolerance)) is not None:
        return on_orbit(model, orbit)
    run = LongRun(model, column_of(model)[:, None], start[:, None], periods, tolerance, points=periods)
    with progress_bar("Legs", legs_in(periods)) as advance:
        verdict = select(run.run(advance), np.int64(0))
    kind: Any = str(verdict.kinds)
    if kind == "periodic":
        if orbit := refined_orbit(model, verdict.states, int(verdict.periods), nearest=False, on_level=True):
            return on_orbit(model, orbit)
        kind = "unsettled"
    points = verdict.sections[np.isfinite(verdict.sections).all(axis=1)]
    points = points - whole_turns(model, points)
    if kind == "chaotic" and _is_transient(model, points, tolerance):
        kind = "unsettled"
    period = limits(model).period
    named = lambda values: dict(zip(model.mean_names, model.restored(values), strict=True))
    return Attractor(
        kind,
        model.restored(verdict.states - whole_turns(model, verdict.states)),
        system=model.system(),
        section=model.restored(points),
        mean=named(verdict.means),
        mean_error=named(verdict.mean_errors),
        exponent=verdict.exponents / period,
        exponent_error=verdict.exponent_errors / period,
    )


def _cycle_reached(model: Model, start: ScaledState, periods: int, tolerance: float) -> Orbit | None:
    """The stable orbit on which the motion of a system with no clock ends within so many periods, if there is one."""
    strategy = ToCycles(BatchPoincareMap(model, tolerance), periods, Known(), 0)
    return strategy.catalogue.orbits.get(follow(strategy, start[:, None]).labels[0])


def _is_transient(model: Model, points: np.ndarray, tolerance: float) -> bool:
    """Whether any of many more runs as long, from points of this one, leaves it or comes to repeat itself.

    A batch makes those cheap, and they show a chaotic transient that is far longer than one run.
    """
    if not batches_all(model):
        return False
    batch_map = BatchPoincareMap(model, tolerance)
    states = points[:: len(points) // NATIVE_WIDTH]
    with np.errstate(all="ignore"):
        for _ in range(0, len(points), _STAGE):
            states = batch_map((states - whole_turns(model, states)).T, min(_STAGE, len(points)))[0].T
    trails = trails_from(batch_map, states)
    if (Cloud(model, points).share_of(trails) == 0).any():
        return True
    # Chaos comes back near a point by chance now and then, so a stable orbit must be there.
    gaps = distance(model, trails[-1], trails[-2::-1])
    repeating = np.flatnonzero(gaps.min(axis=0) < SAME_ORBIT)
    orbits = (refined_orbit(model, trails[-1, i], 1 + int(gaps[:, i].argmin()), nearest=False) for i in repeating)
    return any(orbit is not None and orbit.stable for orbit in orbits)


def on_orbit(model: Model, orbit: Orbit) -> Attractor:
    """The whole result for a periodic motion."""
    orbit = on_host(orbit)
    model = timed_by(model, orbit)
    periods = int(orbit.periods)
    exponent = exponent_of(np.asarray(orbit.spectral_radius), float(orbit.multiplier_error or 0.0), periods)
    period = limits(model).period
    sizes = zip(model.mean_names, model.scale, strict=True)
    return Attractor(
        "periodic",
        orbit.state,
        orbit,
        system=orbit.system,
        section=model.restored(section(model, state_of(model, orbit), periods)),
        mean=dict(orbit.mean),
        mean_error={name: orbit.tolerance * np.maximum(abs(orbit.mean[name]), size) for name, size in sizes},
        exponent=exponent[0] / period,
        exponent_error=exponent[1] / period,
    )


def with_speed(model: Model, found: Attractor) -> Attractor:
    """With a vehicle's speed and its rate of turning. They come from one more run, which also integrates the pose."""
    if not isinstance(found.system, PlanarVehicle):
        return found
    if not len(found.section):
        return dataclasses.replace(found, speed=np.nan, speed_error=np.nan, turn_rate=np.nan, turn_rate_error=np.nan)
    if found.orbit is not None:
        model = timed_by(model, found.orbit)
    start = np.pad(model.scaled(found.state), (0, 3))
    poses = poses_in_one_run(model, start, np.arange(len(found.section) + 1.0), _POSE_RTOL)[:, -3:]
    east, north, turns = np.diff(poses, axis=0).T / limits(model).period
    if found.orbit is not None:
        means = np.array([mean_speed(found.orbit) if can_slip(found.system) else np.nan, turns.mean()])
        errors = float(found.orbit.tolerance) * np.maximum(
            abs(means), [np.hypot(east, north).max(), 1 / limits(model).period]
        )
    else:
        series = np.column_stack([np.hypot(east, north), turns])
        means, errors = Averages(sums_of(series, 0, len(series))).estimate(found.kind == "quasiperiodic")
        errors = errors + TOLERANCE * abs(series).mean(axis=0)
    if not can_slip(found.system):
        means[0] = found.mean.get("v", np.nan)
        errors[0] = found.mean_error.get("v", np.nan)
    turning = {"turn_rate": means[1], "turn_rate_error": errors[1]}
    return dataclasses.replace(found, speed=means[0], speed_error=errors[0], **turning)
