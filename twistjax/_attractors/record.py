"""What a motion ends on."""

from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from twistjax._orbits.orbit import Orbit

AttractorKind = Literal["periodic", "unsettled", "escaped", "failed"]

# A start's label is the number of its periodic orbit in a `Catalogue`, or else one of these.
UNSETTLED = -1
ESCAPED = -2
FAILED = -3
OTHER_KINDS: dict[int, AttractorKind] = {FAILED: "failed", ESCAPED: "escaped", UNSETTLED: "unsettled"}


class Attractor(NamedTuple):
    """`state` is the motion's last one at the start of a period, in the system's units.

    Only a periodic motion has an `orbit`. An unsettled one has reached none, as in chaos or in a long transient.
    """

    kind: AttractorKind
    state: Float[np.ndarray, " n"]
    orbit: Orbit | None = None

    @classmethod
    def on(cls, orbit: Orbit) -> "Attractor":
        """A periodic one."""
        return cls("periodic", np.asarray(orbit.state), orbit)
