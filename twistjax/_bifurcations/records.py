"""From what a diagram's walks have found to its branches and bifurcations, in the system's units."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from twistjax._bifurcations.continuation import TOLERANCE, Follower
from twistjax._bifurcations.events import Event
from twistjax._bifurcations.family import RTOL
from twistjax._bifurcations.normal_form import normal_form
from twistjax._bifurcations.results import Bifurcation, Branch
from twistjax._bifurcations.step import Solution
from twistjax._compile.program import on_device
from twistjax._core.arrays import Vector
from twistjax._core.status import Status
from twistjax._core.system import signs, whole_turns
from twistjax._flow.flow import flow_with_means
from twistjax._flow.intervals import Interval
from twistjax._maps.return_map import ReturnMap, mirror_parities
from twistjax._maps.segments import Segmented
from twistjax._orbits.orbit import as_orbit
from twistjax._solvers.batch_linalg import by_modulus
from twistjax._tracing.model import Model

_KINDS = {"pair": "neimark_sacker", "crossing": "branch_point", "flip": "period_doubling"}
_Orbit = tuple[np.ndarray, Vector]  # the state and the means


class Track(NamedTuple):
    """The solutions of one branch."""

    map: ReturnMap
    depth: int
    solutions: list[Solution]
    ends: tuple[str, str]

    def branches(self, follower: Follower) -> list[Branch]:
        """The branch, followed by its mirror image if that is another."""
        has_image = follower.family.model.mirror is not None and not self.map.mirrored
        orbits = [self._orbits(follower, solution, has_image) for solution in self.solutions]
        return [self._branch(follower, side) for side in zip(*orbits, strict=True)]

    def _branch(self, follower: Follower, orbits: Sequence[_Orbit]) -> Branch:
        model = follower.family.model
        states, means = (model.restored(np.array(rows)) for rows in zip(*orbits, strict=True))
        eigenvalues = np.array([solution.eigenvalues for solution in self.solutions])
        errors = np.array([float(solution.error) for solution in self.solutions]) * follower.scale[0]
        margins = np.array([solution.margins for solution in self.solutions])
        radii = self.map.multipliers(abs(eigenvalues)).max(axis=1)
        return Branch(
            values=np.clip([solution.point[-1] * follower.scale[-1] for solution in self.solutions], *follower.range),
            states=states,
            mean=dict(zip(model.mean_names, means.T, strict=True)),
            multipliers=by_modulus(self.map.multipliers(eigenvalues).T).T,
            error=model.restored_error(errors),
            periods=self.map.periods,
            symmetric=self.map.mirrored,
            depth=self.depth,
            ends=self.ends,
            multiplier_error=self.map.multipliers(abs(eigenvalues) + margins).max(axis=1) - radii,
        )

    def _orbits(self, follower: Follower, solution: Solution, has_image: bool) -> list[_Orbit]:
        """A solution's orbit, and any mirror image."""
        u = solution.point * follower.scale
        model, state = follower.family.at(u), u[:-1]
        if solution.nodes is not None:
            segmented = Segmented(self.map)
            sides = [solution.nodes, *([segmented.mirror_image(model, solution.nodes)] if has_image else [])]
            orbits = [(nodes[: len(state)], segmented.means(model, nodes, RTOL)[0]) for nodes in sides]
        elif has_image:
            orbits = _with_image(model, self.map, state)
        else:
            orbits = [(state, self.map.means_by_halves(model, state, RTOL))]
        # The means are the plain reflection's, so that they do not jump by a turn along the branch.
        return [(start + whole_turns(model, state - start), means) for start, means in orbits]


def _with_image(model: Model, map: ReturnMap, state: np.ndarray) -> list[_Orbit]:
    """An orbit that is not symmetric, and its mirror image, which starts half a period later."""
    later, at_first = flow_with_means(Interval(model, state, 0.5), RTOL)
    end, after = flow_with_means(Interval(model, later, map.periods - 0.5, 0.5), RTOL)
    means, image = after + (at_first - after) / (2 * map.periods), signs(model) * later
    parities = mirror_parities(model)
    if parities is None or whole_turns(model, end - state).any():
        return [(state, means), (image, map.means(model, image, RTOL)[0])]
    return [(state, means), (image, parities * means)]


def bifurcations_at(follower: Follower, event: Event, parameter: str, image: np.ndarray | None) -> list[Bifurcation]:
    """That of an event, and another at the point of its mirror image."""
    family, solution, found = follower.family, event.solution, []
    kind, subcritical = _classified(follower, event)
    for each in [solution] if image is None else [solution, follower.evaluate(image, solution.tangent)]:
        u, error = each.point * follower.scale, np.float64(solution.error + 1e-10)
        point = family.fixed_point(u, each.details, error * follower.scale[0], np.int32(Status.OK))
        of_value = (event.value_error + 1e-10) * follower.scale[-1]
        orbit, *rest = on_device((as_orbit(point, family.at(u), TOLERANCE), subcritical, of_value))
        found.append(Bifurcation(kind, parameter, u[-1], orbit, *rest, status=orbit.status))
    return found


def _classified(follower: Follower, event: Event) -> tuple[str, Any]:
    """The kind of bifurcation, and whether it is subcritical."""
    map = follower.family.return_map
    kind = "pitchfork" if event.name == "flip" and map.whole.mirrored else _KINDS.get(event.name, event.name)
    if event.folds_too:
        return "fold", np.False_
    if event.name in ("fold", "grazing") or event.multiplicity > 1:
        return kind, np.False_
    u, multiplier = event.solution.point * follower.scale, 1.0 * event.multiplier
    if event.name == "pair":
        multiplier **= 1 / map.segments  # the eigenvalue of the map itself
    form = normal_form(follower.family, u, event.solution.details.jacobian, multiplier)
    return "pitchfork" if event.name == "crossing" and form.symmetric else kind, form.subcritical
