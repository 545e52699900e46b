"""Run a command, and turn whatever a user can cause into one line and an exit status."""

import importlib
import os
import sys
import warnings
from typing import Any

from twistjax._compile.cache import CacheWarning, enable_cache
from twistjax._core.status import SolveError, without_remedies
from twistjax._files.termination import is_unwinding, orderly_termination


def run(command: str, arguments: dict[str, Any]) -> int:
    """The exit status of `twistjax._cli.<command>.run(**arguments)`."""
    _enable_cache()
    with orderly_termination() as signals:
        try:
            return _run(command, arguments)
        finally:  # and not `except`, since a library may turn a signal's exception into another, as an import does
            notes = getattr(sys.exception(), "__notes__", ())
            if signals:
                print("Terminated.", *notes, file=sys.stderr, flush=True)
            elif is_unwinding(KeyboardInterrupt):
                print("Interrupted.", *notes, file=sys.stderr, flush=True)
                os._exit(130)  # do not wait for the compiled code that other threads are running


def _run(command: str, arguments: dict[str, Any]) -> int:
    try:
        with without_remedies():
            importlib.import_module(f"twistjax._cli.{command}").run(**arguments)
        return 0
    except ValueError as error:
        message, status = " ".join([str(error), *getattr(error, "__notes__", ())]), 2
    except OSError as error:
        message, status = f"{error.filename}: {error.strerror}." if error.filename else str(error), 1
        message = " ".join([message, *getattr(error, "__notes__", ())])
    except (SolveError, MemoryError) as error:
        message, status = str(error) or "There is not enough memory.", 1
    print("error:", " ".join(message.split()), file=sys.stderr)
    return status


def _enable_cache() -> None:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CacheWarning)
        enable_cache()
    for warning in caught:
        print("note:", warning.message, file=sys.stderr)
