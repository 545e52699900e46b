"""A 200 × 200 basin map at ω = 6.4."""

import numpy as np

import twistjax as tj
from benchmarks.timing import peak_memory, timed

phi, sigma = np.meshgrid(np.linspace(-np.pi, np.pi, 200), np.linspace(-2, 2, 200))
run = lambda: tj.basins(tj.Twistcar(omega=6.4), np.stack([phi, sigma, 0 * phi], axis=-1))
(first, result), (second, _) = timed(run), timed(run)
print(
    f"{first:.1f} s with compilation, {second:.1f} s after, {peak_memory():.0f} MB; shares {result.shares}, "
    f"{np.sum(result.labels < 0)} unsettled"
)
