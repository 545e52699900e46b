"""Tell traced functions apart: by their operations, their constants and their own rules for derivatives."""

import contextlib
import hashlib
import inspect
import re
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from twistjax._core.arrays import is_array, is_traced
from twistjax._tracing.jaxprs import Equation, Jaxpr, equations

_HIGHEST_DERIVATIVE = 3  # of the equations, in a kernel or in a first derivative of one


class Fingerprint(NamedTuple):
    """`digest` is the same in every process. `opaque` identifies what it cannot see into, such as a callback."""

    digest: str
    opaque: tuple


def fingerprint(jaxprs: list[Jaxpr], labels: Any) -> Fingerprint:
    """The fingerprint of some traced functions, together with `labels`, which count by their `repr`."""
    opaque: list[Any] = []
    words = [word for jaxpr in jaxprs for form in _with_derivatives(jaxpr) for word in _words(form, opaque)]
    return Fingerprint(hashlib.sha256(repr([labels, words]).encode()).hexdigest(), tuple(opaque))


def operation_of(equation: Equation) -> Fingerprint:
    """Equal for two equations that do the same to their operands, though each may have traced its own loop."""
    opaque: list[Any] = []
    description = repr([equation.primitive.name, *_words(sorted(equation.params.items()), opaque)])
    if "'custom_" in description:  # a rule for derivatives is Python code, which the description does not show
        opaque.append(id(equation))
    return Fingerprint(description, tuple(opaque))


def _with_derivatives(jaxpr: Jaxpr) -> Iterator[Jaxpr]:
    """The function, and its derivatives for as long as they bring custom rules to light. A rule is Python code."""
    yield jaxpr
    seen: set[str] = set()
    with contextlib.suppress(TypeError, ValueError, NotImplementedError):  # then no kernel has that derivative either
        for _ in range(_HIGHEST_DERIVATIVE):
            calls = (each for each in equations(jaxpr) if each.primitive.name.startswith("custom_jvp"))
            ruled = {repr(list(_words(call.params["call_jaxpr"], []))) for call in calls}
            if ruled <= seen:
                return
            seen |= ruled
            jaxpr = _derivative(jaxpr)
            yield jaxpr


def _derivative(jaxpr: Jaxpr) -> Jaxpr:
    direction = lambda x: x if jnp.issubdtype(x.dtype, jnp.inexact) else np.zeros(x.shape, jax.dtypes.float0)
    along_itself = lambda *point: jax.jvp(core.jaxpr_as_fun(jaxpr), point, tuple(map(direction, point)))
    return jax.make_jaxpr(along_itself)(*(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in jaxpr.in_avals))


def _words(value: Any, opaque: list[Any]) -> Iterator[Any]:
    """What describes a jaxpr or any part of one. Whatever cannot be described is added to `opaque`."""
    if hasattr(value, "eqns"):
        yield from _words_of_jaxpr(value, opaque)
    elif isinstance(value, tuple | list):
        yield [word for entry in value for word in _words(entry, opaque)]
    elif isinstance(value, int | float | str | None):
        yield value
    elif is_traced(value):  # of an enclosing `jit`
        opaque.append(object())
    elif is_array(value) or hasattr(value, "__array__"):
        is_key = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if is_key else value)
        yield array.dtype.str, array.shape, hashlib.sha256(array.tobytes()).hexdigest()
    elif inspect.isroutine(value) or hasattr(value, "callback_func"):
        opaque.append(_identity(value))
    elif re.search(" at 0x[0-9a-f]", text := repr(value)):
        opaque.append(text)
    else:
        yield text


def _words_of_jaxpr(jaxpr: Jaxpr, opaque: list[Any]) -> Iterator[Any]:
    body: Any = getattr(jaxpr, "jaxpr", jaxpr)
    numbers: dict[Any, int] = {}  # of the variables, in their order of appearance

    def named(variables: list[Any]) -> list[Any]:
        return [
            (str(x.aval), *_words(x.val, opaque))
            if isinstance(x, core.Literal)
            else numbers.setdefault(x, len(numbers))
            for x in variables
        ]

    yield from _words(getattr(jaxpr, "consts", ()), opaque)
    yield named([*body.constvars, *body.invars]), [str(x.aval) for x in body.invars]
    for equation in body.eqns:
        name, params = equation.primitive.name, equation.params
        yield name, named(equation.invars), named(equation.outvars)
        yield from _words(params.get("call_jaxpr") or sorted(params.items()), opaque)
    yield named(body.outvars)


def _identity(callback: Any) -> Any:
    """Equal for the functions that one `lambda` makes from the same objects, as it does anew in each trace."""
    function = getattr(callback, "callback_func", callback)
    if not hasattr(function, "__closure__") or hasattr(function, "__self__"):
        return callback
    held = [*(cell.cell_contents for cell in function.__closure__ or ()), *(function.__defaults__ or ())]
    # A bound method compares by the identity of its object, and keeps that alive, so that no other can take its `id`.
    by_value = lambda x: isinstance(x, int | float | str | None) or is_array(x)
    describe = lambda x: tuple(_words(x, [])) if by_value(x) else types.MethodType(id, x)
    return function.__code__, *(describe(x) for x in held if not is_traced(x))
