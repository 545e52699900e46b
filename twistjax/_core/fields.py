"""Which of a system's fields are real parameters, and their conversion to 64-bit floats."""

import ast
import dataclasses
import functools
import typing
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from twistjax._core.arrays import is_traced
from twistjax._core.paths import Steps, value_at

Scalar: TypeAlias = float | Float[Array, ""]


class _Declared(NamedTuple):
    """What a field's annotation says."""

    name: str
    whole: bool  # it holds integers or truth values, which are not parameters
    real: bool
    may_be_none: bool


def convert_fields(system: Any) -> None:
    """Make every real number in a private copy of a system a 64-bit array."""
    cls: Any = type(system)
    for field in _declarations(cls):
        value = object.__getattribute__(system, field.name)  # Equinox's own look-up is slow
        if type(value) is not np.float64 or field.whole:
            object.__setattr__(system, field.name, _converted(field, value))


def real_fields(cls: Any) -> list[str]:
    """The constructor's arguments that may hold real numbers."""
    inputs = [field.name for field in dataclasses.fields(cls) if field.init]
    return [field.name for field in _declarations(cls) if field.name in inputs and not field.whole]


def settings(cls: Any) -> dict[str, type]:
    """Its other arguments that are by default a whole number or a truth value, with that type."""
    types = {field.name: type(field.default) for field in dataclasses.fields(cls) if field.init}
    return {name: kind for name, kind in types.items() if kind in (int, bool) and name not in real_fields(cls)}


def is_whole(system: Any, steps: Steps) -> bool:
    """Whether the path passes a field that is declared to hold integers or truth values."""
    holders: list[Any] = [value_at(system, steps[:depth]) for depth in range(len(steps))]
    return any(
        field.whole and field.name == step
        for holder, step in zip(holders, steps, strict=True)
        if dataclasses.is_dataclass(holder)
        for field in _declarations(holder.__class__)
    )


@functools.lru_cache(maxsize=256)
def _declarations(cls: Any) -> list[_Declared]:
    found = []
    for field in dataclasses.fields(cls):
        if not field.metadata.get("static"):
            types = _mentioned(field.type)
            whole = bool(types & {"int", "bool"}) and "float" not in types
            real = field.type in (float, Scalar, "float")
            found.append(_Declared(field.name, whole=whole, real=real, may_be_none=field.default is None))
    return found


def _mentioned(annotation: Any) -> set[str]:
    """The names of the types in an annotation. One that is text is parsed, since its names may be out of reach."""
    if isinstance(annotation, typing.ForwardRef):
        annotation = annotation.__forward_arg__
    if isinstance(annotation, str):
        try:
            return {node.id for node in ast.walk(ast.parse(annotation)) if isinstance(node, ast.Name)}
        except SyntaxError:
            return set()
    return {getattr(annotation, "__name__", "")}.union(*map(_mentioned, typing.get_args(annotation)))


def _converted(field: _Declared, value: Any) -> Any:
    if field.whole and not is_traced(value):
        return value.item() if isinstance(value, np.generic) else value
    is_number = isinstance(value, int | float) or eqx.is_array(value) and not np.iscomplexobj(value)
    if field.real and not is_number and not (value is None and field.may_be_none):
        raise ValueError(f"{field.name} must be a real number, not {value!r}.")
    if is_number and (field.real or np.ndim(value) == 0):
        return _as_float64(value)
    return jax.tree.map(_convert_leaf, value)


def _convert_leaf(leaf: Any) -> Any:
    is_real = isinstance(leaf, float) or eqx.is_inexact_array(leaf) and not np.iscomplexobj(leaf)
    return _as_float64(leaf) if is_real else leaf


def _as_float64(value: Any) -> Any:
    if is_traced(value):
        return jnp.asarray(value, dtype=jnp.float64)
    # A NumPy scalar prints and compares as a float does, and Equinox still traces it.
    return np.asarray(value, dtype=np.float64)[()]
