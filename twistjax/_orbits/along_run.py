"""What a path needs of a motion beyond its samples: the peaks between them, and the error of the poses."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from twistjax._core.arrays import Numbers, choose, frozen, is_traced, namespace, on_host
from twistjax._flow.sampling import poses_in_one_run
from twistjax._orbits.corners import impulsive_loads
from twistjax._orbits.peak_search import Summits, search, with_derivatives
from twistjax._solvers.linalg import largest_entry
from twistjax._tracing.model import Model

_RESTARTS = 4  # in a period, at most, from the run's own samples
_COARSER = 10.0  # the factor on rtol of the integration that checks the poses


class Peaks(NamedTuple):
    """Of each state and output, apart from any impulses; and which outputs have those at a corner of the drive."""

    finite: dict[str, Float[Array, ""]]
    impulsive: dict[str, Bool[Array, ""]]


def peaks_of_run(
    model: Model,
    phases: Float[Array, " time"],
    states: Float[Array, "time n"],
    outputs: dict[str, Float[Array, " time"]],
    rtol: Numbers,
) -> Peaks:
    """From the first phase to the last. The samples and the peaks are in the system's units."""
    xp = namespace(phases, states, model.scale)
    kept = _thinned(phases)
    stretches = xp.column_stack([phases[kept[:-1]], xp.diff(phases[kept]), model.scaled(states[kept[:-1]])])
    found = search(model, stretches, sizes_of(model, states, outputs), rtol)
    highest = found.heights.argmax(axis=0)[: len(model.mean_names)]
    summits = Summits(*(values[highest, np.arange(len(highest))] for values in found))
    heights = model.restored(with_derivatives(model, stretches[highest], summits, rtol))
    has_drive = model.equations.drive.result is not None
    impulsive = impulsive_loads(model, found.heights.max(axis=0)) if has_drive else {}
    return Peaks(dict(zip(model.mean_names, heights, strict=True)), impulsive)


def sizes_of(model: Model, states: Float[Array, "time n"], outputs: dict[str, Array]) -> Float[Array, " signal"]:
    """The largest sample of each state and output, in the model's units."""
    columns = on_host(frozen([states, *(outputs[name] for name in model.mean_names[len(model.state_names) :])]))
    return abs(namespace(*columns).column_stack(columns)).max(axis=0) / model.scale


def pose_error(
    model: Model,
    phases: Float[Array, " time"],
    states: Float[Array, "time n"],
    poses: Float[Array, "time pose"],
    rtol: Numbers,
    state_error: Numbers,
) -> Float[Array, ""]:
    """The largest error of x, y, the heading or a state, along samples whose states have this error.

    A second integration, which is coarser and never goes back to the samples, shows how an error in the states moves
    the poses. If it strays less than the states are known to, its difference is scaled up to match.
    """
    model, phases, states, poses, rtol, state_error = on_host(frozen((model, phases, states, poses, rtol, state_error)))
    xp = namespace(phases, states, poses, rtol, state_error)
    kept = _thinned(phases)
    again = poses_in_one_run(model, xp.append(states[0], poses[0]), phases[kept], _COARSER * rtol)
    n = states.shape[1]
    round_off = np.finfo(float).eps * np.sqrt(len(phases))
    strayed = largest_entry(model.restored(again[:, :n] - states[kept]))
    strayed += round_off * largest_entry(model.restored(states))
    moved = largest_entry(again[:, n:] - poses[kept]) + round_off * largest_entry(poses)
    amplified = moved * xp.maximum(state_error / xp.where(strayed > 0, strayed, np.inf), 1.0)
    error = xp.maximum(amplified, state_error)
    return choose(xp.isnan(error) & xp.isfinite(poses).all(), np.float64(np.inf), error)


def _thinned(phases: Float[Array, " time"]) -> np.ndarray:
    """The numbers of the first sample, the last, and a few in each period. One sample alone is taken twice."""
    known = on_host(frozen(phases))
    inner = np.arange(1, len(phases) - 1)
    if not is_traced(known):
        inner = inner[np.diff(np.floor(_RESTARTS * known[:-1] + 1e-9)) > 0]
    return np.concatenate([[0], inner, [len(phases) - 1]])
