"""`twistjax analyze` from a new process with an empty cache: each vehicle's time, over the default Twistcar's."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.timing import timed
from twistjax._models.catalogue import MODELS

CORNERED = ("CorneredClassicTwistcar", "CorneredTwistcar")


def seconds_for(model: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "twistjax", "analyze", "--model", model, "--out", f"{folder}/out"]
        environment = os.environ | {"TWISTJAX_CACHE_DIR": f"{folder}/cache"}
        return timed(lambda: subprocess.run(command, env=environment, check=True, capture_output=True))[0]


models = {name: name for name in MODELS if name != "twistcar"}
models |= {name: f"{Path(__file__).with_name('cornered.py')}:{name}" for name in CORNERED}
default = seconds_for("twistcar")
print(f"{'twistcar':<26}{default:>6.1f} s", flush=True)
for name, model in models.items():
    seconds = seconds_for(model)
    print(f"{name:<26}{seconds:>6.1f} s{seconds / default:>6.1f}", flush=True)
