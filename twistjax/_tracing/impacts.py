"""A system's impacts and stops as arrays, each in the sorted order of their names."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from twistjax._core.arrays import as_real, is_traced
from twistjax._core.impact import Impact
from twistjax._core.system import ForcedSystem
from twistjax._tracing.scalarize import simplified


class StopTerms(NamedTuple):
    """The stops at one instant. The `accelerations` are those that the gaps would have with no contact force."""

    gaps: Float[Array, " stop"]
    restitutions: Float[Array, " stop"]
    speeds: Float[Array, " stop"]
    accelerations: Float[Array, " stop"]
    mobility: Float[Array, "stop stop"]  # the speed that each gap gains from a unit impulse at each (Delassus's matrix)
    responses: Float[Array, "stop entry"]  # to that impulse: of the states, and then of the outputs' integrals

    @classmethod
    def of(cls, table: Float[Array, "stop column"]) -> "StopTerms":
        return cls(*table.T[:4], *jnp.split(table[:, 4:], [len(table)], axis=1))


def declared_impacts(system: ForcedSystem, t: Array, state: Array) -> dict[str, Impact]:
    """Its `impacts` by name, checked, as arrays."""
    label = f"{type(system).__name__}.impacts"
    found = system._impacts(t, state)
    if not isinstance(found, Mapping) or not all(isinstance(each, Impact) for each in found.values()):
        raise ValueError(f'{label} must return a dictionary such as {{"bounce": tj.Impact(gap, after)}}.')
    return {str(name): _checked(found[name], f"{label}[{name!r}]", len(state)) for name in found}


def _checked(impact: Impact, label: str, n: int) -> Impact:
    if jnp.asarray(impact.gap).dtype == bool or np.ndim(impact.gap):
        raise ValueError(f"The gap of {label} must be one number that falls through zero, such as `height - floor`.")
    after = as_real(impact.after, f"The `after` of {label}")
    if after.shape != (n,):
        raise ValueError(f"The `after` of {label} must be the whole state, {n} numbers, not shape {after.shape}.")
    when = jnp.asarray(impact.when)
    if when.dtype != bool or when.ndim:
        raise ValueError(f"The `when` of {label} must be True or False, such as `speed < 0`.")
    return Impact(as_real(impact.gap, f"The gap of {label}"), after, when)


def stacked_impacts(system: ForcedSystem, t: Array, state: Array) -> Impact | None:
    """With a row in each array for each impact; or None if there is none."""
    found = declared_impacts(system, t, state)
    return Impact(*map(jnp.stack, zip(*(found[name] for name in sorted(found)), strict=True))) if found else None


def gaps_and_conditions(system: ForcedSystem, t: Array, state: Array) -> tuple[Array, Array]:
    """The gaps of the impacts and then of the stops, and the impacts' `when`."""
    impacts = stacked_impacts(system, t, state) or Impact(jnp.zeros(0), None, jnp.zeros(0, bool))
    of_stops = _simplified(functools.partial(_of_stops, part="gap"), system, t, state)
    return jnp.append(impacts.gap, of_stops), impacts.when


def _simplified(function: Callable, system: ForcedSystem, t: Array, state: Array) -> Array:
    """The system's known values stay known, so that a part which is zero still costs nothing."""
    traced, known = eqx.partition(system, is_traced)
    return simplified(lambda traced, *point: function(eqx.combine(traced, known), *point), traced, t, state)


def _of_stops(system: ForcedSystem, t: Array, state: Array, part: str) -> Array:
    stops = system._stops(t, state)
    return jnp.array([getattr(stops[name], part) for name in sorted(stops)], dtype=float)


def _along_flow(function: Callable[[Array, Array], Array], system: ForcedSystem) -> Callable[[Array, Array], Array]:
    """The rate at which a function of the time and the state changes, with no contact force."""

    def rate(t: Array, state: Array) -> Array:
        return jax.jvp(function, (t, state), (jnp.ones(()), jnp.asarray(system.vector_field(t, state))))[1]

    return rate


def stop_speeds(system: ForcedSystem, t: Array, state: Array) -> Float[Array, " stop"]:
    """The rates of the gaps."""
    return _simplified(lambda system, *point: _speeds(system)(*point), system, t, state)


def _speeds(system: ForcedSystem) -> Callable[[Array, Array], Array]:
    return _along_flow(functools.partial(_of_stops, system, part="gap"), system)


def table_of_stops(system: ForcedSystem, t: Array, state: Array, outputs: tuple[str, ...]) -> Array:
    """The `StopTerms` side by side, for a system that has stops, whose `outputs` have these names."""

    def table(system: ForcedSystem, t: Array, state: Array) -> Array:
        stops = [stop for _, stop in sorted(system._stops(t, state).items())]
        speeds = _speeds(system)
        gained = lambda stop: jax.jvp(lambda state: speeds(t, state), (state,), (stop.of_states,))[1]
        columns: list[Any] = [_of_stops(system, t, state, part) for part in ("gap", "restitution")]
        columns += [speeds(t, state), _along_flow(speeds, system)(t, state), *map(gained, stops)]
        responses = [
            jnp.hstack([stop.of_states, *(stop.of_outputs.get(name, 0.0) for name in outputs)]) for stop in stops
        ]
        return jnp.column_stack([*columns, jnp.stack(responses)])

    return _simplified(table, system, t, state)


def stop_displacements(system: ForcedSystem, t: Array, state: Array) -> Float[Array, "stop n"]:
    """For each stop, how the state changes if an impulse there is taken back a moment later, per impulse and time.

    That is the Lie bracket of the impulse and the field. It opens the gap as a small bounce does. So if a state is
    moved onto a stop along it, that is to first order where the chatter would have ended.
    """

    def brackets(system: ForcedSystem, t: Array, state: Array) -> Array:
        responses = lambda t, state: _of_stops(system, t, state, "of_states")
        field = lambda state: jnp.asarray(system.vector_field(t, state))
        carried = [jax.jvp(field, (state,), (response,))[1] for response in responses(t, state)]
        return jnp.stack(carried) - _along_flow(responses, system)(t, state)

    return _simplified(brackets, system, t, state)
