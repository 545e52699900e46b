"""Where each of many starts ends up."""

import math
import warnings
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from twistjax._attractors import labelling, record
from twistjax._attractors.identity import warn_of_an_offset
from twistjax._attractors.settle import with_speed
from twistjax._attractors.uncertain import rechecked
from twistjax._core.arrays import on_host
from twistjax._core.checks import as_count, as_states, as_tolerance
from twistjax._core.printing import named
from twistjax._core.system import ForcedSystem, with_arrays
from twistjax._flow.ranges import out_of_range
from twistjax._flow.validity import check_system
from twistjax._orbits.cycles import model_for_starts
from twistjax._orbits.shooting import find_orbit
from twistjax._orbits.trajectory import MAX_PERIODS
from twistjax._parallel.progress import progress_bar
from twistjax._parallel.size import check_size


class Basins(eqx.Module):
    """For each start in `states`, the number of its attractor in `labels`.

    `attractors` has an `Orbit` for each periodic one, and then an `Attractor` for each chaotic or quasi-periodic one.

    A label is `UNSETTLED` (−1) if the start reached none of them within `max_periods`, as in a long
    transient; `ESCAPED` (−2) if its solution blew up or left the `domain`; and `FAILED` (−3) if it could not
    be integrated for another reason, or if a feedback law took a parameter out of its range.
    An attractor that was found is listed even if no start was seen to reach it.

    `uncertain` marks the labels that a finer integration changes or cannot confirm, as on a fractal boundary. Each is
    that of the finest run. It is None if the result comes from a file that does not say.
    """

    UNSETTLED: ClassVar[int] = record.UNSETTLED
    ESCAPED: ClassVar[int] = record.ESCAPED
    FAILED: ClassVar[int] = record.FAILED

    system: ForcedSystem
    states: Float[np.ndarray, "start n"]
    attractors: list[Any]
    labels: Int[np.ndarray, " start"]
    max_periods: int = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    uncertain: Bool[np.ndarray, " start"] | None = eqx.field(kw_only=True, default=None)

    def __repr__(self) -> str:
        lines = [f"Basins of {type(self.system).__name__} for {self.labels.size:,} starts"]
        for label, (found, share) in enumerate(zip(self.attractors, self.shares, strict=True)):
            means = named({name: found.mean[name] for name in self.system.state_names})
            kind = f"period {found.periods}" if found.periods else found.kind
            if found.periods and not self.system._has_clock():
                kind = f"period {found.period:.6g}"
            lines.append(f"label {label}: {share:.1%}, {kind}, mean {means}")
        counts = {text: np.count_nonzero(self.labels == label) for text, label in UNLABELLED.items()}
        lines += [f"{text}: {count:,}" for text, count in counts.items() if count]
        checked = "not checked" if self.uncertain is None else f"{np.count_nonzero(self.uncertain):,}"
        return "\n  ".join([*lines, f"uncertain labels: {checked}, at a tolerance of {self.tolerance:g}"])

    @property
    def shares(self) -> Float[np.ndarray, " attractor"]:
        """Each attractor's fraction of all the starts. What they lack of 1 has one of the other labels."""
        return np.bincount(self.labels[self.labels >= 0], minlength=len(self.attractors)) / self.labels.size


# The names of the other labels. At the end of a list, each stands at its own index.
UNLABELLED = {kind: label for label, kind in record.OTHER_KINDS.items()}


def basins(
    system: ForcedSystem,
    states: Any,
    *,
    max_periods: int = 3000,
    tolerance: float = 1e-5,
    scheduler: Any = None,
    progress: bool | None = None,
) -> Basins:
    """Follow each start, an array with the states on its last axis, until it settles on an attractor.

    The attractors are found on the way, with orbits up to 16 periods long, and angles count modulo 2π. A start gets an
    orbit's label once it is inside a region that the orbit is seen to draw in. It gets that of a chaotic or
    quasi-periodic attractor if it moves among that one's points after `max_periods`.
    `tolerance` bounds each step's error estimate.
    Starts whose labels may depend on it are followed again with finer ones: see `Basins.uncertain`.
    `scheduler` is a Dask client or address. `progress` is as for `sweep`.

    With no clock, a period is the time in which a motion swings to and fro. One that comes to rest stays `UNSETTLED`.
    """
    system = with_arrays(system)
    max_periods = as_count(max_periods, "max_periods", MAX_PERIODS)
    tolerance = float(as_tolerance(tolerance))
    check_size(math.prod(np.shape(states)[:-1]) if eqx.is_array(states) else 0, 8 * len(system.state_names) + 4)
    states = as_states(system, states)
    shape = states.shape[:-1]
    if not system.state_names:  # every start is the same
        orbit = on_host(find_orbit(system))
        labels = np.zeros(shape, np.int32)
        return Basins(system, states, [orbit], labels, max_periods, tolerance, uncertain=np.zeros(shape, bool))
    rows = states.reshape(-1, states.shape[-1])
    model = model_for_starts(system, rows, np.quantile(np.abs(rows), 0.75, axis=0, method="higher"))
    check_system(model)
    starts = model.scaled(rows)
    labeller = labelling.Labeller(model, max_periods, scheduler, with_aperiodic=True)
    with progress_bar("Starts", len(starts), progress) as advance:
        first = labeller.run(starts, tolerance, advance)
        labels, changed = rechecked(labeller, starts, first, tolerance)
    orbits, labels = labeller.in_order(labels.reshape(shape))
    warn_of_an_offset(model, orbits)
    attractors = [*orbits, *(with_speed(model, found) for found in labeller.aperiodic.attractors)]
    if system._state_bounds() and (failed := np.count_nonzero(labels == Basins.FAILED)):
        warnings.warn(f"{failed:,} starts are labelled FAILED. The likely cause: {out_of_range(model)}", stacklevel=2)
    return Basins(system, states, attractors, labels, max_periods, tolerance, uncertain=changed.reshape(shape))
