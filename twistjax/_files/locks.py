"""Keep two sweeps from working on one output."""

import contextlib
import errno
from collections.abc import Iterator
from pathlib import Path

import filelock

_PATIENCE = 0.5  # seconds, for a run that is just removing its lock


@contextlib.contextmanager
def held(folder: Path, output: Path) -> Iterator[None]:
    """Make the folder and lock it, until the block or the process ends. It is removed afterwards if it is empty."""
    # filelock's soft lock would keep out for good a job that was killed and starts again on another node.
    lock = filelock.FileLock(folder / "lock", fallback_to_soft=False)
    try:
        lock.acquire(timeout=_PATIENCE)
    except filelock.Timeout:
        message = "Another sweep is already running on this output; wait, or choose another"
        raise OSError(errno.EBUSY, message, str(output)) from None
    except OSError:
        pass  # NFS and Lustre may have no locks. A second run there only wastes work, since each tile is sealed
    try:
        yield
    finally:
        # Another run may have opened this file, and lock it once it has no name, while a third locks a new one.
        # From version 4 on, filelock sees that its file was unlinked and starts again; and it unlinks none itself.
        with contextlib.suppress(OSError):
            (folder / "lock").unlink()
        lock.release()
        with contextlib.suppress(OSError):
            folder.rmdir()
