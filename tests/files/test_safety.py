"""Damaged files, wrong suffixes, killed writers, and file systems with no locks."""

import errno
import fcntl
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import twistjax as tj
from tests.commands import refuse, succeed
from twistjax._files import results

pytestmark = pytest.mark.usefixtures("in_a_folder_of_its_own")
FIXTURES = Path(__file__).parent.parent / "format_1"
SWEEP = "sweep", "--grid", "omega=6:7:3", "--out", "map.nc"
TABLE = xr.Dataset({"a": ("x", [1.0, 2.0])})


@pytest.mark.parametrize("kind", ["orbit", "sweep", "diagram", "basins"])
def test_any_damage_is_detected(kind):
    tj.save(tj.load(FIXTURES / f"{kind}.nc"), "result.nc")
    whole, rng = Path("result.nc").read_bytes(), np.random.default_rng(0)
    scattered = [rng.choice(len(whole), rng.integers(1, 6), replace=False) for _ in range(100)]
    the_tail = [np.arange(len(whole) - count, len(whole)) for count in (1, 40, 4096)]
    for places in [*scattered, *the_tail, np.arange(64)]:
        damaged = np.frombuffer(whole, np.uint8).copy()
        damaged[places] ^= rng.integers(1, 256, len(places), np.uint8)
        Path("result.nc").write_bytes(damaged.tobytes())
        with pytest.raises(ValueError, match="result.nc is damaged"):
            tj.load("result.nc")


def test_a_file_that_another_program_has_edited_still_loads():
    tj.save(TABLE, "result.nc")
    edited = xr.load_dataset("result.nc")
    edited["a"] *= 2
    edited.to_netcdf("edited.nc")
    assert tj.load("edited.nc").a.values.tolist() == [2, 4]


def test_only_the_suffixes_of_what_is_written_are_taken():
    for name in ("x.xlsx", "x.JSON", "x.npz", "x.mp4"):
        with pytest.raises(ValueError, match=f"{name}: .* Use .nc"):
            tj.save(TABLE, name)
    assert not os.listdir()
    for name in ("x.NC", "x.h5", "x", "omega_1.5"):
        tj.save(TABLE, name)
        xr.testing.assert_identical(tj.load(name), TABLE)


@pytest.fixture(params=[errno.ENOLCK, errno.ENOSYS, 524])
def no_locks(request, monkeypatch):
    def flock(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", flock)


def test_a_sweep_needs_no_locks_and_goes_on_after_a_killed_job(no_locks):
    Path("map.nc.parts").mkdir()
    Path("map.nc.parts/lock").write_text("1\nanother-node\n")
    succeed(*SWEEP)
    assert os.listdir() == ["map.nc"] and tj.load("map.nc").ok.all()


def test_loading_takes_no_lock():
    tj.save(TABLE, "result.nc")
    with open("result.nc", "rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX)  # so that HDF5's own would fail
        xr.testing.assert_identical(tj.load("result.nc"), TABLE)


def test_the_drafts_of_a_killed_process_are_cleared_after_a_day_and_no_other_files():
    script = """
import pathlib, sys
from twistjax._files.atomic import atomic_file, atomic_folder
with atomic_file("a.nc") as draft, atomic_folder(pathlib.Path(), "analyze", print) as drafts:
    draft.write_text("half"), (drafts / "b.nc").write_text("half")
    print(flush=True), sys.stdin.read()
"""
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        tj.save(TABLE, "result.nc")
        assert len(os.listdir()) == 3
        writer.send_signal(signal.SIGKILL)
    Path(".draft-notes").touch()
    for name in os.listdir():
        os.utime(name, (time.time() - 2e5,) * 2)
    tj.save(TABLE, "other.nc")
    assert set(os.listdir()) == {"result.nc", "other.nc", ".draft-notes"}


@pytest.mark.parametrize(
    ("command", "named"), [(SWEEP, "map.nc"), (("simulate", "--duration", "1", "--out", "run.nc"), "run.nc")]
)
def test_a_failed_write_names_the_file_that_was_asked_for(monkeypatch, command, named):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(results, "append_checksum", full)
    refuse(f"{named}: No space left", *command)


def test_a_signal_that_arrives_in_a_finaliser_ends_the_process_with_no_traceback():
    script = """
import signal, time
from twistjax._files.termination import orderly_termination

class Interrupted:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)

with orderly_termination():
    Interrupted()
    time.sleep(60)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert done.returncode == -signal.SIGTERM and not done.stderr
