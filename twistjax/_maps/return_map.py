"""The `OrbitMap` of single shooting, whose unknown is the state at t = 0."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from twistjax._core.arrays import Matrix, Numbers, Real, Vector, choose, frozen, namespace
from twistjax._core.system import StateSpace, is_angle, signs, whole_turns
from twistjax._flow.flow import jacobian_slopes, mean_slopes
from twistjax._flow.integrators import Integrator, checking_integrator
from twistjax._flow.intervals import Interval
from twistjax._flow.prepared import linearisation
from twistjax._maps.level import Level
from twistjax._solvers.linalg import zero_unless_finite
from twistjax._solvers.newton import COARSE_RTOL
from twistjax._tracing.model import Free, Model


class ReturnMap(NamedTuple):
    """`periods` of the flow, then whole `turns` of the angles; with None, those that come nearest to the start.

    If `mirrored`, it advances half as far and reflects, and its fixed points are the symmetric orbits. Unlike the
    full map, that one stays regular at a pitchfork, so Newton cannot slide onto a side branch.
    It sets out at the phase `start`: see `sections.py`. All four may be traced.
    """

    periods: Numbers
    mirrored: Numbers
    turns: Numbers = None
    start: Numbers = 0.0

    @classmethod
    def of(cls, orbit: Any) -> "ReturnMap":
        """The map of which this `Orbit` is a fixed point."""
        return cls(float(orbit.periods), bool(orbit.symmetric))

    @property
    def whole(self) -> "ReturnMap":
        return self

    @property
    def segments(self) -> int:
        return 1

    @property
    def clocked(self) -> "ReturnMap":
        """The map of the same orbits, for a model that is `timed`."""
        return self

    def space(self, model: Model) -> StateSpace:
        """The names of the unknowns, with their mirror and their angles."""
        return model

    def size(self, model: Model) -> int:
        return len(self.space(model).state_names)

    def unknowns(self, state: Vector) -> Vector:
        """Those of the motion from this state."""
        return state

    def timed(self, model: Model, state: Vector) -> Model:
        return model

    def timing(self, model: Model, rows: Matrix) -> tuple[Free, Matrix]:
        """The positions in the model that `timed` sets, and their values for each row of unknowns."""
        return (), rows[:, :0]

    def interval(self, model: Model, unknowns: Vector) -> Interval:
        """The stretch over which it flows."""
        return Interval(self.timed(model, unknowns), self.starts(unknowns)[0], self.span, self.start)

    def starts(self, state: Vector) -> Matrix:
        return state[None]

    def integrator(self, model: Model) -> Integrator:
        return checking_integrator(model)

    @property
    def span(self) -> Numbers:
        """How many periods the flow runs."""
        return choose(self.mirrored, self.periods / 2, 1.0 * self.periods)

    def reflection(self, system: StateSpace) -> Numbers:
        """The signs that follow the flow."""
        ones = np.ones(len(system.state_names))
        return ones if system.mirror is None else choose(self.mirrored, signs(system), ones)

    def halved(self, system: StateSpace) -> Self | None:
        """The map that gives this one if it is applied twice, if there is one."""
        if self.mirrored or self.periods % 2 and system.mirror is None:
            return None
        return self.over(self.periods, True) if self.periods % 2 else self.over(self.periods // 2, False)

    def over(self, periods: Numbers, mirrored: Numbers) -> Self:
        """A map of the same kind, from the same section."""
        return self._replace(periods=periods, mirrored=mirrored, turns=None)

    def reach(self, model: Model, state: Vector) -> Vector:
        return reach(model, state)

    def blocks(self, jacobian: Matrix) -> Matrix:
        return jacobian[None]

    def whole_jacobian(self, jacobian: Matrix) -> Matrix:
        return jacobian

    def monodromy(self, jacobian: Matrix) -> Matrix:
        whole = self.whole_jacobian(jacobian)
        return choose(self.mirrored, whole @ whole, whole)

    def along_orbit(self, jacobian: Matrix) -> Matrix | None:
        return None

    def essential(self, jacobian: Matrix) -> Matrix:
        return jacobian

    def eigenvalues(self, own: Vector) -> Vector:
        return own

    def multipliers(self, eigenvalues: Vector) -> Numbers:
        """The whole orbit's multipliers, from the eigenvalues of this map's Jacobian."""
        return eigenvalues * eigenvalues if self.mirrored else eigenvalues

    def __call__(self, model: Model, state: Vector, rtol: Real, free: Free = ()) -> tuple[Vector, Matrix]:
        end, jacobian = self.integrator(model).linearised(self.interval(model, state), rtol, free)
        return self.completed(model, state, end, jacobian)

    def prepared(self, model: Model, free: Free) -> Callable[[Vector, float], tuple[Vector, Matrix]]:
        """The same for many known points, each the unknowns followed by one or two `free` parameters."""
        n = self.size(model)
        linearised = linearisation(self.interval(model, np.zeros(n)), free)
        return lambda u, rtol: self.completed(model, u[:n], *linearised(u, rtol))

    def advanced(
        self, model: Model, state: Vector, periods: Numbers, rtol: Real, free: Free = ()
    ) -> tuple[Vector, Matrix]:
        """The unknowns after so many periods of the flow alone, and their derivatives as above."""
        return self.integrator(model).linearised(Interval(model, state, 1.0 * periods, self.start), rtol, free)

    def carried(self, model: Model, state: Vector, rtol: Real) -> Vector:
        """The unknowns of the same motion after this map's span, reflected. With a clock, that is the image."""
        return self(model, state, rtol)[0]

    def swing(self, model: Model, state: Vector) -> Real:
        """How far the motion is from being at rest, if that would make it no orbit."""
        return np.inf

    def start_status(self, model: Model, state: Vector) -> Numbers:
        """Whether a search can set out from here."""
        return 0

    def completed(self, model: Model, state: Vector, end: Vector, jacobian: Matrix) -> tuple[Vector, Matrix]:
        """The image and its Jacobian, from the flow's."""
        reflection = self.reflection(model)
        image = reflection * end
        return image + self.turns_to(model, state, image), reflection[:, None] * jacobian

    def residual(self, model: Model, state: Vector, rtol: Real, level: Level | None = None) -> tuple:
        """P(z) − z, less any offset from the `level`."""
        image, jacobian = self(model, state, rtol)
        matrix = jacobian - np.eye(len(state))
        if level is None:
            return image - state, (matrix, jacobian)
        return image - state - level.offset(state), (matrix - level.projector(state), jacobian)

    def equations(self, model: Model, state: Vector, rtol: Real) -> tuple[Vector, Matrix]:
        image, jacobian = self(model, state, rtol)
        if model.equations.field_switches.kinds:
            image = self.image(model, state, rtol)  # which has a derivative even where the Jacobian has none
        return image - state, jacobian

    def image(self, model: Model, state: Vector, rtol: Real) -> Vector:
        """The image alone."""
        image = self.reflection(model) * self.integrator(model).flow(self.interval(model, state), rtol)
        return image + self.turns_to(model, state, image)

    def jacobian_slopes(self, model: Model, state: Vector, rtol: Real, free: Free, directions: Matrix) -> Matrix:
        """The derivative of the Jacobian by the state, for each direction in the state and the `free` parameters."""
        slopes = jacobian_slopes(self.interval(model, state), rtol, free, directions)
        return self.reflection(model)[:, None] * slopes

    def closing(self, model: Model, state: Vector) -> Self:
        """This map with its turns fixed at those that bring the image of `state` nearest to it."""
        if not model.angles:
            return self._replace(turns=np.zeros(len(state)))
        image, _ = self._replace(turns=0.0)(model, state, COARSE_RTOL)
        return self._replace(turns=whole_turns(model, zero_unless_finite(state - image)))

    def means(self, model: Model, state: Vector, rtol: Real) -> tuple[Numbers, Numbers]:
        end, means = self.integrator(model).flow_with_means(
            Interval(model, state, 1.0 * self.periods, self.start), rtol
        )
        return self.with_known_means(model, means), end

    def mean_slopes(self, model: Model, state: Vector, rtol: Real, free: Free, directions: Matrix) -> Matrix:
        """A row of the means' derivatives for each direction along a family of fixed points."""
        slopes = mean_slopes(Interval(model, state, 1.0 * self.periods, self.start), rtol, free, directions)
        return self.with_known_slopes(model, slopes)

    def with_known_slopes(self, model: Model, slopes: Matrix) -> Matrix:
        """Rows of the means' derivatives, with zeros for the means that are known."""
        return slopes if model.mirror is None else choose(self.mirrored, slopes * ~reversed_by_mirror(model), slopes)

    def with_known_means(self, model: Model, means: Vector) -> Vector:
        """On a symmetric orbit, what the mirror reverses has the mean zero; or for an angle, a multiple of π."""
        if model.mirror is None:
            return means
        xp = namespace(means)
        angles = np.array([name in model.angles for name in model.mean_names])
        exact = np.pi * frozen(means / np.pi).round() * angles + 0.0
        return choose(self.mirrored, xp.where(reversed_by_mirror(model), exact, means), means)

    def turns_to(self, model: Model, state: Vector, image: Vector) -> Numbers:
        """Its own `turns`, or else those that bring `image` nearest to `state`."""
        if self.turns is not None:
            return self.turns
        return whole_turns(model, frozen(state - image)) if model.angles else 0.0


def centred_turns(system: StateSpace, guess: Numbers) -> Numbers:
    """The turns of a symmetric orbit whose reflected angles swing about the multiple of π nearest to the guess."""
    return whole_turns(system, guess - signs(system) * guess)


def mirror_parities(model: Model) -> np.ndarray | None:
    """The sign that the mirror gives each state and output; or None if that of some output is not known."""
    known = [*signs(model), *map(model.equations.output_signs.get, model.mean_names[len(model.state_names) :])]
    return None if None in known else np.array(known)


def reversed_by_mirror(model: Model) -> np.ndarray:
    """Which of the states and outputs are known to change sign, so that a symmetric orbit's means are known."""
    parity = dict(zip(model.state_names, signs(model), strict=True)) | model.equations.output_signs
    return np.array([parity.get(name) == -1 for name in model.mean_names])


def reach(system: StateSpace, state: Numbers) -> Numbers:
    """How far each state may move in one Newton step: a radian for an angle, else about its own size."""
    return reach_of(state, is_angle(system))


def reach_of(state: Numbers, angles: Numbers) -> Numbers:
    """The same, where `angles` is 1 for each angle and 0 for the other states."""
    return 1 + abs(state) * (1 - angles)
