"""Multiple shooting, for an orbit so unstable that no one state in floating point stays on it for a period."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from twistjax._core.arrays import Matrix, Numbers, Real, Vector, each, frozen, is_traced, namespace
from twistjax._core.system import signs, whole_turns
from twistjax._flow.flow import flow, flow_with_means, linearised
from twistjax._flow.intervals import Interval
from twistjax._maps import floquet
from twistjax._maps.level import Level
from twistjax._maps.product import Factors
from twistjax._maps.return_map import ReturnMap
from twistjax._solvers.newton import COARSE_RTOL
from twistjax._tracing.model import Free, Model

VERY_UNSTABLE = 1e3  # the growth in one shot from which that may be the cause of a failure
SEGMENTS = 21  # odd, so that a multiplier of −1 stays an eigenvalue of −1


class Segmented(NamedTuple):
    """The `OrbitMap` of multiple shooting. Its unknowns, the nodes, are all the segments' starts, one after another.

    It takes each start to the next, and the last to the first. So its eigenvalues are roots of the whole map's.
    """

    whole: ReturnMap

    @property
    def segments(self) -> int:
        return SEGMENTS

    def size(self, model: Model) -> int:
        return SEGMENTS * len(model.state_names)

    def starts(self, nodes: Vector) -> Matrix:
        return nodes.reshape(SEGMENTS, -1)

    def timed(self, model: Model, nodes: Vector) -> Model:
        return model

    def along_orbit(self, jacobian: Matrix) -> None:
        return None

    def essential(self, jacobian: Matrix) -> Matrix:
        return jacobian

    def __call__(self, model: Model, nodes: Vector, rtol: Real, free: Free = ()) -> tuple[Vector, Matrix]:
        n = len(model.state_names)
        reflection = self.whole.reflection(model)
        ends, blocks = self._on_each(lambda interval: linearised(interval, rtol, free), model, nodes)
        xp = namespace(ends)
        last = reflection * ends[-1]
        image = xp.concatenate([last + self.whole.turns_to(model, nodes[:n], last), ends[:-1].ravel()])
        blocks = xp.concatenate([(reflection[:, None] * blocks[-1])[None], blocks[:-1]])
        by_nodes = xp.einsum("ij,iab->iajb", np.roll(np.eye(SEGMENTS), 1, axis=0), blocks[..., :n])
        return image, xp.hstack([by_nodes.reshape(len(image), -1), blocks[..., n:].reshape(len(image), len(free))])

    def residual(self, model: Model, nodes: Vector, rtol: Real, level: Level | None = None) -> tuple:
        assert level is None, "An orbit on a level is found in one shot."
        residual, jacobian = self.equations(model, nodes, rtol)
        return residual, (jacobian - np.eye(len(nodes)), jacobian)

    def equations(self, model: Model, nodes: Vector, rtol: Real) -> tuple[Vector, Matrix]:
        image, jacobian = self(model, nodes, rtol)
        return image - nodes, jacobian

    def reach(self, model: Model, nodes: Vector) -> Vector:
        return self.whole.reach(model, nodes.reshape(SEGMENTS, -1)).ravel() / 4

    def closing(self, model: Model, nodes: np.ndarray) -> "Segmented":
        """This map with its turns fixed at those that bring the last segment's end nearest to the first's start."""
        image, _ = Segmented(self.whole._replace(turns=0.0))(model, nodes, COARSE_RTOL)
        return Segmented(self.whole._replace(turns=whole_turns(model, (nodes - image)[: len(model.state_names)])))

    def blocks(self, jacobian: Matrix) -> Matrix:
        n = len(jacobian) // SEGMENTS
        k = np.arange(SEGMENTS)
        return jacobian.reshape(SEGMENTS, n, SEGMENTS, n)[(k + 1) % SEGMENTS, :, k]

    def whole_jacobian(self, jacobian: Matrix) -> Matrix:
        return Factors(self.blocks(jacobian)).product()

    def monodromy(self, jacobian: Matrix) -> Matrix:
        return self.whole.monodromy(self.whole_jacobian(jacobian))

    def eigenvalues(self, roots: Vector) -> Vector:
        """The whole map's, from this one's. Unlike those of the product, the small ones are accurate too."""
        roots = np.asarray(roots)
        values = roots[np.argsort(abs(np.angle(roots) - 1e-6))[: len(roots) // SEGMENTS]] ** SEGMENTS
        return np.where(abs(values.imag) < 1e-9 * abs(values), values.real, values)

    def means(self, model: Model, nodes: Vector, rtol: Real) -> tuple[Vector, None]:
        mean = lambda nodes, start: self._on_each(
            lambda interval: flow_with_means(interval, rtol)[1], model, nodes, start
        )
        means = mean(nodes, 0.0).mean(axis=0)
        if model.mirror is not None:  # a symmetric orbit's second half is the mirror image of its first
            n = len(model.state_names)
            last = self._on_each(lambda interval: flow_with_means(interval, rtol)[0], model, nodes)[-1]
            turns = self.whole.turns_to(model, nodes[:n], signs(model) * last)
            second = mean((signs(model) * (nodes.reshape(SEGMENTS, n) - turns)).ravel(), self.whole.span).mean(axis=0)
            means = namespace(means, self.whole.mirrored).where(self.whole.mirrored, (means + second) / 2, means)
        return self.whole.with_known_means(model, means), None

    def nodes_from(self, model: Model, state: np.ndarray) -> np.ndarray:
        """Those of the motion from a state."""
        nodes = [state]
        length = self.whole.span / SEGMENTS
        for k in range(SEGMENTS - 1):
            nodes.append(flow(Interval(model, nodes[-1], length, self.whole.start + k * length), 1e-12))
        return np.concatenate(nodes)

    def nodes_around(self, model: Model, state: np.ndarray) -> np.ndarray:
        """Those of the motion from a state for half of the way, and of the motion back from the map's end for the rest.

        A state that is slightly off a very unstable orbit strays in each half by only the root of the whole growth.
        """
        nodes = self.nodes_from(model, state).reshape(SEGMENTS, -1)
        length = self.whole.span / SEGMENTS
        later = self.whole.reflection(model) * state
        for k in range(SEGMENTS - 1, SEGMENTS // 2, -1):
            nodes[k] = later = flow(Interval(model, later, -length, (k + 1) * length), 1e-12)
        nodes[SEGMENTS // 2 + 1 :] += whole_turns(model, nodes[SEGMENTS // 2] - later)
        return nodes.ravel()

    def growth(self, jacobian: Matrix) -> float:
        """The largest factor by which consecutive segments grow a perturbation, though others may shrink it again."""
        blocks = self.blocks(jacobian)
        products = blocks
        largest = 0.0
        for count in range(1, SEGMENTS + 1):
            largest = np.maximum(largest, floquet.spectral_radius(products).max())
            products = np.roll(blocks, -count, axis=0) @ products
        return largest**2 if self.whole.mirrored else largest

    def mirror_image(self, model: Model, nodes: np.ndarray) -> np.ndarray:
        """The nodes of an orbit's image in the system's mirror, if the map is not mirrored."""
        rows = nodes.reshape(SEGMENTS, -1)
        length = self.whole.span / SEGMENTS
        passed, rest = divmod(0.5, length)
        later = self._on_each(lambda interval: flow(interval._replace(periods=rest), 1e-12), model, nodes)
        drift = whole_turns(model, flow(Interval(model, rows[-1], length, self.whole.span - length), 1e-7) - rows[0])
        return (signs(model) * np.vstack([later[int(passed) :], later[: int(passed)] + drift])).ravel()

    def _on_each(
        self, function: Callable[[Interval], Numbers], model: Model, nodes: Vector, start: Numbers = 0.0
    ) -> Numbers:
        xp = namespace(nodes, self.whole.span)
        length = self.whole.span / SEGMENTS
        rows = xp.column_stack(
            [frozen(self.whole.start + start + np.arange(SEGMENTS) * length), nodes.reshape(SEGMENTS, -1)]
        )
        one = lambda row: function(Interval(model, row[1:], length, frozen(row[0])))
        return jax.vmap(one)(rows) if is_traced((model, rows)) else each(one, rows, False)


def can_be_segmented(model: Model) -> bool:
    """The nodes are at fixed times, so there must be a clock, and no impact that could pass through one."""
    return model.equations.has_clock and not model.equations.has_impacts


def mirror_holds(model: Model, half_map: ReturnMap, state: np.ndarray, allowed: float) -> np.bool_:
    """Whether the mirror image of each segment of a known motion is a motion too. In a segment, errors grow little."""
    segmented = Segmented(half_map)
    nodes = segmented.nodes_from(model, state).reshape(SEGMENTS, -1)
    ends = segmented._on_each(lambda interval: flow(interval, 1e-13), model, nodes)
    images = segmented._on_each(lambda interval: flow(interval, 1e-13), model, signs(model) * nodes, half_map.span)
    return ~(abs(signs(model) * images - ends) > allowed / SEGMENTS).any()
