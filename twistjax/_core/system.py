"""The base class of every model."""

import abc
import contextvars
import dataclasses
import inspect
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, Self, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from twistjax._core.arrays import Numbers, as_array, is_traced
from twistjax._core.constructors import check_none_stale
from twistjax._core.fields import Scalar, convert_fields
from twistjax._core.hints import Hints
from twistjax._core.impact import Impact, Stop
from twistjax._core.mechanism import Mechanism
from twistjax._core.paths import Steps, check_name, name_of, scalars_in, shallow_copy, steps_of, value_at, with_value

State: TypeAlias = Float[Array, " n"]

_NOWHERE = object()
_deriving: contextvars.ContextVar[Any] = contextvars.ContextVar("the copy whose fields are derived anew", default=None)


class Derived:
    """A declaration that the package works out. It needs no check, which would cost as much as the work."""

    def __init__(self, of_system: Callable[[Any], Any], of_class: Any) -> None:
        self.of_system, self.of_class = of_system, of_class

    def __get__(self, system: Any, owner: type) -> Any:
        return self.of_class if system is None else self.of_system(system)


class ForcedSystem(eqx.Module):
    """A periodically forced system, z′ = f(t, z) with f(t + period, z) = f(t, z).

    Subclass it with the parameters as fields, and give `state_names`, `period` and `vector_field`. Optional:

    - `mirror`: signs S, one for each state, with f(t + period/2, S z) = S f(t, z).
    - `angles`: the names of the states that count modulo 2π.
    - `guess` and `outputs`.
    - `domain(t, state)`: positive where the model applies. A motion that leaves has escaped, and is not followed.
    - `impacts(t, state)`: `{name: Impact(gap, after, when)}`. Where a gap falls through zero, the state jumps.
    - `min_steps_per_period`: the fewest steps that resolve what a callback in the equations does.

    A system that does not read the time has no `period`. It has no clock, and its orbits find their own.

    Numbers become 64-bit parameters that can be traced, except in fields annotated `int` or `bool`.
    """

    state_names: ClassVar[tuple[str, ...]]
    mirror: ClassVar[tuple[int, ...] | None] = None
    angles: ClassVar[tuple[str, ...]] = ()
    min_steps_per_period: ClassVar[int] = 0

    # The built-in models list their physical limits here, so that traced values can be checked too.
    _positive: ClassVar[tuple[str, ...]] = ()
    _not_negative: ClassVar[tuple[str, ...]] = ()
    _at_most_one: ClassVar[tuple[str, ...]] = ()
    # Parameters whose terms the equations leave out while they are zero, unless they are varied or traced.
    _optional: ClassVar[tuple[str, ...]] = ()
    # For the package's own models: the keys that a file need not give; and the field for each dimensionless parameter.
    _may_be_left_out: ClassVar[tuple[str, ...]] = ()
    _other_names: ClassVar[dict[str, str]] = {}
    # While parameters change in time, their `Rates`: see `moving.py`.
    _parameter_rates: ClassVar[Any] = None

    def __check_init__(self) -> None:
        self._check_fields()
        _check_declarations(self)
        convert_fields(self)
        for name, value in parameters(self).items():
            check_parameter(type(self), name, value)

    def __setattr__(self, name: str, value: Any) -> None:
        if self is not _deriving.get():
            super().__setattr__(name, value)
        elif name not in _inputs(self) or getattr(self, name) is None:  # an input has been converted once already
            object.__setattr__(self, name, value)

    if TYPE_CHECKING:  # a subclass may give it as a property, a field or a constant

        @property
        def period(self) -> Scalar: ...

    @abc.abstractmethod
    def vector_field(self, t: Scalar, state: State) -> State:
        """The time derivative of the state."""

    def guess(self) -> State:
        """Where the search for an orbit starts when it is given no guess."""
        return jnp.zeros(len(self.state_names))

    def outputs(self, t: Scalar, state: State) -> dict[str, Scalar]:
        """Named scalars whose period means go into `Orbit.mean`, beside those of the states."""
        return {}

    def replace(self, **values: Any) -> Self:
        """A copy with other parameters. Traced values are fine.

        A name may be a path to an entry, as in `replace(**{"stiffness[2]": 1.0, "motor.gain": 3.0})`.
        """
        other, paths = shallow_copy(self), [name for name in values if not name.isidentifier()]
        for name in values.keys() - paths:
            check_name(name, _inputs(self), f"{type(self).__name__} has no parameter")
        check_none_stale(self, values)
        for field in dataclasses.fields(self):
            if field.name in values:
                convert = field.metadata.get("converter") or (lambda value: value)
                object.__setattr__(other, field.name, convert(values[field.name]))
        for name in paths:
            other = _with_entry(other, steps_of(name), values[name])
        _derive_fields(other)
        # A subclass's own checks are plain Python, which cannot branch on a traced value.
        if is_traced(other):
            ForcedSystem.__check_init__(other)
            return other
        for steps in map(steps_of, paths):
            for depth in range(1, len(steps)):
                _run_checks(value_at(other, steps[:depth]))
        _run_checks(other)
        return other

    def _dimensionless(self) -> "ForcedSystem":
        """The form on which searches run: the same equations in the model's natural units, if it has such."""
        return self

    def _scale(self, name: str) -> Numbers:
        """The value of a parameter or a state whose value in that form is 1."""
        return 1.0

    def _mechanism(self) -> Mechanism:
        """What a vehicle tells of its mechanics. Any other system has the trivial answers."""
        return Mechanism()

    def _hints(self) -> Hints:
        """What is known in advance about the model's motions."""
        return Hints()

    def _is_wound_up(
        self, states: Float[np.ndarray, "*rows n"], angles: Collection[str] | None = None
    ) -> Bool[np.ndarray, "*rows"]:
        """Whether a sprung steering joint is beyond half a turn. A weak spring can stay so, but no real joint does.

        An analysis that varies the spring gives its own `angles`.
        """
        if "phi" in (self.angles if angles is None else angles) or not self._mechanism()._steers():
            return np.zeros(states.shape[:-1], bool)
        return abs(states[..., self.state_names.index("phi")]) > np.pi

    def _check_fields(self) -> None:
        """Checks of a built-in model that do not look at values, so that they also run on traced ones."""

    def _with_room_for(self, steps: Steps) -> Self:
        """The system with a zero at the end of this path, if the model takes an entry that is absent for zero."""
        return self

    def _wraps(self) -> bool | Array:
        """False for the `angles` that do not count modulo 2π after all. For where that rests on a traced value."""
        return True

    def _definition(self, t: Scalar, state: State) -> Any:
        """The results of all the methods from which the equations follow. They are traced to see if they changed."""
        return period_of(self), self.vector_field(t, state), self.outputs(t, state)

    def _domain(self, t: Scalar, state: State) -> Any:
        """The result of its `domain`; or None if it has none, or that is the name of something else."""
        return if_declared(self, "domain", t, state)

    def _impacts(self, t: Scalar, state: State) -> dict[str, Impact]:
        """Likewise that of its `impacts`, or none."""
        found = if_declared(self, "impacts", t, state)
        return {} if found is None else found

    def _stops(self, t: Scalar, state: State) -> dict[str, Stop]:
        """A vehicle's rigid stops, by name."""
        return {}

    def _has_clock(self) -> bool:
        """Whether it declares a `period`."""
        return getattr(type(self), "period", None) is not None or vars(self).get("period") is not None

    def _isolated(self) -> bool | Array:
        """False where the model knows that its orbits form a continuum."""
        return True

    def _may_conserve(self) -> bool:
        """False where the model knows that it has no conserved quantity and no idle state, which spares the search."""
        return True

    def _completed(self, state: Numbers) -> Numbers:
        """A start with any states that the user may leave out."""
        return state

    def _set_by_a_law(self) -> tuple[str, ...]:
        """The parameters of a closed loop that have become states."""
        return ()

    def _state_bounds(self) -> dict[str, Any]:
        """The `Bounds` of those of them that have a physical range."""
        return {}

    @classmethod
    def _units(cls) -> dict[str, str]:
        """The units that are known, by the name of a parameter, state or output, or `t`, `x`, `y` or `theta`.

        A pure number has the unit "1".
        """
        return {}


class PlanarVehicle(Mechanism, ForcedSystem):
    """A system that moves over the ground, so that it has a path."""

    @abc.abstractmethod
    def _pose_rate(self, t: Scalar, state: State) -> Array:
        """The reference point's speed forward and to the left, and the yaw rate."""


System = TypeVar("System", bound=ForcedSystem)


class StateSpace(Protocol):
    """What a system, or its traced equations, declares about its states."""

    @property
    def state_names(self) -> tuple[str, ...]: ...
    @property
    def mirror(self) -> tuple[int, ...] | None: ...
    @property
    def angles(self) -> tuple[str, ...]: ...
    def _wraps(self) -> bool | Array: ...
    def _completed(self, state: Numbers) -> Numbers: ...


def _inputs(system: ForcedSystem) -> list[str]:
    return [field.name for field in dataclasses.fields(system) if field.init]


def parameters(system: ForcedSystem) -> dict[str, Any]:
    """The fields that hold real numbers, by name."""
    own = vars(system)  # Equinox's `getattr` is slow
    values = {name: own[name] if name in own else getattr(system, name) for name in _inputs(system)}
    return {name: value for name, value in values.items() if type(value) is np.float64 or eqx.is_inexact_array(value)}


def check_path(system: System, steps: Steps, complaint: str) -> System:
    """The system, with any entry that it makes room for. A path that leads nowhere is refused."""
    system = system._with_room_for(steps)
    for depth in range(1, len(steps)):
        holder = _found(system, steps[:depth])
        if isinstance(holder, ForcedSystem):
            system = with_value(system, steps[:depth], holder._with_room_for(steps[depth:]))
        if dataclasses.is_dataclass(holder) and not all(field.init for field in dataclasses.fields(holder)):
            raise ValueError(
                f"{name_of(steps)} cannot be changed alone, since {type(holder).__name__} derives fields from its "
                "parameters. Make those properties."
            )
    if _found(system, steps) is _NOWHERE:
        known = (name_of(path) for path, _ in scalars_in(system))
        check_name(name_of(steps), known, complaint)
    return system


def _found(system: ForcedSystem, steps: Steps) -> Any:
    try:
        return value_at(system, steps)
    except LookupError:
        return _NOWHERE


def _with_entry(system: System, steps: Steps, value: Any) -> System:
    system, name = check_path(system, steps, f"{type(system).__name__} has no parameter"), name_of(steps)
    old = value_at(system, steps)
    if np.ndim(old) == 0 and (isinstance(old, float) or eqx.is_inexact_array(old)) and not np.iscomplexobj(old):
        is_number = isinstance(value, int | float) or eqx.is_array(value) and not np.iscomplexobj(value)
        if not is_number or np.ndim(value):
            raise ValueError(f"{name} must be one real number, not {value!r}.")
        check_parameter(type(system), name, value)
        value = as_array(value, float)
    return with_value(system, steps, value)


def _run_checks(module: Any) -> None:
    for cls in type(module).__mro__:
        if "__check_init__" in vars(cls):
            vars(cls)["__check_init__"](module)


def _derive_fields(system: ForcedSystem) -> None:
    """Run `__post_init__` again on a private copy, if it computes fields. Equinox's constructor would not trace."""
    if all(field.init for field in dataclasses.fields(system)) or not hasattr(system, "__post_init__"):
        return
    token = _deriving.set(system)
    try:
        system.__post_init__()
    finally:
        _deriving.reset(token)


def signs(system: StateSpace) -> np.ndarray:
    """The mirror's signs, as an array."""
    return np.asarray(system.mirror, dtype=float)


def is_angle(system: StateSpace) -> np.ndarray:
    """Which states count modulo 2π."""
    return np.array([name in system.angles for name in system.state_names], dtype=bool)


def one_turn(system: StateSpace) -> Numbers:
    """2π for each angle, and zero for the other states."""
    return 2 * np.pi * is_angle(system) * system._wraps()


def whole_turns(system: StateSpace, gap: Numbers) -> Numbers:
    """The multiple of 2π nearest to `gap` in each angle, and zero in the other states, which are on the last axis."""
    return (gap / (2 * np.pi)).round() * one_turn(system)


def offset(system: StateSpace, states: Numbers, origin: Numbers) -> Numbers:
    """`states` less `origin`, with the angles modulo 2π."""
    gap = states - origin
    return gap - whole_turns(system, gap) if system.angles else gap


def with_arrays(system: System) -> System:
    """The system with 64-bit parameters throughout, so that new values reuse the compiled program."""
    if not isinstance(system, ForcedSystem):
        raise TypeError(f"Expected an instance of a ForcedSystem, such as Twistcar(), not {system!r}.")
    if not jax.enable_x64.value:
        raise ValueError(
            "JAX's 64-bit floats were turned off after twistjax was imported, and its tolerances need them. "
            'Call jax.config.update("jax_enable_x64", True).'
        )
    other = shallow_copy(system)
    _derive_fields(other)
    convert_fields(other)
    return other


def check_parameter(cls: type[ForcedSystem], name: str, value: Any) -> None:
    """Refuse a value that is known now and is not finite or not physical."""
    if value is None or is_traced(value):
        return
    if isinstance(value, float) and 0 < value < np.inf and name not in cls._at_most_one:
        return
    value = np.asarray(value)
    if not np.isfinite(value).all():
        raise ValueError(f"{name} must be a finite number, not {value}.")
    if name in cls._positive and not (value > 0).all():
        raise ValueError(f"{name} must be positive, not {value}.")
    if name in cls._not_negative and not (value >= 0).all():
        raise ValueError(f"{name} must not be negative, but is {value}.")
    if name in cls._at_most_one and not (value <= 1).all():
        raise ValueError(f"{name} must be at most 1, not {value}.")


def if_declared(system: ForcedSystem, method: str, *arguments: Any) -> Any:
    """The result of an optional method; or None if the system has none, or that is the name of something else."""
    try:
        inspect.signature(function := getattr(system, method)).bind(*arguments)
    except (AttributeError, TypeError):
        return None
    return function(*arguments)


def period_of(system: ForcedSystem) -> Scalar:
    """Its `period`. With no clock that is 1, for a caller that only needs some time at which to look."""
    return system.period if system._has_clock() else np.float64(1)


def _reads_the_time(system: ForcedSystem) -> bool:
    """A quick look, for an early message. `Equations` has the last word, and alone can tell for a vehicle."""
    if isinstance(system, PlanarVehicle):
        return False
    jaxpr = jax.make_jaxpr(system.vector_field)(0.0, np.zeros(len(system.state_names))).jaxpr
    return any(variable is jaxpr.invars[0] for equation in jaxpr.eqns for variable in equation.invars)


def _check_declarations(system: ForcedSystem) -> None:
    label = type(system).__name__
    names: Any = getattr(system, "state_names", None)
    is_list = isinstance(names, tuple | list) and all(isinstance(name, str) for name in names)
    if not is_list or not names and not isinstance(system, PlanarVehicle):  # whose path is of interest by itself
        raise ValueError(f'{label} needs `state_names`, a tuple of strings such as ("x", "y").')
    if not hasattr(type(system), "period") and "period" not in vars(system) and _reads_the_time(system):
        raise ValueError(f"{label} reads the time, so it needs `period`, as a property or a field.")
    if len(set(names)) < len(names):
        raise ValueError(f"{label}.state_names repeats a name: {names}.")
    if not isinstance(system.min_steps_per_period, int) or system.min_steps_per_period < 0:
        raise ValueError(f"{label}.min_steps_per_period must be a whole number, not {system.min_steps_per_period!r}.")
    is_derived = lambda name: isinstance(inspect.getattr_static(system, name), Derived)
    mirror, angles = None if is_derived("mirror") else system.mirror, () if is_derived("angles") else system.angles
    if mirror is not None and (np.shape(mirror) != (len(names),) or any(sign not in (1, -1) for sign in mirror)):
        raise ValueError(f"{label}.mirror needs one sign, 1 or -1, for each of its {len(names)} states, not {mirror}.")
    if isinstance(angles, str):
        raise ValueError(f'{label}.angles must be a tuple: write ("{angles}",).')
    for name in angles:
        check_name(name, names, f"{label}.angles lists an unknown state")
