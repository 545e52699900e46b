"""The plain method against closed forms, and every fast path against the plain method."""

import dataclasses
import itertools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import twistjax as tj
from tests.compiling import jit
from tests.families import not_in_the_sample, sample
from tests.hard.systems import Driven
from tests.systems import Linear, Mathieu, Polynomial, linear_state
from twistjax._sweeps.tile import SettledBy

PLAIN = tj.Method()


class Smooth(Linear):
    """Without `Linear`'s exponential output, which is a switch, so that the fast integrator would do the checking."""

    def outputs(self, t, state):
        return {"square": state[0] ** 2}


def random_cars(count, seed=0):
    rng, car = np.random.default_rng(seed), tj.Twistcar()
    names = "alpha", "beta", "delta", "eta", "amplitude", "omega"
    return [car.replace(**{name: getattr(car, name) * rng.uniform(0.7, 1.3) for name in names}) for _ in range(count)]


def test_an_orbit_and_its_derivatives_match_a_closed_form():
    orbit = tj.symmetric_orbit(Smooth(2.0), method="plain")
    assert orbit.method == PLAIN and abs(orbit.state - linear_state(2.0)).max() <= orbit.error < 1e-9
    assert [orbit.spectral_radius, orbit.mean["square"]] == pytest.approx([np.exp(-np.pi), 1 / 4], abs=1e-9)
    slopes = jax.jacrev(lambda p: tj.symmetric_orbit(Smooth(p), method="plain").state)(2.0)
    assert_allclose(slopes, jax.jacfwd(linear_state)(2.0), atol=1e-8)


@pytest.mark.slow
def test_it_works_under_jit_vmap_and_grad_together():
    start = lambda p: tj.symmetric_orbit(Smooth(p), method="plain").state[0]
    p, exact = jnp.array([1.5, 2.0, 4.0]), lambda p: linear_state(p)[0]
    assert_allclose(jit(jax.vmap(jax.value_and_grad(start)))(p), jax.vmap(jax.value_and_grad(exact))(p), atol=1e-8)


@pytest.mark.slow
def test_second_derivatives_of_a_map_in_reverse_mode():
    end = lambda rate: tj.poincare_map(Polynomial(c1=rate), [1.0], method="plain")[0]
    assert jax.grad(jax.grad(end))(-1.0) == pytest.approx((0.2 * np.pi) ** 2 * np.exp(-0.2 * np.pi), abs=1e-8)


def test_the_tangents_are_resolved_where_the_state_is_at_rest():
    orbit = tj.find_orbit(Mathieu(a=40.5**2, q=0.0), [0, 0], method="plain")
    assert_allclose(orbit.monodromy, [[0, 1 / 40.5], [-40.5, 0]], atol=1e-7)


@pytest.mark.parametrize("car", random_cars(sample(6, 3)), ids=itertools.count())
def test_fast_maps_runs_and_orbits_agree_with_it(car):
    both = lambda function, *arguments: [function(car, *arguments, method=method) for method in ("auto", "plain")]
    state = car.guess() + 0.2
    assert_allclose(*both(tj.poincare_map, state), atol=2e-9)
    assert_allclose(*both(tj.monodromy, state), atol=2e-9)
    assert_allclose(*(run.states for run in both(tj.simulate, state, 2)), atol=2e-9)
    for fast, plain in (both(tj.symmetric_orbit), both(tj.find_orbit, tj.symmetric_orbit(car).state + 0.01)):
        assert (fast.method.name, plain.method.name) == ("fast", "plain")
        as_if_fast = dataclasses.replace(plain, _record=fast._record)
        jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-8), fast, as_if_fast)


@pytest.mark.slow
def test_fast_gradients_agree_with_it():
    def figures(car, method):
        orbit = tj.symmetric_orbit(car, method=method)
        return jnp.array([orbit.mean["v"], orbit.spectral_radius])

    for car in random_cars(sample(3, 1)):
        fast, plain = (jax.tree.leaves(jax.jacrev(figures)(car, method)) for method in ("auto", "plain"))
        assert_allclose(fast, plain, rtol=1e-6, atol=1e-8)


@pytest.mark.slow
def test_fast_bifurcations_agree_with_it():
    for car in random_cars(sample(3, 1)):
        for kind in ("pitchfork", "fold"):
            fast, plain = (tj.find_bifurcation(car, kind, "omega", throw=False, method=m) for m in ("auto", "plain"))
            assert plain.method == PLAIN and (fast.status, fast.subcritical) == (plain.status, plain.subcritical)
            assert_allclose(fast.value, plain.value, atol=2e-8)
            assert fast.ok or kind == "fold"


@pytest.mark.slow
def test_a_fold_and_its_derivative_match_a_closed_form():
    fold = lambda c1: tj.find_bifurcation(Polynomial(0.1, c1, c3=-1.0), "fold", "c0", [-0.9], method="plain").value
    assert_allclose(jax.value_and_grad(fold)(1.0), [2 / np.sqrt(27), 1 / np.sqrt(3)], atol=1e-7)


def assert_sweeps_agree(system, grid, ways, every, method="auto", **options):
    fast = tj.sweep(system, grid, method=method, **options)
    assert ways <= set(fast.settled_by.values.flat)
    fast = fast.isel(dict.fromkeys(grid, slice(None, None, every)))
    plain = tj.sweep(system, {name: fast[name].values for name in grid}, method="plain", **options)
    assert "plain" in plain.attrs["method"] and "fast" in fast.attrs["method"]
    assert plain.ok.all() and (plain.settled_by == SettledBy.PLAIN).all() and plain.stable.equals(fast.stable)
    for name in fast.keys() - {"settled_by", "error", "multipliers"}:
        assert_allclose(fast[name], plain[name], atol=1e-6 if name == "spectral_radius" else 2e-7, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "way"), [(8, SettledBy.BATCH_NEWTON), (128, SettledBy.INTERPOLATION)])
@pytest.mark.parametrize("car", random_cars(sample(2, 1), seed=1), ids=itertools.count())
def test_fast_sweeps_agree_with_it(car, count, way):
    grid = {"delta": np.linspace(0.1, 0.3, count), "omega": np.linspace(5, 9, count)}
    assert_sweeps_agree(car, grid, {way}, every=count // 8)


class Kinked(Linear):
    def vector_field(self, t, state):
        return Linear.vector_field(self, t, state) - state * abs(state)


@pytest.mark.slow
@not_in_the_sample
def test_kinked_cells_agree_with_it_in_a_batch_and_alone():
    grid, alone = {"p": np.random.default_rng(2).uniform(1, 4, 4)}, tj.Method(name="fast", vectorised=False)
    assert_sweeps_agree(Kinked(2.0), grid, {SettledBy.BATCH_NEWTON}, every=1)
    assert_sweeps_agree(Kinked(2.0), grid, {SettledBy.ALONE}, every=1, method=alone)


@pytest.mark.slow
def test_a_user_may_choose_the_solver(tmp_path):
    class Follower(Driven):
        def vector_field(self, t, state):
            return jnp.array([1e6 * (state[1] - state[0]), jnp.cos(t) - state[0]])

    assert np.isnan(tj.poincare_map(Follower(), [0.5, 0.5], method="plain", throw=False)).all()
    method = tj.Method(solver=diffrax.Kvaerno5())
    run = tj.simulate(Follower(), [0.5, 0.5], 1, method=method)
    assert_allclose(run.states, tj.simulate(Follower(), [0.5, 0.5], 1).states, atol=1e-9)
    tj.save(run, tmp_path / "run.nc")
    assert run.method == method == tj.load(tmp_path / "run.nc").method


def test_its_failures_have_their_causes():
    status = lambda guess, **values: tj.find_orbit(Polynomial(**values), [guess], method="plain", throw=False).status
    assert status(-1.0, c0=0.3, c2=0.1) == tj.Status.NO_CONVERGENCE
    assert status(9.0, c2=1.0) == tj.Status.INTEGRATION_FAILED
    assert status(1.0) == tj.Status.NOT_ISOLATED
    with pytest.raises(ValueError, match="mirror"):
        tj.symmetric_orbit(Linear(2.0, bias=0.1), method="plain")


@pytest.mark.slow
def test_it_does_not_pass_over_a_pulse_in_silence():
    class Kicked(tj.ForcedSystem):
        state_names, period = ("x",), 1.0

        def vector_field(self, t, state):
            return jnp.where(abs(t % 1 - 0.31) < 5e-7, 1e6, 0.0) - state

    orbit = tj.find_orbit(Kicked(), [0.0], method="plain", throw=False)
    assert orbit.status == tj.Status.INACCURATE
    assert np.isnan(tj.poincare_map(Kicked(), [0.0], method="plain", throw=False)).all()
    assert tj.simulate(Kicked(), [0.0], 1, method="plain").error > 0.5
