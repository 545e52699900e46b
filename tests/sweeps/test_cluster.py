"""Dask workers with devices of their own, and the loss of a worker or of a device."""

import concurrent.futures
import contextlib
import functools
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr

import twistjax as tj
from tests.commands import invoke, refuse
from tests.families import WHOLE
from twistjax._parallel import cluster, workers
from twistjax._parallel.accelerator import share_the_gpu
from twistjax._sweeps.sweep import Sweep

GRID = {"delta": np.linspace(0.02, 0.4, 640), "omega": np.linspace(3, 12, 384)}  # of many tiles
SWEEP = ["sweep", "--grid", "delta=0.02:0.4:640", "--grid", "omega=3:12:384", "--out"]
FAST = tj.Method(name="fast")
NO_MEMORY = "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 8 bytes."
PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"


@contextlib.contextmanager
def client_of_one_worker(folder):
    """The scheduler gives up a task at the first worker that dies on it."""
    import distributed

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "n_workers": 0, "scheduler_port": 0}
    options["scheduler_kwargs"] = {"allowed_failures": 0}
    with distributed.LocalCluster(**options) as local, distributed.Client(local) as client:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", local.scheduler_address, "--host", "127.0.0.1"]
        command += ["--nthreads", "1", "--no-nanny", "--no-dashboard", "--local-directory", folder]
        command += ["--preload", "import twistjax; twistjax.enable_cache()"]
        environment = {name: value for name, value in os.environ.items() if "CLIENT_" not in name}
        with subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL) as worker:
            try:
                client.wait_for_workers(1, timeout=120)
                yield client
            finally:
                worker.kill()


def on_the_worker(client, statements):
    client.run(exec, statements, {})


def fail_after_two_tiles(client, statement):
    on_the_worker(
        client,
        f"""
import itertools, os, pickle, time, jax
from twistjax._parallel import cluster
calls = itertools.count()
def unpickled(pickled):
    if next(calls) >= 2:
        time.sleep(1)  # for the client to fetch those
        {statement}
    return pickle.loads(pickled)
cluster._unpickled = unpickled
""",
    )


@pytest.mark.slow
def test_a_worker_goes_by_its_own_device_and_its_failures_lose_no_finished_tile(tmp_path, monkeypatch):
    local = tj.sweep(tj.Vehicle().reduced(), GRID)
    out = tmp_path / "map.nc"
    kept = lambda: len(list(Path(f"{out}.parts").glob("*/[0-9]*.tile")))
    with client_of_one_worker(tmp_path) as client:
        with monkeypatch.context() as patch:
            patch.setattr(jax, "default_backend", lambda: "gpu")
            xr.testing.assert_identical(tj.sweep(tj.Vehicle().reduced(), GRID, method=FAST, scheduler=client), local)
        if WHOLE:  # it is one more kernel for the worker to compile
            mapped = functools.partial(tj.attractor_map, tj.Twistcar(), {"omega": np.linspace(5, 8, 12)}, periods=256)
            xr.testing.assert_identical(mapped(scheduler=client), mapped())
        assert list(client.run(os.getenv, PREALLOCATE).values()) == ["false"]

        on_the_worker(client, "import jax; jax.default_backend = lambda: 'gpu'")
        assert workers.platform(client) == "gpu"
        fail_after_two_tiles(client, f"raise jax.errors.JaxRuntimeError({NO_MEMORY!r})")
        on_the_worker(client, "import jax; jax.default_backend = lambda: 'cpu'")
        arguments = *SWEEP, out, "--scheduler", client.scheduler.address
        line = refuse(f"The device failed: {NO_MEMORY} That was on the CPU of the Dask worker at", *arguments)
        assert "chunks are kept" in line and kept() == 2

        fail_after_two_tiles(client, "os._exit(1)")
        assert "chunks are kept" in refuse("workers kept dying on the same task", *arguments) and kept() >= 2

        monkeypatch.setattr(cluster, "_PATIENCE", 0.1)
        with pytest.raises(ConnectionError, match="has no workers"):
            tj.sweep(tj.Twistcar(), {"omega": [6.0]}, scheduler=client)
    finished = kept()
    assert f"Resumed with {finished} finished chunks.\n" in invoke(*SWEEP, out).stderr
    xr.testing.assert_identical(tj.load(out), local)


def test_tiles_are_cut_for_the_workers_device():
    tiles = lambda platform: len(list(Sweep(tj.Twistcar(), GRID, None, 1e-7, platform=platform).tiles()))
    assert tiles("gpu") < tiles("cpu") == tiles(None)


def test_a_device_s_error_says_where_and_comes_after_the_results_that_ended_with_it(monkeypatch):
    def work(number):
        if number == 0:
            raise jax.errors.JaxRuntimeError(NO_MEMORY)
        return number

    def wait_for_all(futures, return_when):
        return wait(futures)._replace(done=futures)

    wait = concurrent.futures.wait
    monkeypatch.setattr(concurrent.futures, "wait", wait_for_all)
    monkeypatch.setattr(workers, "cores", lambda: 2)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    finished = {}
    with pytest.raises(jax.errors.JaxRuntimeError, match="(?s)GPU of this machine.*JAX_PLATFORMS=cpu"):
        finished.update(workers.run(work, enumerate(range(3))))
    assert finished == {1: 1, 2: 2}


@pytest.mark.parametrize("own", [{}, {PREALLOCATE: "true"}, {"XLA_PYTHON_CLIENT_MEM_FRACTION": ".3"}])
def test_a_gpu_s_memory_is_taken_as_needed_unless_the_user_has_chosen(monkeypatch, own):
    monkeypatch.setattr(os, "environ", dict(own))
    share_the_gpu()
    assert os.environ == (own or {PREALLOCATE: "false"})


@pytest.mark.slow
def test_the_command_and_a_worker_can_choose_that_before_jax_looks_for_devices():
    script = """
import twistjax._command, twistjax._parallel.cluster, jax
jax.config.update("jax_num_cpu_devices", 2)  # which is refused later
"""
    subprocess.run([sys.executable, "-c", script], check=True)
