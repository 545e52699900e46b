"""The finished tiles of a sweep, kept beside its output until that is written."""

import contextlib
import errno
import hashlib
import io
import json
import shutil
from collections.abc import Iterator
from pathlib import Path

import filelock
import jax
import numpy as np

from twistjax._files.atomic import atomic_file
from twistjax._schema.systems import describe
from twistjax._sweeps.sweep import Sweep
from twistjax._version import __version__


class TileStore:
    """A file for each tile, sealed with a hash of its contents, its number and everything that it depends on."""

    def __init__(self, folder: Path, sweep: Sweep) -> None:
        request = [
            __version__,
            jax.__version__,
            describe(sweep.system),
            sweep.solver.tolerance,
            sweep.shape,
            sweep.tile_shape,
        ]
        self.identity = hashlib.sha256(json.dumps([request, list(sweep.axes)]).encode())
        for values in sweep.axes.values():
            self.identity.update(values.tobytes())
        self.folder = folder / self.identity.hexdigest()[:16]
        self.reused = self.damaged = 0

    def size(self) -> int:
        """The bytes already kept."""
        return sum(file.stat().st_size for file in self.folder.glob("[0-9]*.tile"))

    def get(self, number: int) -> list[np.ndarray] | None:
        """A tile's arrays, or None if it is missing or damaged."""
        try:
            data = (self.folder / f"{number}.tile").read_bytes()
        except OSError:
            return None
        if data[:32] != self._seal(number, data[32:]):
            self.damaged += 1
            return None
        self.reused += 1
        return list(np.load(io.BytesIO(data[32:])).values())

    def put(self, number: int, arrays: tuple[np.ndarray, ...]) -> None:
        """Keep a tile."""
        buffer = io.BytesIO()
        np.savez(buffer, *arrays)
        with atomic_file(self.folder / f"{number}.tile") as draft:
            draft.write_bytes(self._seal(number, buffer.getvalue()) + buffer.getvalue())

    def _seal(self, number: int, payload: bytes) -> bytes:
        seal = self.identity.copy()
        seal.update(number.to_bytes(8) + payload)
        return seal.digest()


@contextlib.contextmanager
def tile_store(output: Path, sweep: Sweep) -> Iterator[TileStore]:
    """Hold the output against other runs. The store is removed if the block succeeds, and kept if not."""
    folder = output.with_name(output.name + ".parts")
    folder.mkdir(exist_ok=True)
    lock = filelock.FileLock(folder / "lock")  # the system releases it when a process dies
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise OSError(
            errno.EBUSY, "Another sweep is already running on this output; wait, or choose another", str(output)
        ) from None
    store = TileStore(folder, sweep)
    try:
        store.folder.mkdir(exist_ok=True)
        for leftover in store.folder.glob(".*draft*"):
            leftover.unlink()
        yield store
        shutil.rmtree(store.folder)
    finally:
        with contextlib.suppress(OSError):  # each goes only if nothing is kept in it
            store.folder.rmdir()
        with contextlib.suppress(OSError):
            (folder / "lock").unlink()
        lock.release()
        with contextlib.suppress(OSError):
            folder.rmdir()
