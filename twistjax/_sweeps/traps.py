"""A region around a stable orbit from which every state is drawn in, so that a start need not be followed further."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from twistjax._core.system import is_angle, offset
from twistjax._orbits.orbit import Orbit
from twistjax._sweeps.chunks import Mapper

_RADII = 0.5 ** np.arange(2, 34, 0.75)
_SAMPLES = 128  # on each shell


class Trap(NamedTuple):
    """An ellipsoid about the orbit's state, in a norm in which the monodromy matrix contracts."""

    orbit: Orbit
    metric: np.ndarray
    radius: float

    def norm(self, states: np.ndarray) -> np.ndarray:
        """The distance of each state, along the last axis, from the orbit's."""
        return np.linalg.norm(offset(self.orbit.system, states.T, np.asarray(self.orbit.state)) @ self.metric, axis=1)


def trap_around(orbit: Orbit, mapper: Mapper) -> Trap:
    """Half the largest ellipsoid within which every sampled shell maps inward. Sampling is evidence, not proof."""
    state, monodromy = np.asarray(orbit.state), np.asarray(orbit.monodromy)
    form = solve_discrete_lyapunov(monodromy.T, np.eye(len(state)))
    trap = Trap(orbit, np.linalg.cholesky(form / np.linalg.eigvalsh(form)[0]), 0.0)
    directions = np.random.default_rng(0).normal(size=(_SAMPLES, len(state)))
    # A rare direction could hide the slowest mode, along which the basin is narrowest.
    slow = np.linalg.eig(monodromy)[1].real.T @ trap.metric
    directions[: 2 * len(slow)] = np.vstack([slow, -slow])[:_SAMPLES] + 1e-9
    directions = directions / np.linalg.norm(directions, axis=1, keepdims=True) @ np.linalg.inv(trap.metric)
    radii = _RADII * (1 + np.abs(state * ~is_angle(orbit.system)).max()) * np.linalg.norm(trap.metric, 2)
    radii = radii[radii * np.abs(directions).max() <= 1 + np.abs(state).max()]
    # Below the integrator's own error, a shell says nothing.
    drift = trap.norm(mapper(state[:, None], int(orbit.periods))[0])[0]
    radii = radii[radii > 10 * drift * np.linalg.norm(trap.metric, 2) ** 2][::-1]
    shells = (state + radii[:, None, None] * directions).reshape(-1, len(state)).T
    inward = trap.norm(mapper(shells, int(orbit.periods))[0]).reshape(len(radii), _SAMPLES) < radii[:, None]
    passed = radii[np.logical_and.accumulate(inward.all(axis=1))]
    return trap._replace(radius=float(passed.max(initial=0.0) / 2))
