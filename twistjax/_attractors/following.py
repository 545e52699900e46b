"""Follow starts until each reaches an attractor. Every analysis that runs a transient to its end calls `follow`.

Arrays have the motions on their last axis.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from twistjax._attractors.identity import distance
from twistjax._attractors.record import ESCAPED, FAILED, UNSETTLED
from twistjax._core.system import whole_turns
from twistjax._maps.cells import Integers, States
from twistjax._maps.columns import select
from twistjax._maps.step_counts import FEWEST_STEPS
from twistjax._orbits.growth import escape_bound
from twistjax._parallel.progress import progress_bar
from twistjax._solvers.batch_linalg import largest
from twistjax._tracing.model import Model

LONGEST_PERIOD = 16


class Motions(NamedTuple):
    """Those that are still being followed."""

    numbers: Integers  # of their starts
    cells: Integers
    states: States
    periods: Integers  # after which each seems to repeat
    steps: Float[np.ndarray, " cell"]  # to expect of the integrator in a period
    checksums: States  # the sums of their states on the way, if the strategy keeps those


class Strategy(Protocol):
    """How motions advance, and how their arrival shows: by `PeriodByPeriod` or by `Leaps`."""

    @property
    def model(self) -> Model: ...

    def stages(self) -> Iterator[range]:
        """The periods or leaps of each, which ends in a search. After the last, a motion is unsettled."""

    def advance(self, motions: Motions, stage: range, bound: float) -> Motions:
        """A state that cannot be integrated becomes NaN. One that is beyond the bound need go no further."""

    def search(self, motions: Motions) -> Motions:
        """Add the stable orbits that they are near to the catalogue. They may advance further in doing so."""

    def arrivals(self, motions: Motions) -> Integers:
        """The catalogue's number of the orbit that each has reached, or `UNSETTLED`."""


class Ends(NamedTuple):
    """Each start's label, its last state, and the sum of its states on the way, which tells two runs apart."""

    labels: Integers
    states: States
    checksums: States


def follow(strategy: Strategy, starts: States, cells: Integers | None = None) -> Ends:
    """Follow each start, in its cell of the catalogue. With no `cells`, all are of one system."""
    count = starts.shape[1]
    cells = np.zeros(count, int) if cells is None else cells
    steps = np.full(count, 2.0 * FEWEST_STEPS)
    motions = Motions(np.arange(count), cells, starts, np.ones(count, int), steps, np.zeros_like(starts))
    ends = Ends(np.full(count, UNSETTLED, np.int32), starts.copy(), np.zeros_like(starts))
    bound = escape_bound(starts)

    def without_the_ended(motions: Motions, labels: Integers) -> Motions:
        has_ended = labels != UNSETTLED
        if not has_ended.any():
            return motions
        advance(int(has_ended.sum()))
        ends.labels[motions.numbers[has_ended]] = labels[has_ended]
        ends.states[:, motions.numbers[has_ended]] = motions.states[:, has_ended]
        ends.checksums[:, motions.numbers[has_ended]] = motions.checksums[:, has_ended]
        return select(motions, ~has_ended)

    with np.errstate(all="ignore"), progress_bar("Settled", count) as advance:
        for stage in strategy.stages():
            if not motions.numbers.size:
                break
            motions = strategy.advance(motions, stage, bound)
            sizes = largest(motions.states)
            motions = without_the_ended(
                motions, np.select([np.isnan(sizes), sizes > bound], [FAILED, ESCAPED], UNSETTLED)
            )
            motions = motions._replace(states=motions.states - whole_turns(strategy.model, motions.states.T).T)
            if motions.numbers.size:
                motions = strategy.search(motions)
            motions = without_the_ended(motions, strategy.arrivals(motions))
    ends.states[:, motions.numbers] = motions.states
    ends.checksums[:, motions.numbers] = motions.checksums
    return ends


class Recurrence(NamedTuple):
    """The least number of `periods` after which each motion comes about as near to a state as it ever does."""

    periods: Integers
    gaps: Float[np.ndarray, " cell"]  # how near that is
    states: States  # the last ones, to which these refer


def recurrence(model: Model, states: States, one_period: Callable[[States], States]) -> Recurrence:
    """From the next `LONGEST_PERIOD` periods."""
    history = [states]
    for _ in range(LONGEST_PERIOD):
        history.append(one_period(history[-1]))
    last, *earlier = (each.T for each in reversed(history))
    gaps = distance(model, last, np.array(earlier))
    gaps[np.isnan(gaps)] = np.inf
    least = gaps.min(axis=0)
    return Recurrence((gaps <= 2 * least + 1e-4).argmax(axis=0) + 1, least, last.T)
