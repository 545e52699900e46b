"""Find the equations that a system's code gives now, among those that were traced before.

A user's methods can read a constant from anywhere, so they are traced at every call. That takes milliseconds, where
building and compiling the kernels again would take seconds.
"""

import collections
import contextlib
import threading
from collections.abc import Hashable
from typing import Any

import jax

from twistjax._core.arrays import frozen, is_traced
from twistjax._core.system import ForcedSystem, with_arrays
from twistjax._core.user_code import declared_steps, has_user_code
from twistjax._tracing.equations import Equations, Leaves, Template
from twistjax._tracing.fingerprint import fingerprint

_MOST_SYSTEMS = 128  # whose equations and programs are kept
_MOST_VERSIONS = 8  # of them with the name of one class of the user's, which a notebook may redefine again and again

_known: collections.OrderedDict[tuple[Template, Hashable], Equations] = collections.OrderedDict()
_lock = threading.RLock()


def equations_of(system: ForcedSystem, template: Template, leaves: Leaves) -> Equations:
    """The equations of a system that splits into this template and these leaves."""
    try:
        hash(template)
    except TypeError as error:
        raise TypeError(f"Each field of {type(system).__name__} must hold numbers or be hashable: {error}.") from None
    key = template, definition_of(system, template, leaves)
    with _lock:
        equations = _known.pop(key, None)
        if equations is None or not equations.intact():
            equations = Equations(system, template, leaves)
        if any(not is_traced(frozen(value)) for value in equations.captured):
            raise ValueError(
                f"There are no derivatives by a value that {equations.label} closes over. Make it a field."
            )
        if not equations.captured:
            _known[key] = equations
            _forget_oldest(equations.label)
    return equations


def definition_of(system: ForcedSystem, template: Template, leaves: Leaves) -> Hashable:
    """What tells two systems of one template apart: the fingerprint of the user's methods, if there are any."""
    if not has_user_code(system):
        return None

    def methods(leaves: Leaves, t: Any, state: Any) -> list:
        filled = template.fill(leaves)
        with contextlib.suppress(jax.errors.JAXTypeError):  # its derived fields then stay as they are
            filled = with_arrays(filled)
        results = [filled._definition(t, state), filled._domain(t, state), filled._impacts(t, state)]
        with contextlib.suppress(Exception):  # only some analyses need a guess
            results.append(filled.guess())
        return results

    point = jax.ShapeDtypeStruct((), float), jax.ShapeDtypeStruct((len(system.state_names),), float)
    try:
        jaxpr, results = jax.make_jaxpr(methods, return_shape=True)(leaves, *point)
    except Exception:  # like no other system. `Equations` will name the fault
        return object()
    return fingerprint([jaxpr], (system.state_names, declared_steps(system), jax.tree.structure(results)))


def _forget_oldest(label: str) -> None:
    versions = [key for key, equations in _known.items() if key[1] is not None and equations.label == label]
    for key in {*versions[:-_MOST_VERSIONS], *list(_known)[:-_MOST_SYSTEMS]}:
        _known.pop(key).compiled.clear()
