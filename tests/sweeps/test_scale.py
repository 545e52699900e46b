"""Sweeps on several devices and on a cluster, and sweeps that are killed or starved."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

import twistjax as tj
from tests.commands import refuse, spawn, succeed, wait_for
from twistjax._sweeps.sweep import Sweep

CAR = tj.Twistcar()
GRID = {"delta": np.linspace(0.02, 0.4, 640), "omega": np.linspace(3, 12, 384)}  # of many tiles
SWEEP = ["sweep", "--grid", "delta=0.02:0.4:640", "--grid", "omega=3:12:384", "--out"]


@pytest.fixture(scope="module")
def unbroken():
    return tj.sweep(tj.Vehicle().reduced(), GRID)


def tiles(out):
    return sorted(Path(f"{out}.parts").glob("*/[0-9]*.tile"))


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT, signal.SIGTERM])
def test_a_stopped_sweep_goes_on_and_uses_no_bad_chunk(tmp_path, unbroken, stop):
    out = tmp_path / "map.nc"
    out.write_text("earlier")
    with spawn(*SWEEP, out, prelude="signal.signal(signal.SIGINT, signal.default_int_handler)") as run:
        wait_for(lambda: len(tiles(out)) >= 4 or run.poll() is not None)
        run.send_signal(signal.SIGSTOP)
        refuse("already running", *SWEEP, out)
        run.send_signal(stop)
        run.send_signal(signal.SIGCONT)
        errors = run.communicate()[1]
    assert run.returncode != 0 and "Traceback" not in errors and out.read_text() == "earlier"
    assert stop == signal.SIGKILL or "chunks are kept" in errors and not list(tmp_path.rglob(".*draft*"))

    if stop != signal.SIGKILL:
        succeed(*SWEEP, out)
        xr.testing.assert_identical(tj.load(out), unbroken)
        return

    kept = tiles(out)
    flipped = bytearray(kept[0].read_bytes())
    flipped[5000] ^= 1
    kept[0].write_bytes(flipped)
    shutil.copy(kept[2], kept[1])  # whole, but in another's place
    succeed(*SWEEP, out, "--set", "amplitude=0.5")
    assert float(tj.load(out).mean_v.max()) < 0.5 * float(unbroken.mean_v.max()) and tiles(out) == kept

    with spawn(*SWEEP, out) as run:
        assert f"Resumed with {len(kept) - 2} finished chunks. 2 damaged" in run.communicate()[1]
    xr.testing.assert_identical(tj.load(out), unbroken)
    assert os.listdir(tmp_path) == ["map.nc"]


def test_a_full_disk_loses_nothing(tmp_path, unbroken, monkeypatch):
    out = tmp_path / "map.nc"
    out.write_text("earlier")
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=10**6))
        refuse("disk space", *SWEEP, out)
    with spawn(*SWEEP, out, prelude="resource.setrlimit(resource.RLIMIT_FSIZE, (10**7, 10**7))") as run:
        errors = run.communicate()[1]
    assert run.returncode == 1 and "chunks are kept" in errors and "Traceback" not in errors
    assert out.read_text() == "earlier" and len(tiles(out)) == len(list(Sweep(CAR, GRID, None, 1e-7).tiles()))
    succeed(*SWEEP, out)
    xr.testing.assert_identical(tj.load(out), unbroken)


def test_a_grid_beyond_memory_is_refused(monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=10**7))
    with pytest.raises(ValueError, match="memory"):
        tj.sweep(CAR, GRID)


@pytest.mark.slow
def test_tiles_spread_over_several_devices(tmp_path):
    script = """
import sys, jax, numpy as np, twistjax as tj
from twistjax._maps import kernel
used, run = set(), kernel.shoot.run
def watched(*arguments):
    result = run(*arguments)
    used.update(result.image.devices())
    return result
kernel.shoot.run = watched
tj.enable_cache()
tj.save(tj.sweep(tj.Twistcar(), {"omega": np.linspace(3, 12, 40000)}), sys.argv[1])
assert len(used) == 2, used
"""
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    subprocess.run([sys.executable, "-c", script, tmp_path / "a.nc"], env=environment, check=True)
    xr.testing.assert_identical(tj.load(tmp_path / "a.nc"), tj.sweep(CAR, {"omega": np.linspace(3, 12, 40000)}))


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_local_result(tmp_path, unbroken):
    import distributed

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "n_workers": 0, "scheduler_port": 0}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        command = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            cluster.scheduler_address,
            "--host",
            "127.0.0.1",
        ]
        command += ["--nthreads", "1", "--no-nanny", "--no-dashboard", "--local-directory", tmp_path]
        command += ["--preload", "import twistjax; twistjax.enable_cache()"]
        workers = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            client.wait_for_workers(2, timeout=120)
            done = []

            def kill_one_midway(count):
                done.append(count)
                if len(done) == 4:
                    workers[0].kill()

            result = Sweep(tj.Vehicle().reduced(), GRID, None, 1e-7).run(
                cluster.scheduler_address, progress=kill_one_midway
            )
            xr.testing.assert_identical(result, unbroken)
            assert len(client.nthreads()) == 1

            class Local(tj.Twistcar):
                """A class that the workers cannot import."""

            starts = [[phi, 0, 0] for phi in (-1, -0.4, 0.2)]
            assert tj.basins(Local(omega=6.4), starts, scheduler=client).labels.tolist() == [0, 1, 2]
            succeed(
                "sweep",
                "--grid",
                "omega=6.88:7:2",
                "--scheduler",
                cluster.scheduler_address,
                "--out",
                tmp_path / "a.nc",
            )
            assert tj.load(tmp_path / "a.nc").mean_v[0] == pytest.approx(0.05051766335, abs=1e-7)
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
