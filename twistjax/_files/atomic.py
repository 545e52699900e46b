"""Write files so that a failure leaves the earlier ones whole."""

import contextlib
import errno
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path


def check_destination(path: Path) -> None:
    """Refuse, before any work is done, a file that cannot be written."""
    if path.is_dir():
        raise IsADirectoryError(errno.EISDIR, "This is a folder, and a file name is needed", str(path))
    if path.exists() and not path.is_file():
        raise OSError(errno.EINVAL, "This is not a regular file", str(path))
    if not path.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "There is no such folder", str(path.parent))
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(errno.EACCES, "This folder cannot be written to", str(path.parent))


def _publish(draft: Path, path: Path) -> None:
    with open(draft, "rb+") as file:
        os.fsync(file.fileno())
    os.replace(draft, path)


@contextlib.contextmanager
def atomic_file(path: str | os.PathLike) -> Iterator[Path]:
    """Yield a draft's path. The draft takes the place of `path` if the block succeeds, and is removed if not."""
    target = Path(os.path.realpath(path))  # write through a link, not over it
    check_destination(target)
    draft = target.with_name(f".{uuid.uuid4().hex}.draft{Path(path).suffix}")
    try:
        yield draft
        _publish(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def atomic_folder(folder: Path) -> Iterator[Path]:
    """Yield a folder for drafts. They move into `folder` together once all are written; its other files stay."""
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(errno.ENOTDIR, "This is a file, and a folder is needed", str(folder))
    created = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    drafts = Path(tempfile.mkdtemp(prefix=".draft-", dir=folder))
    try:
        yield drafts
        files = sorted(drafts.iterdir())
        for draft in files:
            check_destination(folder / draft.name)
        for draft in files:
            _publish(draft, folder / draft.name)
    finally:
        shutil.rmtree(drafts, ignore_errors=True)
        if created and not any(folder.iterdir()):
            folder.rmdir()
