"""Wide sweeps of 20 random vehicles on one core, beside heyoka one cell at a time and in batches."""

import warnings

import heyoka as hy
import numpy as np

import twistjax as tj
from benchmarks.timing import medians, timed
from benchmarks.wide_cases import random_car, wide_grid
from benchmarks.with_heyoka import HeyokaSweep, ScalarOrbit, cell_parameters, truth

TOLERANCE, STOP = 1e-8, 1e-7  # heyoka's, and its Newton iteration's
SAMPLE = 576  # cells of the larger grid, for the scalar peer
# With and without averaged maps before Newton's method. Each vehicle gets the quicker.
SCALAR = [ScalarOrbit(TOLERANCE, averaged) for averaged in (0, 6)]
BATCH = [HeyokaSweep(TOLERANCE, hy.recommended_simd_size(), averaged) for averaged in (0, 6)]


def contest(car: tj.Twistcar, cells: int) -> np.ndarray:
    """Seconds a cell for us, the scalar and the batched heyoka; our failures, the batch's, and its largest error."""
    grid = wide_grid(cells)
    parameters = cell_parameters(car, dict(reversed(grid.items())))  # so that a batch holds cells of like cost
    some = parameters.T[np.random.default_rng(0).permutation(cells**2)[:SAMPLE]]
    (ours,) = medians(lambda: tj.sweep(car, grid), rounds=3 if cells**2 == SAMPLE else 1)
    scalar = min(timed(lambda solve=solve: [solve(column, STOP) for column in some])[0] for solve in SCALAR)
    batch, (states, *_) = min((timed(lambda s=solve: s(parameters, STOP)) for solve in BATCH), key=lambda pair: pair[0])
    solved = np.flatnonzero(np.isfinite(states[0]))
    checked = solved[:: len(solved) // 400]
    error = np.nanmax(abs(truth(parameters[:, checked], states[:, checked])[0] - states[:, checked]))
    failed = int((~tj.sweep(car, grid).ok).sum())
    return np.array([ours / cells**2, scalar / len(some), batch / cells**2, failed, cells**2 - len(solved), error])


warnings.filterwarnings("ignore", ".*cells failed")  # they are counted below
tj.sweep(tj.Twistcar(), wide_grid(24))
for cells in (24, 128):
    ours, scalar, batch, failed, peer_failed, errors = np.transpose([contest(random_car(s), cells) for s in range(20)])
    print(f"{cells} × {cells}: twistjax takes {ours.min() * 1e6:.0f} to {ours.max() * 1e6:.0f} µs a cell")
    for name, peer in (("scalar", scalar), ("batched", batch)):
        print(f"  {name} heyoka over ours: {peer.sum() / ours.sum():.2f} overall; each {np.sort(peer / ours).round(1)}")
    print(f"  failed cells: ours {failed.sum():.0f}, heyoka's {peer_failed.sum():.0f}; its error {errors.max():.0e}")
