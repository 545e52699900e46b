"""A system whose parameters follow given functions of time."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._core.arrays import Numbers, is_traced
from twistjax._core.fields import Scalar
from twistjax._core.mechanism import Energy
from twistjax._core.moving import Rates, later, with_rates, with_values
from twistjax._core.parameters import ready_to_vary, value_of
from twistjax._core.paths import steps_of
from twistjax._core.system import ForcedSystem, PlanarVehicle, State, period_of, with_arrays
from twistjax._core.wrapper import Wrapper
from twistjax._orbits.time_functions import as_function
from twistjax._tracing.clock import at_phase, on_a_clock
from twistjax._tracing.closure import Closure
from twistjax._tracing.drive import drive, is_smooth, may_have_corners, with_derivatives
from twistjax._tracing.jaxprs import results_that_depend
from twistjax._tracing.movable import check_movable, parameters_in

# Names that no state or output of a user's has.
PHASE, VALUE, JOINT = "<phase>", "<value> ", "<joint> "
PERIOD = "<period>"

_LAG = 1e-11  # of a period, by which a schedule with corners is read early
# A frequency of zero has no period, of which the system's own time is a multiple. So it gets this share of the system's
# own frequency, which round-off removes from any other value.
STANDSTILL = 1e-30
_OFFSET = 0.1372  # of a period: no simple fraction, so that a jump cannot hide in a zero of the drive


class Scheduled(Wrapper, PlanarVehicle):
    """The `system` with each parameter at the value of its function. Only a run from t = 0 makes sense for it.

    If a function moves the period, the drive's phase is one more state, which counts periods at the present rate.
    The system's own `t` is then that phase times the present period.
    """

    system: ForcedSystem
    functions: dict[str, Closure]
    timing: tuple[str, ...] = eqx.field(static=True)  # the parameters that move the period
    may_have_corners: bool = eqx.field(static=True)
    pace: Scalar | None = None  # in place of a period, if the system has no clock

    @property
    def has_phase(self) -> bool:
        return bool(self.timing)

    @property
    def state_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*self.system.state_names, *[PHASE] * self.has_phase)

    @property
    def period(self) -> Scalar:
        return self.system.period if self.pace is None else self.pace

    def vector_field(self, t: Scalar, state: State) -> State:
        system, *point = self._now(t, state)
        rates = jnp.asarray(system.vector_field(*point))
        return jnp.append(rates, 1 / system.period) if self.has_phase else rates

    def guess(self) -> State:
        return self.with_phase(jnp.asarray(self.system.guess()))

    def with_phase(self, state: Numbers) -> Numbers:
        """From one of the system's states at t = 0."""
        return (jnp if is_traced(state) else np).pad(state, (0, int(self.has_phase)))

    def outputs(self, t: Scalar, state: State) -> dict[str, Scalar]:
        """The system's, with the parameters' values and the prescribed coordinates under marked names."""
        system, clock, own = self._now(t, state)
        values = {VALUE + name: value for name, value in self._values(t).items()}
        joints = {JOINT + name: value for name, value in system._mechanism()._driven_coordinates(clock).items()}
        return system.outputs(clock, own) | values | joints

    def _values(self, t: Scalar) -> dict[str, Array]:
        return {name: function(t) for name, function in self.functions.items()}

    def _now(self, t: Scalar, state: State) -> tuple[Any, Array, State]:
        system, rates, _ = self._at(t)
        if not self.has_phase:
            return with_rates(system, Rates(rates)), jnp.asarray(t, dtype=float), state
        # The phase starts at zero. At standstill a derivative by it would be huge round-off, and spoil the scales.
        present = jnp.where(t == 0, 0.0, state[-1])
        return *at_phase(system, rates, present), state[:-1]

    def _at(
        self, t: Scalar, added: float = STANDSTILL
    ) -> tuple[ForcedSystem, dict[str, Array], Callable[[Array], Array]]:
        """The system with the present values, their rates, and its period a short time later.

        The frequency has the share `added` of the system's own.
        """
        values, *derivatives = with_derivatives(self._values, self._just_before(t))
        values |= {name: values[name] + added * value_of(self.system, name) for name in self.timing}
        system, rates = with_values(self.system, values), jax.tree.map(lambda *pair: jnp.array(pair), *derivatives)
        return system, rates, lambda step: jnp.asarray(period_of(later(system, rates, step)), dtype=float)

    def _just_before(self, t: Scalar) -> Array:
        """So a run that ends at a corner of its schedule does not take that impulse. At t = 0 it is just after.

        The shift is `_LAG` periods forward at t = 0, and passes smoothly to as many backward. It also grows with t, so
        that round-off never swallows it.
        """
        t = jnp.asarray(t, dtype=float)
        if not self.may_have_corners:
            return t
        early = self.period / 100
        return t + _LAG * (self.period * (early - t) / (early + t) - t / 100)

    def _drive(self, t: Scalar) -> dict[str, Array] | None:
        """The prescribed coordinates, with a steady phase, which will do to find their breaks.

        The last row is the period. Where that jumps, the coordinates have a corner.
        """
        if not self.may_have_corners:
            return None
        system, rates, period = self._at(t, added=1.0)  # which keeps the period finite, and moves no break
        clock = lambda step: ((t + step) / self.period + _OFFSET * self.has_phase) * period(step)
        system, time = on_a_clock(system, rates, clock)
        rows = dict(
            zip(
                sorted(system._mechanism()._driven_coordinates(time)),
                jnp.column_stack(drive(system, time)),
                strict=True,
            )
        )
        return rows | {PERIOD: jnp.array(with_derivatives(period, jnp.zeros(())))}

    def _energy(self, t: Scalar, state: State) -> Energy | None:
        energy = self._ask("_energy", t, state)
        if energy is None or not self.may_have_corners:
            return energy
        return energy._replace(impulse_work=self._impulses(t, state)[1]["power"])


def scheduled(system: ForcedSystem, schedule: Any, pace: Scalar | None = None) -> Scheduled:
    """From what a user passes as `schedule`."""
    if not isinstance(schedule, Mapping) or not all(isinstance(name, str) for name in schedule):
        raise TypeError(f"schedule must be a dictionary of functions or tables by parameter, not {schedule!r}.")
    system = ready_to_vary(with_arrays(system), *schedule)
    if taken := [name for name in schedule if steps_of(name) in map(steps_of, system._set_by_a_law())]:
        raise ValueError(f"{taken[0]} is set by the law, so it takes no schedule. Schedule a parameter of the law.")
    functions = {name: as_function(name, entry) for name, entry in schedule.items()}
    changes = lambda name: any(results_that_depend(jax.make_jaxpr(lambda t: functions[name](t))(0.0)))
    driving = parameters_in(lambda system: system._mechanism()._driven_coordinates(1.0), system, functions)
    check_movable(system, list(filter(changes, functions)))
    is_abrupt = may_have_corners(system) or not all(is_smooth(functions[name]) for name in driving)
    timing = parameters_in(period_of, system, functions)
    return Scheduled(system, functions, tuple(timing), is_abrupt, pace)
