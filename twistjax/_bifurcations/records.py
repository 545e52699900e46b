"""From what a diagram's walks have found to its branches and bifurcations, in the system's units."""

from typing import Any, NamedTuple

import numpy as np

from twistjax._bifurcations.continuation import TOLERANCE, Follower
from twistjax._bifurcations.events import Event
from twistjax._bifurcations.family import RTOL
from twistjax._bifurcations.normal_form import normal_form
from twistjax._bifurcations.results import Bifurcation, Branch
from twistjax._bifurcations.step import Solution
from twistjax._compile.program import on_device
from twistjax._core.status import Status
from twistjax._core.system import whole_turns
from twistjax._flow.return_map import ReturnMap
from twistjax._flow.segments import SEGMENTS, Segmented
from twistjax._orbits.orbit import as_orbit
from twistjax._solvers.batch_linalg import by_modulus

_KINDS = {"fold": "fold", "pair": "neimark_sacker", "crossing": "branch_point", "flip": "period_doubling"}


class Track(NamedTuple):
    """The solutions of one branch."""

    map: ReturnMap
    depth: int
    solutions: list[Solution]
    ends: tuple[str, str]

    def branches(self, follower: Follower) -> list[Branch]:
        """The branch, followed by its mirror image if that is another."""
        has_image = follower.family.model.mirror is not None and not self.map.mirrored
        return [self._branch(follower, mirrored) for mirrored in ((False, True) if has_image else (False,))]

    def _branch(self, follower: Follower, mirrored: bool) -> Branch:
        model = follower.family.model
        orbits = [self._orbit(follower, solution, mirrored) for solution in self.solutions]
        states, means = (model.restored(np.array(rows)) for rows in zip(*orbits, strict=True))
        eigenvalues = np.array([solution.eigenvalues for solution in self.solutions])
        errors = np.array([float(solution.error) for solution in self.solutions]) * follower.scale[0]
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
        )

    def _orbit(self, follower: Follower, solution: Solution, mirrored: bool) -> tuple[np.ndarray, np.ndarray]:
        """The state and the means of a solution's orbit, or of its mirror image."""
        u = solution.point * follower.scale
        model, state = follower.family.at(u), u[:-1]
        if solution.nodes is not None:
            nodes = Segmented(self.map).mirror_image(model, solution.nodes) if mirrored else solution.nodes
            start, means = nodes[: len(state)], Segmented(self.map).means(model, nodes, RTOL)[0]
        else:
            start = ReturnMap(1, True, turns=0.0)(model, state, RTOL)[0] if mirrored else state
            means = self.map.means_by_halves(model, start, RTOL)
        # The means are the plain reflection's, so that they do not jump by a turn along the branch.
        return start + whole_turns(model, state - start), means


def bifurcations_at(follower: Follower, event: Event, parameter: str, image: np.ndarray | None) -> list[Bifurcation]:
    """That of an event, and another at the point of its mirror image."""
    family, solution, found = follower.family, event.solution, []
    kind, subcritical = _classified(follower, event)
    for each in [solution] if image is None else [solution, follower.evaluate(image, solution.tangent)]:
        u, error = each.point * follower.scale, np.float64(solution.error + 1e-10)
        point = family.fixed_point(u, each.details, error * follower.scale[0], np.int32(Status.OK))
        orbit, *rest = on_device((as_orbit(point, family.at(u), TOLERANCE), subcritical, error * follower.scale[-1]))
        found.append(Bifurcation(kind, parameter, u[-1], orbit, *rest, status=orbit.status))
    return found


def _classified(follower: Follower, event: Event) -> tuple[str, Any]:
    """The kind of bifurcation, and whether it is subcritical."""
    map = follower.family.return_map
    kind = "pitchfork" if event.name == "flip" and map.mirrored else _KINDS[event.name]
    if event.name == "fold" or event.multiple:
        return kind, np.False_
    u, multiplier = event.solution.point * follower.scale, 1.0 * event.multiplier
    if isinstance(map, Segmented) and event.name == "pair":
        multiplier **= 1 / SEGMENTS
    form = normal_form(follower.family, u, event.solution.details.jacobian, multiplier)
    return "pitchfork" if event.name == "crossing" and form.symmetric else kind, form.subcritical
