"""Equinox's networks as parts of a system."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import twistjax as tj
from tests.families import not_in_the_sample

EXPLICIT = tj.Method(name="fast", stiff=False)  # which spares compiling the implicit method under `jit`


class Learned(tj.ForcedSystem):
    network: eqx.nn.MLP

    state_names = ("x", "v")
    period = 2 * np.pi

    def vector_field(self, t, state):
        x, v = state
        return jnp.array([v, jnp.cos(t) - 2 * x - 0.4 * v + self.network(state)])


def learned(seed, width=8, activation=jnp.tanh):
    return Learned(eqx.nn.MLP(2, "scalar", width, 2, activation=activation, key=jax.random.key(seed)))


def assert_is_the_gradient(loss, system, gradient):
    """Against a difference, along a random direction."""
    weights, others = eqx.partition(system, eqx.is_array)
    flat, unravel = ravel_pytree(weights)
    direction = np.random.default_rng(0).normal(size=flat.size)
    at = lambda step: loss(eqx.combine(unravel(flat + step * direction), others))
    assert ravel_pytree(gradient)[0] @ direction == pytest.approx(float(at(1e-5) - at(-1e-5)) / 2e-5, rel=1e-5)


def of_a_run(system, periods=2):
    return jnp.mean(tj.simulate(system, [0.5, 0.0], periods, samples_per_period=4, method=EXPLICIT).states ** 2)


def of_an_orbit(system):
    orbit = tj.find_orbit(system)
    return orbit.spectral_radius + orbit.mean["x"] + orbit.state[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "activation"),
    [(of_a_run, jax.nn.relu), (of_an_orbit, jnp.tanh), pytest.param(of_an_orbit, jax.nn.relu, marks=not_in_the_sample)],
)
def test_new_weights_get_their_gradient_and_compile_nothing(loss, activation, caplog):
    gradient = eqx.filter_grad(loss)
    gradient(learned(0, activation=activation))
    system = learned(1, activation=activation)
    with jax.log_compiles():
        found = gradient(system)
    assert "Compiling" not in caplog.text
    assert_is_the_gradient(loss, system, found)


@pytest.mark.slow
def test_an_ensemble_is_differentiated_under_jit_and_vmap():
    build = lambda key: Learned(eqx.nn.MLP(2, "scalar", 8, 2, activation=jnp.tanh, key=key))
    ensemble = eqx.filter_vmap(build)(jnp.stack([jax.random.key(0), jax.random.key(1)]))
    gradients = eqx.filter_jit(eqx.filter_vmap(eqx.filter_grad(of_a_run)))(ensemble)
    assert_is_the_gradient(of_a_run, learned(1), jax.tree.map(lambda leaf: leaf[1], gradients))


@pytest.mark.slow
def test_a_long_run_keeps_no_copy_of_the_weights_for_each_sample():
    weights, others = eqx.partition(learned(0, width=64), eqx.is_array)
    gradient = jax.jit(jax.grad(lambda weights: of_a_run(eqx.combine(weights, others), periods=1000)))
    needed = gradient.lower(weights).compile().memory_analysis().temp_size_in_bytes
    assert needed < 100 * ravel_pytree(weights)[0].nbytes


@pytest.mark.parametrize("activation", [jax.nn.relu, jnp.tanh, jax.nn.softplus, lambda x: x / (1 + x * x)])
def test_a_saved_network_loads_whole_if_its_activation_has_a_name(activation, tmp_path):
    system = learned(0, activation=activation)
    run = tj.Trajectory(system, np.zeros(1), np.zeros((1, 2)), {}, np.zeros(()), np.zeros(()), status=np.int32(0))
    tj.save(run, tmp_path / "run.nc")
    loaded = tj.load(tmp_path / "run.nc").system
    if getattr(activation, "__name__", "") == "<lambda>":
        with pytest.raises(ValueError, match="not in a saved result"):
            loaded.vector_field(0.3, jnp.ones(2))
    else:
        assert loaded.vector_field(0.3, jnp.ones(2)).tolist() == system.vector_field(0.3, jnp.ones(2)).tolist()


class Steering(eqx.Module):
    network: eqx.nn.MLP
    is_odd: bool = eqx.field(static=True)

    def __call__(self, t, seen):
        errors = jnp.array([seen["y"], seen["theta"]])
        return {"overtones.sin2": self.network(errors) - self.is_odd * self.network(-errors)}


@pytest.mark.parametrize("is_odd", [True, False])
@pytest.mark.parametrize(("activation", "depth"), [(jnp.tanh, 2), (jax.nn.relu, 1)])
def test_a_law_has_the_same_symmetries_while_its_weights_are_traced(is_odd, activation, depth):
    law = Steering(eqx.nn.MLP(2, "scalar", 64, depth, activation=activation, key=jax.random.key(0)), is_odd)
    found = []

    def note(law):
        loop = tj.closed_loop(tj.Vehicle(), law, response_time=2.0)
        found.append((loop.mirror is not None, loop.angles))

    note(law)
    eqx.filter_eval_shape(note, law)
    assert found == [(is_odd, ("phi",))] * 2
