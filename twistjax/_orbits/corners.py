"""Where a motion passes a corner of its drive. There the speeds jump, and the loads are impulses."""

from jaxtyping import Array, Bool, Float

from twistjax._core.arrays import frozen
from twistjax._flow.drive import corners_in_a_period
from twistjax._flow.validity import limits
from twistjax._tracing.model import Model

_ROUND_OFF = 1e-9  # an impulse this small, beside what the load gives in a period, is none


def passes_corner(model: Model, starts: Float[Array, " span"], lengths: Float[Array, " span"]) -> Bool[Array, " span"]:
    """Whether a periodic drive has a corner within each of these spans of phase."""
    breaks = corners_in_a_period(model)
    is_within = (breaks.before - frozen(starts)[:, None]) % 1 < frozen(lengths)[:, None]
    return (breaks.found.any(axis=1) & is_within).any(axis=1)


def impulsive_loads(model: Model, heights: Float[Array, " signal"]) -> dict[str, Bool[Array, ""]]:
    """Whether each output takes an impulse when the drive's velocity jumps, from the peaks of a motion's `signals`."""
    count = len(model.mean_names)
    is_impulsive = heights[count : 2 * count] / limits(frozen(model)).period > _ROUND_OFF * heights[:count]
    return dict(list(zip(model.mean_names, is_impulsive, strict=True))[len(model.state_names) :])
