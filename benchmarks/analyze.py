"""`twistjax analyze` on Table 1, with an empty cache of compiled programs and then with a full one."""

import os
import resource
import tempfile

from benchmarks.timing import in_process, timed

with tempfile.TemporaryDirectory() as folder:
    options = {"env": os.environ | {"TWISTJAX_CACHE_DIR": f"{folder}/cache"}, "capture_output": True}
    first, second = (
        timed(lambda: in_process("twistjax", 2, "analyze", "--out", f"{folder}/out", **options))[0] for _ in range(2)
    )
memory = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
print(f"first run {first:.0f} s, second {second:.0f} s: {second / first:.2f} of it; peak memory {memory:.0f} MB")
print(f"twistjax --help: {timed(lambda: in_process('twistjax', 2, '--help', capture_output=True))[0]:.2f} s")
