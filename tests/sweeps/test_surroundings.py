"""What sweeps assume of the machine, of the lock on their output, and of a cluster."""

import fcntl
import subprocess
import sys
import threading

import numpy as np
import pytest

import twistjax as tj
from tests.commands import refuse
from twistjax import _machine as machine
from twistjax._files.locks import held
from twistjax._parallel import workers

GB = 10**9
CONTAINERS = {
    "version 2": {
        "own": "0::/",
        "cpu.max": "150000 100000",
        "memory.max": f"{GB}",
        "memory.current": f"{GB - 10**6}",
        "memory.stat": "anon 5\ninactive_file 9000000",
    },
    "version 2, limited further up": {
        "own": "0::/job/step",
        "job/step/cpu.max": "max 100000",
        "job/step/memory.max": "max",
        "job/cpu.max": "200000 100000",
        "job/memory.max": f"{GB}",
        "job/memory.current": f"{GB - 10**7}",
    },
    "version 1": {
        "own": "4:memory:/docker/abc\n2:cpu,cpuacct:/docker/abc\n0::/",
        "cpu/cpu.cfs_quota_us": "200000",
        "cpu/cpu.cfs_period_us": "100000",
        "memory/memory.limit_in_bytes": f"{GB}",
        "memory/memory.usage_in_bytes": f"{GB - 10**6}",
        "memory/memory.stat": "inactive_file 1\ntotal_inactive_file 9000000",
    },
}


@pytest.fixture
def contained(tmp_path, monkeypatch):
    def contain(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True, parents=True)
            (tmp_path / name).write_text(text + "\n")

    monkeypatch.setattr(machine, "_MOUNTS", tmp_path)
    monkeypatch.setattr(machine, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(machine, "visible_cores", lambda: 64)
    return contain


@pytest.mark.parametrize("files", CONTAINERS.values(), ids=CONTAINERS)
def test_a_container_s_limits_count(contained, files):
    contained(files)
    assert machine.cores() == 2 and machine.free_memory() == 10**7
    with pytest.raises(ValueError, match="memory"):
        tj.sweep(tj.Twistcar(), {"omega": np.linspace(3, 12, 100_000)})


def test_one_core_s_quota_gets_one_thread_and_no_limit_gets_all(contained):
    assert machine.cores() == 64
    contained({"own": "1:cpu:/", "cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"})
    assert machine.cores() == 64 and machine.free_memory() > 10**7
    contained({"cpu/cpu.cfs_quota_us": "50000"})
    pause = threading.Event().wait
    threads = {name for _, name in workers.run(lambda _: (pause(0.01), threading.get_ident()), enumerate(range(9)))}
    assert len(threads) == 1


def test_a_run_that_locks_an_unlinked_file_does_not_get_in_beside_another(tmp_path, monkeypatch):
    folder, flock = tmp_path / "map.nc.parts", fcntl.flock
    first, third = held(folder, tmp_path), held(folder, tmp_path)

    def too_late(descriptor, operation):
        """The second run has opened the lock's file. Before it locks that, the first ends and a third begins."""
        monkeypatch.setattr(fcntl, "flock", flock)
        first.__exit__(None, None, None)
        third.__enter__()
        flock(descriptor, operation)

    first.__enter__()
    monkeypatch.setattr(fcntl, "flock", too_late)
    with pytest.raises(OSError, match="already running"), held(folder, tmp_path):
        pass
    assert fcntl.flock is flock and (folder / "lock").exists()
    third.__exit__(None, None, None)
    assert not folder.exists()


def test_a_scheduler_without_twistjax_is_named_in_one_line(tmp_path):
    script = """
import asyncio, sys, distributed
sys.modules["twistjax"] = None
async def serve():
    async with distributed.Scheduler(host="127.0.0.1", port=0, dashboard_address="127.0.0.1:0") as scheduler:
        print(scheduler.address, flush=True)
        await scheduler.finished()
asyncio.run(serve())
"""
    quiet = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], **quiet) as scheduler:
        try:
            arguments = ["--scheduler", scheduler.stdout.readline().strip(), "--out", tmp_path / "a.nc"]
            refuse("lacks twistjax on its scheduler", "sweep", "--grid", "omega=6:7:2", *arguments)
        finally:
            scheduler.kill()
    assert not list(tmp_path.iterdir())
