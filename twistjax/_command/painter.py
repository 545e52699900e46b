"""A second process that draws some of the figures of `analyze`, since Matplotlib cannot use a second thread."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator

from twistjax._machine import cores, free_memory

_ROOM_FOR_TWO = 2e9  # bytes


@contextlib.contextmanager
def painter() -> Iterator[subprocess.Popen | None]:
    """Start it now, so that it loads its libraries while this process loads its own. None if there is no room."""
    if cores() < 2 or free_memory() < _ROOM_FOR_TWO:
        yield None
        return
    command = [sys.executable, "-P", "-c", "from twistjax._study.painting import serve; serve()"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "JAX_PLATFORMS": "cpu"}
    # It ends by itself if this process dies, since its input then closes. Its errors show when its work is redone.
    quiet = subprocess.DEVNULL
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, env=environment) as process:
        try:
            yield process
        finally:
            process.kill()
