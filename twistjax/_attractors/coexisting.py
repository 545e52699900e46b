"""A search for all the orbits of one system."""

import functools
from typing import Any

import equinox as eqx
import numpy as np

from twistjax._attractors.identity import (
    Catalogue,
    advance,
    is_own_image,
    mirror_image,
    refined_orbit,
    state_of,
    warn_of_an_offset,
)
from twistjax._attractors.index_sum import missing_index
from twistjax._core.arrays import on_host
from twistjax._core.caller import warn
from twistjax._core.checks import as_count, as_states
from twistjax._core.system import ForcedSystem, is_angle, offset
from twistjax._flow.decision import decide
from twistjax._flow.flow import flow, linearised
from twistjax._flow.intervals import Interval
from twistjax._flow.isolation import has_left_level, why_not_isolated
from twistjax._flow.symmetries import symmetries
from twistjax._flow.validity import check_system, own_guess
from twistjax._maps import floquet
from twistjax._maps.batch_maps import BatchPoincareMap, BatchReturnMap, batches_any_start
from twistjax._maps.batch_newton import BatchNewton, Effort
from twistjax._maps.fixed_point import damped_root, fixed_point
from twistjax._maps.return_map import ReturnMap
from twistjax._orbits.orbit import Orbit, outcome_of
from twistjax._orbits.shooting import find_orbit, orbit_near
from twistjax._solvers.newton import ROUGH_RTOL
from twistjax._tracing.model import Model, model_of

_STARTS = 1024
_COSTLY_STARTS = 64  # of them, where each needs step control of its own
_PATIENCE = 20  # of Newton's steps from each of those
_FEW_STARTS = 16
_MOST_ORBITS = 200
_MOST_ROUNDS = 4  # of further starts
_SIZES = np.array([1.0, 1.5, 2, 2, 3, 4, 8, 16])  # of the boxes, in units of the motion's own
_SMALL_SIZES = np.geomspace(1e-4, 0.3, 8)  # about a state of rest, in units at which the field turns nonlinear
_WEAKLY_DAMPED = 0.1  # of the motion is lost in a period, at most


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
        warn(f"The list can hold only isolated orbits. {reason}")
    with np.errstate(all="ignore"):
        search = _Search(model, periods)
        seeds = default_starts(model) if given is None else model.scaled(given)
        search.take(_candidates(model, seeds, periods, given is not None))
        # A very unstable orbit needs multiple shooting, which only a few starts can get.
        alone = (orbit_near(model, seed, 1e-6, float(periods)) for seed in seeds[: 1 if given is None else _FEW_STARTS])
        search.take([point.start for point in alone if not point.status])
        missing = search.complete() if given is None else missing_index(search.catalogue, periods)
        if not reason and any(_is_on_other_level(model, orbit, seeds[-1]) for orbit in search.catalogue.orbits):
            warn(
                "The list can hold only isolated orbits. One of them has the multiplier 1, or lies at an extremum or a "
                "saddle of a conserved quantity, so there may be families of orbits beside them."
            )
    warn_of_an_offset(model, search.catalogue.orbits)
    if missing:
        warn(
            f"At least one orbit is missing beside the {len(search.catalogue.orbits)} that were found: their indices, "
            f"the signs of det(I − monodromy), add up to {abs(missing)} too {'little' if missing > 0 else 'much'}. "
            "Pass other `starts`, or move the parameters a little if they are next to a bifurcation."
        )
    return [search.catalogue.orbits[number] for number in search.catalogue.order()]


def _is_on_other_level(model: Model, orbit: Orbit, start: np.ndarray) -> bool:
    """Whether an orbit gives away a conserved quantity that has no known formula."""
    if not model.equations.may_conserve:
        return False
    outcome = outcome_of(model, orbit, start)
    return bool(outcome.is_suspect(model) and has_left_level(model, outcome))


class _Search:
    """A catalogue of orbits that is kept closed under the system's symmetries."""

    def __init__(self, model: Model, periods: int) -> None:
        self.model, self.periods = model, periods
        self.catalogue, self.symmetries = Catalogue(model), symmetries(model)

    def take(self, candidates: list[np.ndarray]) -> None:
        """Add the orbits near these states, and their images."""
        model, tries = self.model, 0
        while candidates:
            guess, *rest = candidates
            others = np.reshape(rest, (-1, len(guess)))
            candidates = list(others[np.abs(offset(model, others, guess)).max(axis=1) > 3e-5])
            if self.catalogue.find(guess, 1e-5) is not None:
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
            self.catalogue.add(orbit)
            candidates += self._images(orbit)

    def complete(self) -> int:
        """Search among the orbits for as long as that finds more, or their count is off. Returns `missing_index`."""
        missing, has_grown = missing_index(self.catalogue, self.periods), len(self.catalogue.orbits) > 1
        for seed in range(1, _MOST_ROUNDS + 1):
            count = len(self.catalogue.orbits)
            if not count or not (missing or has_grown and batches_any_start(self.model)):
                break
            self.take(_candidates(self.model, self._starts_among(seed), self.periods, False))
            if has_grown := len(self.catalogue.orbits) > count:
                missing = missing_index(self.catalogue, self.periods)
        return missing

    def _images(self, orbit: Orbit) -> list[np.ndarray]:
        model, state = self.model, state_of(self.model, orbit)
        shifts = {symmetry.shift for symmetry in self.symmetries} - {0.0}
        later = {0.0: state} | {shift: advance(model, state, shift) for shift in shifts}
        return [model.scaled(matrix @ model.restored(later[shift])) for matrix, shift in self.symmetries]

    def _starts_among(self, seed: int) -> np.ndarray:
        """Near the lines through two orbits, since a saddle lies between two attractors, and often close to one."""
        rng, points = np.random.default_rng(seed), np.vstack(self.catalogue.sections)
        first, second = points[rng.integers(len(points), size=(2, _STARTS))]
        chords = offset(self.model, second, first)
        spread = np.where(is_angle(self.model), np.pi, abs(points).max(axis=0) + np.ptp(points, axis=0))
        scatter = rng.normal(size=first.shape) * spread * 10 ** rng.uniform(-2, 0, (_STARTS, 1))
        return first + rng.uniform(-0.25, 0.75, (_STARTS, 1)) * chords + scatter


def _candidates(model: Model, seeds: np.ndarray, periods: int, all_wanted: bool) -> list[np.ndarray]:
    """States near orbits, by Newton's method on all seeds at once; or from fewer, where each must go alone."""
    batch_map = BatchPoincareMap(model, 1e-4)
    if not batch_map.is_quick(batch_map(seeds[:1].T, 1)[1][0]):
        seeds = seeds if all_wanted else seeds[:: len(seeds) // _COSTLY_STARTS]
        later = batch_map(seeds.T.copy(), 4)[0].T
        whole, impatient = ReturnMap(float(periods), False), functools.partial(damped_root, most=_PATIENCE)
        points = [fixed_point(model, whole, seed, 1e-6, impatient) for seed in (*later, *seeds)]
        return [point.state for point in points if not point.status]
    # After a period or two, a start has lost its fast components, and Newton has an easier task.
    later, steps = batch_map(seeds[::2].T.copy(), 1, alone_too=False)
    seeds = np.concatenate([seeds.T, later[:, np.isfinite(later).all(axis=0)]], axis=1)
    return_map = BatchReturnMap(model, ReturnMap(float(periods), False))
    parameters = np.repeat(return_map.base[:, None], seeds.shape[1], axis=1)
    most_steps = 16 * periods * (4 + np.quantile(steps, 0.25))  # beyond that, an iterate has run away
    search = BatchNewton(return_map, 1e-5, Effort(patience=40, passes=40, steps=most_steps, coarse=ROUGH_RTOL))
    found, _ = search.solve(parameters, seeds, np.full_like(seeds, np.nan))
    return list(found.state.T[np.isfinite(found.error)])


def default_starts(model: Model) -> np.ndarray:
    """Rows of evenly spread states: all round each angle, and in the others from 1 to 16 times the motion's own size.

    With weak damping, they reach as far as the drive could build a motion up. About a state of rest, which a drive on
    a parameter can upset, they also come much closer.
    """
    from scipy.stats import qmc  # slow to import

    guess = own_guess(model)
    run = [guess]
    for start in np.arange(24) * 0.3183:
        run.append(flow(Interval(model, run[-1], 0.3183, start), ROUGH_RTOL))
    states = np.array(run)[np.isfinite(run).all(axis=1)]
    centre, radius = states.mean(axis=0), np.ptp(states, axis=0) / 2
    at_rest = radius.max() <= 1e-9
    radius = np.where(radius > 1e-9, radius, 1.0 if at_rest else radius.max())
    loss = abs(1 - floquet.spectral_radius(linearised(Interval(model, guess, 1.0), 1e-9)[1]))
    sizes = _SIZES
    if at_rest:
        sizes = np.append(sizes, _SMALL_SIZES)
    elif loss < _WEAKLY_DAMPED:
        sizes = np.append(sizes, np.geomspace(2 * _SIZES[-1], 4 * _SIZES[-1] + 1 / max(loss, 1e-6), len(_SIZES)))
    points = 2 * qmc.Sobol(len(guess), seed=0).random(_STARTS * len(sizes) // len(_SIZES)) - 1
    boxes = np.repeat(sizes, _STARTS // len(_SIZES))[:, None] * radius
    return np.vstack([guess, centre + points * np.where(is_angle(model), np.pi, boxes)])[:-1]
