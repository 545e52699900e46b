"""The 256 × 256 sweep on one core: twistjax beside heyoka, SciPy and plain `vmap` over adaptive Diffrax."""

import jax
import numpy as np

import twistjax as tj
from benchmarks.timing import CELLS, GRID, medians, peak_memory, timed
from benchmarks.with_diffrax import plain_diffrax
from benchmarks.with_heyoka import NAMES, HeyokaSweep, cell_parameters, seed, truth
from tests.oracles import scipy_symmetric_orbit
from twistjax._maps.batch_maps import BatchReturnMap
from twistjax._maps.return_map import ReturnMap
from twistjax._maps.step_counts import StepControl
from twistjax._tracing.model import model_of

car = tj.Twistcar()
parameters = cell_parameters(car, GRID)
first, result = timed(lambda: tj.sweep(car, GRID))
memory = peak_memory()
true_states, _, true_radii = truth(parameters)


def errors(states: np.ndarray, radii: np.ndarray, cells: slice | np.ndarray = slice(None)) -> tuple[float, float]:
    return np.abs(states - true_states[:, cells]).max(), np.abs(radii - true_radii[cells]).max()


def row(name: str, seconds_per_cell: float, state: float, radius: float) -> None:
    ratio = seconds_per_cell * CELLS / ours
    print(
        f"{name:<26}{seconds_per_cell * 1e6:>10.1f} µs a cell {ratio:>8.1f} × ours   errors: "
        f"state {state:.0e}, multiplier {radius:.0e}"
    )


def fastest_heyoka() -> tuple[HeyokaSweep, float]:
    """The loosest tolerances that meet the accuracy in every cell, with the quickest batch size."""
    for tolerance in 10.0 ** -np.arange(3, 12):
        solver = HeyokaSweep(tolerance, 4)
        for stop in (1e-6, 3e-7, 1e-7, 3e-8, 1e-8):
            state, radius = errors(*solver(parameters, stop)[::2])
            if state <= 1e-7 and radius <= 1e-6:
                solvers = [HeyokaSweep(tolerance, batch) for batch in (4, 8, 16, 32)]
                times = medians(
                    *(lambda each=each, stop=stop: each(parameters[:, ::4], stop) for each in solvers), rounds=3
                )
                best = solvers[int(np.argmin(times))]
                print(f"heyoka's best: tolerance {tolerance:g}, Newton stopped at {stop:g}, batch {best.batch}")
                return best, stop
            if state > 1e-7:
                break
    raise RuntimeError("heyoka did not reach the accuracy")


heyoka, stop = fastest_heyoka()
ours, theirs = medians(lambda: tj.sweep(car, GRID), lambda: heyoka(parameters, stop))
row("twistjax", ours / CELLS, *errors(result.state.values.reshape(-1, 3).T, result.spectral_radius.values.ravel()))
row("heyoka", theirs / CELLS, *errors(*heyoka(parameters, stop)[::2]))

sample = np.random.default_rng(0).choice(CELLS, 1024, replace=False)
cars = tj.Twistcar(**dict(zip(NAMES, parameters[:, sample], strict=True)))
states, jacobians = plain_diffrax(cars)
radii = abs(np.linalg.eigvals(jacobians)).max(axis=1) ** 2
(seconds,) = medians(lambda: jax.block_until_ready(plain_diffrax(cars)), rounds=3)
row("vmap of Diffrax (sample)", seconds / len(sample), *errors(states.T, radii, sample))

by_scipy = lambda column: scipy_symmetric_orbit(tj.Twistcar(*column), seed(column), 1e-8)
seconds, found = timed(lambda: [by_scipy(column) for column in parameters[:, sample[:40]].T])
row(
    "SciPy DOP853 (sample)",
    seconds / 40,
    *errors(np.array([x[0] for x in found]).T, np.array([x[2] for x in found]), sample[:40]),
)

# One bare map with its Jacobian. Ours takes in each cell the fewest equal steps that meet the accuracy.
shooter, turns, steps = (
    BatchReturnMap(model_of(car), ReturnMap(1.0, True)),
    np.zeros_like(true_states),
    np.full(CELLS, np.inf),
)
equal = lambda steps: StepControl(steps, steps, steps, np.inf)
exact = shooter(parameters, true_states, turns, equal(64.0))
for count in range(32, 3, -1):
    shot = shooter(parameters, true_states, turns, equal(float(count)))
    good = (np.abs(shot.image - exact.image).max(axis=0) <= 1e-7) & (
        np.abs(shot.jacobian - exact.jacobian).max(axis=(0, 1)) <= 1e-6
    )
    steps = np.where(good & (steps <= count + 1) | (count == 32), count, steps)
bare = medians(
    lambda: shooter(parameters, true_states, turns, equal(steps)), lambda: heyoka.half_map(parameters, true_states)
)
print(
    f"one bare map and Jacobian: twistjax {bare[0] / CELLS * 1e6:.1f} µs ({steps.mean():.1f} steps), "
    f"heyoka {bare[1] / CELLS * 1e6:.1f} µs"
)
print(f"so a cell costs {ours / bare[0]:.1f} maps for twistjax and {theirs / bare[1]:.1f} for heyoka")
print(f"twistjax: first call {first:.1f} s, of which compiling {first - ours:.1f} s; peak memory {memory:.0f} MB")
