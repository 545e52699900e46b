"""Programs that are kept between processes."""

import json
import os
import subprocess
import sys
import warnings

import equinox as eqx
import jax
import pytest

import twistjax as tj
from tests.commands import invoke, spawn
from twistjax._compile import cache
from twistjax._compile import program as programs

SCRIPT = """
import json, sys, jax, jax.numpy as jnp, numpy as np, twistjax as tj
from twistjax._compile.program import program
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
inverse = program(jnp.linalg.inv)(np.array([[4.0]])).item()  # which calls LAPACK, as the system does not
print(json.dumps({"x": x, "inverse": inverse, "compiled": compiled, "traced": "diffrax" in sys.modules}))
"""


@pytest.mark.slow
def test_a_second_process_neither_traces_nor_compiles_unless_a_global_changes(tmp_path):
    def run(drive, rate):
        command = [sys.executable, "-c", SCRIPT, tmp_path / "cache", str(drive), str(rate)]
        found = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
        assert [found["x"], found["inverse"]] == pytest.approx([drive * rate / (1 + rate**2), 0.25], abs=1e-8)
        return found

    assert run(1.0, 2.0)["compiled"]
    second = run(1.0, 0.5)
    assert not second["compiled"] and not second["traced"]
    assert run(3.0, 0.5)["compiled"]


@pytest.mark.slow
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


class Boxed(eqx.Module):
    value: jax.Array


def test_a_program_that_returns_a_module_still_runs_when_it_is_fetched_again():
    """Pickling loses a sentinel in Equinox's structure, by which the result would be put together."""
    build = lambda _: jax.jit(lambda x: Boxed(2 * x)).lower(1.0).compile()
    for _ in range(2):
        assert cache.fetch(lambda: "returns a module", build)(1.5).value == 3
