"""A `Method` as plain data, and back."""

import dataclasses
from typing import Any

import equinox as eqx

from twistjax._method import Method


def describe_method(method: Method) -> dict[str, Any]:
    """Its fields, ready for JSON. One of Diffrax's solvers with its defaults is named, and any other is described."""
    solver = method.solver
    if solver is not None and not isinstance(solver, str):
        name = type(solver).__name__
        solver = name if eqx.tree_equal(_solver_named(name), solver) else repr(solver)
    return {field.name: getattr(method, field.name) for field in dataclasses.fields(method)} | {"solver": solver}


def rebuild_method(data: dict[str, Any]) -> Method:
    """The inverse. A solver that was only described stays text."""
    return Method(**data | {"solver": data["solver"] and _solver_named(data["solver"])})


def _solver_named(name: str) -> Any:
    import diffrax  # which loads slowly

    kind = getattr(diffrax, name, None)
    try:
        return kind() if isinstance(kind, type) and issubclass(kind, diffrax.AbstractAdaptiveSolver) else name
    except TypeError:  # it needs arguments
        return name
