"""Programs that are kept between processes, and equations that change."""

import json
import os
import subprocess
import sys
import types
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import twistjax as tj
from tests.commands import invoke, spawn
from twistjax._programs import cache
from twistjax._programs import program as programs
from twistjax._programs.model import model_of

SCRIPT = """
import json, sys, jax, jax.numpy as jnp, twistjax as tj
compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="": compiled.append(fun_name) if event.endswith("backend_compile_duration") else None
)
tj.enable_cache(sys.argv[1])
DRIVE = float(sys.argv[2])

class Lag(tj.ForcedSystem):
    rate: float
    state_names, period = ("x",), 2 * jnp.pi
    def vector_field(self, t, state):
        return DRIVE * jnp.cos(t) - self.rate * state

system = Lag(float(sys.argv[3]))
x = tj.find_orbit(system, [0.0]).state.item()
exponent = tj.lyapunov_exponents(system, [0.0], periods=2, transient=0).item()  # its program calls LAPACK
print(json.dumps({"x": x, "exponent": exponent, "compiled": compiled, "traced": "diffrax" in sys.modules}))
"""


def test_a_second_process_neither_traces_nor_compiles_unless_a_global_changes(tmp_path):
    def run(drive, rate):
        command = [sys.executable, "-c", SCRIPT, tmp_path / "cache", str(drive), str(rate)]
        found = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
        assert [found["x"], found["exponent"]] == pytest.approx([drive * rate / (1 + rate**2), -rate], abs=1e-8)
        return found

    assert run(1.0, 2.0)["compiled"]
    second = run(1.0, 0.5)
    assert not second["compiled"] and not second["traced"]
    assert run(3.0, 0.5)["compiled"]


def test_the_command_uses_the_cache_and_its_faults_do_no_harm(tmp_path):
    def run(folder):
        environment = os.environ | {"TWISTJAX_CACHE_DIR": str(folder)}
        with spawn("sweep", "--grid", "omega=6.88:7:2", "--out", tmp_path / "a.csv", env=environment) as process:
            errors = process.communicate()[1]
        assert process.returncode == 0 and "Warning" not in errors
        return (tmp_path / "a.csv").read_text()

    first = run(tmp_path / "cache")
    entry = min((tmp_path / "cache").iterdir(), key=lambda file: file.stat().st_size)
    size = entry.stat().st_size
    entry.write_bytes(entry.read_bytes()[:100])
    assert run(tmp_path / "cache") == first and entry.stat().st_size > size / 2


@pytest.fixture
def folder(tmp_path):
    tj.enable_cache(tmp_path / "cache")
    yield tmp_path / "cache"
    tj.enable_cache()


def test_a_folder_that_cannot_be_made_is_passed_over(tmp_path, folder, monkeypatch):
    arguments = "sweep", "--grid", "omega=6.88:7:2", "--out"
    assert invoke(*arguments, tmp_path / "a.csv").exit_code == 0
    with monkeypatch.context() as patch:
        patch.setenv("TWISTJAX_CACHE_DIR", str(tmp_path / "a.csv" / "cannot_be_made"))
        result = invoke(*arguments, tmp_path / "b.csv")
    assert result.exit_code == 0 and result.stderr.count("cannot be made") == 1 and "Warning" not in result.stderr
    assert (tmp_path / "a.csv").read_text() == (tmp_path / "b.csv").read_text()


@pytest.fixture
def is_compiled(folder):
    """Runs a small program as a new process would, checks its result, and says whether it had to be compiled."""
    traces = []

    def cube(x, power):
        traces.append(x)
        return x**power

    def run(power=3):
        before = len(traces)
        assert programs.Program(cube)(2.0, power) == 2**power
        return len(traces) > before

    return run


def test_another_version_source_or_processor_gets_no_old_program(is_compiled, monkeypatch):
    assert is_compiled() and not is_compiled()
    changes = [
        (jax, "__version__", "99"),
        (cache.importlib.metadata, "version", lambda name: "99"),
        (cache, "_processor", lambda: "another"),
        (cache.Path, "read_bytes", lambda file: b"edited"),
    ]
    for change in changes:
        with monkeypatch.context() as patch:
            patch.setattr(*change)
            cache.environment.cache_clear()
            assert is_compiled(), change
        cache.environment.cache_clear()
    assert not is_compiled()


def test_a_damaged_misplaced_or_foreign_entry_is_replaced(is_compiled, folder):
    is_compiled(2)
    (square,) = folder.iterdir()
    is_compiled()
    (entry,) = set(folder.iterdir()) - {square}
    whole = entry.read_bytes()
    for content in (b"", whole[:-1], whole[:900] + bytes([whole[900] ^ 1]) + whole[901:], square.read_bytes()):
        entry.write_bytes(content)
        assert is_compiled() and not is_compiled()
    entry.chmod(0o666)
    assert is_compiled() and not is_compiled()


@pytest.mark.parametrize("fault", [0o777, 0o770, "another's"])
def test_a_folder_that_others_can_write_is_not_used_and_that_is_said_once(is_compiled, folder, fault, monkeypatch):
    is_compiled()
    kept = list(folder.iterdir())
    with monkeypatch.context() as patch:
        if isinstance(fault, int):
            folder.chmod(fault)
        else:
            patch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            tj.enable_cache(folder), tj.enable_cache(folder)
            assert is_compiled() and is_compiled(2)
    assert len(caught) == 1 and "others can write" in str(caught[0].message) and list(folder.iterdir()) == kept


def test_the_size_limit_drops_the_programs_used_longest_ago_and_no_other_file(is_compiled, folder, monkeypatch):
    is_compiled(2), is_compiled(3)
    for file in folder.iterdir():
        os.utime(file, (0, 0))
    monkeypatch.setattr(cache, "MAX_BYTES", 1.3 * sum(file.stat().st_size for file in folder.iterdir()))
    (folder / "notes.txt").write_bytes(bytes(10**6))
    assert not is_compiled(2) and is_compiled(4)
    assert len(list(folder.iterdir())) == 3 and (folder / "notes.txt").exists()
    assert not is_compiled(2) and is_compiled(3)


def test_a_program_from_jax_s_own_cache_is_not_stored_broken(is_compiled, folder, tmp_path):
    from jax.experimental.compilation_cache import compilation_cache

    settings = {"jax_compilation_cache_dir": str(tmp_path / "jax"), "jax_persistent_cache_min_compile_time_secs": 0.0}
    before = {name: getattr(jax.config, name) for name in settings}
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()
        for _ in range(2):
            assert is_compiled() and not is_compiled()
            for file in folder.iterdir():
                file.unlink()
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()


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
