"""Which attractors there are: in each of some cells, beside one system's own orbit, or at the end of one start."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from twistjax._attractors.catalogue import Catalogue
from twistjax._attractors.following import follow
from twistjax._attractors.identity import ScaledState, mirror_image, state_of
from twistjax._attractors.labelling import FEWEST_PERIODS, Labeller, periods_to_settle
from twistjax._attractors.leaps import SLACK, Leaps, Orbits
from twistjax._attractors.record import ESCAPED, FAILED, OTHER_KINDS, UNSETTLED, Attractor
from twistjax._attractors.refining import refined_orbit
from twistjax._attractors.settle import with_speed
from twistjax._attractors.starts import Starts, pushes
from twistjax._core.arrays import on_host
from twistjax._core.system import ForcedSystem
from twistjax._flow.decision import decide
from twistjax._maps.batching import budget
from twistjax._maps.cells import TOLERANCE, CellMaps, Integers, Mask, Parameters, States
from twistjax._maps.columns import joined, select
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.shooting import find_orbit
from twistjax._tracing.model import Model, model_of

_FEW_PUSHES = 8


class Search:
    """The stable orbits of some cells, which each have a column of parameters.

    `aperiodic` has the last states of the motions that stayed bounded and reached no orbit, and `aperiodic_cells` their
    cells. `failed` counts each cell's starts that escaped or could not be integrated.
    `as_built` ignores motions that wind a spring up.
    """

    def __init__(self, maps: CellMaps, columns: Parameters, as_built: bool = True) -> None:
        self.model = maps.model
        self.maps = maps
        self.columns = columns
        self.as_built = as_built
        self.strategy = Leaps(maps, columns)
        self.catalogue = self.strategy.catalogue
        self.aperiodic = np.zeros((len(self.model.state_names), 0))
        self.aperiodic_cells = np.zeros(0, int)
        self.failed = np.zeros(columns.shape[1], int)

    def run(self, cells: Integers, starts: States, thorough: bool = True) -> Orbits:
        """Follow each start in its cell. Returns the orbits that are new, with their mirror images.

        A `thorough` search also runs Newton's method from the starts, for orbits whose basins are small.
        """
        with np.errstate(all="ignore"):
            if thorough:
                self.strategy.solve(cells, starts, np.ones_like(cells))
            ends = follow(self.strategy, starts, cells)
            new = self.strategy.take_new()
            if self.model.mirror is not None:
                images = self.maps.mirror_images(self.columns[:, new.cells], new.states)
                lacking = self.catalogue.find(new.cells, images) == UNSETTLED
                self.strategy.solve(new.cells[lacking], images[:, lacking], new.periods[lacking])
                new = joined([new, self.strategy.take_new()])
        has_failed = np.isin(ends.labels, [ESCAPED, FAILED])
        np.add.at(self.failed, cells, has_failed)
        is_aperiodic = (ends.labels < 0) & ~has_failed & ~self.is_ignored(ends.states.T)
        self.aperiodic = np.hstack([self.aperiodic, ends.states[:, is_aperiodic]])
        self.aperiodic_cells = np.append(self.aperiodic_cells, cells[is_aperiodic])
        return select(new, ~self.is_ignored(new.states.T))

    @property
    def has_aperiodic(self) -> Mask:
        return np.bincount(self.aperiodic_cells, minlength=len(self.failed)) > 0

    def counts(self) -> Integers:
        """Each cell's stable orbits, but for those that are ignored."""
        owners = self.catalogue.owners
        is_first_point = np.diff(owners, prepend=UNSETTLED) > 0
        return (is_first_point & ~self.is_ignored(self.catalogue.points)).sum(axis=1)

    def is_multistable(self) -> Mask:
        """Whether each cell has more than one stable motion, given that one is a periodic orbit."""
        return (self.counts() > 1) | self.has_aperiodic

    def is_ignored(self, states: np.ndarray) -> Bool[np.ndarray, "*states"]:
        """Of rows of states. A weak spring can stay wound up by over half a turn, but no real joint does."""
        model = self.model
        return model.system()._is_wound_up(model.restored(states), model.angles) & self.as_built


class Coexistence(NamedTuple):
    """A system's own orbit, and the other attractors that a search found beside it."""

    gait: Orbit
    others: Sequence[Attractor] = ()  # one of each mirror pair of orbits; and then one for all that is not periodic
    failed: int = 0  # how many starts escaped, or could not be integrated

    @property
    def stability(self) -> Literal["stable", "bistable", "unstable"]:
        """Whether the gait is the only stable motion, one of several, or none of them."""
        if not self.gait.stable:
            return "unstable"
        return "bistable" if self.others else "stable"


def attractors_beside(
    gait: Orbit, suspects: Sequence[Float[np.ndarray, " n"]] = (), few_starts: bool = False
) -> Coexistence:
    """Where pushes lead, and these further states, if not back to the gait."""
    state = np.asarray(gait.state)
    if not state.size:
        return Coexistence(gait)
    model = decide(model_of(gait.system), state)
    count = _FEW_PUSHES if few_starts else budget(model).pushes
    starts = np.vstack([pushes(model, model.scaled(state), count), *map(model.scaled, suspects)])
    maps = CellMaps(model)
    search = Search(maps, maps.columns(1))
    if gait.stable:
        search.catalogue.add_orbit(gait)
    new = search.run(np.zeros(len(starts), int), starts.T, thorough=not few_starts)

    found = [_refined(model, each, int(periods)) for each, periods in zip(new.states.T, new.periods, strict=True)]
    later = _after_more_periods(model, search.aperiodic.T, gait)
    lost = [each for each in later if each.kind in ("escaped", "failed")]
    found += [
        each
        for each in later
        if each.kind not in ("escaped", "failed") and not search.is_ignored(model.scaled(each.state))
    ]
    aperiodic = [each for each in found if each.orbit is None]
    periodic = _one_of_each_pair(model, [each.orbit for each in found if each.orbit is not None], gait)
    return Coexistence(gait, [*map(Attractor.on, periodic), *aperiodic[:1]], int(search.failed[0]) + len(lost))


def _one_of_each_pair(model: Model, orbits: list[Orbit], gait: Orbit) -> list[Orbit]:
    """In order, without the gait and without mirror images."""
    catalogue = Catalogue(model)
    for orbit in [gait, *orbits] if orbits else []:
        if catalogue.number_of(state_of(model, orbit)) == UNSETTLED:
            catalogue.add_orbit(orbit)
            if model.mirror is not None:
                catalogue.add_motion(mirror_image(model, orbit), int(orbit.periods))
    return [catalogue.orbits[number] for number in catalogue.order() if number > 0]


def _after_more_periods(model: Model, states: Starts, gait: Orbit | None = None) -> list[Attractor]:
    """Where motions end that leaps have not settled. A slow spiral cannot leap, but soon enters its orbit's trap."""
    if not len(states):
        return []
    labeller = Labeller(model, periods_to_settle(gait) or FEWEST_PERIODS, with_aperiodic=True)
    labels = labeller.run(states, TOLERANCE).labels
    first_with = lambda label: model.restored(states[labels == label][0])
    ends = [Attractor(OTHER_KINDS[label], first_with(label)) for label in (FAILED, ESCAPED) if label in labels]
    ends += [Attractor.on(labeller.catalogue.orbits[label]) for label in np.unique(labels[labels >= 0])]
    ends += [with_speed(model, found) for found in labeller.aperiodic.attractors]
    for found in labeller.aperiodic.others:
        ends.append(found if found.orbit is None or found.orbit.stable else Attractor("unsettled", found.state))
    return ends + ([Attractor("unsettled", first_with(UNSETTLED))] if labeller.aperiodic.unexamined else [])


def _refined(model: Model, state: ScaledState, periods: int) -> Attractor:
    """A search's stable orbit in full. If it fails the checks of an `Orbit`, the motion counts as unsettled."""
    orbit = refined_orbit(model, state, periods, nearest=False)
    return Attractor("unsettled", model.restored(state)) if orbit is None else Attractor.on(orbit)


def attractor_from(system: ForcedSystem, start: Float[np.ndarray, " n"]) -> Attractor:
    """Where one start leads."""
    if not start.size:
        return Attractor.on(on_host(find_orbit(system)))
    model = decide(model_of(system), start)
    maps = CellMaps(model)
    strategy = Leaps(maps, maps.columns(1), slack=SLACK / 10)  # this start must keep to its own basin
    ends = follow(strategy, model.scaled(start)[:, None])
    (label,) = ends.labels
    if label == UNSETTLED:
        return _after_more_periods(model, ends.states.T)[0]
    if label in OTHER_KINDS:
        return Attractor(OTHER_KINDS[label], model.restored(ends.states[:, 0]))
    points = strategy.catalogue.section(label)
    return _refined(model, points[0], len(points))


def are_bistable(system: ForcedSystem, values: Mapping[str, np.ndarray], states: Starts) -> Mask:
    """For each of some parameter values, whether a few pushes do not all lead back to the stable orbit at `states`."""
    if not len(states):
        return np.zeros(0, bool)
    model = model_of(system, *values)
    maps = CellMaps(model)
    search = Search(maps, maps.columns(len(states), values))
    cells = np.arange(len(states))
    search.catalogue.add(cells, states.T[None])
    starts = np.vstack([pushes(model, state, _FEW_PUSHES) for state in states])
    search.run(np.repeat(cells, _FEW_PUSHES), starts.T, thorough=False)
    return search.is_multistable() | (search.failed > 0)
