"""The line that shows a long call's progress."""

import concurrent.futures
import io
import re
import sys
import threading
import types

import jax
import numpy as np
import pytest

import twistjax as tj
from tests.commands import wait_for
from tests.systems import Linear
from twistjax._parallel import progress, workers
from twistjax._parallel.progress import progress_bar, shows_progress, stage, tally

ERASE = "\x1b[2K"
CAR = tj.Twistcar()


class Terminal(io.StringIO):
    def isatty(self):
        return True

    def shows(self, text):
        wait_for(lambda: text in self.getvalue())


@pytest.fixture
def attach(monkeypatch):
    """Make a stream standard error, with no patience. A test must do that itself, after pytest has set its own."""
    monkeypatch.setattr(progress, "PATIENCE", 0.0)
    monkeypatch.setattr(progress, "_TICK", 0.002)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "200")
    monkeypatch.delenv("TWISTJAX_QUIET", raising=False)
    return lambda stream: monkeypatch.setattr(sys, "stderr", stream) or stream


@shows_progress("Pause")
def pause(x=0.0):
    with progress_bar("Part", 1):
        threading.Event().wait(0.3)
    return x


def test_nested_work_on_other_threads_shares_one_line_which_is_erased(attach, monkeypatch):
    monkeypatch.setattr(workers, "cores", lambda: 2)
    terminal = attach(Terminal())

    def work(_):
        with progress_bar("Inner", 2000) as advance:
            advance(1500)
            terminal.shows("Outer, second stage, points 3 > Inner 1,500/2,000")

    with progress_bar("Outer"):
        stage("second stage")
        tally("points", 3)
        list(workers.run(work, [(0, None)]))
    written = terminal.getvalue()
    assert written.count("\n") == 1 and written.endswith(ERASE) and sys.stderr is terminal


@pytest.mark.parametrize(("columns", "text"), [(80, "A part, points 7"), (44, "A part, p")])
def test_a_narrow_terminal_keeps_the_innermost_work_and_the_clock(attach, monkeypatch, columns, text):
    terminal = attach(Terminal())
    monkeypatch.setenv("COLUMNS", str(columns))
    with progress_bar("A long title " * 3), progress_bar("A part"):
        tally("points", 7)
        terminal.shows(ERASE + text)
    lines = re.sub(r"\x1b\[[\d;?]*\w", "", terminal.getvalue()).split("\r")
    assert all(len(line) <= columns - 3 and " 0:00:" in line for line in lines if line.strip())


def test_what_is_printed_meanwhile_is_whole_and_a_pipe_keeps_its_own(attach, capsys):
    terminal = attach(Terminal())
    text = "[bold]1[/bold] :smile: " * 20
    with progress_bar("Work"):
        terminal.shows("Work")
        print(text, file=sys.stderr)
        print("result")
    assert f"{ERASE}{text}\n" in terminal.getvalue() and capsys.readouterr().out == "result\n"


def test_an_error_ends_the_line_and_a_lost_terminal_costs_no_result(attach):
    terminal = attach(Terminal())
    with pytest.raises(KeyboardInterrupt), progress_bar("First"):
        terminal.shows("First")
        raise KeyboardInterrupt
    assert terminal.getvalue().endswith(ERASE)

    def hung_up(text):
        raise OSError(5, "Input/output error")

    with progress_bar("Second"):
        terminal.shows("Second")
        terminal.write = hung_up
    assert sys.stderr is terminal


@pytest.mark.parametrize("case", ["pipe", "quiet", "quick", "traced", "thread", "refused", "bare stream"])
def test_nothing_is_shown(attach, monkeypatch, case):
    stream = attach(io.StringIO() if case == "pipe" else Terminal())
    if case == "pipe":
        monkeypatch.setitem(sys.modules, "ipykernel", types.ModuleType("ipykernel"))  # as a script may import
    if case == "bare stream":
        attach(types.SimpleNamespace(write=stream.write))
    if case == "quiet":
        monkeypatch.setenv("TWISTJAX_QUIET", "1")
    if case == "quick":
        monkeypatch.setattr(progress, "PATIENCE", 600)
    if case == "traced":
        jax.eval_shape(pause, 1.0)
    elif case == "thread":  # as the explorer's jobs are
        with concurrent.futures.ThreadPoolExecutor() as pool:
            pool.submit(pause).result()
    elif case == "refused":
        with progress_bar("Cells", 1, shown=False):
            pause()
    else:
        pause()
    assert not stream.getvalue()


def test_a_notebook_gets_one_output_which_is_updated_and_then_emptied(attach, monkeypatch):
    shown = []
    handle = types.SimpleNamespace(update=lambda content, raw=False: shown.append(content))
    outputs = [handle]
    display = types.SimpleNamespace(display=lambda *_, **__: outputs.pop())
    monkeypatch.setitem(sys.modules, "IPython.display", display)
    stream = attach(type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})())
    with progress_bar("Cells", 9) as advance:
        advance(4)
        wait_for(lambda: shown and "Cells 4/9" in shown[-1]._repr_mimebundle_([], [])["text/html"])
    assert shown[-1] == {"text/plain": ""} and not stream.getvalue()


def texts_of_tasks(monkeypatch):
    """Every task, as it reads when it ends, so that no test depends on how long it took."""
    tasks = []
    task_type = progress.Task
    monkeypatch.setattr(progress, "Task", lambda *fields: tasks.append(task_type(*fields)) or tasks[-1])
    return lambda: "\n".join(map(str, tasks))


CALLS = {
    r"Simulation\n.*Samples 192/192": lambda: tj.simulate(CAR, [0, 0, 0], 3),
    r"Lyapunov exponents\nPeriods 600/600": lambda: tj.lyapunov_exponents(Linear(2.0), [0, 0], periods=100),
    r"Bifurcation diagram, points \d": lambda: tj.bifurcation_diagram(CAR, "omega", (6.5, 7)),
    r"Design, evaluations \d": lambda: tj.maximize(tj.mean_speed, CAR, {"delta": (0.02, 0.6)}),
    r"Coexisting orbits, candidates \d": lambda: tj.coexisting_orbits(CAR),
    r"Smallest push, pushes \d": lambda: tj.smallest_push(tj.symmetric_orbit(CAR), {"phi": 1}, largest=0.01),
    r"Regime chart\n.*Search, steps between cells \d": lambda: tj.regime_chart(
        CAR, {"delta": (0.05, 0.06), "omega": (8, 9)}, cells=2
    ),
    r"Starts 5/5": lambda: tj.basins(CAR, np.zeros((5, 3))),
    r"Cells 2/2": lambda: tj.sweep(CAR, {"omega": [5.0, 6.0]}),
}


@pytest.mark.parametrize("expected", CALLS)
def test_long_calls_count_their_work_on_one_line(attach, monkeypatch, expected):
    attach(Terminal())
    monkeypatch.setattr(progress, "PATIENCE", 600)
    texts = texts_of_tasks(monkeypatch)
    outermost = []
    monkeypatch.setattr(progress._painter, "add", lambda task, stays: outermost.append(task))
    monkeypatch.setattr(progress._painter, "remove", lambda task: None)
    CALLS[expected]()
    assert re.search(expected, texts(), re.DOTALL) and len(outermost) == 1


def test_a_warning_still_points_at_the_caller():
    loop = tj.closed_loop(CAR, lambda t, state: {"amplitude": 1.0}, response_time=0.1)
    with pytest.warns(UserWarning, match="feedback law") as caught, pytest.raises(TypeError, match="function"):
        tj.maximize(None, loop, {"amplitude": (0.5, 2)})
    assert caught[0].filename == __file__
