"""Draw a chain of tasks as one line, on standard error or in a notebook's cell."""

import datetime
import importlib
import sys
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeRemainingColumn

from twistjax._compile.notice import is_notebook, is_terminal
from twistjax._parallel.progress import Task

_BESIDE_THE_TEXT = 35  # columns for the bar, the times and a typed ^C. A line that wraps could not be erased
_NOTHING = {"text/plain": ""}


class Line:
    """The bar and the time left are those of the outermost task that has a total. Unless it `stays`, it is erased."""

    def __init__(self, stays: bool) -> None:
        self._stays = stays
        self._measured: tuple[Task, TaskID] | None = None
        self._output: Any = None  # in a notebook
        # What others print meanwhile passes through this console, above the line, and must not be altered.
        console = Console(file=sys.stderr, soft_wrap=True, markup=False, highlight=False, emoji=False)
        self._progress = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(bar_width=12),
            TextColumn("{task.fields[elapsed]}", "progress.elapsed"),
            _TimeLeft(compact=True),
            console=console,
            auto_refresh=False,
            transient=not stays,
            redirect_stdout=is_terminal(sys.stdout),
        )
        if is_notebook():  # where Rich's own display would need ipywidgets
            self._output = importlib.import_module("IPython.display").display(_NOTHING, raw=True, display_id=True)
        else:
            self._progress.start()
            console.show_cursor()  # or a process that is killed would leave it hidden

    def draw(self, chain: list[Task]) -> None:
        progress = self._progress
        measured = next((task for task in chain if task.total), chain[0])
        text = _described(chain, max(progress.console.width - _BESIDE_THE_TEXT, 1))
        elapsed = datetime.timedelta(seconds=int(chain[0].age))
        if self._measured is None or self._measured[0] is not measured:
            if self._measured is not None:
                progress.remove_task(self._measured[1])
            row = progress.add_task(text, total=measured.total, completed=measured.done, elapsed=elapsed)
            self._measured = measured, row
        progress.update(self._measured[1], description=text, completed=measured.done, elapsed=elapsed, refresh=True)
        if self._output is not None:
            self._output.update(progress.make_tasks_table(progress.tasks))

    def close(self, chain: list[Task]) -> None:
        try:
            self.draw(chain)
        finally:
            if self._output is None:
                self._progress.stop()
            elif not self._stays:
                self._output.update(_NOTHING, raw=True)


def _described(chain: list[Task], room: int) -> str:
    """As many of the innermost tasks as fit."""
    texts = (" > ".join(map(str, chain[first:])) for first in range(len(chain)))
    return next((text for text in texts if len(text) <= room), str(chain[-1])[:room])


class _TimeLeft(TimeRemainingColumn):
    """Blank where there is no estimate."""

    def render(self, task: Any) -> Any:
        return super().render(task) + " left" if task.time_remaining else ""
