"""Whether a `NonholonomicVehicle`'s physics depends on what its reduction leaves out, such as its position.

The reduced equations take a coordinate that no state holds to be zero. The physics is compared at two places, through
its `analytic_stand_in`, so that a wall shows however far away it is.
"""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._core.mechanism import NEGLIGIBLE
from twistjax._core.moving import with_values
from twistjax._core.parameters import value_of
from twistjax._core.system import period_of
from twistjax._models.layout import applied, first_order_of, has_its_own, layout_of, stops_of
from twistjax._models.reduction import given_velocities
from twistjax._tracing.analytic import analytic_stand_in
from twistjax._tracing.drive import as_vector
from twistjax._tracing.jaxprs import results_that_depend

_ROUND_OFF_SHARE = 1e-4  # of its group's total: the least size of a term, which may be nothing but round-off


def dependence(vehicle: Any, moved: np.ndarray) -> Array:
    """How much the physics changes if these coordinates are moved. A new heading turns the velocities with it."""
    vehicle = _with_all_terms(vehicle)
    layout = layout_of(vehicle)
    q, dq, direction = _generic(3, len(moved))
    t = 0.1372 * period_of(vehicle)
    (states,) = _generic(1, len(vehicle.state_names))

    def terms(q: Array, dq: Array, direction: Array, t: Array, states: Array) -> list[Array]:
        named = dict(zip(vehicle.state_names, states, strict=True))
        work = applied(vehicle, t, q, dq, named) @ direction
        energies = [vehicle.kinetic_energy(q, dq), vehicle.dissipation(q, dq), work]
        velocities = given_velocities(vehicle, layout, q, dq)
        if has_its_own(vehicle, "equations"):
            M, B, D, W, _ = vehicle.equations(q, dq)
            energies += [direction @ M @ dq, direction @ B, direction @ D]
            velocities = jnp.append(velocities, W @ dq)
        gaps = as_vector({name: gap for name, (gap, _) in stops_of(vehicle, q).items()})
        return [jnp.array(energies), velocities, as_vector(first_order_of(vehicle, t, q, dq, named)[0]), gaps]

    of_motion = analytic_stand_in(jax.make_jaxpr(terms)(q, dq, direction, t, states))
    potential = analytic_stand_in(jax.make_jaxpr(lambda q: 1.0 * vehicle.potential_energy(q))(q))

    def physics(q: np.ndarray, dq: np.ndarray, direction: np.ndarray) -> list[Array]:
        energies, *others = of_motion(q, dq, direction, t, states)
        _, (climbing,) = jax.jvp(potential, (q,), (direction,))  # so that a uniform slope is no dependence
        return [jnp.append(energies, climbing), *others]

    shift, rotation = _displacement(moved)
    return _change(physics(q, dq, direction), physics(q + shift, rotation @ dq, rotation @ direction))


def dependence_through_lift(of_lift: Callable[[Array], list[Array]], moved: np.ndarray) -> Array:
    """The same for a function of what `lift` returns.

    With no heading among the states, the velocities there are those along the body's axes. Code may count on that, so
    it does not depend on the heading if it is unchanged either with or without turning them.
    """
    q, dq = _generic(2, len(moved))
    jaxpr = jax.make_jaxpr(of_lift)(np.append(q, dq))
    reads_it = results_that_depend(jaxpr)
    if not any(reads_it):
        return jnp.zeros(())
    function = lambda q, dq: itertools.compress(analytic_stand_in(jaxpr)(np.append(q, dq)), reads_it)
    shift, rotation = _displacement(moved)
    total = jnp.zeros(())
    for here, *elsewhere in zip(
        function(q, dq), function(q + shift, rotation @ dq), function(q + shift, dq), strict=True
    ):
        total += jnp.array([_change([here], [there]) for there in elsewhere]).min()
    return total


def nonlinearity(vehicle: Any) -> Array:
    """How far the constraints and the speeds of a sum of two velocities are from the sum of theirs."""
    vehicle = _with_all_terms(vehicle)
    q, first, second = _generic(3, len(vehicle.coordinates))
    velocities = lambda dq: given_velocities(vehicle, layout_of(vehicle), jnp.asarray(q), jnp.asarray(dq))
    return _change([velocities(first) - 2 * velocities(second)], [velocities(first - 2 * second)])


def dependence_in_words(vehicle: Any, of_coordinates: Callable[[np.ndarray], Array]) -> str:
    """Which ignorable coordinates the physics depends on, and what to do."""
    ignorable = layout_of(vehicle).ignorable
    alone = np.eye(len(ignorable), dtype=bool)
    found = [vehicle.coordinates[i] for i in np.flatnonzero(ignorable) if of_coordinates(alone[i]) > NEGLIGIBLE]
    heading = vehicle.coordinates[2]
    if set(found) & set(vehicle.coordinates[:2]) and ignorable[2] and heading not in found:
        found.append(heading)  # on which the position's rate depends
    return f" Add {', '.join(map(repr, found))} to its state_names." if found else ""


def _with_all_terms(vehicle: Any) -> Any:
    """A parameter that changes in time may be zero now and not later."""
    if vehicle._parameter_rates is None:
        return vehicle
    values = {name: value_of(vehicle, name) for name in vehicle._parameter_rates.of_parameters}
    return with_values(vehicle, {name: value + (value == 0) for name, value in values.items()})


def _generic(count: int, size: int) -> np.ndarray:
    """Vectors with no zero and no relation between their entries."""
    return np.random.default_rng(count).uniform(0.2, 0.9, (count, size))


def _displacement(moved: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A shift of these coordinates, and the matrix that turns the velocities by its change of heading."""
    shift = moved * np.sin(1.7 * np.arange(len(moved)) + 0.9)
    rotation = np.eye(len(moved))
    rotation[:2, :2] = [[np.cos(shift[2]), -np.sin(shift[2])], [np.sin(shift[2]), np.cos(shift[2])]]
    return shift, rotation


def _change(here: list[Array], there: list[Array]) -> Array:
    """The sum of the relative changes in some groups of like terms."""
    total = jnp.zeros(())
    for before, after in zip(here, there, strict=True):
        sizes = abs(before) + _ROUND_OFF_SHARE * jnp.sum(abs(before)) + 1e-300
        total += jnp.sum(abs(after - before) / sizes)
    return total
