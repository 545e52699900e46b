"""Walk from an orbit to the nearest bifurcation of one kind, in traced code, so that it works under `vmap`."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._bifurcations.equations import Family
from twistjax._bifurcations.step import Station, correct, growth, natural_scale, strain, to_zero
from twistjax._core.checks import parameter_status
from twistjax._core.tracing import compiled

_PRECISION = 1e-9
_BRACKET = 2e-3  # a sign change over a longer step is looked at again with a shorter one
_MOST_STEPS = 200  # for each scout
_REACH = 20.0  # how many times the parameter or the period may grow or shrink
_ORDER = ("fold", "pitchfork", "branch_point", "period_doubling", "neimark_sacker")


class _Scout(NamedTuple):
    station: Station
    mirrored: Array
    length: Array
    steps: Array
    fresh: Array  # it has no station of its own yet, only a point and a direction
    alive: Array


def _tests(station: Station) -> Array:
    """Signs that change at a multiplier 1, at a multiplier −1, where a branch crosses, and at a complex pair."""
    values = station.eigenvalues
    i, j = np.triu_indices(len(values), 1)
    orientation = jnp.linalg.det(jnp.vstack([station.jacobian, station.tangent]))
    return jnp.array(
        [jnp.prod(values - 1).real, jnp.prod(values + 1).real, orientation, jnp.prod(values[i] * values[j] - 1).real]
    )


def _kinds(old: Station, new: Station, mirrored: Array, has_mirror: bool) -> Array:
    """Which kinds of bifurcation, in `_ORDER`, lie between two stations."""
    one, minus_one, crossing, pair = (_tests(old) > 0) != (_tests(new) > 0)
    outside = lambda station: jnp.sum((station.eigenvalues.imag > 0) & (jnp.abs(station.eigenvalues) > 1))
    pitchfork = minus_one & mirrored if has_mirror else crossing
    return jnp.array(
        [one & ~crossing, pitchfork, crossing, minus_one & ~mirrored, pair & (outside(old) != outside(new))]
    )


def wanted(kind: str) -> np.ndarray:
    """A kind in the form that `nearest` takes."""
    return np.array([kind == other for other in _ORDER])


@compiled
def nearest(family: Family, state: Array, side: Array, kind: Array) -> tuple[Array, Array, Array, Array]:
    """Returns whether one was found, a point next to it, whether that orbit is symmetric, and its map's Jacobian.

    Two scouts set out from `state`, which may be a little off the family. Each sends another along the side branch
    of the first pitchfork that it passes, toward `side`. The scout that is nearest to the start always goes next.
    """
    search = _Search(family, state, side, kind)
    searching = lambda carry: jnp.any(carry[0].alive) & ~carry[2]
    start = search.scouts(), jnp.array(0), jnp.array(False)
    scouts, last, found = jax.lax.while_loop(searching, search.step, start)
    scout = _pick(scouts, last)
    return found, scout.station.point * search.scale, scout.mirrored, scout.station.details.jacobian


def _pick(scouts: _Scout, i: Array) -> _Scout:
    return jax.tree.map(lambda x: x[i], scouts)


def _put(scouts: _Scout, i: Array, scout: _Scout, condition: Array | bool = True) -> _Scout:
    return jax.tree.map(lambda x, y: x.at[i].set(jnp.where(condition, y, x[i])), scouts, scout)


def _recruit(station: Station, mirrored: Array | bool, length: float, alive: bool = True) -> _Scout:
    return _Scout(station, jnp.asarray(mirrored), jnp.asarray(length), jnp.int32(0), jnp.array(True), jnp.array(alive))


class _Search:
    """Scouts 0 and 1 follow the starting family up and down. Scouts 2 and 3 are the ones that they may send off."""

    def __init__(self, family: Family, state: Array, side: Array, kind: Array) -> None:
        self.family, self.state, self.side, self.kind = family, state, side, kind
        self.own, self.has_mirror = getattr(family.system, family.free[0]), family.system.mirror is not None
        self.scale = jnp.append(jnp.full(family.n, 1 + jnp.max(jnp.abs(state))), natural_scale(self.own))
        self.origin = jnp.append(state, self.own) / self.scale

    def scouts(self) -> _Scout:
        axis = jnp.eye(len(self.origin))[-1]
        shapes = jax.eval_shape(correct, self.family, self.scale, self.origin, axis, axis, 1.0, 1)
        blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)._replace(point=self.origin)
        roles = (1, True), (-1, True), (1, False), (1, False)
        each = [_recruit(blank._replace(tangent=way * axis), self.family.mirrored, 0.0, alive) for way, alive in roles]
        return jax.tree.map(lambda *x: jnp.stack(x), *each)

    def step(self, carry: tuple) -> tuple[_Scout, Array, Array]:
        """Move one scout. Returns the scouts, which one moved, and whether it has arrived."""
        scouts = carry[0]
        distance = jnp.abs(scouts.station.point[:, -1] - self.origin[-1]) + 1e-3 * scouts.steps
        i = jnp.argmin(jnp.where(scouts.alive, distance, jnp.inf))
        scout, child = _pick(scouts, i), (i + 2) % 4
        old, new = scout.station, self.advance(scout)
        strained = jnp.nan_to_num(strain(old, new), nan=jnp.inf)
        strained = jnp.where(scout.fresh, jnp.where(new.converged, 0.5, jnp.inf), strained)
        kinds = _kinds(old, new, scout.mirrored, self.has_mirror) & ~scout.fresh & (strained <= 1)
        vacant = (i < 2) & (scouts.steps[child] == 0) & ~scouts.alive[child]
        arrives, spawns = jnp.any(kinds & self.kind), kinds[1] & ~self.kind[1] & self.has_mirror & vacant
        accepted = (strained <= 1) & ~((arrives | spawns) & (scout.length > _BRACKET))

        ahead = jnp.maximum(to_zero(_tests(old), _tests(new), scout.length), _BRACKET)
        ahead = jnp.where(scout.fresh, 0.01, jnp.minimum(scout.length * growth(strained), ahead))
        station = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, old)
        length = self.limited(
            station, jnp.where(accepted, ahead, scout.length * jnp.where(arrives | spawns, 0.4, 0.25))
        )
        alive = (length > 1e-6) & (scout.steps < _MOST_STEPS) & (jnp.max(jnp.abs(station.eigenvalues)) < 1e6)
        moved = _Scout(station, scout.mirrored, length, scout.steps + 1, scout.fresh & ~accepted, alive)
        return _put(_put(scouts, i, moved), child, self.side_scout(new), spawns & accepted), i, accepted & arrives

    def advance(self, scout: _Scout) -> Station:
        old, equations = scout.station, eqx.tree_at(lambda family: family.mirrored, self.family, scout.mirrored)
        predicted, normal = old.point + scout.length * old.tangent, jnp.where(scout.length == 0, 0.0, old.tangent)
        return correct(equations, self.scale, predicted, normal, old.tangent, jnp.asarray(_PRECISION), jnp.int32(10))

    def limited(self, station: Station, length: Array) -> Array:
        """The step, cut to stay within reach. It creeps up on the edge, so that a point just inside is still found."""
        most = 0.15 * jnp.maximum(jnp.abs(station.point[-1]), 1) / (jnp.abs(station.tangent[-1]) + 1e-9)
        length = jnp.minimum(length, most)
        within = lambda length: self.in_reach(station.point + length * station.tangent)
        return jnp.where(within(length), length, jnp.where(within(length / 8), length / 8, 0.0))

    def in_reach(self, point: Array) -> Array:
        there = self.family.at(point * self.scale)
        near = jnp.abs(point[-1] * self.scale[-1] - self.own) <= _REACH * jnp.maximum(jnp.abs(self.own), 1)
        stretch = jnp.abs(jnp.log(there.period / self.family.system.period))
        return (parameter_status(there) == 0) & near & (stretch <= np.log(_REACH))

    def side_scout(self, pitchfork: Station) -> _Scout:
        """It leaves toward `side`, or if that is only the start, the way in which the first state grows."""
        q = jnp.linalg.svd(jnp.nan_to_num(pitchfork.details.jacobian) + jnp.eye(self.family.n))[2][-1]
        toward = q @ (self.side - (pitchfork.point * self.scale)[:-1])
        toward = jnp.where(jnp.any(self.side != self.state), toward, q[jnp.argmax(jnp.abs(q) > 1e-6)])
        return _recruit(pitchfork._replace(tangent=jnp.append(jnp.where(toward < 0, -q, q), 0)), False, 0.02)
