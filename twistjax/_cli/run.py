"""Run a command, and turn whatever a user can cause into one line and an exit status."""

import importlib
import os
import sys
import warnings
from typing import Any

from twistjax._compile.cache import CacheWarning, enable_cache
from twistjax._core.status import SolveError
from twistjax._files.termination import Terminated, orderly_termination


def run(command: str, arguments: dict[str, Any]) -> int:
    """The exit status of `twistjax._cli.<command>.run(**arguments)`."""
    _enable_cache()
    with orderly_termination():
        return _run(command, arguments)


def _run(command: str, arguments: dict[str, Any]) -> int:
    try:
        importlib.import_module(f"twistjax._cli.{command}").run(**arguments)
        return 0
    except ValueError as error:
        message, status = " ".join([str(error), *getattr(error, "__notes__", ())]), 2
    except OSError as error:
        message, status = f"{error.filename}: {error.strerror}." if error.filename else str(error), 1
        message = " ".join([message, *getattr(error, "__notes__", ())])
    except (SolveError, MemoryError) as error:
        message, status = str(error) or "There is not enough memory.", 1
    except Terminated as error:
        print("Terminated.", *getattr(error, "__notes__", ()), file=sys.stderr, flush=True)
        raise
    except KeyboardInterrupt as error:
        print("Interrupted.", *getattr(error, "__notes__", ()), file=sys.stderr, flush=True)
        os._exit(130)  # do not wait for the compiled code that other threads are running
    print("error:", " ".join(message.split()), file=sys.stderr)
    return status


def _enable_cache() -> None:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CacheWarning)
        enable_cache()
    for warning in caught:
        print("note:", warning.message, file=sys.stderr)
