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
    system, n = family.system, family.n
    own, has_mirror = getattr(system, family.free[0]), system.mirror is not None
    scale = jnp.append(jnp.full(n, 1 + jnp.max(jnp.abs(state))), natural_scale(own))
    origin, axis = jnp.append(state, own) / scale, jnp.eye(n + 1)[-1]

    def advance(scout: _Scout, length: Array) -> Station:
        old, equations = scout.station, eqx.tree_at(lambda f: f.mirrored, family, scout.mirrored)
        normal = jnp.where(length == 0, 0.0, old.tangent)
        return correct(
            equations,
            scale,
            old.point + length * old.tangent,
            normal,
            old.tangent,
            jnp.asarray(_PRECISION),
            jnp.int32(10),
        )

    def blank(sign: float, alive: bool) -> _Scout:
        shapes = jax.eval_shape(correct, family, scale, origin, axis, axis, 1.0, 1)
        station = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)._replace(
            point=origin, tangent=sign * axis
        )
        return _Scout(
            station, jnp.asarray(family.mirrored), jnp.zeros(()), jnp.int32(0), jnp.array(True), jnp.array(alive)
        )

    def in_reach(point: Array) -> Array:
        there = family.at(point * scale)
        near = jnp.abs(point[-1] * scale[-1] - own) <= _REACH * jnp.maximum(jnp.abs(own), 1)
        return (
            (parameter_status(there) == 0) & near & (jnp.abs(jnp.log(there.period / system.period)) <= np.log(_REACH))
        )

    pick = lambda scouts, i: jax.tree.map(lambda x: x[i], scouts)
    put = lambda scouts, i, scout, condition: jax.tree.map(
        lambda x, y: x.at[i].set(jnp.where(condition, y, x[i])), scouts, scout
    )

    def step(carry: tuple) -> tuple:
        scouts, _, _ = carry
        i = jnp.argmin(
            jnp.where(scouts.alive, jnp.abs(scouts.station.point[:, -1] - origin[-1]) + 1e-3 * scouts.steps, jnp.inf)
        )
        scout = pick(scouts, i)
        old, new = scout.station, advance(scout, scout.length)
        strained = jnp.where(
            scout.fresh, jnp.where(new.converged, 0.5, jnp.inf), jnp.nan_to_num(strain(old, new), nan=jnp.inf)
        )
        kinds = _kinds(old, new, scout.mirrored, has_mirror) & ~scout.fresh & (strained <= 1)
        spawns = (
            kinds[1] & ~kind[1] & has_mirror & (i < 2) & (scouts.steps[(i + 2) % 4] == 0) & ~scouts.alive[(i + 2) % 4]
        )
        notable = jnp.any(kinds & kind) | spawns
        accepted = (strained <= 1) & ~(notable & (scout.length > _BRACKET))

        ahead = jnp.minimum(
            scout.length * growth(strained), jnp.maximum(to_zero(_tests(old), _tests(new), scout.length), _BRACKET)
        )
        length = jnp.where(accepted, jnp.where(scout.fresh, 0.01, ahead), scout.length * jnp.where(notable, 0.4, 0.25))
        station = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, old)
        length = jnp.minimum(
            length, 0.15 * jnp.maximum(jnp.abs(station.point[-1]), 1) / (jnp.abs(station.tangent[-1]) + 1e-9)
        )
        safe = in_reach(station.point + length * station.tangent)
        # Near the edge of the reach, creep up on it, so that a bifurcation just inside is still found.
        length = jnp.where(
            safe, length, jnp.where(in_reach(station.point + length / 8 * station.tangent), length / 8, 0.0)
        )
        alive = (length > 1e-6) & (scout.steps < _MOST_STEPS) & (jnp.max(jnp.abs(station.eigenvalues)) < 1e6)
        scouts = put(
            scouts, i, _Scout(station, scout.mirrored, length, scout.steps + 1, scout.fresh & ~accepted, alive), True
        )

        q = jnp.linalg.svd(jnp.nan_to_num(new.details.jacobian) + jnp.eye(n))[2][-1]
        toward = q @ (side - new.point[:n] * scale[:n])
        q = q * jnp.where(jnp.where(jnp.any(side != state), toward, q[jnp.argmax(jnp.abs(q) > 1e-6)]) < 0, -1, 1)
        child = _Scout(
            new._replace(tangent=jnp.append(q, 0)),
            jnp.array(False),
            jnp.asarray(0.02),
            jnp.int32(0),
            jnp.array(True),
            jnp.array(True),
        )
        return put(scouts, (i + 2) % 4, child, spawns & accepted), i, accepted & jnp.any(kinds & kind)

    scouts = jax.tree.map(lambda *x: jnp.stack(x), blank(1, True), blank(-1, True), blank(1, False), blank(1, False))
    searching = lambda carry: jnp.any(carry[0].alive) & ~carry[2]
    scouts, last, found = jax.lax.while_loop(searching, step, (scouts, jnp.argmin(origin), jnp.array(False)))
    scout = pick(scouts, last)
    return found, scout.station.point * scale, scout.mirrored, scout.station.details.jacobian
