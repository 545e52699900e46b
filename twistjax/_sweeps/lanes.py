"""Whether a system can be integrated in the lanes of vector registers, which is what makes sweeps and basins fast."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._compile.program import program
from twistjax._core.system import ForcedSystem
from twistjax._flow.failures import field_jacobian
from twistjax._flow.flow import flow_with_means
from twistjax._flow.intervals import Interval
from twistjax._flow.validity import own_guess
from twistjax._orbits.scales import measured
from twistjax._solvers.linalg import zero_unless_finite
from twistjax._sweeps import kernel, workers
from twistjax._tracing.model import Model, model_of

_INTERVALS, _INTERVAL = 16, 0.1011  # periods
_GENTLE = 60.0  # the range of a steep switch over a period, below which it cannot make a brief pulse
_STIFF = 5e3  # the field's fastest rate, in a period


def sweep_method(system: ForcedSystem) -> str:
    """How `sweep` integrates this system: "vectorised", or else a slower way, with the cause after a colon."""
    model = measured(model_of(system), None)
    if not suit(model, own_guess(model)):
        return "one cell at a time: the equations have a jump, a kink or a brief pulse, or are stiff"
    if cause := kernel.obstacle_to_vectors(model):
        return f"by plain vmap: {cause} cannot be taken apart into scalar operations"
    if not kernel.is_native(model, kernel.chunk_width(workers.devices()[0])):
        return "as separate array operations: there are too many states, or this device or version of JAX needs that"
    return "vectorised"


def surely_suit(model: Model) -> bool:
    """For a built-in car, whose motion need not be looked at. A ramp shows in the steps' errors, unlike a pulse."""
    kinds = model.equations.field_switches.kinds + model.equations.output_switches.kinds
    return model.scale is None and (not kinds or model.equations.has_only_ramps)


def suit(model: Model, start: np.ndarray) -> bool:
    """Not if the field or an output has a jump or a kink; nor if it is stiff or very steep on the way from `start`."""
    kinds = model.equations.field_switches.kinds + model.equations.output_switches.kinds
    if any(kinds) or surely_suit(model):
        return not any(kinds)
    intervals = [Interval(model, start, _INTERVAL)]
    while len(intervals) < _INTERVALS and np.isfinite(end := flow_with_means(intervals[-1], 1e-6)[0]).all():
        intervals.append(Interval(model, end, _INTERVAL, len(intervals) * _INTERVAL))
    rates = [
        abs(np.linalg.eigvals(zero_unless_finite(field_jacobian(interval)))).max(initial=0.0) for interval in intervals
    ]
    gentle = not kinds or np.all(np.ptp([_switches(interval) for interval in intervals], axis=0) < _GENTLE)
    return bool(gentle and np.median(rates) < _STIFF)


@program
def _switches(interval: Interval) -> Array:
    model, t = interval.model, interval.start * interval.model.period
    of_outputs = model.equations.output_switches(model.leaves, t, model.restored(interval.state))
    return jnp.concatenate([model.switches(t, interval.state), of_outputs])
