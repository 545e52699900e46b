"""The cores and the memory that this process may use, within a container's limits."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

_MOUNTS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# In versions 2 and 1 of control groups: the limit, the use, and the name of the cache that the system can drop.
_MEMORY = (
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def cores() -> int:
    """The cores that this process may run on, or as many as its quota of processor time keeps busy."""
    count = visible_cores()
    for group in _groups("cpu"):
        words = _words(group / "cpu.max") or _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        if len(words) == 2 and all(word.isdigit() and int(word) for word in words):  # no limit is "max" or -1
            count = min(count, math.ceil(int(words[0]) / int(words[1])))
    return count


def visible_cores() -> int:
    """The cores that libraries count, which know of no quota."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def free_memory() -> int:
    """The bytes that this process can still take."""
    free = psutil.virtual_memory().available
    for group in _groups("memory"):
        statistics = _words(group / "memory.stat")
        sizes = dict(zip(statistics[::2], statistics[1::2], strict=False))
        for limit, use, cache in _MEMORY:
            words = [*_words(group / limit), *(_words(group / use) or ["0"]), sizes.get(cache, "0")]
            if len(words) == 3 and all(word.isdigit() for word in words):
                free = min(free, max(int(words[0]) - int(words[1]) + int(words[2]), 0))
    return free


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of all above it, each of which can set a limit."""
    for line in _text(_OWN_GROUPS).splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            mount, group = _MOUNTS / controller if controllers else _MOUNTS, Path(name.lstrip("/"))
            yield from (mount / each for each in (group, *group.parents))


def _text(file: Path) -> str:
    try:
        return file.read_text(errors="replace")
    except OSError:
        return ""


def _words(file: Path) -> list[str]:
    return _text(file).split()
