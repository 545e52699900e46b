"""What a run with a schedule checks, and what it keeps.

A schedule may be code, which no result can hold or save. So the run keeps all that `path` and the plots need of it.
"""

from typing import Any

import numpy as np

from twistjax._core.arrays import Numbers, frozen, is_traced, namespace, on_host
from twistjax._core.status import Status, first_failure, unless
from twistjax._core.system import PlanarVehicle
from twistjax._flow.drive import RunBreaks, breaks_of_run
from twistjax._flow.sampling import outputs_along, poses
from twistjax._flow.validity import limits
from twistjax._orbits.along_run import peaks_of_run, pose_error
from twistjax._orbits.schedule import JOINT, VALUE, Scheduled
from twistjax._tracing.model import Model, model_of


def schedule_status(system: Scheduled, model: Model, state: Numbers, phases: Numbers, throw: bool) -> Numbers:
    """Whether the parameters stay within their limits, and the drive has no jump. With `throw`, a fault is named."""
    model, state, phases = on_host(frozen((model, state, phases)))
    t = phases * limits(model).period
    values = _marked(outputs_along(model, t, namespace(state, t).tile(state, (len(t), 1))), VALUE)
    extremes = [{name: getattr(series, end)() for name, series in values.items()} for end in ("min", "max")]
    jumps = _breaks(model, phases).jumps[:-1]
    if throw and not is_traced(values):
        _refuse_values(system, extremes)
        _refuse_jumps(model, jumps)
    base = model_of(system.system, *values)
    at_extremes = (base.at(base.positions(*each), list(each.values())) for each in extremes)
    physical = [limits(frozen(each)).physical for each in (base, *at_extremes)]
    return first_failure(*physical, unless((jumps == np.inf).all(), Status.ABRUPT_DRIVE))


def _refuse_values(system: Scheduled, extremes: list[dict[str, Numbers]]) -> None:
    for name, value in (pair for each in extremes for pair in each.items()):
        try:
            system.system.replace(**{name: value})
        except ValueError as error:
            raise ValueError(f"The schedule of {name} goes out of range: {error}") from None


def _refuse_jumps(model: Model, jumps: np.ndarray) -> None:
    if np.isfinite(jumps).any():
        name, time = model.equations.drive_names[jumps.argmin()], jumps.min() * limits(model).period
        raise ValueError(
            f"With this schedule, {name!r} jumps at t = {time:.6g}. No motor can do that. "
            "Give it a steep ramp in place of the jump."
        )


def _breaks(model: Model, phases: Numbers) -> RunBreaks:
    if model.equations.drive.result is None:
        return RunBreaks(np.full(1, np.inf), np.full(1, np.inf))
    return breaks_of_run(*frozen((model, 1.0 * phases[0], 1.0 * (phases[-1] - phases[0]))))


def fields_of_run(system: Scheduled, model: Model, run: Any, rtol: Numbers) -> dict[str, Any]:
    """Those of the user's `Trajectory`, from the `run` of the `Scheduled` system."""
    t, states, outputs = run.t, run.states, run.outputs
    own = {name: values for name, values in outputs.items() if not name.startswith((VALUE, JOINT))}
    fields = {
        "system": system.system,
        "states": states[:, : len(system.system.state_names)],
        "outputs": own,
        "schedule": _marked(outputs, VALUE),
    }
    if not isinstance(system.system, PlanarVehicle):
        return fields
    phases = t / limits(model).period
    rows = poses(model, model.scaled(states), phases, rtol)
    peaks = peaks_of_run(model, phases, states, outputs, rtol)
    fields |= {
        "_poses": rows,
        "_pose_error": pose_error(model, phases, model.scaled(states), rows, rtol, run.error),
        "_peaks": {name: peaks.finite[name] for name in (*system.system.state_names, *own)},
        "_joints": _marked(outputs, JOINT),
    }
    if model.equations.drive.result is not None:
        breaks = _breaks(model, phases)
        has_corner = (breaks.corners[:-1] < np.inf).any() | (breaks.jumps[-1] < np.inf)
        fields["_unbounded"] = {name: has_corner & peaks.impulsive[name] for name in own}
    return fields


def _marked(outputs: dict[str, Numbers], mark: str) -> dict[str, Numbers]:
    return {name.removeprefix(mark): values for name, values in outputs.items() if name.startswith(mark)}
