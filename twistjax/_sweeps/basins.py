"""Where each of many starts ends up."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from twistjax._core.arrays import on_host
from twistjax._core.checks import as_count, as_states, as_tolerance
from twistjax._core.system import ForcedSystem, is_angle, offset, whole_turns, with_arrays
from twistjax._flow.decision import decide
from twistjax._flow.validity import check_system
from twistjax._orbits.identity import Catalogue, distance, refined_orbit, state_of
from twistjax._orbits.orbit import Orbit
from twistjax._orbits.shooting import find_orbit
from twistjax._orbits.trajectory import MAX_PERIODS
from twistjax._sweeps import workers
from twistjax._sweeps.batch_maps import BatchPoincareMap
from twistjax._sweeps.progress import progress_bar
from twistjax._sweeps.sweep import check_size
from twistjax._sweeps.traps import Trap, traps_around
from twistjax._tracing.model import model_of

_CHUNKS_IN_A_BATCH = 20
_LONGEST_SUBHARMONIC = 16
_FEW = 32  # states that are looked at, where each needs step control of its own
_PILOT_STARTS = 64  # that look for the attractors on behalf of all batches
_PILOT_PERIODS = 100  # for which they are followed
_TRIES = 4  # of Newton's method, each time that attractors are looked for


class Basins(eqx.Module):
    """For each start in `states`, the number of its attractor in `labels`.

    A label is `UNSETTLED` (−1) if the start reached no stable periodic orbit within `max_periods`, as in a long
    transient or on a chaotic attractor; `ESCAPED` (−2) if its solution blew up; and `FAILED` (−3) if it could not
    be integrated for another reason. An attractor that was found is listed even if no start was seen to reach it.
    """

    UNSETTLED: ClassVar[int] = -1
    ESCAPED: ClassVar[int] = -2
    FAILED: ClassVar[int] = -3

    system: ForcedSystem
    states: Float[np.ndarray, "start n"]
    attractors: list[Orbit]
    labels: Int[np.ndarray, " start"]
    max_periods: int = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)

    @property
    def shares(self) -> Float[np.ndarray, " attractor"]:
        """Each attractor's fraction of all the starts. What they lack of 1 has one of the other labels."""
        return np.bincount(self.labels[self.labels >= 0], minlength=len(self.attractors)) / self.labels.size


# The names of the other labels. At the end of a list, each stands at its own index.
UNLABELLED = {"failed": Basins.FAILED, "escaped": Basins.ESCAPED, "unsettled": Basins.UNSETTLED}


def basins(
    system: ForcedSystem,
    states: Any,
    *,
    max_periods: int = 3000,
    tolerance: float = 1e-5,
    scheduler: Any = None,
    progress: bool = False,
) -> Basins:
    """Follow each start, an array with the states on its last axis, until it settles on a stable periodic orbit.

    The attractors are found on the way, up to 16 periods long, and angles count modulo 2π. A start is labelled only
    once it is inside a region that its attractor is seen to draw in. `tolerance` bounds each step's error estimate.
    `scheduler` is a Dask client or address. `progress` shows a bar.
    """
    system = with_arrays(system)
    max_periods, tolerance = as_count(max_periods, "max_periods", MAX_PERIODS), float(as_tolerance(tolerance))
    check_size(math.prod(np.shape(states)[:-1]) if eqx.is_array(states) else 0, 8 * len(system.state_names) + 4)
    states = as_states(system, states)
    if not system.state_names:  # every start is the same
        orbit = on_host(find_orbit(system))
        return Basins(system, states, [orbit], np.zeros(states.shape[:-1], np.int32), max_periods, tolerance)
    flat = states.reshape(-1, states.shape[-1])
    typical = np.quantile(np.abs(flat), 0.75, axis=0, method="higher")
    model = decide(model_of(system), typical)
    check_system(model)
    flat, batch_map = model.scaled(flat), BatchPoincareMap(model, tolerance)
    # Each batch takes every so-manyth start, so that all have about the same work, and meet the same attractors.
    count = math.ceil(len(flat) / (_CHUNKS_IN_A_BATCH * batch_map.width))
    batches = ((number, flat[number::count].T) for number in range(count))
    settler, done = _Settler(batch_map, max_periods), {}
    with progress_bar("Starts", len(flat), progress) as advance:
        if count > 1:
            pilots = flat[np.linspace(0, len(flat) - 1, _PILOT_STARTS).astype(int)].T
            settler = settler._replace(known=_Settler(batch_map, min(max_periods, _PILOT_PERIODS))(pilots)[0])
        for number, batch in workers.run(settler, batches, scheduler):
            done[number] = batch
            advance(len(batch[1]))

    catalogue, labels = Catalogue(model), np.empty(len(flat), dtype=np.int32)
    unlabelled = list(UNLABELLED.values())
    for number in range(count):
        (orbits, _), found = done.pop(number)
        numbers = [catalogue.add(orbit) for orbit in orbits]
        labels[number::count] = np.array(numbers + unlabelled)[found]
    order = catalogue.order()
    labels = np.array([*np.argsort(order), *unlabelled], dtype=np.int32)[labels].reshape(states.shape[:-1])
    return Basins(system, states, [catalogue.orbits[number] for number in order], labels, max_periods, tolerance)


class _Known(NamedTuple):
    """Attractors, and traps with the number of the attractor that each leads to."""

    orbits: Sequence[Orbit] = ()
    traps: Sequence[tuple[int, Trap]] = ()


class _Settler(NamedTuple):
    """Labels one batch of starts, with no knowledge of the other batches."""

    batch_map: BatchPoincareMap
    max_periods: int
    known: _Known = _Known()

    def __call__(self, states: np.ndarray) -> tuple[_Known, np.ndarray]:
        model, labels = self.batch_map.model, np.full(states.shape[1], Basins.UNSETTLED, dtype=np.int32)
        catalogue, active, steps = Catalogue(model), np.arange(states.shape[1]), np.full(states.shape[1], 8.0)
        for orbit in self.known.orbits:
            catalogue.add(orbit)
        traps = list(self.known.traps)
        elapsed, next_search, bound = 0, 2 * _PILOT_PERIODS if traps else 16, 1e8 * (1 + np.abs(states).max())
        with np.errstate(all="ignore"):
            while active.size and elapsed < self.max_periods:
                periods = min(max(elapsed // 2, 1), 16, self.max_periods - elapsed)
                states, steps = self.batch_map(states, periods, steps)
                labels[active[np.isnan(states).any(axis=0)]] = Basins.FAILED
                labels[active[np.abs(states).max(axis=0) > bound]] = Basins.ESCAPED
                states -= whole_turns(model, states.T).T
                elapsed += periods
                if elapsed >= min(next_search, self.max_periods):
                    next_search = math.ceil(1.5 * elapsed)
                    unsettled = labels[active] == Basins.UNSETTLED
                    self._search(states[:, unsettled], steps[unsettled], catalogue, traps)
                for number, trap in traps:
                    labels[active[trap.norm(states) < trap.radius]] = number
                left = labels[active] == Basins.UNSETTLED
                states, steps, active = states[:, left], steps[left], active[left]
        return _Known(catalogue.orbits, traps), labels

    def _search(
        self, states: np.ndarray, steps: np.ndarray, catalogue: Catalogue, traps: list[tuple[int, Trap]]
    ) -> None:
        """Try Newton's method from the states that come nearest to repeating themselves."""
        model = self.batch_map.model
        if not states.size:
            return
        every = math.ceil(
            states.shape[1] / (self.batch_map.width if self.batch_map.is_quick(np.median(steps)) else _FEW)
        )
        history, steps = [states[:, ::every]], steps[::every]
        for _ in range(_LONGEST_SUBHARMONIC):
            following, steps = self.batch_map(history[-1], 1, steps)
            history.append(following)
        run = np.array(history).transpose(0, 2, 1)
        gaps = np.abs(offset(model, run[-2::-1], run[-1])).max(axis=-1) / (
            1 + np.abs(run[-1] * ~is_angle(model)).max(axis=-1)
        )
        gaps = np.nan_to_num(gaps, nan=np.inf) + 1e-7 * np.arange(1, len(gaps) + 1)[:, None]  # prefer the least period
        tried: list[np.ndarray] = []
        for cell in np.argsort(gaps.min(axis=0), kind="stable"):
            state, gap = run[-1, cell], gaps[:, cell].min()
            if gap > 0.02 or len(tried) == _TRIES:
                return
            caught = any(trap.norm(state[:, None])[0] < trap.radius for _, trap in traps)
            if caught or tried and distance(model, np.array(tried), state) < 10 * gap + 1e-4:
                continue
            orbit = refined_orbit(model, state, int(gaps[:, cell].argmin()) + 1)
            if orbit is None or not orbit.stable or catalogue.find(state_of(model, orbit)) is not None:
                tried.append(state)
                continue
            number = catalogue.add(orbit)
            for point in catalogue.sections[number]:
                if (shifted := refined_orbit(model, point, int(orbit.periods))) is not None and shifted.stable:
                    traps += [(number, trap) for trap in traps_around(shifted, self.batch_map)]
