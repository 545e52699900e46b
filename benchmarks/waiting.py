"""What users wait for, beside the last release. The two take turns, each in new processes.

It needs a git checkout, from which it takes that release. The variable RELEASE may name another commit.
"""

import io
import json
import math
import os
import shutil
import statistics
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from benchmarks.timing import timed

RELEASE = os.environ.get("RELEASE", "26d4b4a")
ROOT = Path(__file__).parent.parent
LINK_MASSES = ["body_mass=5", "body_inertia=0.15", "steering_mass=1", "steering_inertia=0.004"]
OTHER_VALUES = ["rotor_position=0.07", "angular_frequency=1.8"]


def within(tree: Path, **environment: str) -> dict[str, Any]:
    """The options of a process that uses this tree's twistjax."""
    return {"cwd": tree, "env": os.environ | {"PYTHONPATH": str(tree), **environment}, "text": True}


def run(tree: Path, *arguments: Any, **environment: str) -> None:
    subprocess.run(
        [sys.executable, *map(str, arguments)], check=True, capture_output=True, **within(tree, **environment)
    )


def row(name: str, old: float, new: float, unit: str = "s") -> None:
    print(f"{name:<48}{old:>9.4g} {unit:<3}{new:>9.4g} {unit:<3}{new / old:>7.2f}", flush=True)


def in_turns(trees: list[Path], call: Callable[[Path], Any], rounds: int = 1) -> list[float]:
    times = [[timed(lambda tree=tree: call(tree))[0] for tree in trees] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def differences(old: Any, new: Any) -> Iterator[float]:
    """Between the numbers of two summaries, relative to at least 0.001. Any other difference is infinite.

    A boundary's position is left out, since it is interpolated to three digits.
    """
    if isinstance(old, dict) and isinstance(new, dict):
        interpolated = {"delta", "rotor_position", "position_distance"} if "frequency_distance" in old else set()
        for key in old.keys() - {"orbit_error", "twistjax_version"} - interpolated:
            yield from differences(old[key], new.get(key))
    elif isinstance(old, float) and isinstance(new, float):
        yield abs(new - old) / max(abs(old), 1e-3)
    elif old != new:
        yield math.inf


def analyses(trees: list[Path], folder: Path, title: str, settings: list[str]) -> None:
    def analyze(tree: Path, more: list[str]) -> None:
        own, flags = folder / str(trees.index(tree)), [f"--set={setting}" for setting in settings + more]
        run(tree, "-m", "twistjax", "analyze", "--out", own / "out", *flags, TWISTJAX_CACHE_DIR=str(own / "cache"))

    row(f"analyze, {title}: empty cache", *in_turns(trees, lambda tree: analyze(tree, [])))
    row("  warm cache, other values", *in_turns(trees, lambda tree: analyze(tree, OTHER_VALUES), rounds=5))
    summaries = (json.loads((folder / f"{number}/out/summary.json").read_text()) for number in range(2))
    print(f"  largest difference in summary.json: {max(differences(*summaries)):.0e}")


def compiled(trees: list[Path]) -> None:
    def seconds(process: Any, name: str) -> float:
        print(json.dumps(name), file=process.stdin, flush=True)
        return float(process.stdout.readline())

    command, pipes = [sys.executable, "-m", "benchmarks.calls"], {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    processes: list[Any] = [subprocess.Popen(command, **pipes, **within(tree)) for tree in trees]
    for name in [json.loads(process.stdout.readline()) for process in processes][0]:
        _, *times = ([seconds(process, name) for process in processes] for _ in range(16))  # the first turn compiles
        row(f"compiled: {name}", *(1e3 * statistics.median(side) for side in zip(*times, strict=True)), unit="ms")
    for process in processes:
        process.communicate()


with tempfile.TemporaryDirectory() as scratch:
    release = Path(scratch) / "release"
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, check=True, capture_output=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(release, filter="data")
    shutil.copytree(ROOT / "benchmarks", release / "benchmarks", dirs_exist_ok=True)  # the same cases for both
    both = [release, ROOT]
    print(f"{'':<48}{RELEASE:>13}{'now':>13}{'ratio':>7}")
    analyses(both, Path(scratch) / "plain", "Table 1", [])
    analyses(both, Path(scratch) / "loaded", "link masses", LINK_MASSES)
    first_use = lambda tree: run(tree, "-m", "benchmarks.first_use")
    row("Duffing from a new process, no cache", *in_turns(both, first_use))
    compiled(both)
