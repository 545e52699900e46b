"""A system whose parameters follow a feedback law, through a critically damped lag.

The closed loop's class is a subclass of the system's. So its parameters keep their names, and a vehicle stays one.
"""

import collections
import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._core.arrays import Numbers, namespace
from twistjax._core.bounds import Bounds, bounds_of
from twistjax._core.fields import Scalar
from twistjax._core.mechanism import Energy, PoseStates
from twistjax._core.moving import Rates, moving_class, recast, with_rates, with_values
from twistjax._core.parameters import ready_to_vary, scalar_parameters, unit_of, value_of
from twistjax._core.paths import steps_of
from twistjax._core.system import Derived, ForcedSystem, PlanarVehicle, State, System, period_of, with_arrays
from twistjax._core.wrapper import Wrapper
from twistjax._models.algebraic_loop import fixed_point
from twistjax._models.inheritance import angles_among, mirror_among
from twistjax._models.law import Law, ports_of, wanted_by, with_derivatives_by_closure
from twistjax._models.mechanics import NonholonomicVehicle
from twistjax._models.reduction import in_frame
from twistjax._tracing.clock import at_phase
from twistjax._tracing.drive import may_have_corners
from twistjax._tracing.movable import check_movable, parameters_in

OWN_FIELDS = ("law", "response_time")
_PHASE = "drive_phase"
_POSE = ("x", "y", "theta")  # as a law reads it


class Wiring(NamedTuple):
    """All the names that decide a closed loop's class."""

    states: tuple[str, ...]  # of the open system
    outputs: tuple[str, ...]
    heading: tuple[str, ...]  # its name, if it has to be added as a state
    parameters: tuple[str, ...]  # that the law sets
    position: tuple[str, ...] = ()  # the names of x and y, as far as they have to be added
    phase: tuple[str, ...] = ()  # the name of the drive's, if the law moves its period

    @property
    def pose(self) -> tuple[str, ...]:
        return (*self.position, *self.heading)

    @property
    def state_names(self) -> tuple[str, ...]:
        pairs = (name for parameter in self.parameters for name in (parameter, f"{parameter}_rate"))
        return (*self.states, *self.pose, *self.phase, *pairs)


def closed_loop(system: System, law: Law, *, response_time: Scalar) -> System:
    """The system with some of its parameters set by feedback. It is an ordinary system, and a vehicle stays one.

    `law(t, seen)` returns `{parameter: wanted value}`. `seen` has the states, the outputs and a vehicle's `x`, `y` and
    heading `theta`, by name. Each such parameter p follows with the lag τ = `response_time`: τ²p″ + 2τp′ + p = wanted.

    The states are the system's own, then x and y if the law reads them, the heading if it reads any of the three, and
    each p and its rate, as in `amplitude` and `amplitude_rate`. A start may leave the added ones out: the vehicle then
    sets out from the origin, and p from its value in `system`.
    The parameters are the system's, `response_time`, and those of a law that is an Equinox module, such as `law.gain`.

    If the law sets a frequency, the closed loop has no clock. The angle `drive_phase` is then a state, before those of
    each p, and the `t` of the system and of the law is that phase's share of the present period.

    A motion that takes p out of its physical range fails. A vehicle's masses, inertias and lengths cannot be set.
    """
    system = with_arrays(system)
    if not callable(law):
        raise TypeError(f"The law must be a function law(t, seen), not {law!r}.")
    if taken := [name for name in OWN_FIELDS if hasattr(system, name)]:
        raise ValueError(
            f"{type(system).__name__} already has a `{taken[0]}`. Rename that, or let one law set all the parameters."
        )
    states = tuple(system.state_names)
    outputs = tuple(sorted(jax.eval_shape(lambda state: system.outputs(0.0, state), np.zeros(len(states)))))
    wiring = _wired(system, law, Wiring(states, outputs, (), ()))
    system = _with_parameters(system, wiring.parameters)
    law = with_derivatives_by_closure(law, _signals(type(system), wiring))
    loop = recast(system, loop_class(type(system), wiring), law=law, response_time=response_time)
    return loop.replace()  # which converts and checks the new fields


def _signals(kind: type, wiring: Wiring) -> tuple[str, ...]:
    pose = _POSE if issubclass(kind, PlanarVehicle) else ()
    return tuple(dict.fromkeys([*wiring.state_names, *wiring.outputs, *pose]))


def _pose_names(system: Any) -> tuple[str, ...]:
    """What the system itself calls x, y and the heading."""
    return getattr(system, "coordinates", _POSE)[:3]


def _wired(system: ForcedSystem, law: Law, wiring: Wiring) -> Wiring:
    """With the states that this law adds."""
    # It may read the parameters that it sets, and which those are shows only in its result.
    lenient = lambda t, seen: law(t, collections.defaultdict(lambda: t, seen))
    sets = tuple(ports_of(lenient, _signals(type(system), wiring)).sets)
    phase = (_PHASE,) * _moves_the_period(system, sets)
    wiring = wiring._replace(phase=phase)
    reads = ports_of(law, _signals(type(system), wiring._replace(parameters=sets))).reads
    is_read = [name in reads and name not in (*wiring.states, *wiring.outputs) for name in _POSE]
    is_needed = [*is_read[:2], any(is_read)]  # the position's rate depends on the heading
    pose = zip(_pose_names(system), is_needed, system._mechanism()._pose_states(), strict=True)
    x, y, heading = ((name,) if needed and place is None else () for name, needed, place in pose)
    wiring = wiring._replace(position=x + y, heading=heading, parameters=sets)
    if taken := [
        name for name in wiring.state_names[len(wiring.states) :] if name in (*wiring.states, *wiring.outputs)
    ]:
        raise ValueError(
            f"The closed loop needs a state {taken[0]!r}, and {type(system).__name__} has that name in use."
        )
    loads = [name for name in reads if name in wiring.outputs and name != "v"]
    if loads and (may_have_corners(system) or system._mechanism()._has_stops()):
        place = "a stop" if system._mechanism()._has_stops() else "a corner of the drive"
        raise ValueError(f"The law cannot read {loads[0]}, since a load is an impulse at {place}.")
    return wiring


def _moves_the_period(system: ForcedSystem, names: tuple[str, ...]) -> bool:
    timing = parameters_in(period_of, _with_parameters(system, names), names)
    if timing and may_have_corners(system):
        raise ValueError(f"A law cannot set {timing[0]} while the drive may have corners. Round those.")
    return bool(timing)


def _with_parameters(system: System, names: tuple[str, ...]) -> System:
    """The system, once it is seen to have these parameters, and that they may change."""
    try:
        system = ready_to_vary(system, *names)
    except ValueError as error:
        known = ", ".join(scalar_parameters(system))
        raise ValueError(f"The law cannot set that: {error} Its parameters are {known}.") from None
    check_movable(system, names)
    return system


class ClosedLoop(Wrapper):
    """What a closed loop replaces in its system's class."""

    law: Any = dataclasses.field(kw_only=True)
    response_time: Scalar = dataclasses.field(kw_only=True)

    _open_class: ClassVar[Any]
    _wiring: ClassVar[Wiring]

    def vector_field(self, t: Scalar, state: State) -> State:
        system, t, own = self._now(t, state)
        pose_rates = []
        if self._wiring.pose:
            forward, left, yaw = system._pose_rate(t, own)
            velocity = in_frame(-state[self._pose_states().heading], forward, left)
            rates = dict(zip(_pose_names(self), (*velocity, yaw), strict=True))
            pose_rates = [rates[name] for name in self._wiring.pose]
        phase_rates = [2 * np.pi / system.period for _ in self._wiring.phase]
        lags = (system._parameter_rates.of_parameters[name] for name in self._wiring.parameters)
        return jnp.hstack([jnp.asarray(system.vector_field(t, own)), *pose_rates, *phase_rates, *lags])

    def outputs(self, t: Scalar, state: State) -> dict[str, Scalar]:
        """The system's, and each prescribed coordinate, which is no longer a function of the time alone."""
        system, t, own = self._now(t, state)
        return system._mechanism()._driven_coordinates(t) | system.outputs(t, own)

    def guess(self) -> State:
        return jnp.asarray(self._completed(jnp.asarray(self._inner().guess())))

    def __reduce__(self) -> tuple:
        return _blank, (self._open_class, self._wiring, self._parameter_rates is not None), vars(self)

    def _completed(self, state: Numbers) -> Numbers:
        if len(state) != len(self._wiring.states):
            return state
        lags = (number for name in self._wiring.parameters for number in (value_of(self, name), 0.0))
        added = [*np.zeros(len(self._wiring.pose) + len(self._wiring.phase)), *lags]
        return namespace(state, *added).hstack([state, *added])

    def _set_by_a_law(self) -> tuple[str, ...]:
        return self._wiring.parameters

    def _state_bounds(self) -> dict[str, Bounds]:
        return bounds_of(self._inner(), self._wiring.parameters)

    def _inner(self) -> Any:
        return recast(self, self._open_class)

    def _now(self, t: Scalar, state: State) -> tuple[Any, Scalar, State]:
        # A law may read a load, which depends on the parameters' accelerations, which depend on the law. So those
        # accelerations are a fixed point.
        wiring, lag = self._wiring, self.response_time
        state = jnp.asarray(state, dtype=float)
        own, (values, rates) = state[: len(wiring.states)], state[-2 * len(wiring.parameters) :].reshape(-1, 2).T
        system = with_values(self._inner(), dict(zip(wiring.parameters, values, strict=True)))
        signals, seen = _signals(self._open_class, wiring), dict(zip(wiring.state_names, state, strict=True))
        pose = zip(_POSE, self._pose_states(), strict=True)
        seen = {name: state[place] for name, place in pose if place is not None} | seen
        ports = ports_of(self.law, signals)
        if ports.sets != list(wiring.parameters) or set(ports.reads) - {*seen, *wiring.outputs}:
            raise ValueError("This law needs other states than the one that it replaces. Call `closed_loop` with it.")

        cycles = seen[_PHASE] / (2 * np.pi) if wiring.phase else None
        t = t if cycles is None else cycles * system.period

        def moving(accelerations: Array) -> Any:
            outer = self._parameter_rates or Rates({})
            given = {name: pair for name, pair in outer.of_parameters.items() if steps_of(name)[0] not in OWN_FIELDS}
            by_law = dict(zip(wiring.parameters, jnp.column_stack([rates, accelerations]), strict=True))
            if cycles is not None:
                return at_phase(system, given | by_law, cycles)[0]
            return with_rates(system, outer._replace(of_parameters=given | by_law))

        def needed(accelerations: Array) -> Array:
            outputs = moving(accelerations).outputs(t, own) if set(ports.reads) & set(wiring.outputs) else {}
            wanted = wanted_by(self.law, t, signals, seen | outputs)
            return (jnp.array([wanted[name] for name in wiring.parameters]) - values - 2 * lag * rates) / lag**2

        return moving(fixed_point(needed, jnp.zeros(len(values)))), t, own

    def _definition(self, t: Scalar, state: State) -> Any:
        own = state[: len(self._wiring.states)]
        wanted = lambda seen: wanted_by(self.law, t, seen, seen)
        seen = {name: t + number for number, name in enumerate(_signals(self._open_class, self._wiring))}
        return self._inner()._definition(t, own), wanted(seen)

    def _pose_states(self) -> PoseStates:
        added = {name: self.state_names.index(name) for name in self._wiring.pose}
        return PoseStates(*map(added.get, _pose_names(self), super()._pose_states()))

    def _has_clock(self) -> bool:
        return not self._wiring.phase and super()._has_clock()

    def _isolated(self) -> bool | Array:
        return True

    def _energy(self, t: Scalar, state: State) -> Energy | None:
        return self._ask("_energy", t, state)

    def _drive(self, t: Scalar) -> dict[str, Array] | None:
        return self._inner()._mechanism()._drive(t)

    @classmethod
    def _units(cls) -> dict[str, str]:
        known = cls._open_class._units()
        if (time := known.get("t")) is None:
            return known
        units = {name: unit for name in cls._wiring.parameters if (unit := unit_of(cls._open_class, name))}
        of_rates = {f"{name}_rate": unit if time == "1" else f"{unit}/{time}" for name, unit in units.items()}
        return known | of_rates | {"response_time": time, _PHASE: "rad"}


def _rest(loop: Any) -> State:
    """The system's, with each parameter at its own value."""
    return jnp.asarray(loop._completed(loop._inner().rest()))


def _lift(loop: Any, t: Scalar, state: Any) -> Array:
    """The system's, with as much of the pose as has become states."""
    state = loop._completed(jnp.asarray(state, dtype=float))
    q, dq = jnp.split(loop._ask("lift", t, state), 2)
    for name in loop._wiring.pose:
        q = q.at[loop.coordinates.index(name)].set(state[loop.state_names.index(name)])
    if loop._wiring.heading:
        dq = dq.at[:2].set(jnp.array(in_frame(-q[2], dq[0], dq[1])))
    return jnp.concatenate([q, dq])


def _angles(loop: Any) -> tuple[str, ...]:
    """Those of the system's angles, the heading and the phase, of which the law takes no whole turn into account."""
    return angles_among(loop, (*loop._inner().angles, *loop._wiring.heading, *loop._wiring.phase))


def _mirror(loop: Any) -> tuple[int, ...] | None:
    """The system's signs, with any for the law's parameters under which the closed loop is symmetric."""
    declared = loop._inner().mirror or getattr(loop._open_class, "mirror", None)
    if loop._wiring.phase:  # no sign moves a phase by half a turn
        return None
    if not isinstance(declared, tuple | list | np.ndarray):
        return None
    known = [*declared, *(1 if name == _pose_names(loop)[0] else -1 for name in loop._wiring.pose)]
    return mirror_among(loop, [[[sign]] for sign in known] + [[[1, 1], [-1, -1]]] * len(loop._wiring.parameters))


@functools.lru_cache(maxsize=64)
def loop_class(base: Any, wiring: Wiring) -> Any:
    """The class of a closed loop around a system of the class `base`."""
    members = {
        "__module__": __name__,
        "__doc__": f"A {base.__name__} with feedback. See `closed_loop`.",
        "_open_class": base,
        "_wiring": wiring,
        "_positive": (*base._positive, "response_time"),
        "state_names": wiring.state_names,
        "mirror": Derived(_mirror, getattr(base, "mirror", None)),
        "angles": Derived(_angles, ()),
    }
    if callable(getattr(base, "rest", None)):
        members["rest"] = _rest
    if issubclass(base, NonholonomicVehicle):
        members["lift"] = _lift
    return type(base)(f"ClosedLoop{base.__name__}", (ClosedLoop, base), members)


def _blank(base: Any, wiring: Wiring, has_rates: bool) -> Any:
    kind = loop_class(base, wiring)
    return object.__new__(moving_class(kind) if has_rates else kind)
