"""Time histories."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from twistjax._core.checks import as_count, as_state, as_tolerance, check_shapes
from twistjax._core.newton import FINEST_PRECISION, precision_for
from twistjax._core.status import Result, checked
from twistjax._core.system import ForcedSystem, State, with_arrays
from twistjax._core.tracing import compiled, frozen
from twistjax._orbits.flow import flow, flow_status

MAX_PERIODS = 100_000
MAX_SAMPLES = 10_000_000


class Trajectory(Result):
    """A solution at evenly spaced times, from t = 0.

    `states` has a row for each time in `t`, and `outputs` an array for each of the system's outputs. `error` is
    the largest difference from a coarser run; along a chaotic solution it grows to the size of the attractor.
    If the integration fails, the rows from there on are NaN.
    """

    system: ForcedSystem
    t: Float[Array, " time"]
    states: Float[Array, "time n"]
    outputs: dict[str, Float[Array, " time"]]
    error: Float[Array, ""]
    tolerance: Float[Array, ""]


def simulate(
    system: ForcedSystem,
    state: Any,
    periods: float,
    *,
    samples_per_period: int = 64,
    tolerance: float = 1e-9,
    throw: bool = True,
) -> Trajectory:
    """Integrate from `state` at t = 0 for a number of forcing periods, which need not be whole."""
    system = with_arrays(system)
    intervals = sample_intervals(periods, samples_per_period)
    result = _simulate(system, as_state(system, state), np.float64(periods), intervals, as_tolerance(tolerance))
    return checked(result, result.status, throw)


def sample_intervals(periods: float, samples_per_period: int) -> int:
    """The number of intervals between samples, after checking both arguments."""
    if not isinstance(periods, numbers.Real) or not 0 < periods <= MAX_PERIODS:
        raise ValueError(f"periods must be above 0 and within the limit of {MAX_PERIODS:,}, not {periods!r}.")
    intervals = math.ceil(periods * as_count(samples_per_period, "samples_per_period", MAX_SAMPLES) * (1 - 1e-12))
    if intervals > MAX_SAMPLES:
        raise ValueError(f"{intervals:,} samples are beyond the limit of {MAX_SAMPLES:,}: lower samples_per_period.")
    return intervals


def sample(system: ForcedSystem, state: State, periods: Any, intervals: int, precision: Any, steps: Any = 1) -> Array:
    """The states at the ends of equal intervals, the start included. Each is a step's end, not an interpolation."""

    def advance(state: State, start: Array) -> tuple[State, State]:
        state = flow(system, state, periods / intervals, precision, start, steps)
        return state, state

    _, states = jax.lax.scan(advance, state, jnp.arange(intervals) * frozen(periods) / intervals)
    return jnp.concatenate([state[None], states])


def outputs_along(system: ForcedSystem, t: Array, states: Array) -> dict[str, Array]:
    """Each of the system's outputs at these times and states."""
    return jax.vmap(lambda t, z: {name: jnp.asarray(x, float) for name, x in system.outputs(t, z).items()})(t, states)


@compiled
def _simulate(system: ForcedSystem, state: State, periods: Array, intervals: int, tolerance: Array) -> Trajectory:
    check_shapes(system)
    precision = precision_for(tolerance) / 10
    # Short intervals take one step at any precision, so the finer run must also take more steps.
    runs = jnp.stack([precision, jnp.maximum(precision / 30, FINEST_PRECISION)]), jnp.array([1, 2])
    coarse, states = jax.lax.map(lambda run: sample(system, state, periods, intervals, *run), runs)
    t = jnp.linspace(0.0, periods, intervals + 1) * system.period
    outputs = outputs_along(system, t, states)
    round_off = jnp.finfo(float).eps * math.sqrt(intervals) * jnp.max(jnp.abs(states))
    error = frozen(jnp.max(jnp.abs(states - coarse)) + round_off)
    status = flow_status(system, states, frozen(system)._diagnose(*frozen((t, states))))
    return Trajectory(system, t, states, outputs, error, tolerance, status=status)
