"""Equations that differ never share a program."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import twistjax as tj
from twistjax._tracing.model import model_of


def system_with(rate):
    class Own(tj.ForcedSystem):
        a: float = 1.0
        b: float = 2.0
        state_names, period = ("x",), 1.0

        def vector_field(self, t, state):
            return rate(self, state)

    return Own()


def with_slope(slope):
    function = jax.custom_jvp(jnp.sin)
    function.defjvps(lambda d, _, x: slope * d)
    return function


def test_equations_that_differ_in_any_way_have_other_fingerprints():
    table = np.linspace(0, 1, 20_000)
    other = np.where(np.arange(len(table)) == 9999, np.nextafter(table, 2), table)
    rates = [
        lambda s, x: s.a * x,
        lambda s, x: s.b * x,
        lambda s, x: jax.lax.stop_gradient(s.a) * x,
        lambda s, x: 0.1 * x,
        lambda s, x: np.nextafter(0.1, 1) * x,
        *(lambda s, x, values=values: jnp.interp(x, table, values) for values in (table, other)),
        *(lambda s, x, slope=slope: with_slope(slope)(x) for slope in (1.0, 2.0)),
    ]
    fingerprint = lambda rate: model_of(system_with(rate)).equations.fingerprint
    prints = [fingerprint(rate) for rate in rates]
    assert len(set(prints)) == len(rates) and [fingerprint(rate) for rate in rates] == prints
    assert not any(each.opaque for each in prints)
    assert fingerprint(lambda s, x: jax.pure_callback(np.sin, jax.ShapeDtypeStruct((1,), float), x)).opaque


def test_common_operations_leave_nothing_opaque():
    rates = [
        lambda s, x: jax.lax.fori_loop(0, 3, lambda i, y: jnp.sin(y), x) + jax.lax.cond(x[0] > 0, jnp.sin, jnp.cos, x),
        lambda s, x: jax.lax.while_loop(lambda y: y[0] < 1, lambda y: y + 1, x) + jax.checkpoint(jnp.sin)(x),
        lambda s, x: jnp.linalg.solve(jnp.eye(1) + x, x) + jax.nn.softplus(x) + x.at[0].add(1.0) + jnp.sort(x),
    ]
    for rate in rates:
        system = system_with(rate)
        assert not model_of(system).equations.fingerprint.opaque
        assert model_of(system).equations is model_of(system).equations


def test_what_cannot_be_traced_is_refused_by_its_cause():
    @dataclasses.dataclass
    class Drive:
        gain: float = 1.0

    class Driven(tj.ForcedSystem):
        drive: Drive
        state_names, period, vector_field = ("x",), 1.0, lambda self, t, state: state

    with pytest.raises(TypeError, match="Each field of Driven"):
        tj.poincare_map(Driven(Drive()), [0.0])
    with pytest.raises(ValueError, match="closes over. Make it a field"):
        jax.grad(lambda k: tj.poincare_map(system_with(lambda s, x: k * x), [1.0])[0])(1.0)
