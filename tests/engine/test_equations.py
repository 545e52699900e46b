"""Equations that differ, or that change, never share a program."""

import dataclasses
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import twistjax as tj
from twistjax._tracing.model import model_of


@pytest.fixture(autouse=True)
def keep_the_other_tests_programs(request, monkeypatch):
    if "loop" not in request.node.name:
        monkeypatch.setattr(jax, "clear_caches", lambda: None)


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
    assert fingerprint(lambda s, x: jax.pure_callback(np.sin, jax.ShapeDtypeStruct((1,), float), x)) is None


GAIN, TABLE, SETTINGS = 1.0, np.ones(2), types.SimpleNamespace(gains={"x": 1.0})


def helper(x):
    return GAIN * TABLE[1] * SETTINGS.gains["x"] * x


def test_what_changes_within_a_process_is_seen(monkeypatch):
    factor, calls = 1.0, []
    system = system_with(lambda s, x: calls.append(1) or factor * helper(x))
    rate = lambda: float(model_of(system).field(0.0, np.ones(1))[0])
    assert rate() == 1
    monkeypatch.setitem(globals(), "GAIN", 2.0)
    assert rate() == 2
    TABLE[1] = 3
    assert rate() == 6
    monkeypatch.setitem(SETTINGS.gains, "x", 5.0)
    assert rate() == 30
    factor = 7.0
    assert rate() == 210
    equations = model_of(system).equations
    calls.clear()  # a change that does not touch the equations costs no programs
    assert model_of(system).equations is equations
    monkeypatch.setattr(type(system), "vector_field", lambda self, t, state: -state)
    assert rate() == -1


def test_a_global_in_a_vehicle_s_physics_is_seen(monkeypatch):
    from experiments.classic_twistcar import ClassicTwistcar

    class Dragged(ClassicTwistcar):
        def dissipation(self, q, dq):
            return GAIN * super().dissipation(q, dq)

    rates = []
    for gain in (1.0, 2.0):
        monkeypatch.setitem(globals(), "GAIN", gain)
        rates.append(float(model_of(Dragged(amplitude=0)).field(0.0, np.ones(1))[0]))
    assert rates[1] == pytest.approx(2 * rates[0]) and rates[0] < 0


@dataclasses.dataclass(slots=True)
class Slotted:
    gain: float = 1.0


def test_tables_slots_and_local_imports_are_seen(monkeypatch):
    large, series, slotted = np.ones(200_000), pd.Series({"gain": 1.0}), Slotted()
    monkeypatch.setitem(sys.modules, "own_constants", types.ModuleType("own_constants"))
    sys.modules["own_constants"].GAIN = 1.0

    def rate(system, x):
        import own_constants

        return jnp.mean(large * x) * series["gain"] * slotted.gain * own_constants.GAIN * x

    system, rates = system_with(rate), []
    for change in (
        lambda: None,
        lambda: large.fill(2),
        lambda: series.update({"gain": 2.0}),
        lambda: setattr(slotted, "gain", 2.0),
        lambda: setattr(sys.modules["own_constants"], "GAIN", 2.0),
    ):
        change()
        rates.append(model_of(system).equations)
        assert float(model_of(system).field(0.0, np.ones(1))[0]) == pytest.approx(2 ** (len(rates) - 1))
    assert len(set(rates)) == len(rates)


def scaled(_, x):
    return GAIN * x


def test_a_global_in_a_loop_s_body_is_seen(monkeypatch):
    system = system_with(lambda s, x: jax.lax.fori_loop(0, 1, scaled, x))
    for gain in (1.0, 2.0):
        monkeypatch.setitem(globals(), "GAIN", gain)
        assert float(model_of(system).field(0.0, np.ones(1))[0]) == gain


def test_a_global_that_only_shares_a_field_s_name_is_no_change(monkeypatch):
    system = system_with(lambda s, x: s.a * x)
    monkeypatch.setitem(globals(), "a", 1.0)
    equations = model_of(system).equations
    monkeypatch.setitem(globals(), "a", 2.0)
    monkeypatch.setattr("twistjax._tracing.model.Equations", None)
    assert model_of(system).equations is equations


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
