"""A planar vehicle stated by its physics, with its equations of motion found by automatic differentiation."""

import contextvars
from collections.abc import Collection
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from twistjax._core.arrays import is_traced, on_host
from twistjax._core.checks import as_state
from twistjax._core.fields import Scalar
from twistjax._core.impact import Stop
from twistjax._core.mechanism import Energy, Health, PoseStates
from twistjax._core.paths import check_name
from twistjax._core.status import Status, checked, unless
from twistjax._core.system import ForcedSystem, PlanarVehicle, State, period_of, with_arrays
from twistjax._core.user_code import has_user_code, overridden
from twistjax._models.dependence import dependence, dependence_in_words, dependence_through_lift
from twistjax._models.derived import derived
from twistjax._models.geometry import masses_and_lengths
from twistjax._models.health import health
from twistjax._models.inheritance import inherit_symmetries
from twistjax._models.layout import (
    POSE,
    applied,
    coordinates_of,
    first_order_of,
    has_its_own,
    layout_of,
    motor_forces,
    stops_of,
)
from twistjax._models.outline import GAP
from twistjax._models.quantities import described
from twistjax._models.reduction import (
    after_impulse,
    as_time,
    energy_terms,
    impulses,
    in_frame,
    lifted,
    rates_and_outputs,
    stop_table,
)
from twistjax._models.slipping import can_slip
from twistjax._models.terms import Terms, unforced_terms
from twistjax._models.unreduced import Unreduced
from twistjax._solvers.linalg import all_finite
from twistjax._tracing.drive import drive, may_have_corners
from twistjax._tracing.jaxprs import results_that_depend
from twistjax._tracing.model import model_of
from twistjax._tracing.movable import parameters_in

_SI_UNITS = {"t": "s", "x": "m", "y": "m", "theta": "rad", "v": "m/s", "torque": "N m", "power": "W"}
# Values that `outputs` returns in place of the loads, to see which of a subclass's own outputs are computed from them.
_stand_ins: contextvars.ContextVar[dict[str, Array] | None] = contextvars.ContextVar("stand-ins", default=None)
# Likewise what `lift` returns, to see what a subclass's own outputs and vector field make of the coordinates.
_lifted: contextvars.ContextVar[Array | None] = contextvars.ContextVar("stand-in for lift", default=None)


class NonholonomicVehicle(PlanarVehicle):
    """A planar vehicle whose motors prescribe some of its coordinates, or push on them.

    A subclass gives its parameters, a `period` if it reads the time, and:

    - `coordinates`: their names. The first three are the position x, y and the heading.
    - As it needs them: `kinetic_energy`, `potential_energy`, `dissipation`, `constraints`, `prescribed`, `forces`,
      `speeds`, `first_order` and `stops`. A wheel that skids has no constraint, and its friction is dissipation.
    - `state_names`: in any order, the speeds, any first-order states, and the coordinates that are not prescribed
      and on which the physics depends. If x or y is one of those, the heading must be too.

    A motion that moves a mass needs a speed. One that moves none, as all of a microswimmer's do, has no speed and
    needs drag. The outputs are `<name>_lateral_force` for each constraint, `torque` (`torque_<name>` if several
    coordinates are driven), the motors' `power`, `<name>_force` for each stop, and the forward speed `v` unless
    that is a state.
    """

    coordinates: ClassVar[tuple[str, ...]]

    _state_units: ClassVar[dict[str, str]] = {}  # of the package's own models
    # What makes the model's own `Study`, as "module:function". It is loaded only by `analyze`.
    _study: ClassVar[str | None] = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if not cls.__module__.startswith("twistjax."):
            inherit_symmetries(cls)

    def kinetic_energy(self, q: Array, dq: Array) -> Scalar:
        """The kinetic energy at coordinates `q` and velocities `dq`."""
        return 0.0

    def potential_energy(self, q: Array) -> Scalar:
        """The potential energy, such as that of a spring in a joint."""
        return 0.0

    def dissipation(self, q: Array, dq: Array) -> Scalar:
        """Rayleigh's function: for viscous friction, half the power lost."""
        return 0.0

    def constraints(self, q: Array, dq: Array) -> dict[str, Scalar]:
        """Each axle's sideways velocity, by name, which is held at zero. It must be linear in `dq`."""
        return {}

    def prescribed(self, t: Scalar) -> dict[str, Scalar]:
        """The value at time `t` of each coordinate that a motor holds to a course. It may have corners, but no jump."""
        return {}

    def forces(self, t: Scalar, q: Array, dq: Array) -> dict[str, Scalar]:
        """The generalised force of each other motor, by the coordinate that it acts on."""
        return {}

    def speeds(self, q: Array, dq: Array) -> dict[str, Scalar]:
        """The free velocities that serve as states, by name, each linear in `dq`."""
        return {}

    def first_order(
        self, t: Scalar, q: Array, dq: Array, states: dict[str, Scalar]
    ) -> tuple[dict[str, Scalar], dict[str, Scalar]]:
        """The rates of the states that are neither coordinates nor speeds, such as a motor's current; and their forces.

        `states` holds all the states by name. The forces are by coordinate, and are added to `forces`.
        """
        return {}, {}

    def stops(self, q: Array) -> dict[str, tuple[Scalar, Scalar]]:
        """The gap and the restitution of each rigid stop, by name. It keeps its gap from falling below zero."""
        return {}

    def outline(self, q: Array) -> dict[str, list[complex]]:
        """Lines to draw, by the part's name. A point is ahead + 1j · left of the reference point; NaN lifts the pen."""
        return {"body": [-0.1, 0.2, GAP, 0.1 + 0.07j, 0.2, 0.1 - 0.07j]}

    def equations(self, q: Any, dq: Any, t: Scalar | None = None, states: dict[str, Scalar] | None = None) -> Terms:
        """M, B, D and W at coordinates `q` and velocities `dq`. Given the time `t`, it also has the applied forces F.

        `states` gives the first-order states by name, and one that it lacks is zero. To change F, override `forces`.
        """
        q, dq = jnp.asarray(q, dtype=float), jnp.asarray(dq, dtype=float)
        terms = unforced_terms(self, q, dq)
        if t is None:
            return terms
        for name in states or ():
            check_name(name, layout_of(self).first_order, f"{type(self).__name__} has no first-order state")
        named = dict(zip(self.coordinates, q, strict=True)) | self.speeds(q, dq) | (states or {})
        return terms._replace(F=applied(self, as_time(t), q, dq, named))

    def lift(self, t: Scalar, state: Any) -> Float[Array, " 2*q"]:
        """The coordinates and then their velocities, for a state. A coordinate that the state lacks is zero."""
        if (stand_in := _lifted.get()) is not None:
            return stand_in
        return derived(lifted, self, as_time(t), as_state(self, state))

    def rest(self) -> State:
        """The state just after t = 0 of a vehicle that stood still, its drives too, until they jumped to their speed.

        Its free joints are at zero. Its speeds are not, since it takes the drives' reaction as an impulse.
        """
        state = derived(after_impulse, with_arrays(self))
        return checked(state, unless(all_finite(on_host(state)), Status.SINGULAR_MASS), throw=not is_traced(state))

    def unreduced(self) -> ForcedSystem:
        """The same vehicle in all its coordinates, with Lagrange multipliers. `lift` gives a state for it."""
        if self._has_stops() or hasattr(self, "impacts"):
            raise ValueError(f"{type(self).__name__} has no unreduced form: that would lose its stops or impacts.")
        if (layout := layout_of(self)).massless or layout.first_order:
            raise ValueError(
                f"{type(self).__name__} has no unreduced form: it has massless motions or first-order states, "
                "and those have no accelerations."
            )
        return Unreduced(self)

    def vector_field(self, t: Scalar, state: State) -> State:
        return derived(_rates, self, as_time(t), jnp.asarray(state, dtype=float))

    def outputs(self, t: Scalar, state: State) -> dict[str, Scalar]:
        values = derived(rates_and_outputs, self, as_time(t), jnp.asarray(state, dtype=float))
        outputs = dict(zip(layout_of(self).outputs, values[len(self.state_names) :], strict=True))
        return outputs if (stand_ins := _stand_ins.get()) is None else outputs | stand_ins

    def _physics(self, t: Array) -> list:
        """The results of the methods that state the physics, at some point that depends on the traced `t`."""
        q, dq = (t + sign * np.arange(len(coordinates_of(self))) for sign in (1, -1))
        energies = [self.kinetic_energy(q, dq), self.potential_energy(q), self.dissipation(q, dq)]
        motion = [self.constraints(q, dq), self.speeds(q, dq), self.prescribed(t), motor_forces(self, t, q, dq)]
        states: dict[str, Scalar] = {name: t + number for number, name in enumerate(self.state_names)}
        terms = self.equations(q, dq) if overridden(self, NonholonomicVehicle, ["equations"]) else None
        return [period_of(self), energies, motion, first_order_of(self, t, q, dq, states), terms, stops_of(self, q)]

    def _definition(self, t: Scalar, state: State) -> Any:
        replaced = overridden(self, NonholonomicVehicle, ["vector_field", "outputs", "lift"])
        return self._physics(as_time(t)), [getattr(self, name)(t, state) for name in replaced]

    def _pose_rate(self, t: Scalar, state: State) -> Array:
        q, dq = jnp.split(self.lift(t, state), 2)
        return dq[:3] if self._pose_states().heading is None else jnp.array([*in_frame(q[2], dq[0], dq[1]), dq[2]])

    def _can_slip(self) -> bool:
        return can_slip(self)

    def _steers(self) -> bool:
        outputs = lambda: model_of(self, needs_clock=False).mean_names
        has_wheels = lambda: any(name.endswith("_lateral_force") for name in outputs())
        return super()._steers() or "phi" in self.state_names and has_wheels()

    def _pose_states(self) -> PoseStates:
        places = {name: place for place, name in enumerate(self.state_names)}
        return PoseStates(*map(places.get, coordinates_of(self)[:POSE]))

    def _dependence_in_words(self) -> str:
        return dependence_in_words(self, lambda moved: dependence(self, moved) + self._dependence_through_lift(moved))

    def _health(self, t: Scalar, state: State) -> Array | None:
        found = Health(*derived(health, self, as_time(t), state))
        change = found.dependence + self._dependence_through_lift(layout_of(self).ignorable)
        return jnp.array(found._replace(dependence=change))

    def _dependence_through_lift(self, moved: np.ndarray) -> Scalar:
        """That of a subclass's own outputs and vector field on these coordinates."""
        own = overridden(self, NonholonomicVehicle, ["vector_field", "outputs"])
        if not own or not has_user_code(self):
            return 0.0

        def results(point: Array) -> list[Array]:
            state = 0.3 * jnp.sin(1.7 * np.arange(1, len(self.state_names) + 1))
            token = _lifted.set(point)
            try:
                return jax.tree.leaves([getattr(self, name)(0.1372 * period_of(self), state) for name in own])
            finally:
                _lifted.reset(token)

        return dependence_through_lift(results, moved)

    def _masses_and_lengths(self, names: Collection[str]) -> list[str]:
        return masses_and_lengths(self, names)

    def _driven_coordinates(self, t: Scalar) -> dict[str, Scalar]:
        return self.prescribed(t)

    def _drive(self, t: Scalar) -> dict[str, Array] | None:
        if not may_have_corners(self):
            return None
        return dict(zip(layout_of(self).prescribed, jnp.column_stack(drive(self, as_time(t))), strict=True))

    def _impulses(self, t: Scalar, state: State) -> tuple[State, dict[str, Scalar]]:
        of_states, of_outputs = jnp.split(derived(impulses, self, as_time(t), state), [len(state)])
        return of_states, dict(zip(layout_of(self).loads, of_outputs, strict=False))

    def _has_stops(self) -> bool:
        return has_its_own(self, "stops") and bool(layout_of(self).stops)

    def _stops(self, t: Scalar, state: State) -> dict[str, Stop]:
        if not self._has_stops():
            return {}
        layout = layout_of(self)
        stops = {}
        for name, row in zip(layout.stops, derived(stop_table, self, as_time(t), state), strict=True):
            (gap, restitution), of_states, of_outputs = jnp.split(row, [2, 2 + len(state)])
            stops[name] = Stop(gap, restitution, of_states, dict(zip(layout.outputs, of_outputs, strict=True)))
        return stops

    def _outputs_from_loads(self) -> list[str]:
        passed_on: list[str] = []

        def outputs(loads: dict[str, Array]) -> dict[str, Scalar]:
            token = _stand_ins.set(loads)
            try:
                found = self.outputs(0.0, jnp.zeros(len(self.state_names)))
            finally:
                _stand_ins.reset(token)
            passed_on.extend(name for name in found if found[name] is loads.get(name))
            return found

        jaxpr, found = jax.make_jaxpr(outputs, return_shape=True)(dict.fromkeys(layout_of(self).loads, 0.0))
        depends = zip(sorted(found), results_that_depend(jaxpr), strict=True)
        return [name for name, does in depends if does and name not in passed_on]

    def _energy(self, t: Scalar, state: State) -> Energy | None:
        if overridden(self, NonholonomicVehicle, ["equations", "vector_field"]):  # which may add any force
            return None
        if self._parameter_rates is not None and self._moves_energy():  # whose work is not among the loads
            return None
        stored, power, dissipated = derived(energy_terms, self, as_time(t), state)
        work = self._impulses(t, state)[1]["power"] if may_have_corners(self) else 0.0
        return Energy(stored, power - dissipated, abs(power) + abs(dissipated), jnp.asarray(work))

    def _moves_energy(self) -> bool:
        """Whether a parameter that changes in time is in the potential. No mass or length can be."""
        potential = lambda vehicle: vehicle.potential_energy(jnp.ones(len(self.coordinates)))
        return bool(parameters_in(potential, self, self._parameter_rates.of_parameters))

    def _joints(self) -> tuple[str, ...]:
        return tuple(name for name in self.state_names if name in self.coordinates[3:])

    @classmethod
    def _units(cls) -> dict[str, str]:
        """A vehicle that states its parameters' units is taken to be in SI units."""
        known = described(cls, "unit")
        return {"speed": "m/s"} | known | _SI_UNITS | cls._state_units if known else {}


def _rates(vehicle: NonholonomicVehicle, t: Array, state: State) -> State:
    """Simplified in its turn, this loses the operations that only the outputs need."""
    return derived(rates_and_outputs, vehicle, t, state)[: len(state)]
