"""A search for all the attractors of one system, of any kind."""

import warnings
from typing import Any

import numpy as np

from twistjax._attractors.identity import warn_of_an_offset
from twistjax._attractors.labelling import Labeller
from twistjax._attractors.long_run import TOLERANCE
from twistjax._attractors.record import ESCAPED, FAILED, Attractor
from twistjax._attractors.settle import affordable_periods, on_orbit, settle, settled, with_speed
from twistjax._attractors.starts import default_starts, nudged, some_of
from twistjax._core.arrays import is_traced
from twistjax._core.checks import as_states
from twistjax._core.system import ForcedSystem, with_arrays
from twistjax._flow.isolation import why_not_isolated
from twistjax._flow.validity import check_system, own_guess
from twistjax._maps.batching import batches_all
from twistjax._orbits.cycles import model_for_starts
from twistjax._parallel.progress import progress_bar

_PERIODS = 1000  # for which all the starts are followed
_COSTLY_STARTS = 64  # where each may need step control of its own


def attractors(system: ForcedSystem, *, starts: Any = None) -> list[Attractor]:
    """The distinct results of `settle` from many starts: the stable orbits by period, and then the others.

    One more entry stands for the starts that stay unsettled, if there are any, and one for those that escape.
    By default the starts fill boxes of several sizes around the motion from the system's guess; `starts` is an array of
    states to use instead. An attractor can be missed if few starts reach it.
    """
    if is_traced((system := with_arrays(system), starts)):
        raise TypeError("attractors cannot be traced.")
    if not system.state_names:
        return [settle(system, [])]
    given = None if starts is None else as_states(system, starts).reshape(-1, len(system.state_names))
    model = model_for_starts(system, given, None if given is None else np.quantile(abs(given), 0.75, axis=0))
    check_system(model)
    seeds = nudged(default_starts(model)) if given is None else model.scaled(given)
    if given is None and not batches_all(model):
        seeds = some_of(seeds, _COSTLY_STARTS)
    if reason := why_not_isolated(model, own_guess(model) if given is None else seeds[0]):
        warnings.warn(f"The attractors form a family, of which the list can hold only a few. {reason}", stacklevel=2)
    labeller = Labeller(model, _PERIODS, with_aperiodic=True)
    with progress_bar("Starts", len(seeds)) as advance:
        outcomes = labeller.run(seeds, TOLERANCE, advance)
        others = list(labeller.aperiodic.others)
        for orbit in (each.orbit for each in others if each.orbit is not None and each.orbit.stable):
            labeller.catalogue.add_orbit(orbit)
        if ESCAPED in outcomes.labels:
            others.append(settled(model, seeds[outcomes.labels == ESCAPED][0], affordable_periods(model)))
        orbits = [labeller.catalogue.orbits[number] for number in labeller.catalogue.order()]
        found = [*(on_orbit(model, orbit) for orbit in orbits), *labeller.aperiodic.attractors]
        for kind in ("unsettled", "escaped"):
            found += [each for each in others if each.kind == kind][:1]
        found = [with_speed(model, each) for each in found]
    warn_of_an_offset(model, orbits)
    if failed := np.count_nonzero(outcomes.labels == FAILED):
        warnings.warn(f"{failed:,} starts could not be integrated, so the list may lack an attractor.", stacklevel=2)
    if unexamined := labeller.aperiodic.unexamined:
        warnings.warn(
            f"{unexamined:,} starts reached none of these within {_PERIODS:,} periods, so the list may lack an "
            "attractor. Motions settle slowly with weak damping, and with none each has a torus of its own.",
            stacklevel=2,
        )
    return found
