"""The sweep on two cores against one, beside the most that this machine's second core can give."""

import os
import statistics
import subprocess
import sys

from benchmarks.timing import GRID, timed


def serve() -> None:
    """Run a sweep for each line of input, and answer with its time."""
    import twistjax as tj

    for _ in sys.stdin:
        print(timed(lambda: tj.sweep(tj.Twistcar(), GRID))[0], flush=True)


def start(cores: list[int]) -> subprocess.Popen:
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    return subprocess.Popen(
        [sys.executable, "-m", "benchmarks.cores", "serve"], preexec_fn=lambda: os.sched_setaffinity(0, cores), **pipes
    )


def ask(*servers: subprocess.Popen) -> float:
    for server in servers:
        server.stdin.write("\n")
    return statistics.mean(float(server.stdout.readline()) for server in servers)


if sys.argv[1:] == ["serve"]:
    serve()
else:
    a, b = sorted(os.sched_getaffinity(0))[:2]
    with start([a]) as first, start([b]) as second, start([a, b]) as both:
        ask(first, second, both)
        rounds = [(ask(first), ask(both), ask(first, second)) for _ in range(21)]
    one, two, side_by_side = map(statistics.median, zip(*rounds, strict=True))
    print(f"one core {one:.2f} s, two cores {two:.2f} s: {one / two:.2f} times")
    print(f"two separate one-core sweeps at once: {2 * one / side_by_side:.2f} times")
