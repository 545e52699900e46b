"""Keep two sweeps from working on one output, also on a file system that has no locks."""

import contextlib
import errno
import re
from collections.abc import Iterator
from pathlib import Path

import filelock

from twistjax._files.owners import OWNER, is_running, this_process

_PATIENCE = 0.5  # seconds, for a run that is just removing its lock
# How NFS, Lustre and others refuse a lock. 524 is the Linux kernel's own ENOTSUPP.
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL, 524)


@contextlib.contextmanager
def held(folder: Path, output: Path) -> Iterator[None]:
    """Make the folder and lock it. It is removed afterwards if it is empty."""
    with contextlib.ExitStack() as stack:
        stack.callback(_remove_if_empty, folder)
        try:
            stack.enter_context(_locked(folder, output))
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            (folder / "lock").unlink(missing_ok=True)
            stack.enter_context(_marked(folder, output))
        yield


@contextlib.contextmanager
def _locked(folder: Path, output: Path) -> Iterator[None]:
    """The system releases this lock when a process dies."""
    # filelock's own fallback would keep out for good a job that was killed and starts again on another node.
    lock = filelock.FileLock(folder / "lock", fallback_to_soft=False)
    try:
        lock.acquire(timeout=_PATIENCE)
    except filelock.Timeout:
        raise _busy(output) from None
    try:
        yield
    finally:
        # Another run may have opened this file, and lock it once it has no name, while a third locks a new one.
        # From version 4 on, filelock sees that its file was unlinked and starts again; and it unlinks none itself.
        with contextlib.suppress(OSError):
            (folder / "lock").unlink()
        lock.release()


@contextlib.contextmanager
def _marked(folder: Path, output: Path) -> Iterator[None]:
    """A file that names this process. It keeps out only the runs on this machine, which can tell that it is alive."""
    folder.mkdir(exist_ok=True)
    own = folder / f"lock-{this_process()}"
    own.touch()
    try:
        for other in folder.iterdir():
            if other != own and (match := re.fullmatch(f"lock-({OWNER})", other.name)):
                if is_running(match[1]):
                    raise _busy(output)
                other.unlink(missing_ok=True)
        yield
    finally:
        own.unlink(missing_ok=True)


def _busy(output: Path) -> OSError:
    return OSError(errno.EBUSY, "Another sweep is already running on this output; wait, or choose another", str(output))


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()
