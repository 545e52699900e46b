"""Temporary files carry their process in their names, so that those of a killed process can be told from the rest."""

import contextlib
import os
import socket
import zlib

import psutil

OWNER = r"[0-9a-f]{8}-\d{1,9}"  # the pattern of `this_process`


def _this_machine() -> str:
    """Containers may share a host's name, and each count its processes for itself."""
    namespace = ""
    with contextlib.suppress(OSError):
        namespace = os.readlink("/proc/self/ns/pid")
    return f"{zlib.crc32((socket.gethostname() + namespace).encode()):08x}"


def this_process() -> str:
    """The machine and the process, as part of a file's name."""
    return f"{_this_machine()}-{os.getpid()}"


def is_running(owner: str) -> bool | None:
    """Whether that process still runs. None if it is another machine's, of which nothing is known."""
    machine, number = owner.split("-")
    if machine != _this_machine():
        return None
    try:
        return psutil.Process(int(number)).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return True
