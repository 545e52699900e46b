"""Work off the page's thread, of which only the latest counts."""

import concurrent.futures
import logging
import threading
from collections.abc import Callable, Iterable
from typing import Any

from twistjax._compile.stopping import stopped_by
from twistjax._core.status import SolveError

Post = Callable[[Callable[[], None]], Any]  # runs a function on the page's thread, from any other

_THREADS = 3  # a job cannot be stopped while it compiles, and the next should not wait for that
_PAUSE = 0.05  # seconds for which a job leaves the interpreter to the page, at most, to show a result


class JobRunner:
    """Its methods, and the functions that take the results, all run on the page's thread."""

    def __init__(self, post: Post) -> None:
        self._post = post
        self._stop = threading.Event()
        self._pool = concurrent.futures.ThreadPoolExecutor(_THREADS, thread_name_prefix="twistjax-explorer")

    def start(
        self, job: Callable[[], Iterable], show: Callable[[Any], None], fail: Callable[[str], None], delay: float = 0.0
    ) -> None:
        """After `delay` seconds, `show` each result of the job, or `fail` with a message. The job before is over."""
        self.cancel()
        stop = self._stop = threading.Event()

        def deliver(function: Callable, result: Any) -> None:
            shown = threading.Event()

            def on_the_page() -> None:
                if not stop.is_set():
                    function(result)
                shown.set()

            if not stop.is_set():
                self._post(on_the_page)
                shown.wait(_PAUSE)

        def work() -> None:
            try:
                with stopped_by(stop):
                    for result in () if stop.wait(delay) else job():
                        deliver(show, result)
            except concurrent.futures.CancelledError:
                pass
            except (SolveError, ValueError) as error:
                deliver(fail, str(error))
            except Exception as error:  # a user's equations can raise anything, and the page must go on
                logging.getLogger("twistjax").exception("A computation of the explorer failed.")
                deliver(fail, f"{type(error).__name__}: {error}")

        self._pool.submit(work)

    def cancel(self) -> None:
        """Stop the job. Nothing more of it is shown, even if that is on its way."""
        self._stop.set()
