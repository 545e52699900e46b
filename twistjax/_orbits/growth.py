"""Whether a motion grows without bound."""

import numpy as np
from jaxtyping import Bool, Float

from twistjax._core.arrays import Numbers, namespace
from twistjax._solvers.linalg import zero_unless_finite

_ESCAPE = 1e8  # times the size of the starts
_OCTAVES = 4  # doublings of the time, over which growth is judged
_LEAST_GROWTH = 1.1  # in each of them, as for the seventh root of the time
_NO_LESS = 0.95  # of the gain in the octave before. A motion that levels off gains less and less


def escape_bound(starts: Float[Numbers, "..."]) -> Numbers:
    """The size of a state, as the model counts it, beyond which a motion from these starts has escaped."""
    return _ESCAPE * (1 + abs(zero_unless_finite(starts)).max(initial=0.0))


def keeps_growing(sizes: Float[Numbers, "time ..."]) -> Bool[Numbers, "..."]:
    """Whether each series of sizes, at evenly spaced times, grows like a power of the time or faster."""
    xp = namespace(sizes)
    if len(sizes) < 2**_OCTAVES:
        return xp.zeros(sizes.shape[1:], bool)
    ends = len(sizes) >> np.arange(_OCTAVES, -1, -1)
    means = xp.array([sizes[first:last].mean(axis=0) for first, last in zip(ends, ends[1:], strict=False)])
    gains = xp.diff(means, axis=0)
    return (means[1:] > _LEAST_GROWTH * means[:-1]).all(axis=0) & (gains[1:] >= _NO_LESS * gains[:-1]).all(axis=0)
