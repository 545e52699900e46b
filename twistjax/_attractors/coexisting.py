"""A search for all the orbits of one system."""

import warnings
from typing import Any

import equinox as eqx
import numpy as np

from twistjax._attractors.catalogue import Catalogue
from twistjax._attractors.identity import (
    SAME_ORBIT,
    ScaledState,
    advance,
    distance,
    is_own_image,
    mirror_image,
    state_of,
    warn_of_an_offset,
)
from twistjax._attractors.index_sum import missing_index
from twistjax._attractors.record import UNSETTLED
from twistjax._attractors.refining import refined_orbit
from twistjax._attractors.starts import STARTS, Starts, default_starts, some_of
from twistjax._core.arrays import on_host
from twistjax._core.checks import as_count, as_states
from twistjax._core.system import ForcedSystem, is_angle, offset
from twistjax._flow.decision import decide
from twistjax._flow.isolation import has_left_level, why_not_isolated
from twistjax._flow.symmetries import symmetries
from twistjax._flow.validity import check_system, own_guess
from twistjax._maps.batching import MOST_STEPS_IN_A_BATCH, batches_all
from twistjax._maps.cells import CellMaps
from twistjax._maps.kernel import Shot
from twistjax._maps.step_counts import FEWEST_STEPS, StepControl
from twistjax._orbits.orbit import Orbit, outcome_of
from twistjax._orbits.shooting import find_orbit, orbit_near
from twistjax._parallel.progress import progress_bar, tally
from twistjax._solvers.newton import ROUGH_RTOL
from twistjax._tracing.model import Model, model_of

_COSTLY_STARTS = 64  # where each needs step control of its own
_PASSES = 40  # of Newton's method
_FEW_STARTS = 16
_MOST_ORBITS = 200
_MOST_ROUNDS = 4  # of further starts


def coexisting_orbits(system: ForcedSystem, *, periods: int = 1, starts: Any = None) -> list[Orbit]:
    """The distinct orbits, stable or not, that Newton's method finds from many starts at once.

    It finds the orbits whose period divides `periods`. Angles count modulo 2π, and each orbit is given with its mean
    angles in (−π, π]. By default the starts fill boxes of several sizes around the motion from the system's guess;
    `starts` is an array of states to use instead.

    The list is closed under any symmetry that permutes the states or changes their signs, declared or not. A warning
    says if the orbits' indices show that one is missing. A missing pair of a saddle and a node does not show.
    """
    periods = as_count(periods, "periods", 64)
    if not model_of(system).state_names:
        return [on_host(find_orbit(system))]
    given = None if starts is None else as_states(system, starts).reshape(-1, len(system.state_names))
    model = decide(model_of(system), None if given is None else np.quantile(abs(given), 0.75, axis=0))
    check_system(model)
    if reason := why_not_isolated(model, own_guess(model) if given is None else model.scaled(given[0])):
        warnings.warn(f"The list can hold only isolated orbits. {reason}", stacklevel=2)
    with np.errstate(all="ignore"), progress_bar("Coexisting orbits"):
        search = _SymmetricList(model, periods)
        seeds = default_starts(model) if given is None else model.scaled(given)
        search.take(_candidates(model, seeds, periods, given is not None))
        # A very unstable orbit needs multiple shooting, which only a few starts can get.
        alone = (orbit_near(model, seed, 1e-6, float(periods)) for seed in seeds[: 1 if given is None else _FEW_STARTS])
        search.take([point.start for point in alone if not point.status])
        missing = search.complete() if given is None else missing_index(search.catalogue, periods)
        if not reason and any(
            _is_on_other_level(model, orbit, seeds[-1]) for orbit in search.catalogue.orbits.values()
        ):
            warnings.warn(
                "The list can hold only isolated orbits. One of them has the multiplier 1, or lies at an extremum or a "
                "saddle of a conserved quantity, so there may be families of orbits beside them.",
                stacklevel=2,
            )
    warn_of_an_offset(model, search.catalogue.orbits.values())
    if missing:
        warnings.warn(
            f"At least one orbit is missing beside the {len(search.catalogue.orbits)} that were found: their indices, "
            f"the signs of det(I − monodromy), add up to {abs(missing)} too {'little' if missing > 0 else 'much'}. "
            "Pass other `starts`, or move the parameters a little if they are next to a bifurcation.",
            stacklevel=2,
        )
    return [search.catalogue.orbits[number] for number in search.catalogue.order()]


def _is_on_other_level(model: Model, orbit: Orbit, start: np.ndarray) -> bool:
    """Whether an orbit gives away a conserved quantity that has no known formula."""
    if not model.equations.may_conserve:
        return False
    outcome = outcome_of(model, orbit, start)
    return bool(outcome.is_suspect(model) and has_left_level(model, outcome))


class _SymmetricList:
    """A catalogue of orbits that is kept closed under the system's symmetries."""

    def __init__(self, model: Model, periods: int) -> None:
        self.model = model
        self.periods = periods
        self.catalogue = Catalogue(model)
        self.symmetries = symmetries(model)

    def take(self, candidates: list[np.ndarray]) -> None:
        """Add the orbits near these states, and their images."""
        tally("candidates", len(candidates))
        model = self.model
        tries = 0
        while candidates:
            guess, *rest = candidates
            others = np.reshape(rest, (-1, len(guess)))
            candidates = list(others[distance(model, guess, others) > SAME_ORBIT])
            if self.catalogue.number_of(guess) != UNSETTLED:
                continue
            if (tries := tries + 1) > _MOST_ORBITS * self.periods:
                raise ValueError(
                    f"The search found more than {_MOST_ORBITS} orbits, so they may not be isolated. Pass fewer starts."
                )
            if (orbit := refined_orbit(model, guess, self.periods)) is None:
                continue
            if model.mirror is not None:
                orbit = eqx.tree_at(lambda orbit: orbit.symmetric, orbit, np.bool_(is_own_image(model, orbit)))
                candidates.append(mirror_image(model, orbit))
            self.catalogue.add_orbit(orbit)
            candidates += self._images(orbit)

    def complete(self) -> int:
        """Search among the orbits for as long as that finds more, or their count is off. Returns `missing_index`."""
        missing = missing_index(self.catalogue, self.periods)
        has_grown = len(self.catalogue.orbits) > 1
        for seed in range(1, _MOST_ROUNDS + 1):
            count = len(self.catalogue.orbits)
            if not count or not (missing or has_grown and batches_all(self.model)):
                break
            self.take(_candidates(self.model, self._starts_among(seed), self.periods, False))
            if has_grown := len(self.catalogue.orbits) > count:
                missing = missing_index(self.catalogue, self.periods)
        return missing

    def _images(self, orbit: Orbit) -> list[np.ndarray]:
        model = self.model
        state = state_of(self.model, orbit)
        shifts = {symmetry.shift for symmetry in self.symmetries} - {0.0}
        later = {0.0: state} | {shift: advance(model, state, shift) for shift in shifts}
        return [model.scaled(matrix @ model.restored(later[shift])) for matrix, shift in self.symmetries]

    def _starts_among(self, seed: int) -> np.ndarray:
        """Near the lines through two orbits, since a saddle lies between two attractors, and often close to one."""
        rng = np.random.default_rng(seed)
        points = self.catalogue.section()
        first, second = points[rng.integers(len(points), size=(2, STARTS))]
        chords = offset(self.model, second, first)
        spread = np.where(is_angle(self.model), np.pi, abs(points).max(axis=0) + np.ptp(points, axis=0))
        scatter = rng.normal(size=first.shape) * spread * 10 ** rng.uniform(-2, 0, (STARTS, 1))
        return first + rng.uniform(-0.25, 0.75, (STARTS, 1)) * chords + scatter


def _candidates(model: Model, seeds: Starts, periods: int, all_wanted: bool) -> list[ScaledState]:
    """States near orbits, by Newton's method from all the seeds; or from fewer, where each is costly."""
    maps = CellMaps(model)
    steps = _first_period(maps, seeds[:1]).steps[0]
    if not all_wanted and not batches_all(model, steps):
        seeds = some_of(seeds, _COSTLY_STARTS)
    # After a period or two, a start has lost its fast components, and Newton has an easier task.
    later = _first_period(maps, seeds[::2])
    states = np.hstack([seeds.T, later.image[:, np.isfinite(later.image[0])]])
    count = states.shape[1]
    most_steps = 16 * periods * (4 + np.quantile(later.steps, 0.25))  # beyond that, an iterate has run away
    roots = maps.roots(maps.columns(count), states, np.full(count, periods), _PASSES, most_steps)
    return list(roots.states.T[np.isfinite(roots.leading)])


def _first_period(maps: CellMaps, seeds: Starts) -> Shot:
    control = StepControl(FEWEST_STEPS, FEWEST_STEPS, MOST_STEPS_IN_A_BATCH, ROUGH_RTOL)
    return maps.over(1)(maps.columns(len(seeds)), seeds.T, np.zeros_like(seeds.T), control)
