"""The sweep written for heyoka, with every advantage that we know of."""

import heyoka as hy
import numpy as np

from twistjax._solvers.batches import eigenvalues, solve_small

MIRROR = np.array([-1.0, -1.0, 1.0])[:, None]
NAMES = ("alpha", "beta", "delta", "eta", "amplitude", "omega")


def cell_parameters(car: object, grid: dict[str, np.ndarray]) -> np.ndarray:
    """A column of the six parameters for each cell."""
    mesh = dict(zip(grid, np.meshgrid(*grid.values(), indexing="ij"), strict=True))
    return np.array(np.broadcast_arrays(*(np.ravel(mesh.get(name, getattr(car, name))) for name in NAMES)))


class HeyokaSweep:
    """Batch mode on the variational equations over half a period, from our own closed-form seed."""

    def __init__(self, tolerance: float, batch: int) -> None:
        phi, sigma, v, distance = hy.make_vars("phi", "sigma", "v", "distance")
        drag, per_beta, delta, per_inertia, drive, omega = (hy.par[i] for i in range(6))
        sin, cos = hy.sin(phi), hy.cos(phi)
        field = [
            per_beta * (cos * sigma - v * sin) - sigma,
            per_inertia * (drive * hy.sin(omega * hy.time) - v * (sin * cos) - (drag + sin * sin + delta * v) * sigma),
            delta * (sigma * sigma) - sigma * (sin * cos) - (3.0 - sin * sin) * v,
        ]
        states, tangents = [phi, sigma, v], [hy.make_vars(*(f"m{i}{j}" for j in range(3))) for i in range(3)]
        equations = list(zip(states, field, strict=True))
        for i, j in np.ndindex(3, 3):
            equations.append(
                (tangents[i][j], hy.sum([hy.diff(field[i], states[k]) * tangents[k][j] for k in range(3)]))
            )
        self.batch = batch
        self.integrator = hy.taylor_adaptive_batch(
            [*equations, (distance, v)], np.zeros((13, batch)), tol=tolerance, fast_math=True
        )

    def half_map(self, parameters: np.ndarray, states: np.ndarray) -> np.ndarray:
        """The end state, its Jacobian and the distance covered, as 13 rows."""
        alpha, beta, delta, eta, amplitude, omega = parameters
        constants = np.array([2 * alpha**2, 1 / beta, delta, 1 / (delta**2 + eta), eta * amplitude * omega**2, omega])
        count = states.shape[1]
        rows = np.vstack([states, np.repeat(np.append(np.eye(3), 0)[:, None], count, axis=1), constants, np.pi / omega])
        blocks = (
            np.pad(rows, ((0, 0), (0, -count % self.batch)), mode="edge")
            .reshape(20, -1, self.batch)
            .transpose(1, 0, 2)
            .copy()
        )
        integrator, state, pars = self.integrator, self.integrator.state, self.integrator.pars
        for block in blocks:
            state[:], pars[:] = block[:13], block[13:19]
            integrator.set_time(0.0)
            integrator.propagate_until(block[19])
            block[:13] = state
        return blocks[:, :13].transpose(1, 0, 2).reshape(13, -1)[:, :count]

    def __call__(self, parameters: np.ndarray, stop: float, start: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        """The states, mean speeds and spectral radii. Newton leaves a cell once its step is below `stop`."""
        states = seed(parameters) if start is None else start.copy()
        count = states.shape[1]
        active, jacobians, speeds = np.arange(count), np.empty((3, 3, count)), np.empty(count)
        for _ in range(30):
            end = self.half_map(parameters[:, active], states[:, active])
            jacobians[..., active] = jacobian = MIRROR[:, None] * end[3:12].reshape(3, 3, -1)
            speeds[active] = end[12] * parameters[5, active] / np.pi
            step = np.array(solve_small(np.eye(3)[:, :, None] - jacobian, MIRROR * end[:3] - states[:, active]))
            states[:, active] += step
            if not (active := active[~(np.abs(step).max(axis=0) <= stop)]).size:
                with np.errstate(all="ignore"):
                    self.jacobians = jacobians
                    return states, speeds, np.abs(eigenvalues(jacobians)).max(axis=0) ** 2
        raise RuntimeError(f"heyoka's Newton iteration left {active.size} cells unconverged")


def seed(parameters: np.ndarray) -> np.ndarray:
    """`Twistcar.guess`, in NumPy."""
    alpha, beta, delta, eta, amplitude, omega = parameters
    drive, inertia, drag = eta * amplitude * omega**2, (delta**2 + eta) * omega, 2 * alpha**2
    response = drive / (inertia**2 + drag**2)
    return np.array(
        [np.tanh((beta - 1) / (beta * omega) * drag * response), -inertia * response, delta * drive * response / 6]
    )


def truth(parameters: np.ndarray, start: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
    """The same at machine precision, with LAPACK's eigenvalues."""
    solver = HeyokaSweep(np.finfo(float).eps, 4)
    states, speeds, _ = solver(parameters, 1e-11, start)
    return states, speeds, np.abs(np.linalg.eigvals(solver.jacobians.transpose(2, 0, 1))).max(axis=1) ** 2
