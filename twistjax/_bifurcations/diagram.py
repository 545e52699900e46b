"""Every branch that connects to one orbit, as one parameter varies."""

import collections
from typing import Any, NamedTuple

import numpy as np

from twistjax._bifurcations import ends as ends_by
from twistjax._bifurcations.continuation import TOLERANCE, Follower, Retry, both_ways
from twistjax._bifurcations.events import Event, events, events_at_corner
from twistjax._bifurcations.family import RTOL, Family, PreparedFamily
from twistjax._bifurcations.grazing import OrbitImpacts, grazes
from twistjax._bifurcations.indicators import tests
from twistjax._bifurcations.kinematic import kinematic_branch
from twistjax._bifurcations.records import Track, bifurcations_at
from twistjax._bifurcations.results import Bifurcation, Diagram
from twistjax._bifurcations.sections import clear_section, point_at, solution_at
from twistjax._bifurcations.side import SideFollower
from twistjax._bifurcations.start import Guess
from twistjax._bifurcations.step import DEPARTURE, Predictor, Solution, leaves_straight, margins_of, opening
from twistjax._bifurcations.unstable import CALM, condensed, follow_tail
from twistjax._core.checks import as_bounds, as_count
from twistjax._core.parameters import ready_to_vary, value_of
from twistjax._core.status import SolveError, Status
from twistjax._core.system import ForcedSystem, is_angle, offset, whole_turns, with_arrays
from twistjax._flow.validity import broken_symmetry, check_varied, explained, system_status
from twistjax._maps.fixed_point import FixedPoint
from twistjax._maps.no_clock import map_for
from twistjax._maps.return_map import ReturnMap
from twistjax._maps.segments import VERY_UNSTABLE, Segmented, can_be_segmented
from twistjax._parallel.progress import shows_progress
from twistjax._solvers.linalg import largest_entry
from twistjax._tracing.model import Model, model_of

_MOST_BRANCHES, _MOST_TAILS = 200, 8
_SAME = 1e-5  # scaled distance within which two bifurcations are one
_LEFT = "left a bifurcation"
_IMPACT_AHEAD = "has an impact near its section"
_MIRROR_IMAGE_AHEAD = "met its own image at a pitchfork or a period doubling"


@shows_progress("Bifurcation diagram")
def bifurcation_diagram(
    system: ForcedSystem,
    parameter: str,
    bounds: tuple[float, float],
    guess: Any = None,
    *,
    depth: int = 3,
    points: int = 40,
) -> Diagram:
    """Follow an orbit as `parameter` runs over `bounds`, find its bifurcations, and follow the branches they spawn.

    It starts at the system's own value, or the nearer bound, from the system's own orbit or from `guess`, a state
    or an `Orbit`. It switches branch at pitchforks, branch points and period doublings, up to `depth` times in a row.
    A branch has at least `points` points across the range, and more where it bends or nears a bifurcation.
    Branches that do not connect to the start within the range are not found: see `coexisting_orbits`.
    """
    system = ready_to_vary(with_arrays(system), parameter)
    bounds = as_bounds(system, parameter, bounds)
    depth, points = as_count(depth, "depth", 8, least=0), as_count(points, "points", 1000, least=2)
    own, model = float(np.clip(value_of(system, parameter), *bounds)), model_of(system, parameter, needs_clock=False)
    free = model.positions(parameter)
    model, guess = Guess.of(model.at(free, [np.float64(own)]), guess)
    check_varied(model, free)
    orbit = guess.orbit(model)
    if orbit.status in (Status.INACCURATE, Status.NOT_ISOLATED):  # it may be that the start is itself a bifurcation
        own += 1e-3 * (bounds[1] - bounds[0]) * (1 if own < np.mean(bounds) else -1)
        orbit = guess.orbit(model.at(free, [np.float64(own)]))
    state = explained(orbit.start, orbit.status, True, model, guess.state, options=("guess",))
    if not model.state_names:
        return Diagram(system, parameter, bounds, [kinematic_branch(model, free, own, bounds, points)], [], TOLERANCE)

    builder = _DiagramBuilder(model, parameter, bounds, 1 + largest_entry(state), depth, points)
    with np.errstate(all="ignore"):  # a step that fails is NaN, and is tried again
        builder.explore(orbit, own)
    bifurcations = sorted(builder.bifurcations, key=lambda found: round(float(found.value) / builder.scale[-1], 7))
    branches = [branch for track in builder.tracks for branch in track.branches(builder.follower(track.map))]
    return Diagram(system, parameter, bounds, branches, bifurcations, TOLERANCE)


def _at_zero(map: ReturnMap) -> ReturnMap:
    return map._replace(start=0.0)


class _Seed(NamedTuple):
    """Where a branch starts: at a regular point, or at a bifurcation that it leaves along `direction`."""

    map: ReturnMap
    point: np.ndarray
    direction: np.ndarray | None
    depth: int
    one_way: bool = False  # the other way leads to the image of this branch under a symmetry
    multiplicity: int = 1  # of the bifurcation


class _DiagramBuilder:
    """Follows one branch after another from a queue. Of a mirror pair of branches it follows one."""

    def __init__(
        self, model: Model, parameter: str, bounds: tuple[float, float], size: float, depth: int, points: int
    ) -> None:
        self.model, self.parameter, self.bounds, self.depth = model, parameter, bounds, depth
        self.free = model.positions(parameter)
        self.space = map_for(model, 1, False).space(model)
        self.n = len(self.space.state_names)
        self.scale = np.append(np.full(self.n, size), bounds[1] - bounds[0])
        self.longest = np.append(np.full(self.n, np.inf), 1 / points)
        self.periodic = np.append(is_angle(self.space), False)
        self.queue: collections.deque[_Seed] = collections.deque()
        self.tracks: list[Track] = []
        self.bifurcations: list[Bifurcation] = []
        self._located: list[tuple[ReturnMap, Event]] = []

    def family(self, map: ReturnMap) -> Family:
        return PreparedFamily(self.model, map, self.free)

    def follower(self, map: ReturnMap) -> Follower:
        return Follower(self.family(map), self.scale, self.n, self.bounds, self.longest)

    def explore(self, orbit: FixedPoint, own: float) -> None:
        map = map_for(self.model, int(orbit.return_map.whole.periods), False)
        point = np.append(orbit.state[: self.n], own) / self.scale
        if self.model.mirror is not None:  # it may hold at the start and not elsewhere, as with a bias of zero
            for value in (point[-1] * self.scale[-1], *self.bounds):
                model = self.model.at(self.free, [np.float64(value)])
                if system_status(model, orbit.start, True) == Status.BROKEN_SYMMETRY:
                    raise ValueError(f"At {self.parameter} = {value:g}: {broken_symmetry(model, orbit.start)}")
        if orbit.return_map.segments > 1:
            self.follow_unstable(
                _Seed(map._replace(mirrored=bool(orbit.return_map.whole.mirrored)), point, None, 0), orbit
            )
        else:
            map, point = clear_section(self.follower(map), point)
            while (simpler := self.simpler(map, point)) is not None:
                map = simpler
            map, point = clear_section(self.follower(map), point)
            self.queue.append(_Seed(map, point, None, 0))
        while self.queue:
            if len(self.tracks) >= _MOST_BRANCHES:
                raise ValueError(f"There are more than {_MOST_BRANCHES} branches. Lower depth or narrow the range.")
            self.follow(self.queue.popleft())
        if not self.tracks:
            raise SolveError(Status.NOT_ISOLATED)

    def mapped(self, map: ReturnMap, point: np.ndarray) -> np.ndarray:
        """A point's image under a return map."""
        u = point * self.scale
        image = map.carried(self.family(map).at(u), u[:-1], RTOL)
        return np.append(image / self.scale[:-1], point[-1])

    def distance(self, first: np.ndarray, second: np.ndarray) -> float:
        states = offset(self.space, (first * self.scale)[:-1], (second * self.scale)[:-1]) / self.scale[:-1]
        return max(float(largest_entry(states)), abs(first[-1] - second[-1]))

    def simpler(self, map: ReturnMap, point: np.ndarray) -> ReturnMap | None:
        """The map of half the length that also fixes this point, if there is one."""
        if (half := map.halved(self.model)) is None:
            return None
        return half if self.distance(self.mapped(half, point), point) < _SAME else None

    def images(self, map: ReturnMap, point: np.ndarray) -> list[np.ndarray]:
        """The same orbit at the start of each of its periods, and likewise its mirror image."""
        halves = self.model.mirror is not None and not (map.mirrored and map.periods == 1)
        found = [point]
        while len(found) < map.periods * (2 if halves and not map.mirrored else 1):
            found.append(self.mapped(map.over(1, halves), found[-1]))
        return found

    def images_at_zero(self, map: ReturnMap, point: np.ndarray) -> list[np.ndarray]:
        """The same at t = 0, where those of all maps can be compared."""
        return [point_at(0.0, self.follower(map), image) for image in self.images(map, point)]

    def seen(self, map: ReturnMap, point: np.ndarray) -> bool:
        tracks = [track for track in self.tracks if track.map == _at_zero(map)]
        follower = self.follower(_at_zero(map))
        images = self.images_at_zero(map, point) if tracks else []
        return any(
            follower.passes_through(track.solutions, image, self.periodic) for track in tracks for image in images
        )

    def follow(self, seed: _Seed) -> None:
        follower = self.follower(seed.map)
        if seed.direction is None:
            start = follower.correct(seed.point, follower.axis, follower.axis)
            if start.converged and not self.seen(seed.map, start.point):
                walk = lambda first: self.walk(follower, seed, first, opening(first))
                self.tracks.append(Track(_at_zero(seed.map), seed.depth, *both_ways(walk, start)))
            return
        follower = SideFollower(follower, seed.point, seed.multiplicity)
        for direction in [seed.direction] if seed.one_way else [seed.direction, -seed.direction]:
            origin = follower.evaluate(seed.point, direction)._replace(tangent=direction, error=TOLERANCE)
            first = self.leave(follower, origin)
            map = _at_zero(seed.map)
            at_zero = solution_at(0.0, follower, origin)
            if first is None:
                self.tracks.append(Track(map, seed.depth, [at_zero], (_LEFT, ends_by.STUCK)))
            elif not self.seen(seed.map, first.point):
                solutions, end = self.walk(follower, seed, first, float(np.linalg.norm(first.point - origin.point)))
                self.tracks.append(Track(map, seed.depth, [at_zero, *solutions], (_LEFT, end)))

    def follow_unstable(self, seed: _Seed, orbit: FixedPoint) -> None:
        """The branch through an orbit that was found by multiple shooting."""
        follower, segmented = self.follower(seed.map), Segmented(seed.map)
        eigenvalues = segmented.eigenvalues(np.linalg.eigvals(orbit.jacobian))
        margins = margins_of(segmented, orbit.jacobian, eigenvalues, RTOL)
        start = follower.evaluate(seed.point, follower.axis)._replace(
            tangent=follower.axis, eigenvalues=eigenvalues, margins=margins, error=orbit.error, nodes=orbit.state
        )
        walk = lambda first: self.with_tails(follower, seed, [first], ends_by.TOO_UNSTABLE)
        self.tracks.append(Track(seed.map, seed.depth, *both_ways(walk, start)))

    def with_tails(
        self, follower: Follower, seed: _Seed, solutions: list[Solution], end: str
    ) -> tuple[list[Solution], str]:
        """Go on from where a walk has ended, if that was for want of segments."""
        for _ in range(_MOST_TAILS):
            if end != ends_by.TOO_UNSTABLE and not (end == ends_by.STUCK and solutions[-1].growth > VERY_UNSTABLE):
                break
            tail = follow_tail(follower, solutions[-1])
            solutions, end = solutions + tail.solutions, tail.end
            for event in tail.events:
                self.record_in_tail(follower, tail.follower, seed, event)
            if end != CALM:
                break
            calm = follower.correct(solutions[-1].point, 0 * follower.axis, solutions[-1].tangent)
            more, end = self.walk_in_one_shot(follower, seed, calm, 0.01)
            solutions = solutions + more[1:]
        return solutions, end

    def leave(self, follower: Follower, origin: Solution) -> Solution | None:
        """The first point off a bifurcation."""
        for length in DEPARTURE / 3.0 ** np.arange(9):
            first, _ = follower.step(Predictor.first(origin, length))
            if leaves_straight(origin, first):
                return first
        return None

    def walk(self, follower: Follower, seed: _Seed, first: Solution, length: float) -> tuple[list[Solution], str]:
        """The solutions are those at t = 0."""
        if self.model.equations.has_impacts:
            return self.walk_clear_of_impacts(follower, seed, first, length)
        solutions, end = self.walk_in_one_shot(follower, seed, first, length)
        return self.with_tails(follower, seed, solutions, end) if can_be_segmented(self.model) else (solutions, end)

    def walk_clear_of_impacts(
        self, follower: Follower, seed: _Seed, first: Solution, length: float
    ) -> tuple[list[Solution], str]:
        """In stretches, each of which ends where an impact comes near its section."""
        at_zero = self.follower(_at_zero(seed.map))
        solutions = [solution_at(0.0, follower, first)]
        while len(solutions) < ends_by.MOST_POINTS:
            stretch, end = self.walk_in_one_shot(follower, seed, first, length)
            earlier = solutions[:-1]
            solutions += [solution_at(0.0, follower, solution) for solution in stretch[1:]]
            if end == ends_by.GRAZING:
                self.record(follower, seed, Event("grazing", stretch[-1], 1, 0 * first.point), 0.0)
            if end != _IMPACT_AHEAD:
                return solutions, end
            if at_zero.passes_through(earlier, solutions[-1].point, self.periodic):
                return solutions, ends_by.CLOSED
            seed = seed._replace(map=clear_section(follower, stretch[-1].point)[0])
            moved = solution_at(seed.map.start, follower, stretch[-1])
            follower = self.follower(seed.map)
            first = follower.correct(moved.point, moved.tangent, moved.tangent)
            length = opening(first)
        return solutions, ends_by.TOO_LONG

    def walk_in_one_shot(
        self, follower: Follower, seed: _Seed, first: Solution, length: float
    ) -> tuple[list[Solution], str]:
        has_impacts = self.model.equations.has_impacts
        impacts_on = lambda solution: OrbitImpacts.at(follower.family, solution.point * self.scale)

        def inspect(solutions: list[Solution], new: Solution) -> tuple[list[Solution], str | None]:
            impacts = impacts_on(new) if has_impacts else None
            if impacts is not None and impacts.counts != impacts_on(solutions[-1]).counts:
                raise Retry  # which closes in on the grazing, and takes it for a corner
            found, added = events(follower, solutions[-1], new), []
            for event in found:
                added.append(event.solution)
                if event.name == "crossing" and (parent := self.simpler(seed.map, event.solution.point)):
                    self.queue.appendleft(_Seed(parent, self.beside(event.solution.point), None, seed.depth))
                    return added, _MIRROR_IMAGE_AHEAD
                known = not self.record(follower, seed, event, np.linalg.norm(new.point - solutions[-1].point))
                if known and event.name == "crossing" and self.seen(seed.map, new.point):
                    return added, ends_by.JOINED
            if follower.returns_to(solutions, new.point, self.periodic):
                turns = np.append(whole_turns(self.space, ((new.point - first.point) * self.scale)[:-1]), 0)
                closing = first._replace(point=first.point + turns / self.scale)
                inside = [solution for solution in added if (solution.point - closing.point) @ first.tangent < 0]
                return [*inside, closing], ends_by.CLOSED
            return [*added, new], _IMPACT_AHEAD if impacts is not None and impacts.crowd_the_section else None

        def at_corner(before: Solution, beyond: Solution) -> None:
            grazed = has_impacts and grazes(follower.family, before.point * self.scale)
            for event in events_at_corner(before, beyond, grazed):
                self.record(follower, seed, event, 0.0)

        return follower.walk(first, tests, inspect, length, at_corner)

    def beside(self, point: np.ndarray) -> np.ndarray:
        """A start on the parent branch, a little off the bifurcation, so that the walk along it crosses that."""
        low, high = np.array(self.bounds) / self.scale[-1]
        return np.append(point[:-1], point[-1] + (1e-3 if point[-1] < (low + high) / 2 else -1e-3))

    def record(self, follower: Follower, seed: _Seed, event: Event, step: Any) -> bool:
        """Note a bifurcation and its mirror image, and queue the branches that leave it. False if it is known."""
        map = _at_zero(seed.map)
        images = self.images_at_zero(seed.map, event.solution.point)
        same = np.clip(step / 10, _SAME / 1e3, _SAME)  # the two edges of a narrow tongue are not one
        for other in (other for other_map, other in self._located if other_map == map and event.is_like(other)):
            is_near = min(self.distance(other.solution.point, image) for image in images) < same
            if is_near or any(event.coincides(other, image) for image in images):
                return False
        self._located.append((map, event._replace(solution=event.solution._replace(point=images[0]))))
        has_image = self.model.mirror is not None and not map.mirrored
        image = self.mapped(seed.map.over(1, True), event.solution.point) if has_image else None
        self.bifurcations += bifurcations_at(follower, event, self.parameter, image)
        if seed.depth < self.depth and event.name in ("crossing", "flip"):
            self.queue.extend(self.offspring(seed, event))
        return True

    def record_in_tail(self, single: Follower, follower: Follower, seed: _Seed, event: Event) -> None:
        """Note a bifurcation among very unstable orbits, and that the branches which leave it are not followed."""
        u, image = event.solution.point * follower.scale, None
        if self.model.mirror is not None and not seed.map.mirrored:
            image = np.append(Segmented(seed.map).mirror_image(follower.family.at(u), u[:-1]), u[-1]) / follower.scale
        self.bifurcations += bifurcations_at(follower, event, self.parameter, image)
        if seed.depth < self.depth and event.name in ("crossing", "flip"):
            origin, ends = condensed(single, follower, event.solution), (_LEFT, ends_by.TOO_UNSTABLE)
            self.tracks.append(Track(seed.map, seed.depth + 1, [origin], ends))

    def offspring(self, seed: _Seed, event: Event) -> list[_Seed]:
        solution, count = event.solution, event.branching
        if event.name == "flip":
            doubled = seed.map.over(seed.map.periods * (1 if seed.map.mirrored else 2), False)
            critical = solution.details.jacobian + np.eye(self.n)
            if not self.model.equations.has_clock:  # then the two maps correct the period in different ways
                critical = self.family(doubled).details(solution.point * self.scale, RTOL).jacobian - np.eye(self.n)
            vectors = np.linalg.svd(critical)[2][-count:]
            # Leave toward the side on which the first state grows, so that the result is the same on any machine.
            directions = [np.append(q * np.sign(q[np.argmax(np.abs(q) > 1e-6)]), 0) for q in vectors]
            return [_Seed(doubled, solution.point, direction, seed.depth + 1, True, count) for direction in directions]
        null = np.linalg.svd(solution.jacobian)[2][-1 - count :]
        across = np.linalg.svd(null - np.outer(null @ solution.tangent, solution.tangent))[2][:count]
        return [_Seed(seed.map, solution.point, direction, seed.depth + 1, False, count) for direction in across]
