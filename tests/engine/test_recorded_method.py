"""A result's method travels with its arrays."""

import pickle

import diffrax
import jax
import jax.numpy as jnp
import pytest

import twistjax as tj
from tests.systems import Linear
from twistjax import _method


@pytest.fixture(scope="module")
def orbits():
    return [tj.symmetric_orbit(Linear(2.0), method=method) for method in ("auto", "plain")]


def test_one_compiled_function_gives_each_result_its_own_method(orbits):
    same = jax.jit(lambda result: result)
    assert [same(orbit).method for orbit in orbits] == [tj.method_for(Linear(2.0)), tj.Method()]


def test_a_stack_keeps_the_method_of_each_entry(orbits):
    stack = jax.vmap(lambda result: result)(jax.tree.map(lambda *leaves: jnp.stack(leaves), *orbits))
    assert stack.method is None
    assert [jax.tree.map(lambda leaf, i=i: leaf[i], stack).method.name for i in (0, 1)] == ["fast", "plain"]


def test_a_saved_stack_can_be_indexed(orbits, tmp_path):
    tj.save(jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), orbits[1]), tmp_path / "stack.nc")
    assert jax.tree.map(lambda leaf: leaf[1], tj.load(tmp_path / "stack.nc")).method == tj.Method()


def test_a_process_that_never_saw_the_solver_unpickles_it(monkeypatch):
    method = tj.Method(solver=diffrax.Bosh3())
    data = pickle.dumps(_method.Record(method))
    monkeypatch.delitem(_method._BY_CODE, _method._code_of(method))
    _method._code_of.cache_clear()
    assert pickle.loads(data).method == method
