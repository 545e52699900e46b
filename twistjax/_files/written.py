"""What the commands wrote into a folder, so that each replaces only its own files, and only those still unchanged."""

import hashlib
import itertools
import json
import os
from pathlib import Path

RECORD = ".twistjax-written.json"

Record = dict[str, dict[str, str]]  # by a file's name: the "command" that wrote it, and its "sha256" then


def read_record(folder: Path) -> Record:
    """Of the files that are still there. Without a readable record, no file counts as a command's own."""
    try:
        entries = json.loads((folder / RECORD).read_bytes())
        return {
            name: {"command": str(entry["command"]), "sha256": str(entry["sha256"])}
            for name, entry in entries.items()
            if (folder / name).exists()
        }
    except (OSError, ValueError, AttributeError, KeyError, TypeError):
        return {}


def entry_for(file: Path, command: str) -> dict[str, str]:
    """What the record holds of a file that this command has written."""
    return {"command": command, "sha256": _digest(file)}


def keep_aside(file: Path, command: str, record: Record) -> str | None:
    """Rename a file in this command's way, unless it is as this command wrote it. Returns a sentence that says so."""
    if not file.exists():
        return None
    entry = record.get(file.name)
    if entry is None:
        ending = "kept"
        content = "something else"
    elif not os.access(file, os.R_OK) or entry["sha256"] != _digest(file):
        ending = "kept"
        content = "a result that has been changed since"
    elif entry["command"] != command:
        ending = entry["command"]
        content = f"a result of `twistjax {ending}`"
    else:
        return None
    stem = f"{file.stem}-{ending}"
    stems = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
    kept = next(path for path in map(file.with_stem, stems) if not os.path.lexists(path))
    file.rename(kept)
    return f"{file} held {content}, which is now {kept}."


def _digest(file: Path) -> str:
    with open(file, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
