"""Which device runs what, with two CPU devices that stand in for accelerators and a third for the CPU."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import twistjax as tj
from tests.systems import Linear, linear_state
from twistjax._compile import placement
from twistjax._compile.program import Program, program, wide_program
from twistjax._compile.xla import is_portable
from twistjax._parallel import workers
from twistjax._sweeps.table_kernels import unknown


def test_a_batched_kernel_s_arrays_stay_on_their_device():
    double = wide_program(lambda cells: 2 * cells)
    once = double(double(np.arange(4.0) / 2))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(np, "asarray", lambda *_, **__: pytest.fail("An array was fetched."))
        twice = double(once)
    assert isinstance(twice, jax.Array) and twice.devices() == once.devices()
    assert twice.tolist() == [0, 4, 8, 12]


def test_with_no_cpu_among_jax_s_platforms_all_runs_on_the_accelerator(monkeypatch):
    def local_devices(backend=None):
        raise RuntimeError(f"Unknown backend {backend}")

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "local_devices", local_devices)
    monkeypatch.setattr(placement, "host", placement.host.__wrapped__)
    assert program(lambda x: x + is_portable())(1.0) == 2


@pytest.mark.slow
def test_serial_work_stays_on_the_cpu_and_batches_go_to_the_accelerators(tmp_path):
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=3"}
    script = f"from {__name__} import beside_accelerators; beside_accelerators({str(tmp_path)!r})"
    subprocess.run([sys.executable, "-c", script], env=environment, cwd=Path(__file__).parents[2], check=True)


def beside_accelerators(cache):
    *accelerators, cpu = jax.devices()
    jax.default_backend = lambda: "gpu"
    jax.local_devices = lambda backend=None: [cpu] if backend == "cpu" else accelerators
    tj.enable_cache(cache)
    fast = tj.Method(name="fast")
    for device in accelerators:
        with placement.batches_on(device):
            assert unknown(4, 2).device == device  # though it reads no array
    runs = set()
    run = Program.run

    def watched(kernel, *arguments):
        result = run(kernel, *arguments)
        runs.update((kernel.batched, leaf.device in accelerators) for leaf in jax.tree.leaves(result))
        return result

    def places(call):
        """For each kernel that it runs: whether that is batched, and whether it ran on an accelerator."""
        runs.clear()
        call()
        return runs

    Program.run = watched
    orbit = tj.symmetric_orbit(Linear(2.0), method=fast)
    np.testing.assert_allclose(orbit.state, linear_state(2.0), atol=1e-9)
    assert runs == {(False, False)} and os.listdir(cache)
    assert orbit.state.device == cpu and not orbit.state.committed

    def objective(orbit):
        assert jax.numpy.ones(()).device == cpu
        return orbit.mean["square"]

    assert places(lambda: tj.maximize(objective, Linear(2.0), {"p": (0.5, 3)})) == {(False, False)}
    assert places(lambda: tj.sweep(Linear(2.0), {"p": [2.0, 3.0]}, method=fast)) == {(False, False), (True, True)}

    # Each adds 1 if it is compiled without the marks.
    serial = program(lambda x: x + is_portable())
    batched = wide_program(lambda x: x + is_portable())
    results = dict(workers.run(lambda x: (serial(x), batched(x)), enumerate([0.0] * 4)))
    assert {(float(alone), float(many), many.device) for alone, many in results.values()} == {
        (0, 1, device) for device in accelerators
    }
    assert places(lambda: list(workers.run(serial, enumerate([0.0] * 4)))) == {(False, False)}

    assert jax.jit(serial)(0.0).device == accelerators[0]
    both = lambda: list(workers.run(lambda x: (serial(x), batched(x)), enumerate([0.0] * 4)))
    with jax.default_device(accelerators[1]):
        assert places(both) == {(False, True), (True, True)}
    with jax.default_device(cpu):
        assert places(both) == {(False, False), (True, False)}
