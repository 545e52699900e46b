"""The Twistcar's analyses written for heyoka, with every advantage that we know of."""

import functools
from typing import Any

import heyoka as hy
import numpy as np

from twistjax._solvers.batch_linalg import solve_small

MIRROR = np.array([-1.0, -1.0, 1.0])[:, None]
NAMES = ("alpha", "beta", "delta", "eta", "amplitude", "omega")
_FRESH = np.append(np.eye(3), 0)
_MOST_ITERATIONS = 30


def cell_parameters(car: object, grid: dict[str, np.ndarray]) -> np.ndarray:
    """A column of the six parameters for each cell."""
    mesh = dict(zip(grid, np.meshgrid(*grid.values(), indexing="ij"), strict=True))
    return np.array(np.broadcast_arrays(*(np.ravel(mesh.get(name, getattr(car, name))) for name in NAMES)))


def equations(variational: bool) -> list:
    """The states; then if asked for, their Jacobian and the distance covered. The parameters are the `constants`."""
    phi, sigma, v, distance = hy.make_vars("phi", "sigma", "v", "distance")
    drag, per_beta, delta, per_inertia, drive, omega = (hy.par[i] for i in range(6))
    sin, cos = hy.sin(phi), hy.cos(phi)
    field = [
        per_beta * (cos * sigma - v * sin) - sigma,
        per_inertia * (drive * hy.sin(omega * hy.time) - v * (sin * cos) - (drag + sin * sin + delta * v) * sigma),
        delta * (sigma * sigma) - sigma * (sin * cos) - (3.0 - sin * sin) * v,
    ]
    states, tangents = [phi, sigma, v], [hy.make_vars(*(f"m{i}{j}" for j in range(3))) for i in range(3)]
    rate = lambda i, j: hy.sum([hy.diff(field[i], states[k]) * tangents[k][j] for k in range(3)])
    more = [*((tangents[i][j], rate(i, j)) for i, j in np.ndindex(3, 3)), (distance, v)]
    return [*zip(states, field, strict=True), *(more if variational else [])]


def constants(parameters: np.ndarray) -> np.ndarray:
    alpha, beta, delta, eta, amplitude, omega = parameters
    return np.array([2 * alpha**2, 1 / beta, delta, 1 / (delta**2 + eta), eta * amplitude * omega**2, omega])


def scalar_integrator(tolerance: float, variational: bool) -> Any:
    system = equations(variational)
    return hy.taylor_adaptive(system, np.zeros(len(system)), tol=tolerance, fast_math=True)


def batch_integrator(tolerance: float, variational: bool, batch: int) -> Any:
    system = equations(variational)
    return hy.taylor_adaptive_batch(system, np.zeros((len(system), batch)), tol=tolerance, fast_math=True)


def in_batches(integrator: Any, parameters: np.ndarray, starts: np.ndarray, periods: float) -> np.ndarray:
    """Each column of `starts`, so many periods later."""
    (n, count), batch = starts.shape, integrator.batch_size
    rows = np.vstack([starts, constants(parameters), 2 * np.pi * periods / parameters[5]])
    blocks = (
        np.pad(rows, ((0, 0), (0, -count % batch)), mode="edge").reshape(n + 7, -1, batch).transpose(1, 0, 2).copy()
    )
    state, pars = integrator.state, integrator.pars
    for block in blocks:
        state[:], pars[:] = block[:n], block[n:-1]
        integrator.set_time(0.0)
        integrator.propagate_until(block[-1])
        block[:n] = state
    return blocks[:, :n].transpose(1, 0, 2).reshape(n, -1)[:, :count]


class ScalarOrbit:
    """One orbit at a time: some averaged maps from our closed-form seed, and then Newton's method in Python."""

    def __init__(self, tolerance: float, averaged: int = 0) -> None:
        self.full, self.averaged = scalar_integrator(tolerance, True), averaged
        self.plain = scalar_integrator(1e-4, False) if averaged else None

    def __call__(self, column: np.ndarray, stop: float) -> tuple[np.ndarray, float, float]:
        """The state, the mean speed and the spectral radius, or NaN."""
        state, half, mirror, identity = seed(column), np.pi / column[5], MIRROR[:, 0], np.eye(3)
        self.full.pars[:] = constants(column)
        if self.averaged:
            self.plain.pars[:] = self.full.pars
        for _ in range(self.averaged):
            self.plain.time, self.plain.state[:] = 0.0, state
            self.plain.propagate_until(half)
            state = (state + mirror * self.plain.state) / 2
        end = self.full.state
        for _ in range(_MOST_ITERATIONS):
            self.full.time, end[:3], end[3:] = 0.0, state, _FRESH
            self.full.propagate_until(half)
            jacobian = MIRROR * end[3:12].reshape(3, 3)
            step = np.linalg.solve(identity - jacobian, mirror * end[:3] - state)
            state = state + step / max(1.0, abs(step[0]))
            if abs(step).max() <= stop:
                return state, end[12] / half, abs(np.linalg.eigvals(jacobian)).max() ** 2
        return state * np.nan, np.nan, np.nan


class HeyokaSweep:
    """The same in batch mode, with closed forms for the small matrices."""

    def __init__(self, tolerance: float, batch: int, averaged: int = 0) -> None:
        self.batch, self.full, self.averaged = batch, batch_integrator(tolerance, True, batch), averaged
        self.plain = batch_integrator(1e-4, False, batch) if averaged else None

    def half_map(self, parameters: np.ndarray, states: np.ndarray) -> np.ndarray:
        """The end state, its Jacobian and the distance covered, as 13 rows."""
        return in_batches(self.full, parameters, np.vstack([states, np.tile(_FRESH[:, None], states.shape[1])]), 0.5)

    def __call__(self, parameters: np.ndarray, stop: float, start: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        """The states, mean speeds and spectral radii. Newton leaves a cell once its step is below `stop`."""
        states = seed(parameters) if start is None else start.copy()
        for _ in range(self.averaged):
            states = (states + MIRROR * in_batches(self.plain, parameters, states, 0.5)) / 2
        count = states.shape[1]
        active, jacobians, speeds = np.arange(count), np.empty((3, 3, count)), np.empty(count)
        for _ in range(_MOST_ITERATIONS):
            end = self.half_map(parameters[:, active], states[:, active])
            jacobians[..., active] = jacobian = MIRROR[:, None] * end[3:12].reshape(3, 3, -1)
            speeds[active] = end[12] * parameters[5, active] / np.pi
            step = np.array(solve_small(np.eye(3)[:, :, None] - jacobian, MIRROR * end[:3] - states[:, active]))
            states[:, active] += step / np.maximum(1.0, abs(step[0]))
            if not (active := active[~(np.abs(step).max(axis=0) <= stop)]).size:
                break
        states[:, active], self.jacobians = np.nan, jacobians
        with np.errstate(all="ignore"):
            return states, speeds, spectral_radii(jacobians) ** 2


def spectral_radii(matrices: np.ndarray) -> np.ndarray:
    """Of 3 × 3 matrices along the last axis, by Cardano's formula, which is many times quicker than LAPACK."""
    centre = np.trace(matrices) / 3
    m = matrices - centre * np.eye(3)[:, :, None]
    p = -np.einsum("ijc,jic->c", m, m) / 2
    q = sum(m[0, j] * (m[1, j - 2] * m[2, j - 1] - m[1, j - 1] * m[2, j - 2]) for j in range(3))
    radius = np.sqrt(np.abs(p) / 3)
    half = np.abs(q) / 2
    discriminant = half**2 + p * p * p / 27
    u = np.cbrt(half + np.sqrt(np.abs(discriminant)))
    among_three = 2 * radius * np.cos(np.arccos(np.minimum(half / (radius * radius * radius), 1)) / 3)
    root = np.copysign(np.where(discriminant < 0, among_three, u - p / (3 * u)), q)
    middle = abs(centre - root / 2)
    square = -p - 0.75 * root * root
    of_the_pair = np.where(square < 0, np.sqrt(middle * middle - square), middle + np.sqrt(square))
    return np.maximum(abs(centre + root), of_the_pair)


def seed(parameters: np.ndarray) -> np.ndarray:
    """`Twistcar.guess`, in NumPy."""
    alpha, beta, delta, eta, amplitude, omega = parameters
    drive, inertia, drag = eta * amplitude * omega**2, (delta**2 + eta) * omega, 2 * alpha**2
    response = drive / (inertia**2 + drag**2)
    return np.array(
        [np.tanh((beta - 1) / (beta * omega) * drag * response), -inertia * response, delta * drive * response / 6]
    )


@functools.cache
def _exact() -> HeyokaSweep:
    return HeyokaSweep(np.finfo(float).eps, hy.recommended_simd_size())


def truth(parameters: np.ndarray, start: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
    """The same at machine precision, with LAPACK's eigenvalues."""
    solver = _exact()
    states, speeds, _ = solver(parameters, 1e-10, start)
    return states, speeds, np.abs(np.linalg.eigvals(solver.jacobians.transpose(2, 0, 1))).max(axis=1) ** 2
