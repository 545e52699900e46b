"""A feedback law: what it reads, and what it sets."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, NoReturn

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from twistjax._core.arrays import as_real, is_traced
from twistjax._core.fields import Scalar
from twistjax._tracing.closure import Closure, as_closure
from twistjax._tracing.jaxprs import arguments_that_matter

Law = Callable[[Scalar, Mapping[str, Scalar]], Mapping[str, Scalar]]


class _Seen(dict):
    def __missing__(self, name: Any) -> NoReturn:
        raise ValueError(f"The law reads the unknown signal {name!r}; choose from {', '.join(self)}.")


def wanted_by(law: Law, t: Scalar, signals: Iterable[str], read: Mapping[str, Scalar]) -> dict[str, Array]:
    """The law's result, checked. It sees all the `signals`, of which only those that it has to `read` are known."""
    wanted = law(t, _Seen(dict.fromkeys(signals, np.nan), **read))
    if not isinstance(wanted, Mapping) or not wanted or not all(isinstance(name, str) for name in wanted):
        raise ValueError(
            f'The law must return wanted values by parameter, such as {{"amplitude": 1.0}}, not {wanted!r}.'
        )
    values = {name: as_real(value, f"The law's {name}") for name, value in wanted.items()}
    for name, value in values.items():
        if value.shape:
            raise ValueError(f"The law must give one number for {name}, not shape {value.shape}.")
    return values


class Ports(NamedTuple):
    """The signals on which a law's result depends, and the parameters in that result, each in sorted order."""

    reads: list[str]
    sets: list[str]


def ports_of(law: Law, signals: tuple[str, ...]) -> Ports:
    """Found by tracing it."""
    try:
        trace = jax.make_jaxpr(lambda read, t: wanted_by(law, t, signals, read), return_shape=True)
        jaxpr, wanted = trace(dict.fromkeys(signals, np.zeros(())), np.zeros(()))
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            "The law cannot be traced. Write it with jax.numpy, and `jnp.where` in place of `if`."
        ) from error
    matters = zip(sorted(set(signals)), arguments_that_matter(jaxpr), strict=False)
    return Ports([name for name, does in matters if does], sorted(wanted))


class _TracedLaw(eqx.Module):
    closure: Closure
    reads: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, t: Scalar, seen: Mapping[str, Scalar]) -> dict[str, Array]:
        return self.closure(t, {name: seen[name] for name in self.reads})


def with_derivatives_by_closure(law: Law, signals: tuple[str, ...]) -> Law:
    """The law; or if it is a function that closes over traced values, a module that has those as its parameters."""
    if isinstance(law, eqx.Module):
        return law
    reads = ports_of(law, signals).reads
    of_read = lambda t, read: wanted_by(law, t, signals, read)
    closure = as_closure(of_read, np.zeros(()), dict.fromkeys(reads, np.zeros(())))
    return _TracedLaw(closure, tuple(reads)) if is_traced(closure) else law
