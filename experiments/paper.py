"""`python -m experiments.paper --out DIR`: Figures 1 to 10 and the table of printed numbers."""

import importlib
import time

from experiments import common, printed_numbers

if __name__ == "__main__":
    out, start = common.output_folder(), time.monotonic()
    for name in (f"figure_{number:02}" for number in range(1, 11)):
        common.write(importlib.import_module(f"experiments.{name}").draw(), out, name)
        print(f"{name} done at {time.monotonic() - start:.0f} s", flush=True)
    printed_numbers.write(out)
    print(f"Wrote the figures and numbers.md to {out} in {time.monotonic() - start:.0f} s")
