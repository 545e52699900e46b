"""What a vector field's own operations say about its smoothness."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend import core

from twistjax._core.system import ForcedSystem

_BRANCHES = {"ceil", "clamp", "cond", "floor", "ge", "gt", "le", "lt", "max", "min", "rem", "round", "while"}
_TIME, _STATE = 1, 2


class Roughness(NamedTuple):
    """Whether the field branches on time alone, as a pulse does, and whether on the state, as a stop does."""

    in_time: bool
    in_state: bool


def roughness(system: ForcedSystem) -> Roughness:
    """Look through the traced field for operations that choose between formulas."""
    arrays, rest = eqx.partition(system, eqx.is_array)
    field = lambda t, state, arrays: eqx.combine(arrays, rest).vector_field(t, state)
    jaxpr = jax.make_jaxpr(field)(jnp.zeros(()), jnp.zeros(len(system.state_names)), arrays).jaxpr
    branches: set[int] = set()
    _follow(jaxpr, [_TIME, _STATE], branches)
    return Roughness(_TIME in branches, any(sources & _STATE for sources in branches))


def _follow(jaxpr: Any, inputs: list[int], branches: set[int]) -> list[int]:
    """What each result depends on, as bits. Adds to `branches` what each branch depends on."""
    sources = dict(zip(jaxpr.invars, inputs, strict=False))
    read = lambda var: 0 if isinstance(var, core.Literal) else sources.get(var, 0)
    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, [read(var) for var in equation.invars]
        union = sum(bit for bit in (_TIME, _STATE) if any(operand & bit for operand in operands))
        results = [union] * len(equation.outvars)
        if name in ("jit", "custom_jvp_call"):
            inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            results = _follow(inner.jaxpr, operands, branches)
        elif name in _BRANCHES or name == "sign" and union == _TIME:
            branches.add(union)
        sources.update(zip(equation.outvars, results, strict=True))
    return [read(var) for var in jaxpr.outvars]
