"""Run the command line, in this process where that will do, since it shares the programs already compiled."""

import subprocess
import sys

import jax
from typer.testing import CliRunner

from twistjax._cli.app import app


def invoke(*arguments):
    names = ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")
    settings = {name: getattr(jax.config, name) for name in names}
    try:
        return CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)
    finally:
        for name, value in settings.items():
            jax.config.update(name, value)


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


def spawn(*arguments, prelude="", **options):
    """In a process of its own, after the Python statements in `prelude`."""
    script = f"import resource, signal\n{prelude}\nfrom twistjax._cli.app import main\nmain()"
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)
