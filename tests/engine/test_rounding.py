"""The running error bound covers a field's round-off, and stays in proportion to a small state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from twistjax._tracing.rounding import Rounded, error_bounds

MATRIX = np.array([[2.0, 1.0], [1.0, 3.0]])
phase = lambda x, k: jnp.cos(x + 2 * np.pi * k / 3)

# Each is zero but for its round-off.
ZEROS = {
    "sum": lambda x: phase(x, np.arange(3)).sum(),
    "product": lambda x: np.ones(3) @ phase(x, np.arange(3)),
    "exponential": lambda x: jnp.exp(jnp.log(x)) - x,
    "complex": lambda x: (jnp.exp(1j * x) * jnp.exp(-1j * (x / 3) * 3)).imag,
    "loop": lambda x: jax.lax.fori_loop(0, 3, lambda k, total: total + phase(x, k), 0.0),
    "while": lambda x: jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] + phase(x, c[0])), (0, 0.0))[1],
    "branch": lambda x: jax.lax.cond(x > 0, lambda: jnp.sqrt(x) ** 2 - x, lambda: x),
    "checkpoint": jax.checkpoint(lambda x: jnp.sqrt(x) ** 2 - x),
    "solve": lambda x: jnp.linalg.solve(MATRIX / 3, MATRIX[0] * x)[1],
    "solve of a varying matrix": lambda x: jnp.linalg.solve(MATRIX * x / 3, MATRIX[0])[1],
}
# Each is in proportion to x.
SMALL = {
    "growth": lambda x: x * (5 - x) * jnp.cos(3.0),
    "loop": lambda x: jax.lax.fori_loop(0, 3, lambda k, total: total + k * x, 0.0),
    "branch": lambda x: jax.lax.cond(x > 0, lambda: jnp.array([x, 1.0]), lambda: jnp.ones(2))[0],
    "matrix": lambda x: (np.eye(2) @ jnp.array([x, 1.0]))[0],
    "complex": lambda x: ((2 + 1j) * x).real,
}


def with_bound(function):
    jaxpr = jax.make_jaxpr(function)(1.0)
    return jax.jit(jax.vmap(lambda x: (function(x), error_bounds(jaxpr, [Rounded(x, np.finfo(float).eps * x)])[0])))


@pytest.mark.parametrize("function", ZEROS.values(), ids=ZEROS)
def test_the_bound_covers_the_round_off(function):
    values, bounds = with_bound(function)(np.random.default_rng(0).uniform(0.5, 3, 200))
    assert (abs(values) <= 4 * bounds).all() and bounds.max() < 1e-13


@pytest.mark.parametrize("function", SMALL.values(), ids=SMALL)
def test_the_bound_shrinks_with_a_small_state(function):
    x = 10.0 ** -np.arange(10, 250, 20)
    assert (with_bound(function)(x)[1] < 1e-13 * x).all()
