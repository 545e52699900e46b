"""Time per cell, and memory beyond the result, from 10⁵ to 10⁷ cells."""

import numpy as np

import twistjax as tj
from benchmarks.timing import GRID, peak_memory, timed

car = tj.Twistcar()
tj.sweep(car, GRID)
for side in (317, 1000, 3163):
    grid = {name: np.linspace(values[0], values[-1], side) for name, values in GRID.items()}
    seconds, result = timed(lambda grid=grid: tj.sweep(car, grid))
    size, failed = result.nbytes / 2**20, int((~result.ok).sum())
    print(
        f"{side**2:>12,} cells: {seconds / side**2 * 1e6:.1f} µs a cell, result {size:.0f} MB, "
        f"beyond it {peak_memory() - size:.0f} MB, {failed} failed"
    )
    del result
