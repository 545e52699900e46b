"""`attractor_map` beside heyoka's batch mode; and how often the errors of `settle` cover heyoka's longer runs."""

import sys

import heyoka as hy
import jax
import jax.numpy as jnp
import numpy as np

import twistjax as tj
from benchmarks.timing import timed

TOLERANCE = 1e-6
PERIODS = 2048  # that are averaged, after a quarter as many
LEG = 8  # periods between two renormalisations of heyoka's tangent
START = np.array([1.0, 0.0])
GRID = {"force": np.linspace(0.2, 0.6, 128), "w": np.linspace(0.6, 1.6, 128)}
SYSTEMS = 100
LONG_RUN = 102_400  # periods


class TwoWells(tj.ForcedSystem):
    damping: float = 0.15
    force: float = 0.3
    w: float = 1.0

    state_names = ("x", "v")

    @property
    def period(self) -> jax.Array:
        return 2 * jnp.pi / self.w

    def vector_field(self, t: jax.Array, state: jax.Array) -> jax.Array:
        x, v = state
        return jnp.array([v, self.force * jnp.cos(self.w * t) - self.damping * v + x - x**3])

    def outputs(self, t: jax.Array, state: jax.Array) -> dict:
        return {"square": state[0] ** 2}


def heyoka_integrator(tolerance: float, batch: int) -> object:
    """The states, a tangent, and the integrals of x and x²."""
    x, v, dx, dv, of_x, of_square = hy.make_vars("x", "v", "dx", "dv", "of_x", "of_square")
    damping, force, w = (hy.par[i] for i in range(3))
    square = x * x
    rates = [v, force * hy.cos(w * hy.time) - damping * v + x - square * x]
    rates += [dv, (1.0 - 3.0 * square) * dx - damping * dv, x, square]
    system = list(zip((x, v, dx, dv, of_x, of_square), rates, strict=True))
    return hy.taylor_adaptive_batch(system, np.zeros((6, batch)), tol=tolerance, fast_math=True)


def by_heyoka(integrator: object, parameters: np.ndarray, starts: np.ndarray, periods: int) -> np.ndarray:
    """For each column, the mean of x² and the largest exponent. Nothing else is kept or decided."""
    batch = integrator.batch_size
    results = []
    for first in range(0, parameters.shape[1], batch):
        cells = np.minimum(np.arange(first, first + batch), parameters.shape[1] - 1)
        integrator.pars[:] = parameters[:, cells]
        state = integrator.state
        state[:2] = starts[:, cells]
        state[2:4] = 0.5**0.5
        duration = LEG * 2 * np.pi / parameters[2, cells]
        totals = np.zeros((2, batch))
        for leg in range(-periods // 4 // LEG, periods // LEG):
            state[4:] = 0.0
            integrator.set_time(0.0)
            integrator.propagate_until(duration)
            length = np.hypot(state[2], state[3])
            state[2:4] /= length
            if leg >= 0:
                totals += state[5], np.log(length)
        results.append(totals / (duration * periods / LEG))
    return np.hstack(results)[:, : parameters.shape[1]]


def compare_maps() -> None:
    force, w = (values.ravel() for values in np.meshgrid(*GRID.values(), indexing="ij"))
    parameters = np.array([np.full(force.size, TwoWells().damping), force, w])
    starts = np.tile(START[:, None], force.size)
    integrators = [heyoka_integrator(TOLERANCE, batch) for batch in (4, 8, 16, 32, 64)]
    best = min(integrators, key=lambda each: timed(lambda: by_heyoka(each, parameters[:, ::64], starts, 256))[0])
    tj.attractor_map(TwoWells(), {name: values[::16] for name, values in GRID.items()}, start=START, periods=256)
    ours, cells = timed(lambda: tj.attractor_map(TwoWells(), GRID, start=START, periods=PERIODS, tolerance=TOLERANCE))
    theirs, (means, _) = timed(lambda: by_heyoka(best, parameters, starts, PERIODS))
    shares = {str(kind): f"{np.mean(cells.kind.values == kind):.1%}" for kind in np.unique(cells.kind)}
    agree = abs(cells.mean_square.values.ravel() - means) <= 2 * cells.mean_square_error.values.ravel() + 1e-3
    print(f"128 x 128 map: {ours:.1f} s; heyoka, {best.batch_size} wide, {theirs:.1f} s; ratio {theirs / ours:.2f}")
    print(f"  kinds {shares}; the means agree in {agree.mean():.1%} of the cells")


def count_coverage() -> None:
    """Of the first seeded systems that `settle` calls chaotic. heyoka goes on from where each of its runs ended."""
    rng = np.random.default_rng(0)
    found = []
    while sum(each.kind == "chaotic" for each in found) < SYSTEMS:
        system = TwoWells(*rng.uniform([0.1, 0.25, 0.8], [0.35, 0.5, 1.3]))
        found.append(tj.settle(system, START, periods=4096))
    parameters = np.array([[each.system.damping, each.system.force, each.system.w] for each in found]).T
    ends = np.array([each.state for each in found]).T
    kinds = np.array([each.kind for each in found])
    right = np.empty((2, len(found)))
    integrator = heyoka_integrator(1e-9, 32)
    for chosen, periods in ((kinds == "chaotic", LONG_RUN), (kinds != "chaotic", 8192)):
        right[:, chosen] = by_heyoka(integrator, parameters[:, chosen], ends[:, chosen], periods)
    ours = np.array([[each.mean["square"], each.exponent] for each in found]).T
    errors = np.array([[each.mean_error["square"], each.exponent_error] for each in found]).T
    chaotic = kinds == "chaotic"
    means, exponents = (abs(ours - right) <= errors)[:, chaotic].sum(axis=1)
    print(
        f"{len(found)} systems: {dict(zip(*map(np.ndarray.tolist, np.unique(kinds, return_counts=True)), strict=True))}"
    )
    print(f"  of the {SYSTEMS} chaotic ones, {means} means and {exponents} exponents are covered")
    print(f"  called chaotic with no positive exponent in the long run: {(right[1, chaotic] <= 0).sum()}")
    print(f"  largest difference of a periodic mean: {abs(ours - right)[0, kinds == 'periodic'].max():.1e}")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("map", "coverage"):
        {"map": compare_maps, "coverage": count_coverage}[part]()
