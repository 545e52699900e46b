"""From what a diagram's walks have found to its branches and bifurcations, in the system's units."""

from typing import Any, NamedTuple

import numpy as np

from twistjax._bifurcations.continuation import TOLERANCE, Follower
from twistjax._bifurcations.events import Event
from twistjax._bifurcations.means import segmented_orbits, shot_orbits, with_a_clock
from twistjax._bifurcations.normal_form import normal_form
from twistjax._bifurcations.results import Bifurcation, Branch
from twistjax._bifurcations.step import Solution
from twistjax._compile.program import on_device
from twistjax._core.arrays import Matrix
from twistjax._core.status import Status
from twistjax._core.system import whole_turns
from twistjax._maps.fixed_point import from_time_zero
from twistjax._maps.return_map import ReturnMap
from twistjax._orbits.orbit import as_orbit
from twistjax._solvers.batch_linalg import by_modulus

_KINDS = {"pair": "neimark_sacker", "crossing": "branch_point", "flip": "period_doubling"}


class Track(NamedTuple):
    """The solutions of one branch, for a map that starts at t = 0."""

    map: ReturnMap
    depth: int
    solutions: list[Solution]
    ends: tuple[str, str]

    def branches(self, follower: Follower) -> list[Branch]:
        """The branch, followed by its mirror image if that is another."""
        points = np.array([solution.point for solution in self.solutions]) * follower.scale
        family, points = with_a_clock(follower.family, points)
        is_shot = np.array([solution.nodes is None for solution in self.solutions])
        has_image = family.model.mirror is not None and not self.map.mirrored
        sides = np.zeros((1 + has_image, len(points), family.n + len(family.model.mean_names)))
        sides[:, is_shot] = shot_orbits(family, points[is_shot])
        for i in np.flatnonzero(~is_shot):
            sides[:, i] = segmented_orbits(family.at(points[i]), self.map, self.solutions[i].nodes)
        starts, means = np.split(sides, [family.n], axis=2)
        # The means are the plain reflection's, so that they do not jump by a turn along the branch.
        starts += whole_turns(family.model, points[:, : family.n] - starts)
        period = None if family.model.equations.has_clock else self.map.periods * points[:, family.n]
        return [self._branch(follower, *side, period) for side in zip(starts, means, strict=True)]

    def _branch(self, follower: Follower, states: Matrix, means: Matrix, period: np.ndarray | None) -> Branch:
        model = follower.family.model
        eigenvalues = np.array([solution.eigenvalues for solution in self.solutions])
        errors = np.array([float(solution.error) for solution in self.solutions]) * follower.scale[0]
        margins = np.array([solution.margins for solution in self.solutions])
        radii = self.map.multipliers(abs(eigenvalues)).max(axis=1)
        count = len(model.state_names) - (period is not None)
        return Branch(
            values=np.clip([solution.point[-1] * follower.scale[-1] for solution in self.solutions], *follower.range),
            states=model.restored(states),
            mean=dict(zip(model.mean_names, model.restored(means).T, strict=True)),
            multipliers=by_modulus(self.map.multipliers(eigenvalues).T).T[:, :count],
            error=model.restored_error(errors),
            periods=self.map.periods,
            symmetric=self.map.mirrored,
            depth=self.depth,
            ends=self.ends,
            multiplier_error=self.map.multipliers(abs(eigenvalues) + margins).max(axis=1) - radii,
            period=period,
        )


def bifurcations_at(follower: Follower, event: Event, parameter: str, image: np.ndarray | None) -> list[Bifurcation]:
    """That of an event, and another at the point of its mirror image."""
    family, solution, found = follower.family, event.solution, []
    kind, subcritical = _classified(follower, event)
    for each in [solution] if image is None else [solution, follower.evaluate(image, solution.tangent)]:
        u, error = each.point * follower.scale, np.float64(solution.error + 1e-10)
        point = family.fixed_point(u, each.details, error * follower.scale[0], np.int32(Status.OK))
        point = from_time_zero(family.at(u), point)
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
