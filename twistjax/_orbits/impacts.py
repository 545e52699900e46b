"""The impacts of a run, and the loads that are impulses there."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from twistjax._compile.program import program
from twistjax._core.arrays import Numbers, Real, frozen, is_traced, on_host
from twistjax._flow.impact_times import RTOL, impacts_along, impacts_in
from twistjax._flow.intervals import Interval
from twistjax._flow.validity import limits
from twistjax._tracing.model import Model


class Impacts(eqx.Module):
    """A row for each impact of a run, in the order of their times `t`: its name, and the states `before` and `after`.

    Impacts at the same instant share those states. `impacts["bounce"]` has those of one name alone.
    """

    t: Float[Array, " impact"]
    names: tuple[str, ...] = eqx.field(static=True)
    before: Float[Array, "impact n"]
    after: Float[Array, "impact n"]

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, name: str) -> "Impacts":
        if not isinstance(name, str):
            raise TypeError(f"Impacts are chosen by name, not by {name!r}. Index their `t`, `before` or `after`.")
        rows = np.flatnonzero([each == name for each in self.names])
        t, before, after = (np.asarray(array)[rows] for array in (self.t, self.before, self.after))
        return Impacts(t, (name,) * len(rows), before, after)  # type: ignore[arg-type]

    def __repr__(self) -> str:
        counts = (f"{self.names.count(name):,} {name}" for name in dict.fromkeys(self.names))
        return f"Impacts: {', '.join(counts) or 'none'}"


def impacts_of_run(model: Model, phases: Array, states: Array, rtol: Real) -> Impacts | None:
    """From its samples, as the model counts them. None if it can have none, or if their number cannot be known yet."""
    if not model.equations.has_impacts:
        return None
    model, phases, states, rtol = on_host(frozen((model, phases, states, rtol)))
    if is_traced((model, phases, states, rtol)):
        return None
    log = impacts_along(model, phases, states, rtol)
    rows, gaps = np.nonzero(log.closed)
    names = (*model.equations.impact_names, *model.equations.stop_names)
    before, after = model.restored(log.before[rows]), model.restored(log.after[rows])
    times = np.maximum(log.times[rows], phases[0]) * limits(model).period  # a run sets out an instant early
    return Impacts(times, tuple(names[gap] for gap in gaps), before, after)


def loads_at_stops(interval: Interval) -> tuple[Float[Array, " impact"], Bool[Array, "impact output"]]:
    """The phases of a motion's first impacts, and which outputs are impulses at each. A spare row has none."""
    log = impacts_in(interval)
    model = frozen(interval.model)
    return log.times, _are_impulses(model, log.times, log.before, log.closed)


@program
def _are_impulses(model: Model, phases: Array, states: Array, closed: Array) -> Array:
    n = len(model.state_names)
    responses = lambda phase, state: model.stop_terms(phase * model.period, state)
    is_moved = abs(jax.lax.map(lambda row: responses(*row).responses[:, n:], (phases, states))) > 0
    return jnp.any(closed[:, len(model.equations.impact_names) :, None] & is_moved, axis=1)


def impulses_of_run(model: Model, phases: Array, states: Array) -> dict[str, Numbers]:
    """Whether each output is an impulse somewhere along a run, from its samples."""
    if not model.equations.stop_names:
        return {}
    model, phases, states = on_host(frozen((model, phases, states)))
    names = model.mean_names[len(model.state_names) :]
    if is_traced((model, phases, states)):
        _, are_impulses = loads_at_stops(Interval(model, states[0], phases[-1] - phases[0], phases[0]))
        return dict(zip(names, are_impulses.any(axis=0), strict=True))
    log = impacts_along(model, phases, states, RTOL)
    if not log.total:
        return dict.fromkeys(names, np.array(False))
    firsts = log.closed.argmax(axis=0)  # on each stop, which shows what loads take it
    are_impulses = _are_impulses(model, log.times[firsts], log.before[firsts], log.closed[firsts])
    return dict(zip(names, are_impulses.any(axis=0), strict=True))
