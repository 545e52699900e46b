import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from twistjax._tracing.jaxprs import equations
from twistjax._tracing.scalarize import across_cells, polynomial_trig, simplified


def test_polynomial_sine_and_cosine():
    x = np.random.default_rng(0).normal(size=4000) * np.logspace(-8, 4, 4000)
    for kind, exact in (("sin", np.sin), ("cos", np.cos)):
        assert (np.abs(polynomial_trig(jnp.asarray(x), kind) - exact(x)) <= 5e-16 * (1 + np.abs(x))).all()


@pytest.mark.parametrize(
    "function",
    [
        lambda p, z: jnp.outer(p, z).T @ jnp.sin(p) / p[0] + jnp.sum(z[::-1] ** 3),
        lambda p, z: jnp.where(z > 0, jnp.tanh(z), -z).at[1].set(p[1]) * jnp.pad(p, (1, 0)),
        lambda p, z: jax.nn.softplus(z[jnp.array([2, 0])]) + jnp.einsum("ij,j->i", jnp.eye(2, 3), z) - jnp.cos(p),
        lambda p, z: jax.lax.pad(jnp.outer(p, z), z[0], [(1, -1, 1), (-1, 2, 2)]).ravel(),
        lambda p, z: (z**2).at[jnp.array([2, 0, 2, 7])].add(jnp.tile(p * z[1], 2), mode="drop").at[1:].add(p),
        lambda p, z: jnp.linalg.solve(jnp.diag(1 + z**2), z) * p[0],
    ],
)
def test_scalarising_changes_no_value_and_no_derivative(function):
    rng = np.random.default_rng(3)
    p, z = jnp.asarray(rng.normal(size=(2, 5))), jnp.asarray(rng.normal(size=(3, 5)))
    batched = jax.jit(lambda p, z: across_cells(function, p, (3,))(z))(p, z)
    assert_allclose(batched, jax.jit(jax.vmap(function, -1, -1))(p, z), rtol=1e-13, atol=1e-14)
    jacobians = [jax.jit(jax.jacfwd(f, 1))(p[:, 0], z[:, 0]) for f in (function, lambda *x: simplified(function, *x))]
    assert_allclose(*jacobians, rtol=1e-13, atol=1e-14)


@pytest.mark.parametrize("rows", [5, 3000])
def test_a_look_up_is_kept_whole_and_made_once(rows):
    times = np.linspace(-1, 1, rows)
    look_up = lambda table, t: jnp.interp(t, times, table)
    function = lambda table, z: z * look_up(table, z[0]) + 0.0 * z[::-1] + look_up(table, z[0]) ** 2
    point = jnp.sin(3 * times), jnp.array([0.3, 2.0])
    size = lambda function: len(list(equations(jax.make_jaxpr(lambda *x: simplified(function, *x))(*point))))
    assert size(function) < 1.5 * size(lambda table, z: z * look_up(table, z[0])) < 300
    jacobians = [jax.jit(jax.jacrev(f, (0, 1)))(*point) for f in (function, lambda *x: simplified(function, *x))]
    assert_allclose(*map(np.hstack, jacobians), rtol=1e-13, atol=1e-14)


KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("function", "parameter"),
    [
        (lambda p, z: (p * jnp.exp(1j * z)).imag, np.complex128(1 + 2j)),
        (lambda p, z: abs((p + 2j) * jnp.exp(1j * z) - 1), np.float64(1)),
        (lambda p, z: p * z + jax.random.normal(KEY, (2,)), np.float64(1)),
        (lambda p, z: z[p] * jnp.sort(z).cumsum(), np.int64(1)),
    ],
)
def test_values_that_are_not_real_pass_through(function, parameter):
    point = parameter, np.array([0.3, -2.0])
    assert_allclose(jax.jit(lambda *x: simplified(function, *x))(*point), function(*point), rtol=1e-14)


def test_branches_that_differ_only_in_a_rule_for_derivatives_stay_apart():
    def doubling(slope):
        function = jax.custom_jvp(lambda x: 2 * x)
        function.defjvps(lambda dx, _, x: slope * dx)
        return function

    rules = doubling(2.0), doubling(0.0)
    both = lambda x: sum(jax.lax.cond(x > 0, rule, jnp.sin, x) for rule in rules)
    assert jax.jacfwd(lambda x: simplified(both, x))(jnp.ones(())) == 2
