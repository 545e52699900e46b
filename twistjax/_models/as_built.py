"""What a real Twistcar has beyond the paper's: a spring and a damper at the joint, dry resistance, overtones, stops."""

import functools
import operator
from collections.abc import Iterable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from twistjax._core.arrays import frozen, is_traced, on_host
from twistjax._core.fields import Scalar
from twistjax._core.hints import Hints
from twistjax._core.parameters import Declared, in_use
from twistjax._core.paths import Steps, with_value
from twistjax._models import overtones
from twistjax._models.rotor_car import RotorCar

PARTS = ("steering_stiffness", "steering_damping", "dry_resistance", "overtones", "steering_limit")
_ABSENT: dict[str, Any] = {"overtones": {}, "steering_limit": None}  # and zero for the others
_WIDE_CIRCLE = 1.0  # a steering angle
_WIDEST_STOP = np.pi  # from which a limit is varied, if the car has none


def part_of(car: "BuiltCar", name: str) -> Any:
    """The field's value, unless a subclass has a part of its own by that name. As a method it would be slow to call."""
    if name in car._optional:
        return getattr(car, name)
    return _ABSENT.get(name, 0.0)


def has_steering_limit(car: "BuiltCar") -> bool:
    return part_of(car, "steering_limit") is not None


def _may_be_free(car: "BuiltCar") -> bool:
    stiffness = frozen(part_of(car, "steering_stiffness"))
    return (is_traced(stiffness) or not in_use(stiffness)) and not has_steering_limit(car)


def _has_no_even_overtone(car: "BuiltCar") -> bool:
    return all(order % 2 for order in overtones.orders_in_use(part_of(car, "overtones")))


class BuiltCar(RotorCar):
    """A car with the fields in `PARTS`. Each costs nothing while it is absent."""

    mirror = Declared((-1, -1, 1), None, _has_no_even_overtone)  # type: ignore[assignment]
    angles = Declared(("phi",), (), _may_be_free)  # type: ignore[assignment]
    _optional: ClassVar[tuple[str, ...]] = PARTS

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if not cls.__module__.startswith("twistjax."):
            cls._optional = tuple(name for name in cls._optional if not _is_its_own(cls, name))

    def __hash__(self) -> int:
        # Equinox would hash the dictionary of overtones, and `jax.jit(car.method)` needs a hash.
        return hash(tuple(jax.tree.leaves(self)))

    def _parts_in_use(self) -> list[str]:
        return [name for name in self._optional if any(map(in_use, jax.tree.leaves(getattr(self, name))))]

    def _check_fields(self) -> None:
        if "overtones" in self._optional:
            object.__setattr__(self, "overtones", overtones.checked(part_of(self, "overtones")))

    def _with_room_for(self, steps: Steps) -> Self:
        if steps == ("steering_limit",) and "steering_limit" in self._optional and not has_steering_limit(self):
            return with_value(self, steps, np.float64(_WIDEST_STOP))
        if len(steps) != 2 or steps[0] != "overtones" or "overtones" not in self._optional:
            return self
        overtones.order_of(steps[1])
        return self if steps[1] in part_of(self, "overtones") else with_value(self, steps, np.float64(0))

    def _wraps(self) -> bool | Array:
        stiffness = frozen(part_of(self, "steering_stiffness"))
        return (stiffness == 0) | (np.array(self.state_names) != "phi") if is_traced(stiffness) else True

    def _highest_harmonic(self) -> int:
        return max(map(overtones.order_of, part_of(self, "overtones")), default=1)

    def _hints(self) -> Hints:
        # Dry resistance can fold the side branches several times. Wide circling ends at the outermost fold.
        wide_circling = [_WIDE_CIRCLE if name == "phi" else 0.0 for name in self.state_names]
        start = wide_circling if in_use(part_of(self, "dry_resistance")) else None
        return super()._hints()._replace(toward_outer_fold=start, with_mirror=self._without_even_overtones)

    def _without_even_overtones(self) -> Self:
        odd = {key: size for key, size in part_of(self, "overtones").items() if overtones.order_of(key) % 2}
        return self.replace(overtones=odd)

    def _is_held(self, amplitude: Scalar) -> bool | Array:
        """Whether anything decides the steering angle: a drive or a spring."""
        causes = on_host([amplitude, part_of(self, "steering_stiffness"), *part_of(self, "overtones").values()])
        return functools.reduce(operator.or_, [cause != 0 for cause in causes])


def _is_its_own(cls: type, name: str) -> bool:
    """Whether a subclass declares this field and reads it, as one would that adds such a part by itself."""
    members = [getattr(member, "fget", None) or getattr(member, "method", member) for member in vars(cls).values()]
    reads = any(name in _names_in(member.__code__) for member in members if _is_written_out(member))
    return reads and (name in vars(cls).get("__annotations__", ()) or name in vars(cls))


def _is_written_out(member: Any) -> bool:
    return hasattr(member, "__code__") and not member.__name__.startswith("__")


def _names_in(code: Any) -> set[str]:
    return set(code.co_names).union(*(_names_in(inner) for inner in code.co_consts if hasattr(inner, "co_names")))


def dry_dissipation(speeds: Iterable[Array], force: Scalar, creep: Scalar) -> Scalar:
    """Rayleigh's function of wheels that each meet force · tanh(u/creep) at their speed u."""
    return force * creep * sum(_log_cosh(speed / creep) for speed in speeds) if in_use(force) else 0.0


def _plain_log_cosh(x: Array) -> Array:
    return jnp.abs(x) + jnp.log1p(jnp.exp(-2 * jnp.abs(x))) - np.log(2)


# Its derivative is stated, since that of the form above would have a kink at zero to step around.
_log_cosh = jax.custom_jvp(_plain_log_cosh)
_log_cosh.defjvp(lambda primals, tangents: (_plain_log_cosh(*primals), jnp.tanh(*primals) * tangents[0]))
