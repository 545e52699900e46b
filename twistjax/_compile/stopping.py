"""End a thread's work, at its next call of a kernel, once nobody waits for it any longer."""

import concurrent.futures
import contextlib
import threading
from collections.abc import Iterator

_thread = threading.local()


def stop_signals() -> tuple[threading.Event, ...]:
    """Those that this thread obeys, for the threads that it starts."""
    return getattr(_thread, "signals", ())


@contextlib.contextmanager
def stopped_by(*signals: threading.Event) -> Iterator[None]:
    """In the block, a kernel raises `CancelledError` once any of these is set."""
    before = stop_signals()
    _thread.signals = (*before, *signals)
    try:
        yield
    finally:
        _thread.signals = before


def check_for_stop() -> None:
    """Raise `CancelledError` if one of this thread's signals is set."""
    for signal in stop_signals():
        if signal.is_set():
            raise concurrent.futures.CancelledError
