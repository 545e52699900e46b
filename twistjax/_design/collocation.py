"""Fourier collocation of a smooth orbit, with its derivatives by some parameters.

The unknowns are the states at evenly spaced nodes, and Newton's method makes their trigonometric interpolant obey the
equations there (Trefethen, Spectral Methods in MATLAB, 2000, chapter 3). It is here for speed in a design. It compiles
only the vector field's Jacobian, where shooting compiles an integrator for each kind of derivative. And one linear
solve gives the derivatives of the whole motion. It cannot follow a jump or a kink, and gives no multipliers.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._compile.program import whole_program
from twistjax._flow.sampling import blocks
from twistjax._flow.trial import INTERVALS, trial
from twistjax._maps.kernel import column_of
from twistjax._maps.return_map import ReturnMap
from twistjax._solvers.linalg import largest_entry
from twistjax._tracing.model import Free, Model
from twistjax._tracing.scalarize import across_cells

_NODE_COUNTS = (24, 32, 48, 64, 96, 128, 192)
_MOST_UNKNOWNS = 600  # beyond which the dense linear algebra costs more than shooting
_MOST_STEPS = 8  # of Newton's method
_BLOCK = 32  # points whose whole Jacobians fill a call of the kernel


class Unresolved(Exception):
    """The motion has more harmonics than the nodes can hold."""


class Collocation(NamedTuple):
    """An orbit, in the model's units. Each array's last axis has a value, and then its slope by each parameter."""

    nodes: np.ndarray  # by time and state, over the return map's span
    signals: np.ndarray  # by time and `Model.mean_names`, at evenly spaced samples over the whole orbit
    means: np.ndarray

    @property
    def state(self) -> np.ndarray:
        return self.nodes[0, :, 0]

    @property
    def state_slopes(self) -> np.ndarray:
        """A row for each parameter."""
        return self.nodes[0, :, 1:].T

    def predicted(self, change: np.ndarray) -> np.ndarray:
        """The states at the nodes after this change of the parameters, to first order."""
        return self.nodes @ np.append(1.0, change)


def can_collocate(model: Model, return_map: ReturnMap) -> bool:
    """Whether the equations have a clock, are smooth and are not stiff, and no angle goes round."""
    if not model.equations.has_clock:
        return False
    goes_round = (return_map.turns * (return_map.reflection(model) > 0)).any()
    return bool(model.state_names and model.method.vectorised and not model.method.switches and not goes_round)


class Collocator(NamedTuple):
    """Solves for the fixed points of one return map, and gives at least so many `samples` of each orbit."""

    return_map: ReturnMap
    free: Free
    samples: int
    tolerance: float

    def through(self, model: Model, state: np.ndarray) -> Collocation | None:
        """From a guess for the state at t = 0."""
        states = trial(model, state, self.return_map.span / INTERVALS).states
        return self.near(model, self._resampled(model, states, _NODE_COUNTS[0]))

    def near(self, model: Model, states: np.ndarray) -> Collocation | None:
        """From a guess at the nodes, or None if Newton's method fails. It adds nodes until the tolerance is met."""
        for count in _NODE_COUNTS[_NODE_COUNTS.index(len(states)) :]:
            if count * states.shape[1] > _MOST_UNKNOWNS:
                break
            if (nodes := self._newton(model, self._resampled(model, states, count))) is None:
                return None
            states, (found, error) = nodes[:, :, 0], self._sampled(model, nodes)
            if error <= self.tolerance:
                return found
        raise Unresolved

    def _newton(self, model: Model, states: np.ndarray) -> np.ndarray | None:
        """The `Collocation.nodes`. It gives up as soon as a step is no shorter than the one before."""
        (count, n), span = states.shape, self.return_map.span
        derivative = _differentiation(count, tuple(self.return_map.reflection(model)))
        phases, node, last_length = np.arange(count) * span / count, np.arange(count), np.inf
        axes = np.tile(np.eye(n + len(self.free)), (count, 1, 1))
        for _ in range(_MOST_STEPS):
            rates = span * _linearised(model, self.free, phases, states, axes)[:, :n]
            matrix = derivative.copy()
            matrix.reshape(count, n, count, n)[node, :, node] -= rates[:, :, 1 : 1 + n]
            sides = np.delete(rates, np.s_[1 : 1 + n], axis=2).reshape(count * n, -1)
            sides[:, 0] -= derivative @ (states - self._centre).ravel()
            try:
                solution = np.linalg.solve(matrix, sides).reshape(count, n, -1)
            except np.linalg.LinAlgError:
                return None
            states, length = states + solution[:, :, 0], largest_entry(solution[:, :, 0])
            if length <= self.tolerance * (1 + largest_entry(states)):
                return np.dstack([states, solution[:, :, 1:]])
            if not length < last_length:
                return None
            last_length = length
        return None

    def _sampled(self, model: Model, nodes: np.ndarray) -> tuple[Collocation, float]:
        """The orbit between its nodes too; and its relative error, from how well it obeys the equations there."""
        (count, n, _), spans = nodes.shape, 2 if self.return_map.mirrored else 1
        samples = self.samples * math.ceil(4 / 3 * count * spans / self.samples)
        centre = self._centre[:, None] * np.eye(1, 1 + len(self.free))
        harmonics = _harmonics(nodes - centre, self.return_map.reflection(model)[:, None])
        states = _series(harmonics, samples // spans)[:samples] + centre
        phases = np.arange(samples) * self.return_map.periods / samples
        along_family = np.dstack([states[:, :, 1:].swapaxes(1, 2), np.tile(np.eye(len(self.free)), (samples, 1, 1))])
        rates, outputs = np.split(_linearised(model, self.free, phases, states[:, :, 0], along_family), [n], axis=1)
        signals = np.concatenate([states, outputs], axis=1)
        means = signals.mean(axis=0)

        # The residual consists of harmonics above those that are kept. Integrating divides them by their frequency.
        frequencies = np.pi * np.arange(count + 1)[:, None]
        derivative = _series(1j * frequencies * harmonics[:, :, 0], samples // spans)[:samples]
        of_states = abs(derivative - self.return_map.span * rates[:, :, 0]).max(axis=0) / frequencies[-1]
        of_means = abs(signals[::2, :, 0].mean(axis=0) - means[:, 0])
        sizes = 1 + abs(signals[:, :, 0]).max(axis=0)
        error = largest_entry(np.append(of_states / sizes[:n], of_means / sizes))
        values, slopes = means[:, 0], means[:, 1:].T
        known = self.return_map.with_known_means(model, values), self.return_map.with_known_slopes(model, slopes).T
        return Collocation(nodes, signals, np.column_stack(known)), float(error)

    def _resampled(self, model: Model, states: np.ndarray, count: int) -> np.ndarray:
        if count == len(states):
            return states
        harmonics = _harmonics(states - self._centre, self.return_map.reflection(model))
        return _series(harmonics, count)[:count] + self._centre

    @property
    def _centre(self) -> np.ndarray:
        """The state about which the map reflects."""
        return self.return_map.turns / 2


def _harmonics(values: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """The Fourier coefficients over two spans, of values that repeat in the second with these signs."""
    return np.fft.rfft(np.concatenate([values, signs * values]), axis=0, norm="forward")


def _series(harmonics: np.ndarray, count: int) -> np.ndarray:
    """The values over two spans, at so many points in each."""
    return np.fft.irfft(harmonics, 2 * count, axis=0, norm="forward")


@functools.lru_cache(maxsize=4)
def _differentiation(count: int, signs: tuple[float, ...]) -> np.ndarray:
    """From the flattened values at the nodes to their derivatives, with time in spans."""
    factors = 1j * np.pi * np.arange(count + 1)
    factors[-1] = abs(factors[-1])  # the sawtooth's derivative is zero at every node, which would leave it undecided
    matrix = np.zeros((count, len(signs), count, len(signs)))
    for i, sign in enumerate(signs):
        matrix[:, i, :, i] = _series(factors[:, None] * _harmonics(np.eye(count), np.array(sign)), count)[:count]
    return matrix.reshape(count * len(signs), -1)


def _linearised(model: Model, free: Free, phases: np.ndarray, states: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """By point: the rates in a period and the outputs, each with its derivatives along that point's `directions`.

    Those are rows in the state and the parameters. The kernel takes one at a time, which compiles several times sooner.
    """
    points, count, length = directions.shape
    rows = np.hstack([np.column_stack([phases, states]).repeat(count, axis=0), directions.reshape(-1, length)])
    parts = [_along(model, free, block.T)[..., :used] for block, used in blocks(rows, _BLOCK * length)]
    values, slopes = np.concatenate(parts, axis=2).reshape(2, -1, points, count).swapaxes(1, 2)
    return np.dstack([values[:, :, 0], slopes])


@whole_program
def _along(model: Model, free: Free, points: Array) -> Array:
    """The rates and the outputs, and their derivatives. Each column of `points` is a phase, a state and a direction."""
    n = len(model.state_names)

    def values(cell: Model, phase: Array, point: Array) -> Array:
        moved = cell.at(free, point[n:])
        t, state = phase * moved.period, point[:n]
        return jnp.concatenate([moved.period * moved.field(t, state), moved.integrands(t, state)[n:]])

    def at_point(column: Array, row: Array) -> Array:
        cell = model.at(model.equations.scalars, column)._replace(scale=column[-len(model.scale) :])
        point = jnp.hstack([row[1 : 1 + n], *(cell.leaves[position] for position in free)])
        return jnp.stack(jax.jvp(functools.partial(values, cell, row[0]), (point,), (row[1 + n :],)))

    # As in a sweep, each point brings all the scalars. That lets it be laid out for vector registers.
    columns = jnp.repeat(jnp.append(column_of(model), model.scale)[:, None], points.shape[1], axis=1)
    return across_cells(at_point, columns, points.shape[:1])(points)
