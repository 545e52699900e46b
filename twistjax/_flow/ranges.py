"""Whether the parameters that a feedback law sets stay within their physical ranges, at every instant of a motion."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._core.arrays import Numbers, frozen, namespace
from twistjax._core.bounds import Bounds
from twistjax._core.fields import Scalar
from twistjax._core.impact import Impact, Stop
from twistjax._core.mechanism import Mechanism
from twistjax._core.status import Status, unless
from twistjax._core.system import ForcedSystem, State
from twistjax._flow.flow import flow
from twistjax._flow.intervals import Interval
from twistjax._tracing.equations import Equations, Leaves
from twistjax._tracing.impacts import StopTerms
from twistjax._tracing.model import Free, Model, model_of

RTOL = 1e-10
# A parameter that a law holds at the end of its range is off to either side by its error. This many tolerances allow
# for that, in the state's own scale.
_SLACK = 10.0


class _WithExcess(Mechanism, ForcedSystem):
    """The traced `equations`, with a last state that gathers how far the others are outside their `bounds`."""

    equations: Equations = eqx.field(static=True)
    rates: Callable = eqx.field(static=True)  # their field, which marks this as a system with a user's code
    leaves: Leaves
    bounds: dict[str, Bounds]

    @property
    def state_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*self.equations.state_names, "<excess>")

    @property
    def period(self) -> Scalar:
        return self.equations.period(self.leaves)

    @property
    def min_steps_per_period(self) -> int:  # type: ignore[override]
        return self.equations.declared_steps

    def _definition(self, t: Scalar, state: State) -> tuple:
        return ()  # traced equations cannot change

    def vector_field(self, t: Scalar, state: State) -> State:
        excess = sum(bounds.excess(state[self.state_names.index(name)]) for name, bounds in self.bounds.items())
        return jnp.append(self.rates(self.leaves, t, state[:-1]), excess / self.period)

    def _impacts(self, t: Scalar, state: State) -> dict[str, Impact]:
        if not self.equations.impact_names:
            return {}
        rows = zip(self.equations.impact_names, *self.equations.impacts(self.leaves, t, state[:-1]), strict=True)
        return {name: Impact(gap, jnp.append(after, state[-1]), when) for name, gap, after, when in rows}

    def _stops(self, t: Scalar, state: State) -> dict[str, Stop]:
        if not self.equations.stop_names:
            return {}
        terms = StopTerms.of(self.equations.stops(self.leaves, t, state[:-1]))
        responses = jnp.pad(terms.responses[:, : len(state) - 1], ((0, 0), (0, 1)))
        rows = zip(self.equations.stop_names, terms.gaps, terms.restitutions, responses, strict=True)
        return {name: Stop(gap, restitution, response, {}) for name, gap, restitution, response in rows}

    def _drive(self, t: Scalar) -> dict[str, Array] | None:
        columns = self.equations.drive(self.leaves, t)
        return None if columns is None else dict(zip(self.equations.drive_names, columns.T, strict=True))

    def _impulses(self, t: Scalar, state: State) -> tuple[State, dict[str, Scalar]]:
        return jnp.append(self.equations.impulses(self.leaves, t, state[:-1])[: len(state) - 1], 0.0), {}


def with_excess(model: Model, tolerance: Numbers) -> Model | None:
    """The model with one more state, which stays exactly zero until a parameter leaves its range. None if none can.

    `tolerance` is that of the states from which it will start.
    """
    if not model.equations.set_by_a_law or not (bounds := model.system()._state_bounds()):
        return None
    model = frozen(model)
    units = {name: model.units[model.state_names.index(name)] for name in bounds}
    slack = _SLACK * (frozen(tolerance) + 10 * RTOL)
    wider = {name: each.widened(slack * units[name]) for name, each in bounds.items()}
    larger = model_of(_WithExcess(model.equations, model.equations.field, model.leaves, wider))
    scale = namespace(model.scale).append(model.units, sum(units.values()))
    return model._replace(equations=larger.equations, leaves=larger.leaves, scale=scale)


def range_status(model: Model, state: Numbers, periods: Numbers, tolerance: Numbers, start: Numbers = 0.0) -> Numbers:
    """That of the motion from `state` over so many periods. A motion that cannot be integrated is no evidence."""
    if (larger := with_excess(model, tolerance)) is None:
        return 0
    state, periods = frozen((state, periods))
    end = flow(Interval(larger, namespace(state).append(state, 0.0), 1.0 * periods, start), RTOL)
    return unless(~(abs(end[-1]) > 0), Status.OUT_OF_RANGE)


def cells_out_of_range(
    model: Model, free: Free, values: np.ndarray, states: np.ndarray, tolerance: float
) -> np.ndarray:
    """Within a period from each known state along the last axis, with its `values` of the `free` parameters."""
    outside = np.zeros(states.shape[1], bool)
    if with_excess(model, tolerance) is not None:
        for i in np.flatnonzero(np.isfinite(states).all(axis=0)):
            outside[i] = range_status(model.at(free, values[:, i]), states[:, i], 1.0, tolerance) != Status.OK
    return outside


def out_of_range(model: Model) -> str:
    """The message for a known model."""
    limits = ", and ".join(bounds.in_words(name) for name, bounds in model.system()._state_bounds().items())
    return f"The feedback law takes a parameter out of its range: {limits}. Limit the law's target with `jnp.clip`."
