"""The base class of every model."""

import abc
import copy
import dataclasses
import difflib
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from twistjax._core.tracing import is_traced

State: TypeAlias = Float[Array, " n"]
Scalar: TypeAlias = float | Float[Array, ""]


class ForcedSystem(eqx.Module):
    """A periodically forced system, z′ = f(t, z) with f(t + period, z) = f(t, z).

    Subclass it with the parameters as fields, and give `state_names`, `period` and `vector_field`. Optional:

    - `mirror`: signs S, one for each state, with f(t + period/2, S z) = S f(t, z).
    - `angles`: the names of the states that count modulo 2π.
    - `guess` and `outputs`.

    Numbers become 64-bit parameters that can be traced, except in fields annotated `int` or `bool`.
    """

    state_names: ClassVar[tuple[str, ...]]
    mirror: ClassVar[tuple[int, ...] | None] = None
    angles: ClassVar[tuple[str, ...]] = ()

    # The built-in models list their physical limits here, so that traced values can be checked too.
    _positive: ClassVar[tuple[str, ...]] = ()
    _not_negative: ClassVar[tuple[str, ...]] = ()
    # The sign that the mirror gives each output. Where it is known, the mirror image need not be evaluated.
    _output_signs: ClassVar[dict[str, int]] = {}

    def __check_init__(self) -> None:
        _check_declarations(self)
        _convert_fields(self)
        for name, value in parameters(self).items():
            check_parameter(type(self), name, value)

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
        """A copy with other parameters. Traced values are fine."""
        fields = dataclasses.fields(self)
        for name in values:
            check_name(name, [field.name for field in fields if field.init], f"{type(self).__name__} has no parameter")
        other = copy.copy(self)
        for field in fields:
            if field.name in values:
                convert = field.metadata.get("converter") or (lambda value: value)
                object.__setattr__(other, field.name, convert(values[field.name]))
        _derive_fields(other)
        # A subclass's own checks are plain Python, which cannot branch on a traced value.
        traced = is_traced(other)
        for cls in (ForcedSystem,) if traced else type(self).__mro__:
            if "__check_init__" in vars(cls):
                cls.__check_init__(other)  # type: ignore[attr-defined]
        return other

    def _isolated(self) -> bool | Array:
        """False where the model knows that its orbits form a continuum."""
        return True

    def _diagnose(self, times: Array, states: Array) -> int | Array:
        """A `Status` for a fault of the equations themselves along these points, which may end in NaN, or 0."""
        return 0


System = TypeVar("System", bound=ForcedSystem)


def parameters(system: ForcedSystem) -> dict[str, Any]:
    """The fields that hold real numbers, by name."""
    values = {field.name: getattr(system, field.name) for field in dataclasses.fields(system) if field.init}
    return {name: value for name, value in values.items() if eqx.is_inexact_array(value)}


def _derive_fields(system: ForcedSystem) -> None:
    """Run `__post_init__` again on a private copy, if it computes fields. Equinox's constructor would not trace."""
    if all(field.init for field in dataclasses.fields(system)) or not hasattr(system, "__post_init__"):
        return

    class Thawed:
        __class__: Any = type(system)  # for `super()`
        __getattr__ = lambda _, name: getattr(system, name)
        __setattr__ = lambda _, name, value: object.__setattr__(system, name, value)

    type(system).__post_init__(Thawed())  # type: ignore[attr-defined]


def signs(system: ForcedSystem) -> np.ndarray:
    """The mirror's signs, as an array."""
    return np.asarray(system.mirror, dtype=float)


def is_angle(system: ForcedSystem) -> np.ndarray:
    """Which states count modulo 2π."""
    return np.array([name in system.angles for name in system.state_names])


def with_arrays(system: System) -> System:
    """The system with 64-bit parameters throughout, so that new values reuse the compiled program."""
    if not isinstance(system, ForcedSystem):
        raise TypeError(f"Expected an instance of a ForcedSystem, such as Twistcar(), not {system!r}.")
    other = copy.copy(system)
    _derive_fields(other)
    _convert_fields(other)
    return other


def check_name(name: str, known: Iterable[str], complaint: str) -> None:
    """Refuse an unknown name, and suggest the nearest."""
    known = list(known)
    if name not in known:
        nearest = difflib.get_close_matches(str(name).lower(), known, n=1, cutoff=0.5)
        hint = f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(known)}."
        raise ValueError(f"{complaint} {name!r}; {hint}")


def check_parameter(cls: type[ForcedSystem], name: str, value: Any) -> None:
    """Refuse a value that is known now and is not finite or not physical."""
    if is_traced(value):
        return
    value = np.asarray(value)
    if not np.all(np.isfinite(value)):
        raise ValueError(f"{name} must be a finite number, not {value}.")
    if name in cls._positive and not np.all(value > 0):
        raise ValueError(f"{name} must be positive, not {value}.")
    if name in cls._not_negative and not np.all(value >= 0):
        raise ValueError(f"{name} must not be negative, but is {value}.")


def _check_declarations(system: ForcedSystem) -> None:
    label, names = type(system).__name__, getattr(system, "state_names", None)
    if not isinstance(names, tuple | list) or not names or not all(isinstance(name, str) for name in names):
        raise ValueError(f'{label} needs `state_names`, a tuple of strings such as ("x", "y").')
    if not hasattr(type(system), "period") and "period" not in vars(system):
        raise ValueError(f"{label} needs `period`, as a property or a field.")
    if len(set(names)) < len(names):
        raise ValueError(f"{label}.state_names repeats a name: {names}.")
    mirror = system.mirror
    if mirror is not None and (np.shape(mirror) != (len(names),) or any(sign not in (1, -1) for sign in mirror)):
        raise ValueError(f"{label}.mirror needs one sign, 1 or -1, for each of its {len(names)} states, not {mirror}.")
    if isinstance(system.angles, str):
        raise ValueError(f'{label}.angles must be a tuple: write ("{system.angles}",).')
    for name in system.angles:
        check_name(name, names, f"{label}.angles lists an unknown state")


def _convert_fields(system: ForcedSystem) -> None:
    for field in dataclasses.fields(system):
        value, kinds = getattr(system, field.name), set(re.findall(r"\w+", str(field.type)))
        if field.metadata.get("static"):
            continue
        if kinds & {"int", "bool"} and "float" not in kinds and not is_traced(value):
            object.__setattr__(system, field.name, value.item() if isinstance(value, np.generic) else value)
            continue
        declared_real = field.type in (float, Scalar, "float")
        is_number = isinstance(value, int | float) or eqx.is_array(value) and not np.iscomplexobj(value)
        if declared_real and not is_number and not (value is None and field.default is None):
            raise ValueError(f"{field.name} must be a real number, not {value!r}.")
        if is_number and (declared_real or np.ndim(value) == 0):
            value = _as_float64(value)
        else:
            value = jax.tree.map(_convert_leaf, value)
        object.__setattr__(system, field.name, value)


def _convert_leaf(leaf: Any) -> Any:
    is_real = isinstance(leaf, float) or eqx.is_inexact_array(leaf) and not np.iscomplexobj(leaf)
    return _as_float64(leaf) if is_real else leaf


def _as_float64(value: Any) -> Any:
    if is_traced(value):
        return jnp.asarray(value, dtype=jnp.float64)
    # A NumPy scalar prints and compares as a float does, and Equinox still traces it.
    return np.asarray(value, dtype=np.float64)[()]
