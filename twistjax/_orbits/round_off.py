"""Tell a signal that is zero from one that is small, in any units, so that no axis is scaled to round-off."""

import numpy as np

from twistjax._core.arrays import Numbers, on_host
from twistjax._core.parameters import unit_of
from twistjax._core.system import ForcedSystem
from twistjax._flow.decision import decide
from twistjax._orbits.trajectory import simulate
from twistjax._tracing.model import model_of

SAMPLES = 128  # in a period
_DISPLACEMENT = 0.03  # of each state's own scale
_SAFETY = 10  # an error estimate can be short by this factor


def signal_sizes(system: ForcedSystem, start: Numbers) -> dict[str, float]:
    """How large each state and output gets near this start, or any other in its unit does; 0 if that is not known.

    The start is displaced, since on a symmetric orbit a signal may vanish that is as large as any next to it.
    """
    start = np.asarray(start)
    scale = decide(model_of(system), start).units
    displaced = start + _DISPLACEMENT * scale * np.cos(np.arange(len(start)))
    run = on_host(simulate(system, displaced, 1, samples_per_period=SAMPLES, throw=False))
    signals = dict(zip(system.state_names, run.states.T, strict=True)) | run.outputs
    peaks = {name: float(np.nan_to_num(abs(values), posinf=0.0).max()) for name, values in signals.items()}
    return sizes_by_unit(system, peaks)


def sizes_by_unit(system: ForcedSystem, peaks: dict[str, Numbers]) -> dict[str, float]:
    """For each signal, the largest finite peak among those in the same unit."""
    kinds = {name: name if (unit := unit_of(system, name)) in (None, "1") else f"[{unit}]" for name in peaks}
    finite = {name: float(peak) if np.isfinite(peak) else 0.0 for name, peak in peaks.items()}
    return {name: max(finite[other] for other in peaks if kinds[other] == kinds[name]) for name in peaks}


def is_zero(values: Numbers, size: float, tolerance: float) -> bool:
    """Whether all the values are within the error of a signal of this size, which was computed to this tolerance."""
    return not (np.abs(values) > _SAFETY * tolerance * size).any()


def without_round_off(values: Numbers, size: float, tolerance: float) -> np.ndarray:
    """Zeros if they are that, and else the values as they are. A NaN stays."""
    values = np.asarray(values)
    return 0 * abs(values) if is_zero(values, size, tolerance) else values
