"""Run a command, and turn whatever a user can cause into one line and an exit status."""

import importlib
import os
import sys
import warnings
from typing import Any

import jax

from twistjax._compile.cache import CacheWarning, enable_cache
from twistjax._core.status import SolveError, without_remedies
from twistjax._files.termination import is_unwinding, orderly_termination
from twistjax._parallel.progress import progress_bar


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
        # The explorer serves until it is stopped, and its page says what it waits for.
        with without_remedies(), progress_bar(f"twistjax {command}", shown=False if command == "explore" else None):
            importlib.import_module(f"twistjax._cli.{command}").run(**arguments)
        return 0
    except (ValueError, OSError, SolveError, MemoryError, jax.errors.JaxRuntimeError) as error:
        message = " ".join([_cause(error), *getattr(error, "__notes__", ())])
        print("error:", " ".join(message.split()), file=sys.stderr)
        return 2 if isinstance(error, ValueError) else 1


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, jax.errors.JaxRuntimeError):
        # Between these two lines may lie a list of buffers, or the traceback of a callback.
        lines = str(error).strip().splitlines()
        return "The device failed: " + " ... ".join(lines[:1] + lines[1:][-1:]).rstrip(".") + "."
    if isinstance(error, MemoryError):
        return str(error) or "There is not enough memory."
    return str(error)


def _enable_cache() -> None:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CacheWarning)
        enable_cache()
    for warning in caught:
        print("note:", warning.message, file=sys.stderr)
