"""A user's function as a pytree, so that derivatives reach the values that it closes over."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend import core

from twistjax._tracing.fingerprint import Fingerprint, fingerprint
from twistjax._tracing.jaxprs import Jaxpr


@dataclasses.dataclass(frozen=True)
class _Code:
    """Equal for two functions that do the same with their values, so that they share their compiled programs."""

    fingerprint: Fingerprint
    results: Any  # their structure as a pytree
    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)


class Closure(eqx.Module):
    """A traced function, and the arrays that it held."""

    code: _Code = eqx.field(static=True)
    values: tuple

    def __call__(self, *arguments: Any) -> Any:
        inputs = zip([*self.values, *jax.tree.leaves(arguments)], self.code.jaxpr.in_avals, strict=True)
        results = core.jaxpr_as_fun(self.code.jaxpr)(*(jnp.asarray(value, form.dtype) for value, form in inputs))
        return jax.tree.unflatten(self.code.results, results)


def as_closure(function: Callable, *arguments: Any) -> Closure:
    """The function as it is now, for arguments like these."""
    closed, results = jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)(*arguments)
    values = tuple(
        value if isinstance(value, jax.core.Tracer) else jax.device_get(jnp.array(value)) for value in closed.consts
    )
    of_values = lambda values, inputs: jax.core.eval_jaxpr(closed.jaxpr, values, *inputs)
    jaxpr = jax.make_jaxpr(of_values)(values, jax.tree.leaves(arguments))
    return Closure(_Code(fingerprint([jaxpr], ()), jax.tree.structure(results), jaxpr), values)
