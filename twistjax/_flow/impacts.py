"""A model's impacts and stops, as they act on each kind of solution that is integrated."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._core.arrays import frozen
from twistjax._core.impact import Impact
from twistjax._solvers.resets import Resets
from twistjax._solvers.stops import Stops
from twistjax._tracing.impacts import StopTerms
from twistjax._tracing.model import Model

if TYPE_CHECKING:
    from twistjax._flow.intervals import Interval


def resets_of(name: str, impact_count: int, stop_count: int, field: Callable) -> Resets:
    """For the problem of this name, whose solution begins with the state."""
    return Resets(
        impact_count,
        stop_count,
        impacts=lambda s, z, interval: _impacts(name, interval.model, interval.time_at(s), z),
        stops=lambda s, interval: _stops(name, interval.model, interval.time_at(s), _duration(interval)),
        duration=_duration,
        field=field,
    )


def _duration(interval: "Interval") -> Array:
    return interval.periods * interval.model.period


def _impacts(name: str, model: Model, t: Array, z: Array) -> Impact:
    state, rest = jnp.split(z, [len(model.state_names)])
    gaps, afters, conditions = model.equations.impacts(model.leaves, t, model.restored(state))
    rests = jnp.broadcast_to(rest, (len(gaps), len(rest)))
    if name == "work":  # a reset may do anything to the energy
        stored = lambda state: model.equations.energy(model.leaves, t, state).stored
        rests += (jax.vmap(stored)(afters) - stored(model.restored(state)))[:, None] / model.scale[-1]
    return Impact(gaps, jnp.hstack([model.scaled(afters), rests]), conditions)


def _stops(name: str, model: Model, t: Array, duration: Array | float) -> Stops:
    equations = model.equations
    n = len(model.state_names)
    point = lambda z: (model.leaves, t, model.restored(z[:n]))
    whole = lambda rows, z: jnp.pad(rows, ((0, 0), (0, len(z) - rows.shape[1])))

    def terms(z: Array) -> StopTerms:
        found = model.stop_terms(t, z[:n])
        of_states = model.scaled(found.responses[:, :n])
        if name == "means":
            of_outputs = found.responses[:, n:] / model.scale[n:] / duration
            return found._replace(responses=jnp.hstack([of_states, 0 * of_states, of_outputs]))
        if name == "work":
            of_motors = found.responses[:, model.mean_names.index("power")] / model.scale[-1]
            return found._replace(responses=jnp.column_stack([of_states, of_motors]))
        return found._replace(responses=whole(of_states, z))

    def gaps(z: Array) -> Array:
        return equations.gaps(*point(z))[0][len(equations.impact_names) :]

    speeds = lambda z: equations.stop_speeds(*point(z))
    displacements = lambda z: whole(model.scaled(equations.stop_displacements(*point(z))), z)
    work = np.eye(n + 1)[-1] / model.scale[-1] if name == "work" else 0.0
    return Stops(terms, gaps, speeds, displacements, work)


def observed(model: Model, t: Array, state: Array) -> Array:
    """For use inside a kernel: the model's `integrands`, with the loads that any contact at a stop brings."""
    values = model.integrands(t, state)
    if not model.equations.stop_names:
        return values
    stops = _stops("means", model, t, 1.0)
    z = jnp.pad(state, (0, len(values)))
    contacts = _stops("means", *frozen((model, t)), 1.0).resting(frozen(z))
    return values + stops.contact_rate(z, contacts)[len(state) :]
