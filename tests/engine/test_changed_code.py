"""However the equations hold a constant, a call sees its present value. So do checkpoints and workers."""

import collections
import dataclasses
import functools
import gc
import os
import pickle
import subprocess
import sys
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import twistjax as tj
from tests.commands import refuse, succeed
from twistjax._compile.program import _Executable
from twistjax._files.checkpoint import TileStore
from twistjax._flow.flow import flow
from twistjax._flow.intervals import Interval
from twistjax._flow.validity import limits
from twistjax._sweeps.sweep import Sweep
from twistjax._tracing.equations import Equations
from twistjax._tracing.lookup import _MOST_VERSIONS
from twistjax._tracing.model import model_of

GAIN = 1.0


def decaying(read):
    class Decay(tj.ForcedSystem):
        state_names, period = ("x",), 1.0

        def vector_field(self, t, state):
            return -read() * state

    return Decay()


def in_attribute(holder, name="gain"):
    return (lambda: getattr(holder, name)), (lambda value: setattr(holder, name, value))


def in_item(holder, key):
    return (lambda: holder[key]), (lambda value: holder.__setitem__(key, value))


@dataclasses.dataclass(slots=True)
class Slotted:
    gain: float = 1.0


class Widget:
    """Keeps its value out of sight, as a slider's property does."""

    values = weakref.WeakKeyDictionary()
    gain = property(lambda self: self.values[self], lambda self, value: self.values.__setitem__(self, value))


def in_global():
    return (lambda: GAIN), (lambda value: globals().update(GAIN=value))


def in_closure():
    gain = None

    def write(value):
        nonlocal gain
        gain = value

    return (lambda: gain), write


def in_imported_module():
    module = sys.modules.setdefault("own_constants", types.ModuleType("own_constants"))
    return (lambda: __import__("own_constants").gain), in_attribute(module)[1]


def in_large_array():
    table = np.ones(200_000)
    return (lambda: jnp.max(table * jnp.ones(()))), in_item(table, 123_456)[1]


def in_frame():
    frame = pd.DataFrame({"gain": [1.0], "name": ["k"]})

    def write(value):
        frame.loc[0, "gain"] = value

    return (lambda: frame["gain"].iloc[0]), write


def in_default():
    read = lambda gain=1.0: gain
    return read, lambda value: setattr(read, "__defaults__", (value,))


def in_partial():
    read = functools.partial(lambda gain: gain)
    return read, lambda value: read.keywords.update(gain=value)


def in_environment():
    return (lambda: float(os.environ["OWN_GAIN"])), (lambda value: os.environ.update(OWN_GAIN=str(value)))


def in_callback():
    helpers = {}

    def rebind(value):
        helpers["gain"] = lambda: np.float64(value)

    return (lambda: jax.pure_callback(helpers["gain"], jax.ShapeDtypeStruct((), float))), rebind


def in_callback_s_closure():
    read, write = in_closure()

    def call():
        table = types.SimpleNamespace(gain=np.float64(read()))  # a new object in each trace, whose `id` may recur
        return jax.pure_callback(lambda: table.gain, jax.ShapeDtypeStruct((), float))

    return call, write


def in_random_key():
    keys = {gain: jax.random.key(int(gain)) for gain in (2.0, 3.0)}
    read, write = in_closure()
    return (lambda: 1.0 * jax.random.key_data(keys[read()])[1]), write


HOLDERS = {
    "global": in_global,
    "closure": in_closure,
    "helper object": lambda: in_attribute(types.SimpleNamespace()),
    "class attribute": lambda: in_attribute(type("Settings", (), {})),
    "function attribute": lambda: in_attribute(lambda: None),
    "slots": lambda: in_attribute(Slotted()),
    "widget": lambda: in_attribute(Widget()),
    "module": in_imported_module,
    "dictionary": lambda: in_item({}, "gain"),
    "deque": lambda: in_item(collections.deque([1.0]), 0),
    "chain of maps": lambda: in_item(collections.ChainMap({}), "gain"),
    "small array": lambda: in_item(np.ones(2), 1),
    "large array": in_large_array,
    "series": lambda: in_item(pd.Series({"gain": 1.0}), "gain"),
    "data frame": in_frame,
    "default argument": in_default,
    "partial": in_partial,
    "environment": in_environment,
    "callback": in_callback,
    "callback's closure": in_callback_s_closure,
    "random key": in_random_key,
}


@pytest.mark.parametrize("holder", HOLDERS.values(), ids=HOLDERS)
def test_a_changed_constant_is_seen(holder):
    read, write = holder()
    system = decaying(read)
    for gain in (2.0, 3.0, 2.0):
        write(gain)
        assert model_of(system).field(0.0, np.ones(1))[0] == -gain


def test_a_result_follows_the_constant_and_old_programs_are_used_again(monkeypatch):
    monkeypatch.setattr(jax, "clear_caches", lambda: pytest.fail("The user's own caches were cleared."))
    read, write = in_closure()
    system, equations = decaying(read), []
    for gain in (2.0, 3.0, 2.0):
        write(gain)
        assert tj.poincare_map(system, [1.0])[0] == pytest.approx(np.exp(-gain), abs=1e-9)
        equations.append(model_of(system).equations)
    assert equations[0] is equations[2] is not equations[1]


def test_an_array_that_was_overwritten_does_not_come_back_with_its_old_values():
    tables = [np.full(3, 2.0)]
    system = decaying(lambda: jnp.mean(tables[0] * jnp.ones(())))
    model_of(system)
    tables[0][:] = 5.0
    tables[0] = np.full(3, 2.0)
    assert model_of(system).field(0.0, np.ones(1))[0] == -2


def test_a_constant_in_a_derivative_s_own_rule_is_seen():
    read, write = in_closure()

    class Ruled(tj.ForcedSystem):
        state_names, period = ("x",), 1.0

        def vector_field(self, t, state):
            function = jax.custom_jvp(jnp.sin)
            function.defjvps(lambda d, _, x: read() * d)
            return function(state)

    for slope in (2.0, 3.0):
        write(slope)
        assert jax.jacfwd(model_of(Ruled()).field, 1)(0.0, np.ones(1)) == slope


def test_a_patched_method_of_a_built_in_model_is_seen(monkeypatch):
    before = model_of(tj.Twistcar()).field(0.3, np.ones(3))
    read, write = in_closure()
    own = tj.Twistcar.vector_field
    monkeypatch.setattr(tj.Twistcar, "vector_field", functools.wraps(own)(lambda *at: read() * own(*at)))
    for gain in (2.0, 3.0):
        write(gain)
        assert model_of(tj.Twistcar()).field(0.3, np.ones(3)) == pytest.approx(gain * before)


def test_a_constant_in_a_vehicle_s_physics_is_seen_also_by_its_own_methods():
    read, write = in_attribute(Widget())

    class Dragged(tj.vehicles.ChaplyginSleigh):
        def dissipation(self, q, dq):
            return read() * super().dissipation(q, dq)

    vehicle, state, rates = Dragged(amplitude=0), np.array([float(name == "v") for name in Dragged.state_names]), []
    for gain in (1.0, 2.0):
        write(gain)
        rates.append([model_of(vehicle).field(0.0, state) @ state, vehicle.vector_field(0.0, state) @ state])
    assert rates[0][0] < 0 and np.array(rates) == pytest.approx(rates[0][0] * np.array([[1, 1], [2, 2]]))


@pytest.mark.slow
def test_a_model_travels_whole_whichever_call_traced_its_equations():
    model_of(tj.Vehicle(steering_damping=0.1))
    model = model_of(tj.Vehicle(), "steering_damping")
    assert pickle.loads(pickle.dumps(model)).equations is model.equations


def test_chunks_are_not_shared_by_values_that_a_description_leaves_out(tmp_path):
    class Tabled(tj.Twistcar):
        table: dict = None

    sweeps = [Sweep(Tabled(table={1: value}), {"omega": [6.0]}, None, 1e-7) for value in (0.3, 0.6)]
    assert len({TileStore(tmp_path, sweep).folder for sweep in sweeps}) == 2


def test_redefining_a_class_releases_its_old_programs():
    counts = []
    for gain in range(_MOST_VERSIONS + 6):
        model = model_of(decaying(lambda gain=gain: 1.0 * gain))
        limits(model)
        jax.eval_shape(lambda z, model=model: flow(Interval(model, z, 1.0), 1e-9), np.ones(1))
        if gain in (_MOST_VERSIONS + 1, _MOST_VERSIONS + 5):
            gc.collect()
            counts.append(sum(type(each) in (_Executable, Equations) for each in gc.get_objects()))
    assert counts[1] <= counts[0]


MODEL = """
import twistjax as tj
import sled_constants

class Sled(tj.vehicles.ChaplyginSleigh):
    def dissipation(self, q, dq):
        return sled_constants.DRAG * super().dissipation(q, dq)
"""
SWEEP = ["sweep", "--model", "sled.py:Sled", "--grid", "amplitude=0.2:0.4:3", "--out", "map.nc"]


@pytest.fixture
def write_drag(tmp_path, in_a_folder_of_its_own, monkeypatch):
    """Writes the constant in a module beside the model, which the next command imports afresh."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "sled.py").write_text(MODEL)

    def write(drag):
        (tmp_path / "sled_constants.py").write_text(f"DRAG = {drag}")
        sys.modules.pop("sled_constants", None)

    return write


def sled_speeds(drag):
    sleigh = tj.vehicles.ChaplyginSleigh()
    sleigh = sleigh.replace(resistance=drag * sleigh.resistance, yaw_resistance=drag * sleigh.yaw_resistance)
    return tj.sweep(sleigh, {"amplitude": [0.2, 0.3, 0.4]}).mean_v.values


@pytest.mark.slow
def test_a_sweep_does_not_go_on_with_other_equations_and_keeps_its_chunks(tmp_path, write_drag, monkeypatch):
    def full_disk(*_):
        raise OSError("No space left")

    write_drag(2.0)
    with monkeypatch.context() as patch:
        patch.setattr("twistjax._cli.sweep.save_from", full_disk)
        refuse("chunks are kept", *SWEEP)
    kept = {file: file.read_bytes() for file in tmp_path.glob("map.nc.parts/*/*.tile")}
    write_drag(3.0)
    refuse("equations have changed", *SWEEP)
    assert kept and kept == {file: file.read_bytes() for file in kept} and not (tmp_path / "map.nc").exists()
    write_drag(2.0)
    succeed(*SWEEP)
    assert tj.load("map.nc").mean_v.values == pytest.approx(sled_speeds(2.0), abs=2e-7)


@pytest.mark.slow
def test_a_worker_gets_a_model_s_neighbours_and_refuses_other_equations(tmp_path, write_drag, monkeypatch):
    import distributed

    source = "from twistjax import Twistcar as T\nclass Car(T): vector_field = lambda *a: {} * T.vector_field(*a)"
    for folder, gain in (("here", 1.0), ("there", 1.5)):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "installed_car.py").write_text(source.format(gain))
    (tmp_path / "here" / "absent_car.py").write_text(source.format(1.0))
    monkeypatch.syspath_prepend(tmp_path / "here")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "n_workers": 0, "scheduler_port": 0}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address, "--no-nanny"]
        command += ["--host", "127.0.0.1", "--no-dashboard", "--preload", "import twistjax; twistjax.enable_cache()"]
        with subprocess.Popen(command, cwd=tmp_path / "there", stderr=subprocess.DEVNULL) as worker:
            try:
                client.wait_for_workers(1, timeout=120)
                write_drag(2.0)
                succeed(*SWEEP, "--scheduler", cluster.scheduler_address)
                assert tj.load("map.nc").mean_v.values == pytest.approx(sled_speeds(2.0), abs=2e-7)
                for module, fault in (("installed_car", "has other equations"), ("absent_car", "lacks the system's")):
                    with pytest.raises(ValueError, match=fault):
                        tj.sweep(__import__(module).Car(), {"omega": [6.0]}, scheduler=client)
            finally:
                worker.kill()


def test_a_checkpoint_or_a_worker_sees_a_constant_that_only_a_callback_reads():
    get, write = in_closure()
    model = model_of(decaying(lambda: jax.pure_callback(get, jax.ShapeDtypeStruct((), float))))
    digests = []
    for gain in (2.0, 3.0, 2.0):
        write(gain)
        digests.append(model.digest())
    assert digests[0] == digests[2] != digests[1]
