"""The progress of long calls, as one line in a terminal or a notebook.

A call only keeps its counts in a `Task`. Another thread looks at the tasks a few times a second, and draws those that
have lasted. So a quick call neither draws nor waits, and the clock goes on while a kernel compiles or runs.
"""

import collections
import contextlib
import contextvars
import dataclasses
import functools
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

from twistjax._compile.notice import PATIENCE, is_watched
from twistjax._core.arrays import is_traced

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_TICK = 0.2  # seconds between drawings


@dataclasses.dataclass(eq=False)
class Task:
    """A call that is under way, with the `parts` that it has called in its turn, in any thread."""

    title: str
    total: int | None = None
    done: int = 0
    stage: str = ""
    tallies: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    parts: list["Task"] = dataclasses.field(default_factory=list)
    began: float = dataclasses.field(default_factory=time.monotonic)

    def advance(self, count: int) -> None:
        self.done += count

    @property
    def age(self) -> float:
        return time.monotonic() - self.began

    def chain(self) -> list["Task"]:
        """This task, its oldest part, that part's oldest, and so on. Brief ones would only flicker."""
        oldest = self.parts[:1]
        return [self, *(task for part in oldest if part.age > 2 * _TICK for task in part.chain())]

    def __str__(self) -> str:
        title = self.title if self.total is None else f"{self.title} {self.done:,}/{self.total:,}"
        tallies = [f"{unit} {count:,}" for unit, count in self.tallies.copy().items()]
        return ", ".join(filter(None, [title, self.stage, *tallies]))


_current: contextvars.ContextVar[Task | None] = contextvars.ContextVar("task", default=None)


@contextlib.contextmanager
def progress_bar(title: str, total: int | None = None, shown: bool | None = None) -> Iterator[Callable[[int], None]]:
    """Mark work that may be long. The function that it yields counts towards the `total`.

    Inside other such work it is a part of that one's line. Else it is shown once it has lasted, if somebody is watching
    and this is the main thread, which leaves out the explorer's jobs and Dask's workers. With `shown=True` it is shown
    at once, watched or not, and stays; with False, neither it nor its parts are.
    """
    task = Task(title, total)
    outer = _current.get()
    with contextlib.ExitStack() as cleanup:
        cleanup.callback(_current.reset, _current.set(task))
        if outer is not None and shown is not False:
            outer.parts.append(task)
            cleanup.callback(outer.parts.remove, task)
        elif shown or shown is None and _is_attended():
            _painter.add(task, stays=bool(shown))
            cleanup.callback(_painter.remove, task)
        yield task.advance


def shows_progress(title: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """`progress_bar` around a function, unless its arguments are traced. It adds one to a warning's `stacklevel`."""

    def mark(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @functools.wraps(function)
        def marked(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
            if _current.get() is None and not _is_attended():
                return function(*arguments, **options)
            with progress_bar(title, shown=False if is_traced((arguments, options)) else None):
                return function(*arguments, **options)

        return marked

    return mark


def stage(text: str) -> None:
    """Say what the work under way is doing now."""
    if (task := _current.get()) is not None:
        task.stage = text


def tally(unit: str, count: int = 1) -> None:
    """Count something of which the work under way knows no total, such as "points"."""
    if (task := _current.get()) is not None:
        task.tallies[unit] += count


def _is_attended() -> bool:
    return threading.current_thread() is threading.main_thread() and is_watched()


class _Painter:
    """Draws the outermost tasks, from a thread that ends when it finds none."""

    def __init__(self) -> None:
        self._lines: dict[Task, Any] = {}  # None until the task has lasted
        self._lock = threading.Lock()
        self._is_running = False

    def add(self, task: Task, stays: bool) -> None:
        with self._lock:
            self._lines[task] = _new_line(stays=True) if stays else None
            if not self._is_running:
                threading.Thread(target=self._run, name="twistjax-progress", daemon=True).start()
                self._is_running = True

    def remove(self, task: Task) -> None:
        with self._lock, contextlib.suppress(Exception):  # a stream that has been closed must not cost the result
            if (line := self._lines.pop(task)) is not None:
                line.close([task])

    def _run(self) -> None:
        while True:
            time.sleep(_TICK)
            with self._lock, contextlib.suppress(Exception):
                if not self._lines:
                    self._is_running = False
                    return
                for task, line in self._lines.items():
                    if line is None and task.age > PATIENCE:
                        line = self._lines[task] = _new_line(stays=False)
                    if line is not None:
                        line.draw(task.chain())


def _new_line(stays: bool) -> Any:
    from twistjax._parallel.line import Line  # Rich is slow to import

    return Line(stays)


_painter = _Painter()
