"""The time that a system is given while its period changes: its drive's phase, times the present period."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from twistjax._core.moving import Rates, later, with_rates
from twistjax._core.system import ForcedSystem
from twistjax._tracing.drive import with_derivatives


def on_a_clock(system: ForcedSystem, rates: dict[str, Array], clock: Callable[[Array], Array]) -> tuple[Any, Array]:
    """The system with its parameters' rates, and its own time. The `clock` gives that time a short while later."""
    time, *of_clock = with_derivatives(clock, jnp.zeros(()))
    return with_rates(system, Rates(rates, jnp.array(of_clock))), time


def at_phase(system: ForcedSystem, rates: dict[str, Array], phase: Array) -> tuple[Any, Array]:
    """The same for a drive that has gone through so many periods, and goes on at the present frequency."""

    def clock(step: Array) -> Array:
        period = jnp.asarray(later(system, rates, step).period, dtype=float)
        # The trapezoidal rule has the phase's first two derivatives right.
        return (phase + step * (1 / system.period + 1 / period) / 2) * period

    return on_a_clock(system, rates, clock)
