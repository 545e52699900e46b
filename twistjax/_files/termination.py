"""Let a process that is told to end clear away its drafts first."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

_AGAIN = 0.2  # seconds


class Terminated(KeyboardInterrupt):
    """SIGTERM or SIGHUP has arrived. It unwinds the stack as Ctrl-C does."""


def is_unwinding(kind: type[BaseException]) -> bool:
    """Whether an exception of this kind is being handled, or has led to the one that is."""
    error = sys.exception()
    while error is not None and not isinstance(error, kind):
        error = error.__context__
    return error is not None


@contextlib.contextmanager
def orderly_termination() -> Iterator[list[int]]:
    """In the block those signals raise `Terminated`, and after it they take their course. Other handlers stay.

    It yields the list of the signals that have arrived.
    """
    received: list[int] = []

    def unwind(number: int, frame: object) -> None:
        received.append(number)
        # Python drops an exception that is raised in a finaliser, so the signal comes again until the block has ended.
        again = threading.Timer(_AGAIN, os.kill, (os.getpid(), number))
        again.daemon = True
        again.start()
        if not is_unwinding(Terminated):
            raise Terminated

    def report_others(dropped: Any) -> None:
        if dropped.exc_type is not Terminated:
            report(dropped)

    report = sys.unraisablehook
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    may_handle = threading.current_thread() is threading.main_thread()
    ours = [number for number in numbers if may_handle and signal.getsignal(number) == signal.SIG_DFL]
    try:
        for number in ours:
            sys.unraisablehook = report_others
            signal.signal(number, unwind)
        yield received
    finally:
        for number in ours:
            signal.signal(number, signal.SIG_DFL)
            sys.unraisablehook = report
        if received:
            signal.raise_signal(received[0])
