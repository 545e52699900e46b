"""Tell somebody who is watching that a long wait is for the compiler."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

from twistjax._core.environment import is_set

PATIENCE = 2.0  # seconds for which a wait needs no explanation
_TEXT = "twistjax is compiling. Later calls of this kind will be quicker. TWISTJAX_QUIET=1 hides this note."


class Notice:
    """One note for each series of compilations that lasts over `patience` seconds. A pause as long ends a series."""

    def __init__(self, patience: float = PATIENCE) -> None:
        self.patience = patience
        self._lock = threading.Lock()
        self._running, self._began, self._ended, self._said = 0, 0.0, -float("inf"), False

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        """Around each compilation, in any thread."""
        if not is_watched():
            yield
            return
        with self._lock:
            now = time.monotonic()
            if not self._running and now - self._ended > self.patience:
                self._began, self._said = now, False
            self._running += 1
            timer = threading.Timer(self._began + self.patience - now, self._say)
        timer.daemon = True
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            with self._lock:
                self._running, self._ended = self._running - 1, time.monotonic()

    def _say(self) -> None:
        with self._lock:
            if not self._said:
                self._said = True
                print(_TEXT, file=sys.stderr, flush=True)


def is_watched() -> bool:
    """Whether standard error goes to a terminal or a notebook, and the user has not asked for quiet."""
    return (is_terminal(sys.stderr) or is_notebook()) and not is_set("TWISTJAX_QUIET")


def is_terminal(stream: Any) -> bool:
    """A stream may be None, or any object that can write."""
    return hasattr(stream, "isatty") and stream.isatty()


def is_notebook() -> bool:
    """Whether standard error goes to a cell. A script may have imported a notebook's packages too."""
    return type(sys.stderr).__module__.startswith("ipykernel")


compiling = Notice().compiling
