"""What a motion ends on."""

from typing import Any, Literal

import equinox as eqx
import numpy as np
from jaxtyping import Float

from twistjax._core.printing import named_states, with_error
from twistjax._core.system import ForcedSystem
from twistjax._orbits.orbit import Orbit

AttractorKind = Literal["periodic", "quasiperiodic", "chaotic", "unsettled", "escaped", "failed"]
APERIODIC_KINDS = ("quasiperiodic", "chaotic")

# A start's label is the number of its periodic orbit in a `Catalogue`, or else one of these.
UNSETTLED = -1
ESCAPED = -2
FAILED = -3
OTHER_KINDS: dict[int, AttractorKind] = {FAILED: "failed", ESCAPED: "escaped", UNSETTLED: "unsettled"}
FIRST_APERIODIC = -4  # the label of the first one in an `AperiodicCatalogue`. The others follow downward

_MEANINGS = {
    "escaped": "It grows without bound, or leaves the system's domain.",
    "unsettled": "The run does not decide, as in a long transient. More periods may.",
}


class Attractor(eqx.Module):
    """What a motion ends on. Its `kind` is "periodic", "quasiperiodic", "chaotic", "escaped" or "unsettled".

    - `state`: the motion's last one at the start of a period. `section` has a row for that of each period.
    - `orbit`: the `Orbit` of a periodic motion. It is unstable only if the motion began exactly on it.
    - `mean`: the average of each state and output, by name. An angle that goes round irregularly has NaN.
    - `exponent`: the largest Lyapunov exponent, per unit time.
    - `speed`, `turn_rate`: a vehicle's speed, as `mean_speed` measures it, and its mean yaw rate to the left.

    Each has an error, as in `mean_error`: the half width of its 95 % interval. The numbers of an unsettled motion
    describe the run alone, and those of one that has escaped are NaN.
    """

    kind: AttractorKind = eqx.field(static=True)
    state: Float[Any, " n"]
    orbit: Orbit | None = None
    system: ForcedSystem = eqx.field(kw_only=True, default=None)
    section: Float[np.ndarray, "period n"] = eqx.field(kw_only=True, default=None)
    mean: dict[str, Any] = eqx.field(kw_only=True, default_factory=dict)
    mean_error: dict[str, Any] = eqx.field(kw_only=True, default_factory=dict)
    exponent: Any = eqx.field(kw_only=True, default=None)
    exponent_error: Any = eqx.field(kw_only=True, default=None)
    speed: Any = eqx.field(kw_only=True, default=None)
    speed_error: Any = eqx.field(kw_only=True, default=None)
    turn_rate: Any = eqx.field(kw_only=True, default=None)
    turn_rate_error: Any = eqx.field(kw_only=True, default=None)

    @classmethod
    def on(cls, orbit: Orbit) -> "Attractor":
        """A periodic one for a search's own use, with nothing but its state and its orbit."""
        return cls("periodic", np.asarray(orbit.state), orbit)

    @property
    def periods(self) -> int:
        """After how many forcing periods it repeats; 0 if it does not."""
        return 0 if self.orbit is None else int(self.orbit.periods)

    def __repr__(self) -> str:
        if self.system is None:
            return super().__repr__()
        title = f"Attractor of {type(self.system).__name__}: {self.kind}"
        if self.orbit is not None:
            title += f", of period {self.periods}" + ", but not stable" * (not self.orbit.stable)
        lines = [title, *([_MEANINGS[self.kind]] if self.kind in _MEANINGS else [])]
        lines.append(f"state: {named_states(self.system, self.state)}")
        if self.kind != "escaped":
            means = (f"{name} = {with_error(value, self.mean_error[name])}" for name, value in self.mean.items())
            lines.append(f"mean: {', '.join(means)}")
            lines.append(f"largest exponent: {with_error(self.exponent, self.exponent_error)}")
        if self.speed is not None and self.kind != "escaped":
            turning = with_error(self.turn_rate, self.turn_rate_error)
            lines.append(f"speed: {with_error(self.speed, self.speed_error)}, turn rate: {turning}")
        return "\n  ".join(lines)
