"""A second process that draws some of the figures of `analyze`, since Matplotlib cannot use a second thread."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator


@contextlib.contextmanager
def painter() -> Iterator[subprocess.Popen | None]:
    """Start it now, so that it loads its libraries while this process loads its own. None if there is one core."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if cores < 2:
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
