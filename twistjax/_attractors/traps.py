"""A region around a stable orbit from which every state is drawn in, so that a start need not be followed further."""

from typing import NamedTuple

import numpy as np

from twistjax._attractors.identity import state_of
from twistjax._core.system import is_angle, offset
from twistjax._maps.batch_maps import BatchPoincareMap
from twistjax._maps.batching import batches_all
from twistjax._orbits.orbit import Orbit
from twistjax._tracing.model import Model

_RADII = 0.5 ** np.arange(2, 34, 0.75)
_SAMPLES = 128  # on each shell
_COSTLY_SAMPLES = 12  # where each needs step control of its own
_SLOW = 0.8  # an orbit with a multiplier above this gets a second trap
_REPEATS = 16  # periods over which that is judged
_ON_THE_ORBIT = 1e-6  # a state this near counts as there, whatever the shells show


class Trap(NamedTuple):
    """An ellipsoid about the orbit's state, in a norm in which the monodromy matrix contracts."""

    model: Model
    centre: np.ndarray
    metric: np.ndarray
    radius: float

    def norm(self, states: np.ndarray) -> np.ndarray:
        """The distance of each state, along the last axis, from the orbit's."""
        return np.linalg.norm(offset(self.model, states.T, self.centre) @ self.metric, axis=1)


def traps_around(orbit: Orbit, batch_map: BatchPoincareMap) -> list[Trap]:
    """One; and if the orbit attracts slowly, a rounder one that leads into the first, and reaches further."""
    first = _trap(orbit, batch_map, 1, _ON_THE_ORBIT)
    if orbit.spectral_radius < _SLOW or not batches_all(batch_map.model):
        return [first]
    return [first, _trap(orbit, batch_map, _REPEATS, first.radius / np.linalg.norm(first.metric, 2))]


def _trap(orbit: Orbit, batch_map: BatchPoincareMap, repeats: int, inner: float) -> Trap:
    """Half the largest ellipsoid within which every sampled shell maps inward. Sampling is evidence, not proof.

    The map is the orbit's own, so many times over. Within the radius `inner`, all is known to be drawn in.
    """
    model = batch_map.model
    periods = repeats * int(orbit.periods)
    state = state_of(model, orbit)
    monodromy = np.asarray(orbit.monodromy) / model.restored_matrix(np.ones(()))
    monodromy = np.linalg.matrix_power(monodromy, repeats)
    # The units are only roughly right, so ask for half the orbit's own contraction in every direction.
    rate = (1 + float(orbit.spectral_radius) ** repeats) / 2
    trap = Trap(model, state, _metric(monodromy / rate), 0.0)
    steps = batch_map(state[:, None], periods)[1]
    image = batch_map(state[:, None], periods, steps[0])[0][:, 0]  # from the same first step as the shells
    quick = batches_all(model, steps[0])
    directions = _directions(trap, monodromy, _SAMPLES if quick else _COSTLY_SAMPLES)
    stretch = np.linalg.norm(trap.metric, 2)
    size = 1 + np.abs(state * ~is_angle(model)).max()
    radii = _RADII * size * stretch
    radii = radii[radii * np.abs(directions).max() <= 1 + np.abs(state).max()]
    # The orbit's own image has nearly the same error as the shells'. Below that error, a shell says nothing.
    error = trap.norm(image[:, None])[0] / max(1 / stretch, 1 - rate)
    radii = radii[radii > max(10 * error, inner)][::-1]
    passed = 0.0
    for some in [radii] if quick else radii[::2, None]:
        shells = (state + some[:, None, None] * directions).reshape(-1, len(state)).T
        gaps = trap._replace(centre=image).norm(batch_map(shells, periods, steps[0])[0])
        inward = np.logical_and.accumulate((gaps.reshape(len(some), len(directions)) < some[:, None]).all(axis=1))
        passed = some[inward].max(initial=passed)
        if not inward.all():
            break
    return trap._replace(radius=float(max(passed / 2, _ON_THE_ORBIT * size)))


def _metric(monodromy: np.ndarray) -> np.ndarray:
    """The factor of a quadratic form that the monodromy matrix shrinks, and that is nowhere below the plain one."""
    form = np.eye(len(monodromy))
    power = monodromy
    for _ in range(48):  # the sum of all (Mᵏ)ᵀ Mᵏ, by doubling, which stays positive however ill-conditioned it is
        form = form + power.T @ form @ power
        power = power @ power
    values, vectors = np.linalg.eigh(form)
    values = np.maximum(values, 1.0)
    return vectors * np.sqrt(values / values[0])


def _directions(trap: Trap, monodromy: np.ndarray, count: int) -> np.ndarray:
    """Rows of length 1 in the trap's norm."""
    directions = np.random.default_rng(0).normal(size=(count, len(monodromy)))
    # A rare direction could hide the slowest mode, along which the basin is narrowest.
    slow = np.linalg.eig(monodromy)[1].real.T @ trap.metric
    directions[: 2 * len(slow)] = np.vstack([slow, -slow])[:count] + 1e-9
    return directions / np.linalg.norm(directions, axis=1, keepdims=True) @ np.linalg.inv(trap.metric)
