"""Write files so that a failure leaves the earlier ones whole."""

import contextlib
import errno
import json
import os
import shutil
import time
import uuid
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

from twistjax._files.termination import orderly_termination
from twistjax._files.written import RECORD, Record, entry_for, keep_aside, read_record

_DRAFT = ".draft-" + "[0-9a-f]" * 32
_ABANDONED = 24 * 3600  # seconds without a change, after which a draft is taken for that of a killed process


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


@contextlib.contextmanager
def errors_naming(shown: Path, hidden: Path) -> Iterator[None]:
    """An `OSError` about the temporary file or folder `hidden` names the user's file, or the file in their folder."""
    try:
        yield
    except OSError as error:
        about = hidden if error.filename is None else Path(str(error.filename))  # a failed write names no file
        if error.errno is None or isinstance(error, ConnectionError) or not about.is_relative_to(hidden):
            raise
        named = shown / about.relative_to(hidden) if shown.is_dir() else shown
        renamed = OSError(error.errno, error.strerror, str(named))
        for note in getattr(error, "__notes__", ()):
            renamed.add_note(note)
        raise renamed from None


def _new_draft(folder: Path) -> Path:
    """A name for a draft in this folder, from which the abandoned ones are cleared first."""
    for draft in folder.glob(_DRAFT):
        with contextlib.suppress(OSError):  # it may be another user's, or have been cleared just now
            if time.time() - draft.lstat().st_mtime > _ABANDONED:
                remove = shutil.rmtree if draft.is_dir() else os.unlink
                remove(draft)
    return folder / f".draft-{uuid.uuid4().hex}"


def _flush(draft: Path) -> None:
    with open(draft, "rb+") as file:
        os.fsync(file.fileno())


@contextlib.contextmanager
def atomic_file(path: str | os.PathLike) -> Iterator[Path]:
    """Yield a draft's path. The draft takes the place of `path` if the block succeeds, and is removed if not."""
    target = Path(os.path.realpath(path))  # write through a link, not over it
    check_destination(target)
    draft = _new_draft(target.parent)
    with orderly_termination(), errors_naming(Path(path), draft):
        try:
            yield draft
            _flush(draft)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)


def add_to_record(folder: Path, entries: Record) -> None:
    """A failure is no error: the results are safe by now, and with no record the next run only keeps them aside."""
    with contextlib.suppress(OSError), atomic_file(folder / RECORD) as draft:
        draft.write_text(json.dumps(read_record(folder) | entries, indent=2) + "\n")


@contextlib.contextmanager
def atomic_folder(
    folder: Path, command: str, tell: Callable[[str], None], named: Collection[str] = ()
) -> Iterator[Path]:
    """Yield a folder for a command's drafts. They move into `folder` together once all are written.

    They replace the files that the user `named`, and those that this command wrote and nobody has changed since.
    Any other in their way gets a new name, and `tell` hears of it.
    """
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(errno.ENOTDIR, "This is a file, and a folder is needed", str(folder))
    created = not folder.exists()
    drafts = _new_draft(folder)
    kept = []
    with orderly_termination():
        try:
            with errors_naming(folder, drafts):
                drafts.mkdir(parents=True)
                yield drafts
                files = sorted(drafts.iterdir())
                for draft in files:
                    check_destination(folder / draft.name)
                    _flush(draft)
                entries = {draft.name: entry_for(draft, command) for draft in files}
                record = read_record(folder)
                for draft in files:
                    if draft.name not in named and (news := keep_aside(folder / draft.name, command, record)):
                        kept.append(news)
                    os.replace(draft, folder / draft.name)
                add_to_record(folder, entries)
        finally:
            shutil.rmtree(drafts, ignore_errors=True)
            if created and folder.is_dir() and not any(folder.iterdir()):
                folder.rmdir()
            for news in kept:
                tell(news)
