"""The note that a wait is for the compiler."""

import io
import sys
import threading

import jax
import numpy as np
import pytest

import twistjax as tj
from tests.systems import Linear
from twistjax._compile import jit, program
from twistjax._compile.notice import Notice


class Screen(io.StringIO):
    def __init__(self, is_terminal):
        super().__init__()
        self.isatty, self.written = lambda: is_terminal, threading.Event()

    def flush(self):
        self.written.set()


def screen_as_stderr(monkeypatch, is_terminal=True):
    monkeypatch.delenv("TWISTJAX_QUIET", raising=False)
    monkeypatch.setattr(sys, "stderr", screen := Screen(is_terminal))
    return screen


def test_a_long_series_is_announced_once_and_while_it_lasts(monkeypatch):
    screen, notice = screen_as_stderr(monkeypatch), Notice(patience=0.01)
    with notice.compiling():
        assert screen.written.wait(30)
        screen.written.clear()
        with notice.compiling():
            assert not screen.written.wait(0.1)
    assert screen.getvalue().count("is compiling") == 1


@pytest.mark.parametrize(("is_terminal", "quiet", "patience"), [(False, "", 0), (True, "1", 0), (True, "", 600)])
def test_nothing_is_said_to_a_file_or_on_request_or_of_a_short_wait(monkeypatch, is_terminal, quiet, patience):
    screen = screen_as_stderr(monkeypatch, is_terminal)
    monkeypatch.setenv("TWISTJAX_QUIET", quiet)
    with Notice(patience).compiling():
        assert not screen.written.wait(0.1)


def test_a_new_system_s_first_call_says_so_and_its_second_does_not(monkeypatch):
    class Fresh(Linear):
        def vector_field(self, t, state):
            return 1.2345 * super().vector_field(t, state)

    screen = screen_as_stderr(monkeypatch)
    monkeypatch.setattr(program, "compiling", Notice(patience=0.01).compiling)
    tj.poincare_map(Fresh(2.0), [0, 0])
    said = screen.getvalue()
    tj.poincare_map(Fresh(3.0), [0, 0])
    assert "is compiling" in said and screen.getvalue() == said


def test_a_solver_that_is_compiled_whole_says_so_too(monkeypatch):
    screen = screen_as_stderr(monkeypatch)
    monkeypatch.setattr(jit, "compiling", Notice(patience=0.001).compiling)
    solver = jit.host_or_jit(lambda x: screen.written.wait(30) * x)
    jax.vmap(solver)(np.ones(2))
    assert "is compiling" in screen.getvalue()
