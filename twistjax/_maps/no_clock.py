"""The `OrbitMap` of a system with no clock, whose unknowns are the state at t = 0 and the period.

Such an orbit may start at any of its points, so a *phase condition* picks one: the first Fourier coefficient of a
weighted sum of the states must be real. An integral condition holds along a whole branch, wherever the orbit moves
and whatever its shape, as no section through one of its points does.

The map flows for the period, and then corrects that for the errors of the phase and of the closing. So besides the
orbit's multipliers its Jacobian has two eigenvalues of its own, which lie well inside the unit circle.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from twistjax._compile.program import solver_program
from twistjax._core.arrays import Matrix, Numbers, Real, Vector, choose, frozen, namespace
from twistjax._core.status import Status, unless
from twistjax._core.system import is_angle, signs
from twistjax._flow.flow import linearised_with_harmonic
from twistjax._flow.intervals import phase_signals
from twistjax._flow.prepared import linearisation
from twistjax._flow.sampling import sample
from twistjax._maps.return_map import ReturnMap
from twistjax._solvers.linalg import largest_entry, place_of_least
from twistjax._solvers.newton import COARSE_RTOL
from twistjax._tracing.model import Free, Model

LEAST_SWING = 1e-6  # of the first harmonic, in the states' scales. A motion with less is at rest
_SAMPLES = 256  # in a period, for the weights
_LEAST_ODD_SHARE = 1e-3  # of the swing, in the states that a mirror reverses
_CLOSING_GAIN = 1.5  # which puts the map's own eigenvalues at zero, if the orbit is a sinusoid
_PERIOD_REACH = 0.25  # in the logarithm


class _Unknowns(NamedTuple):
    """A model's `StateSpace`, with one more entry for the period."""

    model: Model

    @property
    def state_names(self) -> tuple[str, ...]:
        return (*self.model.state_names, "<period>")

    @property
    def mirror(self) -> tuple[int, ...] | None:
        return self.model.mirror and (*self.model.mirror, 1)

    @property
    def angles(self) -> tuple[str, ...]:
        return self.model.angles

    def _wraps(self) -> Numbers:
        wraps = self.model._wraps()
        return namespace(wraps).append(wraps, True) if np.ndim(wraps) else wraps

    def _completed(self, state: Numbers) -> Numbers:
        return state


class NoClockMap(ReturnMap):
    """Its last unknown is 1 + log(period / the model's own). At zero it would pass for a state that dips."""

    @property
    def clocked(self) -> ReturnMap:
        return ReturnMap(*self)

    def space(self, model: Model) -> _Unknowns:
        return _Unknowns(model)

    def unknowns(self, state: Vector) -> Vector:
        return namespace(state).append(state, 1.0)

    def starts(self, unknowns: Vector) -> Matrix:
        return unknowns[None, :-1]

    def timed(self, model: Model, unknowns: Vector) -> Model:
        return model.with_period(_period(model, unknowns))

    def timing(self, model: Model, rows: Matrix) -> tuple[Free, Matrix]:
        return (model.equations.period_position,), _period(model, rows.T)[:, None]

    def reach(self, model: Model, unknowns: Vector) -> Vector:
        return namespace(unknowns).append(super().reach(model, unknowns[:-1]), _PERIOD_REACH)

    def whole_jacobian(self, jacobian: Matrix) -> Matrix:
        return jacobian[:-1, :-1]

    def blocks(self, jacobian: Matrix) -> Matrix:
        return self.whole_jacobian(jacobian)[None]

    def along_orbit(self, jacobian: Matrix) -> Matrix:
        return _along(self.monodromy(jacobian), jacobian[:-1, -1])

    def essential(self, jacobian: Matrix) -> Matrix:
        """That of the Poincaré map of a section across the orbit, with two more eigenvalues of zero."""
        flow = self.whole_jacobian(jacobian)
        return namespace(jacobian).pad(flow - _along(flow, jacobian[:-1, -1]), (0, 1))

    def __call__(self, model: Model, unknowns: Vector, rtol: Real, free: Free = ()) -> tuple[Vector, Matrix]:
        return self._corrected(model, unknowns, *self._flow(model, unknowns, rtol, free))

    def prepared(self, model: Model, free: Free) -> Callable[[Vector, float], tuple[Vector, Matrix]]:
        size = self.size(model)
        if len(free) > 1:
            return lambda u, rtol: self(model.at(free, u[size:]), u[:size], rtol, free)
        interval = self.clocked.interval(model, np.zeros(size - 1))
        linearised = linearisation(interval, (model.equations.period_position, *free), with_harmonic=True)

        def mapped(u: Vector, rtol: float) -> tuple[Vector, Matrix]:
            period = _period(model, u[:size])
            end, jacobian = linearised(np.concatenate([u[: size - 1], [period], u[size:]]), rtol)
            return self._corrected(model, u[:size], end, _by_logarithm(jacobian, size - 1, period))

        return mapped

    def advanced(
        self, model: Model, unknowns: Vector, periods: Numbers, rtol: Real, free: Free = ()
    ) -> tuple[Vector, Matrix]:
        end, jacobian = self._replace(periods=periods, mirrored=False)._flow(model, unknowns, rtol, free)
        xp = namespace(end)
        same_period = np.eye(jacobian.shape[1])[len(unknowns) - 1]
        return xp.append(end[:-2], unknowns[-1]), xp.vstack([jacobian[:-2], same_period])

    def carried(self, model: Model, unknowns: Vector, rtol: Real) -> Vector:
        end, jacobian = self._flow(model, unknowns, rtol)
        image, _ = self.completed(model, unknowns[:-1], end[:-2], jacobian[:-2])
        return namespace(image).append(image, unknowns[-1])

    def equations(self, model: Model, unknowns: Vector, rtol: Real) -> tuple[Vector, Matrix]:
        image, jacobian = self(model, unknowns, rtol)
        return image - unknowns, jacobian

    def jacobian_slopes(self, model: Model, unknowns: Vector, rtol: Real, free: Free, directions: Matrix) -> Matrix:
        return np.array([_jacobian_slope(model, self, unknowns, rtol, free, row) for row in directions])

    def closing(self, model: Model, unknowns: Vector) -> "NoClockMap":
        if not model.angles:
            return self._replace(turns=np.zeros(len(unknowns) - 1))
        image = self._replace(turns=0.0).carried(model, unknowns, COARSE_RTOL)
        return self._replace(turns=self._replace(turns=None).turns_to(model, unknowns[:-1], image[:-1]))

    def means(self, model: Model, unknowns: Vector, rtol: Real) -> tuple[Numbers, Numbers]:
        means, end = self.clocked.means(self.timed(model, unknowns), unknowns[:-1], rtol)
        return means, namespace(end, unknowns).append(end, unknowns[-1])

    def mean_slopes(self, model: Model, unknowns: Vector, rtol: Real, free: Free, directions: Matrix) -> Matrix:
        by_period = _by_logarithm(directions, len(unknowns) - 1, _period(model, unknowns))
        free = model.equations.period_position, *free
        return self.clocked.mean_slopes(self.timed(model, unknowns), unknowns[:-1], rtol, free, by_period)

    def swing(self, model: Model, unknowns: Vector) -> Real:
        return namespace(unknowns).hypot(*self._flow(model, unknowns, COARSE_RTOL)[0][-2:])

    def start_status(self, model: Model, unknowns: Vector) -> Numbers:
        return unless(~(self.swing(model, unknowns) < LEAST_SWING), Status.EQUILIBRIUM)

    def _flow(self, model: Model, unknowns: Vector, rtol: Real, free: Free = ()) -> tuple[Vector, Matrix]:
        """The end and the harmonic, with their derivatives by the unknowns and the `free` parameters."""
        free = model.equations.period_position, *free
        end, jacobian = linearised_with_harmonic(self.interval(model, unknowns), rtol, free)
        return end, _by_logarithm(jacobian, len(unknowns) - 1, _period(model, unknowns))

    def _corrected(self, model: Model, unknowns: Vector, end: Vector, jacobian: Matrix) -> tuple[Vector, Matrix]:
        """The image and its Jacobian, from the results of `_flow`. A motion at rest has no phase, and gets NaN."""
        xp = namespace(end, unknowns)
        n = len(unknowns) - 1
        image, of_image = self.completed(model, unknowns[:n], end[:n], jacobian[:n])
        real, imaginary = end[n:]
        size = real**2 + imaginary**2
        per_radian = choose(size < LEAST_SWING**2, np.nan, 1 / (2 * np.pi * self.span))
        phase = per_radian * xp.arctan2(imaginary, real)
        of_phase = per_radian * (real * jacobian[n + 1] - imaginary * jacobian[n]) / size
        # This weighs what is zero on an orbit, so its own derivatives do not count there.
        velocity = frozen(of_image[:, n])
        weights = _CLOSING_GAIN * velocity / (velocity @ velocity)
        identity = _identity(n + 1, jacobian.shape[1])
        period = unknowns[n] - phase - weights @ (image - unknowns[:n])
        of_period = identity[n] - of_phase - weights @ (of_image - identity[:n])
        return xp.concatenate([image, period[None]]), xp.concatenate([of_image, of_period[None]])


_identity = functools.cache(np.eye)


def map_for(model: Model, periods: Numbers, mirrored: Numbers, turns: Numbers = None) -> ReturnMap:
    """The map of single shooting that suits the model."""
    return (ReturnMap if model.equations.has_clock else NoClockMap)(periods, mirrored, turns)


def _period(model: Model, unknowns: Vector) -> Numbers:
    own = model.unit_of_time
    return own * namespace(unknowns, own).exp(unknowns[len(model.state_names)] - 1)


def _by_logarithm(rows: Matrix, column: int, period: Numbers) -> Matrix:
    return rows * namespace(rows, period).where(np.arange(rows.shape[1]) == column, period, 1.0)


def _along(matrix: Matrix, velocity: Vector) -> Matrix:
    """The part of a flow's Jacobian that moves along the orbit, off the section on which the fastest state is held."""
    fastest = place_of_least(-namespace(velocity).abs(frozen(velocity)))
    return (velocity / velocity[fastest])[:, None] * namespace(matrix, fastest).asarray(matrix)[fastest]


@solver_program
def _jacobian_slope(
    model: Model, return_map: NoClockMap, unknowns: Vector, rtol: Real, free: Free, direction: Vector
) -> Matrix:
    size = len(unknowns)
    jacobian = lambda u: return_map(model.at(free, u[size:]), u[:size], rtol)[1]
    point = jax.numpy.hstack([unknowns, *(model.leaves[position] for position in free)])
    return jax.jvp(jacobian, (point,), (direction,))[1]


def with_phase_through(model: Model, state: Vector, periods: Numbers) -> Model:
    """The model with a phase condition that the motion from this state meets, over so many of the model's periods.

    With a mirror the weights are on the signals that it reverses. Half of a symmetric orbit then meets it too.
    """
    phases = periods * np.arange(_SAMPLES) / _SAMPLES
    xp = namespace(phases, state, *model.leaves)
    signals = phase_signals(model, sample(model, state, phases, COARSE_RTOL))
    harmonics = xp.exp(-2j * np.pi * phases) @ (signals - signals.mean(axis=0))
    if model.mirror is not None:
        is_odd = np.append(signs(model) < 0, np.zeros_like(is_angle(model)))
        has_odd = largest_entry(harmonics * is_odd) > _LEAST_ODD_SHARE * largest_entry(harmonics)
        harmonics = choose(has_odd, harmonics * is_odd, harmonics)
    weights = harmonics.conj() / (xp.linalg.norm(harmonics) + 1e-300)
    weighted = lambda weights: model.with_phase_weights(xp.array([weights.real, weights.imag]))
    # The sum over the samples is not quite the integral.
    return_map = NoClockMap(periods, False)
    real, imaginary = return_map._flow(weighted(weights), return_map.unknowns(state), 1e-12)[0][-2:]
    return weighted(weights * xp.exp(-1j * xp.arctan2(imaginary, real)))
