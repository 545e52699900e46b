"""What a run with a schedule checks, and what it keeps.

A schedule may be code, which no result can hold or save. So the run keeps all that `path` and the plots need of it.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._core.arrays import Numbers, frozen, is_traced, namespace, on_host
from twistjax._core.bounds import Bounds, bounds_of
from twistjax._core.fields import Scalar
from twistjax._core.moving import with_values
from twistjax._core.parameters import value_of
from twistjax._core.status import Status, first_failure, unless
from twistjax._core.system import ForcedSystem, PlanarVehicle, State
from twistjax._flow import ranges
from twistjax._flow.drive import RunBreaks, breaks_of_run
from twistjax._flow.sampling import outputs_along, poses, sample
from twistjax._flow.validity import limits
from twistjax._orbits.along_run import peaks_of_run, pose_error
from twistjax._orbits.impacts import impulses_of_run
from twistjax._orbits.schedule import JOINT, STANDSTILL, VALUE, Scheduled
from twistjax._tracing.closure import Closure
from twistjax._tracing.drive import with_derivatives
from twistjax._tracing.model import Model, model_of

_ROUND_OFF = 1e-12  # of a schedule's size, by which one that runs to the end of its range may pass it


def schedule_status(system: Scheduled, model: Model, state: Numbers, phases: Numbers, throw: bool) -> Numbers:
    """Whether the parameters stay within their limits, and the drive has no jump. With `throw`, a fault is named."""
    model, state, phases = on_host(frozen((model, state, phases)))
    t = phases * limits(model).period
    values = _marked(outputs_along(model, t, namespace(state, t).tile(state, (len(t), 1))), VALUE)
    values |= {name: _with_standstill(system, name, values[name]) for name in system.timing}
    extremes = [{name: getattr(series, end)() for name, series in values.items()} for end in ("min", "max")]
    jumps = _breaks(model, phases).jumps[:-1]
    if throw and not is_traced(values):
        _refuse_values(system, extremes)
        _refuse_jumps(model, jumps)
    between = _status_between_samples(system, values, phases, throw)
    base = model_of(system.system, *values, needs_clock=False)
    at_extremes = (base.at(base.positions(*each), list(each.values())) for each in extremes)
    physical = [limits(frozen(each)).physical for each in (base, *at_extremes)]
    return first_failure(*physical, between, unless((jumps == np.inf).all(), Status.ABRUPT_DRIVE))


def _with_standstill(system: Scheduled, name: str, values: Numbers) -> Numbers:
    """The samples of a parameter that moves the period, with a positive frequency wherever it may be zero.

    A vehicle's drive may only start from standstill. Once it has a phase, its acceleration there is all round-off.
    """
    vehicle = on_host(frozen(system.system))
    xp = namespace(values, *jax.tree.leaves(vehicle))
    least = STANDSTILL * value_of(vehicle, name)
    with np.errstate(all="ignore"):
        is_frequency = with_values(vehicle, {name: least}).period > vehicle.period
    is_still = values == 0
    if jax.eval_shape(lambda: vehicle._mechanism()._driven_coordinates(0.0)):
        is_still = xp.cumsum(~is_still) == 0
    return xp.where(is_still & is_frequency, least, values)


class _Excesses(ForcedSystem):
    """Each state gathers how far one of the `functions` is outside its `bounds`, in units of its size."""

    functions: dict[str, Closure]
    bounds: dict[str, Bounds]
    sizes: dict[str, Scalar]
    period: Scalar  # type: ignore[misc]

    @property
    def state_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(sorted(self.bounds))

    def vector_field(self, t: Scalar, state: State) -> State:
        return jnp.array([self._excess(name, t) for name in self.state_names]) / self.period

    def _excess(self, name: str, t: Scalar) -> Array:
        value, slope, _ = with_derivatives(self.functions[name], jnp.asarray(t, dtype=float))
        # The kink of this factor makes a step end at each extreme, however slightly that passes a bound.
        factor = 1 + abs(slope) * self.period / self.sizes[name]
        return factor * self.bounds[name].excess(value) / self.sizes[name]


def _status_between_samples(system: Scheduled, values: dict[str, Numbers], phases: Numbers, throw: bool) -> Numbers:
    """Whether the parameters stay within their ranges at all times. `values` has their samples."""
    system = on_host(frozen(system))
    if not (bounds := bounds_of(system.system, values)):
        return 0
    sizes = {name: abs(values[name]).max() + 1e-100 for name in bounds}
    wider = {name: each.widened(_ROUND_OFF * sizes[name]) for name, each in bounds.items()}
    model = model_of(_Excesses({name: system.functions[name] for name in bounds}, wider, sizes, system.period))
    has_left = abs(sample(model, np.zeros(len(bounds)), phases, ranges.RTOL)) > 0
    if throw and not is_traced(has_left) and has_left.any():
        row, column = np.argwhere(has_left)[0]
        name = model.state_names[column]
        raise ValueError(
            f"The schedule of {name} goes out of range just before t = {phases[row] * system.period:.6g}: "
            f"{bounds[name].in_words(name)}."
        )
    return unless(~has_left.any(), Status.INVALID_PARAMETERS)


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
    if run.impacts is not None:
        own_states = lambda states: states[:, : len(system.system.state_names)]
        before, after = map(own_states, (run.impacts.before, run.impacts.after))
        fields["impacts"] = dataclasses.replace(run.impacts, before=before, after=after)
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
    elif impulsive := impulses_of_run(model, phases, model.scaled(states)):
        fields["_unbounded"] = {name: impulsive[name] for name in own}
    return fields


def _marked(outputs: dict[str, Numbers], mark: str) -> dict[str, Numbers]:
    return {name.removeprefix(mark): values for name, values in outputs.items() if name.startswith(mark)}
