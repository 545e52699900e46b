"""The `mirror` and the `angles` of a vehicle's class that has other states than the class which declared them."""

import dataclasses
import functools
import itertools
from typing import Any

import jax
import numpy as np

from twistjax._core.arrays import frozen, is_traced
from twistjax._core.paths import shallow_copy
from twistjax._core.system import Derived, period_of, with_arrays

_MOST_NEW_STATES = 10  # all of whose signs are tried
_TURNS = (1, -1, 16, -16)  # both ways and far, since a clipped law is constant to one side of its target
_FAR = np.outer([1, -1], [0.3, 3, 30, 1000]).ravel()  # along each position that is a state, where a wall may stand
_SYMMETRIC = 1e-9  # relative to a rate's size


def inherit_symmetries(cls: type) -> None:
    """Let a class that declares its states, and not their mirror or angles, extend those of its parent."""
    declares = lambda base, name: name in vars(base) or name in vars(base).get("__annotations__", ())
    depth_of = lambda name: next(depth for depth, base in enumerate(cls.__mro__) if declares(base, name))
    owner = cls.__mro__[depth_of("state_names")]
    for name, extend in (("mirror", _mirror), ("angles", _angles)):
        if depth_of("state_names") < depth_of(name):
            setattr(cls, name, Derived(functools.partial(extend, owner), getattr(cls, name)))


def _angles(owner: Any, vehicle: Any) -> tuple[str, ...]:
    """Those of the parent of the class that has declared the states, if they are still states; and the heading."""
    angles = *super(owner, vehicle).angles, *getattr(vehicle, "coordinates", ())[2:3]
    return tuple(name for name in vehicle.state_names if name in angles)


def _mirror(owner: Any, vehicle: Any) -> tuple[int, ...] | None:
    """That parent's signs, with those of the new states under which the field is symmetric; None if there are none."""
    parent: Any = super(owner, vehicle)
    declared = parent.mirror
    if declared is None:
        return None
    known = dict(zip(getattr(parent, "state_names", ()), declared, strict=False))
    if known.keys() == set(vehicle.state_names):
        return tuple(known[name] for name in vehicle.state_names)
    if len(declared) == len(vehicle.state_names):  # they have other names
        return declared
    return mirror_among(vehicle, [[[known[name]]] if name in known else [[-1], [1]] for name in vehicle.state_names])


def mirror_among(system: Any, choices: list[list[list[int]]]) -> tuple[int, ...] | None:
    """The signs under which the field is symmetric, or None. `choices` has the possible ones of each run of states."""
    if sum(len(choice) > 1 for choice in choices) > _MOST_NEW_STATES:
        return None
    candidates = np.array([np.concatenate(runs) for runs in itertools.product(*choices)], dtype=int)
    misses = _asymmetries(_with_known_values(system), 0.5, candidates, 0 * candidates)
    return tuple(candidates[misses.argmin()].tolist()) if misses.min() <= _SYMMETRIC else None


def angles_among(system: Any, names: tuple[str, ...]) -> tuple[str, ...]:
    """Those of these states of which a whole turn leaves the field as it is."""
    if not names:
        return ()
    turns = 2 * np.pi * (np.array(system.state_names) == np.array(names)[:, None])
    shifts = np.vstack([count * turns for count in _TURNS])
    misses = _asymmetries(_with_known_values(system), 0.0, np.ones(shifts.shape), shifts)
    misses = misses.reshape(len(_TURNS), -1).max(axis=0)
    return tuple(name for name, miss in zip(names, misses, strict=True) if miss <= _SYMMETRIC)


def _asymmetries(vehicle: Any, delay: float, candidates: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """For each row of signs S and shifts d, how far S f(t + delay · period, S z + d) is from f(t, z)."""
    n = candidates.shape[1]
    points = np.sin(np.outer([1.7, 4.1], np.arange(1, n + 1))) * np.array([[0.6], [0.05]])
    places = [place for place in vehicle._mechanism()._pose_states()[:2] if place is not None]
    moves = [np.zeros(n), *(distance * np.eye(n)[place] for place in places for distance in _FAR)]
    points = points + np.array(moves)[:, None]
    signs = np.vstack([np.ones(n), candidates])[:, None, None]
    states = signs * points + np.vstack([np.zeros(n), shifts])[:, None, None]
    phases = np.array([0.1372, 0.8161]) + delay * (np.arange(len(signs)) > 0)[:, None, None]
    times = np.broadcast_to(phases, states.shape[:-1]).ravel() * period_of(vehicle)
    with jax.ensure_compile_time_eval():
        rates = jax.vmap(vehicle.vector_field)(times, states.reshape(-1, n))
    own, *images = signs * np.asarray(rates).reshape(states.shape)
    with np.errstate(invalid="ignore"):
        misses = (abs(images - own) / (abs(own).max(axis=1, keepdims=True) + 1e-300)).max(axis=(2, 3))
    return np.maximum(misses[:, 0], np.fmax.reduce(misses, axis=1))  # far off, the field need not be defined


def _with_known_values(vehicle: Any) -> Any:
    """Under `jit` or `vmap` a value is not known, so its default stands in. A solver checks the mirror again."""
    other = shallow_copy(frozen(vehicle))
    for field in dataclasses.fields(other):
        if is_traced(value := getattr(other, field.name)):
            ones = jax.tree.map(lambda leaf: np.ones(np.shape(leaf))[()] if is_traced(leaf) else leaf, value)
            object.__setattr__(other, field.name, field.default if isinstance(field.default, float) else ones)
    with jax.ensure_compile_time_eval():
        return with_arrays(other)
