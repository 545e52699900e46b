"""Time histories."""

import dataclasses
import math
import numbers
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from twistjax._compile.program import on_device
from twistjax._core.arrays import Numbers, as_real, choose, frozen, is_traced, namespace, on_host
from twistjax._core.checks import as_count, as_state, as_tolerance
from twistjax._core.printing import extent, named_states, number
from twistjax._core.status import first_failure
from twistjax._core.system import ForcedSystem
from twistjax._flow.decision import decide
from twistjax._flow.drive import drive_status
from twistjax._flow.failures import integration_status
from twistjax._flow.integrators import checking_integrator, own_integrator
from twistjax._flow.intervals import Interval
from twistjax._flow.nudges import nudged
from twistjax._flow.sampling import outputs_along, run_status
from twistjax._flow.time_scale import model_for_run
from twistjax._flow.validity import explained, limits, within_stops_status
from twistjax._maps.balance import balance_status
from twistjax._method import Record, ResultWithMethod
from twistjax._orbits.impacts import Impacts, impacts_of_run
from twistjax._orbits.schedule import scheduled
from twistjax._orbits.scheduled_run import fields_of_run, schedule_status
from twistjax._parallel.progress import shows_progress
from twistjax._solvers.linalg import all_finite, largest_entry
from twistjax._solvers.newton import final_rtol, finer
from twistjax._tracing.model import Model, model_of

MAX_PERIODS = 100_000
MAX_SAMPLES = 10_000_000
_CHECKS, _DENSE = 3, 8  # the coarser run stops so often in a period, if that skips at least so many samples
# The time's round-off grows with each period, and is noise in the drive. An rtol below it only multiplies the steps.
_TIME_ROUND_OFF = np.finfo(float).eps / 3
_COARSER = 5  # the least factor between the two runs' rtols
_FEWEST_SAMPLES = 8  # in a period, between times that are given: so that a singularity shows


class Trajectory(ResultWithMethod):
    """A solution from t = 0, at evenly spaced times or at given ones.

    `states` has a row for each time in `t`, and `outputs` an array for each of the system's outputs. `error` is
    the largest difference from a coarser run; along a chaotic solution it grows to the size of the attractor.
    If the integration fails, the rows from there on are NaN. `method` says how it was computed.

    After a run with a schedule, `schedule` has each of those parameters at the times `t`, and is otherwise None.

    If the system has impacts or stops, `impacts` lists those of the run, with no derivatives. Under `jit` or `vmap`
    their number cannot be known, and it is None.
    """

    system: ForcedSystem
    t: Float[Array, " time"]
    states: Float[Array, "time n"]
    outputs: dict[str, Float[Array, " time"]]
    error: Float[Array, ""]
    tolerance: Float[Array, ""]
    schedule: dict[str, Float[Array, " time"]] | None = eqx.field(kw_only=True, default=None)
    impacts: Impacts | None = eqx.field(kw_only=True, default=None)
    # What `path` needs of a vehicle's schedule. `_unbounded` says which loads have impulses.
    _poses: Float[Array, "time pose"] | None = eqx.field(kw_only=True, default=None)
    _pose_error: Float[Array, ""] | None = eqx.field(kw_only=True, default=None)
    _peaks: dict[str, Float[Array, ""]] | None = eqx.field(kw_only=True, default=None)
    _joints: dict[str, Float[Array, " time"]] | None = eqx.field(kw_only=True, default=None)
    _unbounded: dict[str, Bool[Array, ""]] | None = eqx.field(kw_only=True, default=None)

    def _summary(self) -> list[str]:
        return [
            f"Trajectory of {type(self.system).__name__}",
            f"{np.shape(self.t)[-1]:,} samples, for t {extent(self.t)}",
            *(f"{name} scheduled {extent(values)}" for name, values in (self.schedule or {}).items()),
            *([] if self.impacts is None else [repr(self.impacts)]),
            f"last state: {named_states(self.system, np.asarray(self.states)[..., -1, :])}",
            f"error: {number(self.error, 2)}",
        ]


@shows_progress("Simulation")
def simulate(
    system: ForcedSystem,
    state: Any,
    periods: float | None = None,
    *,
    samples_per_period: int = 64,
    tolerance: float = 1e-9,
    throw: bool = True,
    times: Any = None,
    method: Any = "auto",
    schedule: Mapping[str, Any] | None = None,
) -> Trajectory:
    """Integrate from `state` at t = 0 for a number of forcing periods, which need not be whole; or to rising `times`.

    Either may be traced. Under `jit` or `vmap` the count of samples cannot follow a traced number of periods, so
    there are then `samples_per_period` intervals in all. `method` is "auto", "plain" or a `Method`.
    A system with no clock has no periods to count, so it takes `times`.

    `schedule={name: f}` gives a parameter the value f(t). In place of f, a pair (times, values) is a table, which is
    joined by straight lines and held beyond its ends. A frequency is the instantaneous one, so the phase is its
    integral. `periods` counts those of `system` as it is. A vehicle's `rest()` depends on its drive, so take that from
    a vehicle with the schedule's values at t = 0. Its masses, inertias and lengths cannot change.
    """
    if (periods is None) == (times is None):
        raise ValueError("simulate needs a number of `periods` or else `times`, and not both.")
    model = model_of(system, needs_clock=False)
    if times is not None:
        times = _as_times(times)
        model = model_for_run(model, as_state(model, state), times[-1])
    elif not model.equations.has_clock:
        raise ValueError(
            f"{model.equations.label} has no `period` to count. Give `times`, as in times=np.linspace(0, 100, 1001)."
        )
    is_constant = schedule is None or isinstance(schedule, Mapping) and not schedule
    pace = None if model.equations.has_clock else model.unit_of_time
    steered = None if is_constant else scheduled(system, schedule, pace)
    model = model if steered is None else model_of(steered)
    if times is None:
        phases = _even(periods, samples_per_period)
    else:
        phases, rows = _around(model, times)
    if steered is None:
        state = as_state(model, state)
        fault = drive_status(frozen(model))
    else:
        state = steered.with_phase(as_state(system, state))
        fault = schedule_status(steered, model, state, phases, throw)
    model = decide(model, state, method, orbits=False)
    fault = first_failure(fault, within_stops_status(model, model.scaled(state)))
    result = _simulate(model, model.scaled(state), phases, as_tolerance(tolerance), fault)
    if times is not None:
        states, outputs = jax.tree.map(lambda values: values[rows], (result.states, result.outputs))
        result = dataclasses.replace(result, t=times, states=states, outputs=outputs)
    if steered is not None:
        fields = fields_of_run(steered, model, result, final_rtol(result.tolerance))
        result = dataclasses.replace(result, **fields)
    return explained(on_device(result), result.status, throw, model, model.scaled(state), ("tolerance", "method"))


def _even(periods: Numbers, samples_per_period: int) -> Numbers:
    """Evenly spaced phases."""
    known = on_host(frozen(periods))
    if is_traced(known):
        return periods * np.linspace(0, 1, sample_intervals(1, samples_per_period) + 1)
    intervals = sample_intervals(known, samples_per_period)
    return periods * np.linspace(0, 1, intervals + 1) if is_traced(periods) else np.linspace(0, known, intervals + 1)


def _as_times(times: Any) -> Numbers:
    try:
        times = as_real(times, "times", jnp if is_traced(times) else np)
    except (TypeError, ValueError):
        raise ValueError(f"times must be an array of real numbers, not {times!r}.") from None
    if times.ndim != 1 or not 0 < len(times) <= MAX_SAMPLES:
        raise ValueError(f"times must be a list of 1 to {MAX_SAMPLES:,} numbers, but its shape is {times.shape}.")
    known = on_host(frozen(times))
    if not is_traced(known) and not (np.isfinite(known).all() and np.all(np.diff(known, prepend=0) >= 0)):
        raise ValueError("times must be finite and rising, from 0 or later.")
    return times


def _around(model: Model, times: Numbers) -> tuple[Numbers, Numbers]:
    """The phases of these times, with 0 and some between them where they are sparse; and the rows of the times."""
    phases = times / limits(model).period
    known, more = on_host(frozen(phases)), np.zeros(1)
    if is_traced(known) or not known[-1] > 0:
        return namespace(phases).append(more, phases), np.arange(1, len(phases) + 1)
    more = _even(known[-1], _FEWEST_SAMPLES)[:-1]
    order = np.argsort(np.append(more, known), kind="stable")
    return namespace(phases).append(more, phases)[order], np.flatnonzero(order >= len(more))


def sample_intervals(periods: float, samples_per_period: int) -> int:
    """The number of intervals between samples, after checking both arguments."""
    if not isinstance(periods, numbers.Real) or not 0 < periods <= MAX_PERIODS:
        raise ValueError(f"periods must be above 0 and within the limit of {MAX_PERIODS:,}, not {periods!r}.")
    intervals = math.ceil(periods * as_count(samples_per_period, "samples_per_period", MAX_SAMPLES) * (1 - 1e-12))
    if intervals > MAX_SAMPLES:
        raise ValueError(f"{intervals:,} samples are beyond the limit of {MAX_SAMPLES:,}: lower samples_per_period.")
    return intervals


def _simulate(model: Model, state: Numbers, phases: Numbers, tolerance: Numbers, of_drive: Numbers) -> Trajectory:
    """`of_drive` is the status that the drive has been found to have."""
    rtol = final_rtol(model.tightened(tolerance))
    known, intervals = limits(model), len(phases) - 1
    # A state that dips may show its error only briefly, so then every sample is checked.
    checks_all = is_traced(phases) or model.equations.may_dip
    stride = 1 if checks_all else int(intervals / max(_CHECKS * phases[-1], _CHECKS))
    rows = np.append(np.arange(0, intervals, stride if stride >= _DENSE else 1), intervals)
    first = own_integrator(model)
    checking = checking_integrator(model)
    xp, least_rtols = namespace(rtol, frozen(phases)), _TIME_ROUND_OFF * frozen(phases)
    fine_rtols, coarse_rtols = xp.maximum(finer(rtol), least_rtols), xp.maximum(rtol, _COARSER * least_rtols[rows])
    # Short intervals take one step at any rtol, so the finer run must also take more steps.
    states = checking.sample(model, state, phases, fine_rtols[1:], 1.0 if stride >= _DENSE else 2.0)
    coarse = first.sample(*frozen((nudged(model), state, phases[rows])), coarse_rtols[1:], 1.0)
    t, fine = phases * known.period, frozen(states)
    with np.errstate(invalid="ignore"):
        error = largest_entry(fine[rows] - coarse) + np.finfo(float).eps * math.sqrt(intervals) * largest_entry(fine)
    only_coarse_fails = ~all_finite(error) & all_finite(fine)
    error = choose(only_coarse_fails, np.float64(np.inf), error)
    finite = integration_status(all_finite(fine), Interval(model, state, phases[-1]))
    fixed = frozen(model)
    faults = run_status(fixed, frozen(t), fine), of_drive
    status = first_failure(known.physical, *faults, finite, balance_status(fixed, fine[0], frozen(phases[-1])))
    return Trajectory(
        system=model.system(),
        t=t,
        states=model.restored(states),
        outputs=outputs_along(model, t, states),
        error=model.restored_error(error),
        tolerance=tolerance,
        impacts=impacts_of_run(model, phases, fine, fine_rtols[-1]),
        status=status,
        _record=Record(model.method),
    )
