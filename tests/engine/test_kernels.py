"""The kernels that analyses share, and how they are compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import twistjax as tj
from tests.systems import Duffing, Linear
from twistjax._compile.program import Program
from twistjax._compile.xla import compile_small, is_markable
from twistjax._flow.flow import flow, linearised
from twistjax._flow.intervals import Interval, solve_interval
from twistjax._tracing.jaxprs import operations
from twistjax._tracing.model import model_of
from twistjax._tracing.scalar_graph import ELEMENTWISE


def test_other_analyses_and_other_parameters_need_no_other_integrator(monkeypatch):
    from twistjax._compile import cache

    class Fresh(Duffing):
        pass

    fetched, fetch = [], cache.fetch
    monkeypatch.setattr(cache, "fetch", lambda describe, *rest: fetched.append(describe()) or fetch(describe, *rest))
    integrators = lambda: sum(description.startswith(repr(solve_interval)) for description in fetched)
    system = Fresh(damping=0.1, force=0.3, stiffness=1.0, omega=1.3)
    tj.bifurcation_diagram(system, "omega", (1.0, 2.0), points=2)
    tj.poincare_map(system, [0, 0])
    at_first = integrators()
    tj.symmetric_orbit(system), tj.find_orbit(system, [0, 0], 2), tj.monodromy(system, [0, 0])
    tj.bifurcation_diagram(system, "force", (0.1, 0.4), points=2)
    tj.bifurcation_curve(tj.find_bifurcation(system, "fold", "omega"), "damping", (0.09, 0.11), points=2)
    assert integrators() == at_first > 0


@pytest.mark.parametrize("size", [3, 200])  # with the scalars, and as an array of its own
def test_a_program_of_one_vector_puts_each_entry_in_its_place(size):
    kernel = Program(lambda gain, table, state, shift: gain * state + table * shift)
    rng = np.random.default_rng(size)
    table = np.append(np.nan, rng.normal(size=size - 1))
    at_vector = kernel.of_vector(lambda vector: (vector[-1], table, vector[1:-1], vector[0]), size + 2)
    for vector in rng.normal(size=(3, size + 2)):
        assert_allclose(at_vector(vector), vector[-1] * vector[1:-1] + table * vector[0], rtol=0, atol=1e-14)


def test_a_parameter_with_no_derivative_does_not_spoil_the_others():
    class Powered(tj.ForcedSystem):
        """Its fold is at x = −1, where x**power has no derivative by the power."""

        bias: float
        power: float = 3.0
        state_names, period = ("x",), 1.0

        def vector_field(self, t, state):
            return self.bias + state - state**self.power / 3

    assert tj.find_bifurcation(Powered(0.5), "fold", "bias", [-1.4]).value == pytest.approx(2 / 3, abs=1e-8)


def test_equations_may_close_over_a_traced_value():
    def end(rate):
        class Decay(tj.ForcedSystem):
            state_names, period = ("x",), 1.0
            vector_field = lambda self, t, state: -rate * state

        return tj.poincare_map(Decay(), [1.0], throw=False)[0]

    assert jax.jit(end)(0.5) == pytest.approx(np.exp(-0.5), abs=1e-10)


def test_results_hold_jax_s_arrays():
    orbit = tj.symmetric_orbit(Linear(2))
    results = orbit, orbit.multipliers, orbit.stable, tj.simulate(Linear(2), [0, 0], 1), tj.monodromy(Linear(2), [0, 0])
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(results))


@pytest.mark.parametrize("system", [tj.Twistcar(), tj.Vehicle()], ids=["Twistcar", "Vehicle"])
def test_the_built_in_models_are_compiled_as_one_call(system):
    model = model_of(system)
    for kernel in (flow, linearised):
        assert is_markable(jax.make_jaxpr(lambda z, kernel=kernel: kernel(Interval(model, z, 1.0), 1e-9))(np.zeros(3)))


def test_every_listed_operation_survives_being_compiled_as_one_call():
    """XLA aborts the process on one that does not."""
    binary = "add atan2 div max min mul nextafter pow rem sub eq ge gt le lt ne".split()  # noqa: SIM905
    special = {"acosh", "and", "or", "xor", "not", "clamp", "select_n", "integer_pow", "convert_element_type"}
    special |= {"one_minus_square"}  # which newer versions have in the derivative of tanh

    def step(x):
        terms = [getattr(lax, name)(x, x[::-1]) for name in binary]
        terms += [getattr(lax, name)(x) for name in sorted(ELEMENTWISE - special - set(binary))]
        low, high = x < 0.4, x > 0.2
        terms += [lax.acosh(1 + x), low & high, low | high, low ^ high, ~low, lax.clamp(0.2, x, 0.4), x**3]
        terms += [
            jax.jvp(jnp.tanh, (x,), (x,))[1],
            jnp.where(low, x, 0),
            x.min(),
            x.max(),
            low.any(),
            low.all(),
            jnp.pad(x, 1)[2:],
        ]
        return 0.3 + 0.2 * jnp.sin(sum(term.astype(float) for term in terms))

    function = lambda x: lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, step(c[1])), (0, x))[1]
    start = np.array([0.1, 0.3, 0.5])
    jaxpr = jax.make_jaxpr(function)(start)
    assert is_markable(jaxpr) and operations(jaxpr) >= ELEMENTWISE - {"one_minus_square"}
    assert_allclose(compile_small(function, (start,))(start), jax.jit(function)(start), rtol=1e-9)
    assert not is_markable(jax.make_jaxpr(lambda x: function(jnp.sort(x)))(start))


def test_results_are_on_the_user_s_own_device():
    orbit = tj.symmetric_orbit(Duffing(damping=0.1, force=0.3, stiffness=1.0, omega=1.3))
    assert all(leaf.devices() == {jax.devices()[0]} for leaf in jax.tree.leaves((orbit.state, orbit.mean)))


def test_kernels_compile_and_run_inside_the_user_s_mesh():
    class Fresh(Duffing):
        def vector_field(self, t, state):
            return 1.0 - state

    with jax.set_mesh(jax.make_mesh((1,), ("cells",), axis_types=(jax.sharding.AxisType.Auto,))):
        assert_allclose(tj.poincare_map(Fresh(), [0, 0]), 1 - np.exp(-2 * np.pi), atol=1e-9)
