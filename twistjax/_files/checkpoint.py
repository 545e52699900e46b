"""The finished tiles of a sweep, kept beside its output until that is written."""

import contextlib
import hashlib
import io
import json
import shutil
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from twistjax._files.atomic import atomic_file, errors_naming
from twistjax._files.locks import held
from twistjax._schema.systems import describe
from twistjax._sweeps.sweep import Sweep
from twistjax._sweeps.tile import Solved
from twistjax._version import __version__


class TileStore:
    """A file for each tile, sealed with a hash of its contents, its number and everything that it depends on."""

    def __init__(self, folder: Path, sweep: Sweep) -> None:
        request = [
            __version__,
            jax.__version__,
            describe(sweep.system),
            sweep.tolerance,
            sweep.shape,
            Solved._fields,
        ]
        self.identity = hashlib.sha256(json.dumps([request, list(sweep.axes)]).encode())
        for values in (*sweep.axes.values(), *sweep.model.leaves):  # a description leaves out some kinds of field
            self.identity.update(values.tobytes())
        self.folder = folder / self.identity.hexdigest()[:16]
        self.equations = sweep.model.digest()
        self.identity.update(repr([self.equations, sweep.tile_shape, sweep.model.method]).encode())
        self.reused = self.damaged = 0

    def claim(self) -> None:
        """Note which equations the tiles are of. If finished ones are of other equations, refuse and keep them."""
        note = self.folder / "equations"
        if self.size() and note.exists() and note.read_bytes() != self.equations.encode():
            raise ValueError(
                f"The model's equations have changed since this sweep was begun. Its finished chunks are kept in "
                f"{self.folder}. Restore the code and its constants to go on; or to start afresh, delete that folder."
            )
        with atomic_file(note) as draft:
            draft.write_bytes(self.equations.encode())

    def size(self) -> int:
        """The bytes already kept."""
        return sum(file.stat().st_size for file in self.folder.glob("[0-9]*.tile"))

    def drop_drafts(self) -> None:
        """Remove what a stopped run has left half written."""
        for draft in self.folder.glob(".draft-*"):
            draft.unlink(missing_ok=True)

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
    store = TileStore(folder, sweep)
    with errors_naming(output, folder), held(folder, output):
        try:
            store.folder.mkdir(exist_ok=True)
            store.drop_drafts()
            store.claim()
            yield store
            shutil.rmtree(store.folder)
        finally:
            with contextlib.suppress(OSError):
                store.drop_drafts()
                if not store.size():
                    shutil.rmtree(store.folder)
