"""The peaks of a motion whose drive has corners. There the speeds jump, and the loads are impulses."""

import numpy as np

from twistjax._core.arrays import Numbers, choose, frozen, namespace
from twistjax._flow.drive import corners, corners_in_a_period, drive_at
from twistjax._flow.sampling import at_points, outputs_along, sample
from twistjax._flow.validity import limits
from twistjax._orbits.peaks import WINDOWS
from twistjax._tracing.model import Model

_ROUND_OFF = 1e-9  # an impulse this small, beside what the load gives in a period, is none
_MARGIN = 1e-10  # periods from a corner, at which it is surely on one side


def peaks_with_corners(
    model: Model, state: Numbers, edges: Numbers, rtol: Numbers, smooth: dict[str, Numbers]
) -> dict[str, Numbers]:
    """The peaks in each window of an orbit, of the drives too. If there is no corner after all, the `smooth` ones hold.

    A polynomial would overshoot at a jump. So these are the largest of close samples, and of both sides of each corner.
    """
    breaks = corners(model, edges)
    xp = namespace(breaks.before, state)
    sides = xp.column_stack([edges[:-1], breaks.before - _MARGIN, breaks.after + _MARGIN])
    phases = xp.sort(xp.maximum(sides.ravel(), 0.0))
    t, states = phases * limits(model).period, sample(model, state, phases, rtol)
    signals = dict(zip(model.state_names, model.restored(states).T, strict=True)) | outputs_along(model, t, states)
    signals = dict(zip(model.equations.drive_names, drive_at(model, phases)[0].T, strict=True)) | signals
    in_windows = lambda values: abs(values).reshape(WINDOWS, -1).max(axis=1)
    peaks = {name: in_windows(values) for name, values in signals.items()}
    at_corner = in_windows(breaks.found.any(axis=1))
    for name, has_impulses in impulsive_loads(
        model, t, states, {name: peak.max() for name, peak in peaks.items()}
    ).items():
        peaks[name] = xp.where(at_corner & has_impulses, np.inf, peaks[name])
    return choose(at_corner.any(), peaks, peaks | smooth)


def peaks_of_run(model: Model, states: Numbers, phases: Numbers, peaks: dict[str, Numbers]) -> dict[str, Numbers]:
    """The outputs' `peaks` along a trajectory's samples, or infinity for the loads if it passes a corner."""
    if model.equations.drive.result is None:
        return {}
    breaks = corners_in_a_period(model)
    passes = (breaks.found.any(axis=1) & (breaks.before < phases[-1])).any()
    loads = impulsive_loads(model, phases * limits(model).period, states, peaks)
    return {
        name: choose(passes & has_impulses, np.float64(np.inf), peaks[name]) for name, has_impulses in loads.items()
    }


def impulsive_loads(model: Model, t: Numbers, states: Numbers, peaks: dict[str, Numbers]) -> dict[str, Numbers]:
    """Whether each output takes an impulse when the drive's velocity jumps."""
    model, t, states = frozen((model, t, states))
    rates = abs(at_points(model, "impulses", t, states)).max(axis=0) / limits(model).period
    outputs = list(zip(model.mean_names, rates, strict=True))[len(model.state_names) :]
    return {name: rate > _ROUND_OFF * peaks[name] for name, rate in outputs}
