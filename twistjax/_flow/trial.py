"""A short, coarse run of a system, from which its scales and its method are decided."""

from typing import NamedTuple

import numpy as np

from twistjax._core.arrays import Numbers, namespace
from twistjax._flow.flow import MOST_IN_A_ROW, in_a_row
from twistjax._flow.intervals import Interval
from twistjax._solvers.newton import ROUGH_RTOL
from twistjax._tracing.model import Model

INTERVALS = MOST_IN_A_ROW
LENGTH = 0.1011  # of each, in periods: no simple fraction, so that no harmonic hides between the samples


class Trial(NamedTuple):
    """A row for each interval, in the model's units and with time in periods. After a failure they are NaN."""

    # At its start:
    states: Numbers
    rates: Numbers
    jacobians: Numbers
    # Over it: the size of each state and output.
    sizes: Numbers


def trial(model: Model, start: Numbers, length: Numbers) -> Trial:
    """From `start`, in intervals of this `length`."""
    rows, n = in_a_row(Interval(model, start, length), ROUGH_RTOL, INTERVALS), len(start)
    xp = namespace(rows)
    ends, means, rates, jacobians = xp.split(rows, np.cumsum([n, len(model.scale), n]), axis=1)
    sizes = xp.hstack([xp.maximum(abs(means[:, :n]), abs(ends)), abs(means[:, n:])])
    return Trial(xp.vstack([start, ends[:-1]]), rates, jacobians.reshape(-1, n, n), sizes)
