"""Run the command line, in this process where that will do, since it shares the programs already compiled."""

import os
import subprocess
import sys
import time
from pathlib import Path

from typer.testing import CliRunner

from twistjax._command import app
from twistjax._files.written import RECORD, read_record


def invoke(*arguments):
    return CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)


def succeed(*arguments):
    result = invoke(*arguments)
    assert result.exit_code == 0, result.output
    return result.stdout


def refuse(message, *arguments):
    result = invoke(*arguments)
    assert (
        result.exit_code != 0 and result.stderr.splitlines()[-1].startswith("error: ") and message in result.stderr
    ), result.output
    return result.stderr


def makers(folder):
    """The commands that wrote the folder's files, with None for a file that is not on record."""
    record = read_record(Path(folder))
    return {record.get(name, {}).get("command") for name in os.listdir(folder) if name != RECORD}


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def spawn(*arguments, prelude="", **options):
    """In a process of its own, after the Python statements in `prelude`."""
    script = f"import resource, signal\n{prelude}\nfrom twistjax._command import main\nmain()"
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)
