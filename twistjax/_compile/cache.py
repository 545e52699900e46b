"""Keep compiled programs between processes. The cache only saves time, so no fault in it may fail a run.

A stored program is code. It is loaded only from a file that nobody else can have written, and only by a process
with the same source, libraries and processor.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import pickle
import platform
import stat
import sys
import tempfile
import uuid
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs

from twistjax._compile import xla

MAX_BYTES = 256 * 2**20
_SUFFIX = ".twistjax-program"
_SEAL_BYTES = 32
_LIBRARIES = ("diffrax", "equinox", "jax", "jaxlib", "lineax", "numpy", "optimistix")
_SETTINGS = ("jax_enable_x64", "jax_default_matmul_precision", "jax_disable_most_optimizations")

_folder: Path | None = None
_refused: set[Path] = set()  # the folders that the user has been told of


class CacheWarning(UserWarning):
    """The cache's folder cannot be used."""


def enable_cache(folder: str | os.PathLike | None = None) -> None:
    """Keep compiled programs in `folder` from now on, so that a later process neither traces nor compiles them.

    The default is the command line's folder: `TWISTJAX_CACHE_DIR`, or else the user's cache folder. It is safe to
    delete, and holds at most 256 MiB. A folder that cannot be made, or that others can write, gets one warning and
    is not used. What you compile yourself, with `jax.jit` or `jax.vmap`, is not kept.
    """
    global _folder
    if folder is None:
        folder = os.environ.get("TWISTJAX_CACHE_DIR") or platformdirs.user_cache_dir("twistjax")
    path, _folder = Path(os.path.realpath(os.path.expanduser(folder))), None
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        fault = None if _is_private(path.stat()) else "others can write to it. Choose another, or use chmod 700"
    except OSError as error:
        fault = f"it cannot be made ({error.strerror})"
    if fault is None:
        _folder = path
    elif path not in _refused:
        _refused.add(path)
        warnings.warn(f"Compiled programs are not kept in {path}: {fault}.", CacheWarning, stacklevel=2)


def fetch(describe: Callable[[], str | None], build: Callable[[str], Any], device: Any = None) -> Any:
    """The stored program that `describe` names, or else the one that `build` compiles, which is then stored.

    `build` adds its argument to the program's name, and compiles for `device`, or with None for the default one.
    """
    folder = _folder
    if folder is None or xla.is_portable() or (description := describe()) is None:
        return build("")
    settings = [jax.config.values.get(name) for name in _SETTINGS]
    key = hashlib.sha256(repr([description, environment(), xla.platform(), settings]).encode()).hexdigest()
    file = folder / (key + _SUFFIX)
    with contextlib.suppress(Exception):  # missing, damaged or refused by XLA: all mean that it is compiled again
        return _load(_read(file), device or _default_device())
    # XLA serialises a program without its code if it came from JAX's own cache. With a new name, it cannot have.
    compiled = build(f"_{uuid.uuid4().hex}" if jax.config.values["jax_compilation_cache_dir"] else "")
    with contextlib.suppress(Exception):  # a full disk, or a program that cannot be serialised
        _write(file, compiled)
        _trim(folder)
    return compiled


@functools.cache
def environment() -> list[str]:
    """All that shapes a program, besides its arguments."""
    source = hashlib.sha256()
    for file in sorted(Path(__file__).parent.parent.rglob("*.py")):
        source.update(file.read_bytes())
    versions = [sys.version, jax.__version__, *map(importlib.metadata.version, _LIBRARIES)]
    device = jax.local_devices(backend="cpu")[0]  # no other device's programs are kept
    hardware = [_processor(), device.device_kind, device.client.platform_version, os.environ.get("XLA_FLAGS", "")]
    return [source.hexdigest(), *versions, *hardware]


def _processor() -> str:
    """The model and the instruction sets. A shared home folder can serve machines of several kinds."""
    try:
        first = Path("/proc/cpuinfo").read_text().split("\n\n")[0]
    except OSError:  # not Linux, so tell machines apart instead
        return f"{platform.machine()} {platform.processor()} {platform.node()}"
    wanted = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU implementer", "CPU part", "isa")
    return repr([platform.machine(), *(line for line in first.splitlines() if line.startswith(wanted))])


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # Windows, where the mode says nothing
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _seal(file: Path, payload: bytes) -> bytes:
    return hashlib.sha256(file.name.encode() + payload).digest()


def _read(file: Path) -> bytes:
    with open(file, "rb") as opened:
        # The open file is what counts, since whoever can write above the folder can put another in its place.
        if not _is_private(os.fstat(opened.fileno())):
            raise PermissionError(file)
        seal, payload = opened.read(_SEAL_BYTES), opened.read()
    if seal != _seal(file, payload):
        raise ValueError(file)
    with contextlib.suppress(OSError):
        os.utime(file)
    return payload


def _load(payload: bytes, device: Any) -> Any:
    from jax.experimental import serialize_executable  # which a later version may lack

    if b"lapack" in payload:
        _set_up_lapack()
    code, in_tree, out_tree = pickle.loads(payload)
    return serialize_executable.deserialize_and_load(code, in_tree, out_tree, device.client, [device])


def _default_device() -> Any:
    return next(iter(jax.device_put(np.zeros(())).devices()))


@functools.cache
def _set_up_lapack() -> None:
    """JAX does this when it lowers a call of LAPACK. Without it, a loaded program that has one crashes."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))


def _write(file: Path, compiled: Any) -> None:
    from jax.experimental import serialize_executable

    payload = pickle.dumps(serialize_executable.serialize(compiled))
    if pickle.loads(pickle.dumps(compiled.out_tree)) != compiled.out_tree:
        return  # its results could not be put together again, as an Equinox module's cannot
    handle, draft = tempfile.mkstemp(suffix=_SUFFIX, dir=file.parent)  # so that `_trim` clears away a killed run's
    try:
        with open(handle, "wb") as opened:
            opened.write(_seal(file, payload) + payload)
        os.replace(draft, file)
    finally:
        Path(draft).unlink(missing_ok=True)


def _trim(folder: Path) -> None:
    """Remove the programs that were used longest ago, until the rest fit. No other file is touched."""
    files = sorted(((file.stat(), file) for file in folder.glob(f"*{_SUFFIX}")), key=lambda pair: -pair[0].st_mtime)
    total = 0
    for status, file in files:
        total += status.st_size
        if total > MAX_BYTES:
            file.unlink(missing_ok=True)
