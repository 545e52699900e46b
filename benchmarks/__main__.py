"""`python -m benchmarks [NAME ...]` runs each benchmark in a process of its own, on as many cores as it asks for."""

import os
import platform
import sys
from importlib.metadata import version

from benchmarks.timing import in_process

CORES = {
    "peers": 1,
    "wide": 1,
    "basins": 1,
    "attractors": 1,
    "single": 1,
    "long_run": 1,
    "hard": 1,
    "continuation": 1,
    "gaits": 1,
    "cliffs": 1,
    "gradients": 1,
    "methods": 2,
    "million": 2,
    "cores": 2,
    "scaling": 2,
    "vehicle": 1,
    "designs": 1,
    "design": 2,
    "waveform": 2,
    "waiting": 2,
    "cold": 2,
    "advice": 2,
    "fitting": 2,
    "explorer": 2,
    "gpu": len(os.sched_getaffinity(0)),
}

names = sys.argv[1:] or list(CORES)
if unknown := set(names) - set(CORES):
    sys.exit(f"Unknown benchmark {unknown.pop()}; choose from {', '.join(CORES)}.")
print(f"Python {platform.python_version()}, JAX {version('jax')}, {platform.machine()}")
for name in names:
    print(f"\n== {name}, on {CORES[name]} core(s)", flush=True)
    in_process(f"benchmarks.{name}", CORES[name])
