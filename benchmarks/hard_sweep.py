"""Stiff and strongly driven cells, each checked against heyoka at machine precision."""

import numpy as np

import twistjax as tj
from benchmarks.timing import timed
from benchmarks.with_heyoka import cell_parameters, truth

car, extremes = tj.Twistcar(), {"amplitude": [0.05, 1, 2], "eta": [0.002, 0.0118, 0.05]}
for name, spaced in (("even", np.linspace), ("geometric", np.geomspace)):
    grid = extremes | {"delta": spaced(0.005, 0.8, 64), "omega": spaced(0.4, 30, 64)}
    seconds, result = timed(lambda grid=grid: tj.sweep(car, grid))
    states = result.state.values.reshape(-1, 3).T
    true_states, speeds, radii = truth(cell_parameters(car, grid), np.nan_to_num(states))
    error = np.abs(states - true_states).max(axis=0)
    speed, radius = (
        np.abs(result[key].values.ravel() - true).max()
        for key, true in (("mean_v", speeds), ("spectral_radius", radii))
    )
    understated = int(np.sum(error > result.error.values.ravel() + 1e-13))
    misjudged = int(np.sum(result.stable.values.ravel() != (radii < 1 - 1e-9)))
    print(
        f"{name} grid: {error.size:,} cells in {seconds:.0f} s, {int((~result.ok).sum())} failed; "
        f"largest errors: state {error.max():.0e}, ",
        end="",
    )
    print(f"speed {speed:.0e}, multiplier {radius:.0e}; {understated} errors understated, {misjudged} verdicts wrong")
