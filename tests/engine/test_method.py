"""The method is decided from the equations at each call, and recorded."""

import dataclasses

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import twistjax as tj
from tests.compiling import jit
from tests.hard.systems import Driven
from tests.systems import Linear
from twistjax._compile import cache
from twistjax._sweeps.tile import SettledBy
from twistjax._tracing import scalar_graph
from twistjax._tracing.scalarize import obstacle, simplified

MILD = tj.Method(name="fast", switches=False, stiff=False, vectorised=True)


def test_results_record_the_method_and_files_keep_it(tmp_path):
    car = tj.Twistcar()
    results = [tj.symmetric_orbit(car), tj.simulate(car, [0, 0, 0], 1), tj.find_bifurcation(car, "fold", "omega")]
    tj.save(results, tmp_path / "all.nc")
    assert {result.method for result in [*results, *tj.load(tmp_path / "all.nc")]} == {tj.method_for(car)} == {MILD}
    assert (tj.symmetric_orbit(car, method=MILD).state == results[0].state).all()
    with pytest.raises(dataclasses.FrozenInstanceError):
        MILD.stiff = True


def test_a_sweep_says_how_each_cell_was_settled():
    car, grid = tj.Twistcar(), {"amplitude": [0.0, 1.0]}
    with pytest.warns(UserWarning, match="NOT_ISOLATED"):
        cells = tj.sweep(car, grid)
    assert cells.attrs["method"] == repr(MILD) and "2: BATCH_NEWTON" in cells.settled_by.attrs["meaning"]
    assert cells.settled_by.values.tolist() == [SettledBy.CHECKS, SettledBy.BATCH_NEWTON]
    with pytest.warns(UserWarning, match="NOT_ISOLATED"):
        alone = tj.sweep(car, grid, method=tj.Method(name="fast", vectorised=False))
    assert alone.settled_by[1] == SettledBy.ALONE and alone.mean_v.values[1] == pytest.approx(
        cells.mean_v.values[1], abs=1e-7
    )


def test_a_bad_method_is_refused():
    with pytest.raises(ValueError, match='"auto", "plain" or'):
        tj.symmetric_orbit(tj.Twistcar(), method="quick")
    with pytest.raises(ValueError, match='name="fast"'):
        tj.Method(stiff=True)
    with pytest.raises(ValueError, match="adaptive"):
        tj.Method(solver=diffrax.Euler())
    with pytest.raises(ValueError, match="Diffrax's"):
        tj.symmetric_orbit(tj.Twistcar(), method=tj.Method(solver="Tsit5"))


class Follower(Driven):
    rate: float = 1.0

    def vector_field(self, t, state):
        return jnp.array([self.rate * (state[1] - state[0]), jnp.cos(self.omega * t) - state[0] - state[1]])


@pytest.mark.slow
def test_a_stiff_call_changes_no_later_result():
    before = tj.poincare_map(Follower(rate=2e3), [1, 0])
    assert tj.method_for(Follower(rate=1e8)).stiff and np.isfinite(tj.poincare_map(Follower(rate=1e8), [1, 0])).all()
    assert not tj.method_for(Follower(rate=2e3)).stiff
    assert (tj.poincare_map(Follower(rate=2e3), [1, 0]) == before).all()


@pytest.mark.slow
def test_a_stiff_system_needs_no_earlier_call_under_jit_and_vmap():
    class Fresh(Follower):
        pass

    rates = np.array([3.0, 1e8])
    starts = jit(jax.vmap(lambda rate: tj.find_orbit(Fresh(rate=rate), [0, 0]).state[1]))(rates)
    assert starts == pytest.approx((1 / (1 + 1j + rates / (rates + 1j))).real, abs=1e-8)


@pytest.mark.slow
def test_stiffness_that_sets_in_late_is_met():
    class Later(tj.ForcedSystem):
        state_names, period = ("x",), 1.0
        vector_field = lambda self, t, state: (1 + (t / 2) ** 4 * t**4 * t**4) * (jnp.cos(t) - state) - jnp.sin(t)

    run = tj.simulate(Later(), [1.0], 8, samples_per_period=2)
    assert not run.method.stiff and run.states[:, 0] == pytest.approx(np.cos(run.t), abs=1e-8)


@pytest.mark.slow
def test_a_car_s_class_earns_it_no_exemption():
    class Stiff(tj.Twistcar):
        def vector_field(self, t, state):
            return super().vector_field(t, state).at[2].add(1e8 * (0.05 - state[2]))

    assert tj.method_for(Stiff()).stiff
    assert not tj.method_for(tj.Twistcar(eta=1e-5, delta=0.0)).vectorised


@pytest.mark.slow
def test_a_pulse_in_one_corner_of_a_grid_is_not_passed_over():
    class Kicked(tj.ForcedSystem):
        width: float = 0.1
        period: float = 1.0
        state_names = ("x",)

        def vector_field(self, t, state):
            away = jnp.sin(jnp.pi * (t / self.period - 0.3)) * self.period / jnp.pi
            return jnp.exp(-((away / self.width) ** 2)) / self.width - state / self.period

    cells = tj.sweep(Kicked(), {"width": [3e-4, 3e-3, 0.3], "period": [1e-3, 1e-2, 1.0]})
    assert cells.ok.all() and cells.mean_x.values[0, 2] == pytest.approx(np.sqrt(np.pi), abs=1e-6)


def test_one_stiff_corner_does_not_slow_a_whole_grid():
    cells = tj.sweep(tj.Twistcar(alpha=1.0, eta=1e-3), {"delta": [0.0, 0.2, 0.4], "omega": [0.5, 8.0, 20.0]})
    assert cells.ok.all() and (cells.settled_by == SettledBy.BATCH_NEWTON).sum() >= 8


def test_a_traced_result_keeps_its_own_method():
    names = []
    for method in (MILD, "plain"):
        solve = lambda p, method=method: names.append(tj.symmetric_orbit(Linear(p), method=method).method.name)
        jax.eval_shape(solve, 2.0)
    assert names == ["fast", "plain"]


def test_results_of_different_methods_can_be_stacked():
    orbits = [tj.symmetric_orbit(Linear(2.0), method=method) for method in ("auto", "plain")]
    assert jax.tree.map(lambda *leaves: jnp.stack(leaves), *orbits).state.shape == (2, 2)


def test_a_gpu_gets_the_same_method(monkeypatch):
    on_the_cpu = tj.method_for(Linear(2.0))
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert tj.method_for(Linear(2.0)) == on_the_cpu != tj.Method()


@pytest.mark.slow
@pytest.mark.parametrize("cause", ["request", "version"])
def test_portable_programs_use_nothing_undocumented(cause, monkeypatch):
    if cause == "request":
        monkeypatch.setenv("TWISTJAX_PORTABLE", "1")
    else:
        monkeypatch.setattr(jax, "__version_info__", (0, 99, 0))
    seen, compile = [], jax.stages.Lowered.compile

    def watched(lowered, compiler_options=None, **others):
        seen.append((compiler_options, "xla_cpu" in lowered.as_text()))
        return compile(lowered, compiler_options, **others)

    class Own(Linear):
        pass

    monkeypatch.setattr(jax.stages.Lowered, "compile", watched)
    monkeypatch.setattr(cache, "_read", lambda file: pytest.fail("A stored program was loaded."))
    cells = tj.sweep(Own(2.0), {"p": [2.0, 3.0]})
    assert cells.state.values == pytest.approx(np.array([[0.5, 0.5], [0.4, 0.2]]), abs=1e-7)
    assert seen and set(seen) == {(None, False)}


def test_an_unknown_parameter_of_a_primitive_falls_back(monkeypatch):
    monkeypatch.setitem(scalar_graph.MOVES, "rev", lambda x: x)  # as if `dimensions` were new
    assert simplified(lambda x: x[::-1], jnp.arange(3.0)).tolist() == [2, 1, 0]
    assert obstacle(lambda x: x[::-1], (3,)) == "the operation rev"
