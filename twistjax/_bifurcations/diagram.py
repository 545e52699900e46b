"""Every branch that connects to one orbit, as one parameter varies."""

import collections
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from twistjax._bifurcations import walker as walking
from twistjax._bifurcations.equations import Family
from twistjax._bifurcations.events import Event, events, tests
from twistjax._bifurcations.normal_form import normal_form
from twistjax._bifurcations.results import Bifurcation, Branch, Diagram
from twistjax._bifurcations.start import starting_orbit, unpack_guess
from twistjax._bifurcations.step import Station, eigenvalue_change
from twistjax._bifurcations.walker import TOLERANCE, Walker, both_ways
from twistjax._core.checks import as_bounds, as_count, check_scalar_parameter, check_shapes, compiled_system_status
from twistjax._core.linalg import by_modulus
from twistjax._core.status import SolveError, Status, checked
from twistjax._core.system import ForcedSystem, is_angle, with_arrays
from twistjax._core.tracing import compiled
from twistjax._orbits.shooting import whole_turns

_MOST_BRANCHES = 200
_SAME = 1e-5  # scaled distance within which two bifurcations are one
_MIRROR_IMAGE_AHEAD = "met its own image at a pitchfork or a period doubling"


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
    system = with_arrays(system)
    check_scalar_parameter(system, parameter)
    bounds = as_bounds(system, parameter, bounds)
    depth, points = as_count(depth, "depth", 8, least=0), as_count(points, "points", 1000, least=2)
    own = float(np.clip(getattr(system, parameter), *bounds))
    start = system.replace(**{parameter: own})
    orbit = starting_orbit(start, guess)
    if orbit.status in (Status.INACCURATE, Status.NOT_ISOLATED):  # it may be that the start is itself a bifurcation
        own += 1e-3 * (bounds[1] - bounds[0]) * (1 if own < np.mean(bounds) else -1)
        orbit = starting_orbit(system.replace(**{parameter: own}), guess)
    state = np.asarray(checked(orbit, orbit.status, throw=True).state)

    explorer = _Explorer(system, parameter, bounds, 1 + np.abs(state).max(), depth, points)
    periods = 1 if guess is None else int(unpack_guess(system, guess)[1])
    explorer.explore(np.append(state, own) / explorer.scale, periods)
    bifurcations = sorted(explorer.bifurcations, key=lambda found: round(float(found.value) / explorer.scale[-1], 7))
    return Diagram(system, parameter, bounds, explorer.branches(), bifurcations, TOLERANCE)


class _Map(NamedTuple):
    periods: int
    mirrored: bool


class _Seed(NamedTuple):
    """Where a branch starts: at a regular point, or at a bifurcation that it leaves along `direction`."""

    map: _Map
    point: np.ndarray
    direction: np.ndarray | None
    depth: int
    one_way: bool = False  # the other way leads to the image of this branch under a symmetry


@dataclasses.dataclass
class _Track:
    map: _Map
    depth: int
    stations: list[Station]
    ends: tuple[str, str]


class _Explorer:
    """Follows one branch after another from a queue. Of a mirror pair of branches it follows one."""

    def __init__(
        self, system: ForcedSystem, parameter: str, bounds: tuple[float, float], size: float, depth: int, points: int
    ) -> None:
        self.system, self.parameter, self.bounds, self.depth = system, parameter, bounds, depth
        self.names, self.n = check_shapes(system), len(system.state_names)
        self.scale = np.append(np.full(self.n, size), bounds[1] - bounds[0])
        self.longest = np.append(np.full(self.n, np.inf), 1 / points)
        self.periodic = np.append(is_angle(system), False)
        self.queue: collections.deque[_Seed] = collections.deque()
        self.tracks: list[_Track] = []
        self.bifurcations: list[Bifurcation] = []
        self._located: list[tuple[_Map, np.ndarray]] = []

    def walker(self, map: _Map) -> Walker:
        family = Family.of(self.system, (self.parameter,), *map)
        return Walker(family, self.scale, self.n, self.bounds, self.longest)

    def explore(self, point: np.ndarray, periods: int) -> None:
        map = _Map(periods, False)
        if self.system.mirror is not None:  # it may hold at the start and not elsewhere, as with a bias of zero
            for value in (point[-1] * self.scale[-1], *self.bounds):
                system = self.system.replace(**{self.parameter: value})
                if compiled_system_status(system, point[:-1] * self.scale[:-1], True) == Status.BROKEN_SYMMETRY:
                    raise ValueError(f"At {self.parameter} = {value:g}: {Status.BROKEN_SYMMETRY.message}")
        while (simpler := self.simpler(map, point)) is not None:
            map = simpler
        self.queue.append(_Seed(map, point, None, 0))
        while self.queue:
            if len(self.tracks) >= _MOST_BRANCHES:
                raise ValueError(f"There are more than {_MOST_BRANCHES} branches. Lower depth or narrow the range.")
            self.follow(self.queue.popleft())
        if not self.tracks:
            raise SolveError(Status.NOT_ISOLATED)

    def mapped(self, map: _Map, point: np.ndarray) -> np.ndarray:
        """A point's image under a return map."""
        image = self.walker(map).evaluate(point, np.ones_like(point)).details.image
        return np.append(image / self.scale[:-1], point[-1])

    def distance(self, first: np.ndarray, second: np.ndarray) -> float:
        gap = (first - second) * self.scale
        gap[:-1] -= whole_turns(self.system, gap[:-1])
        return float(np.abs(gap / self.scale).max())

    def simpler(self, map: _Map, point: np.ndarray) -> _Map | None:
        """The map of half the length that also fixes this point, if there is one."""
        if map.mirrored or map.periods % 2 and self.system.mirror is None:
            return None
        half = _Map(map.periods, True) if map.periods % 2 else _Map(map.periods // 2, False)
        return half if self.distance(self.mapped(half, point), point) < _SAME else None

    def images(self, map: _Map, point: np.ndarray) -> list[np.ndarray]:
        """The same orbit at the start of each of its periods, and likewise its mirror image."""
        halves = self.system.mirror is not None and not (map.mirrored and map.periods == 1)
        found = [point]
        while len(found) < map.periods * (2 if halves and not map.mirrored else 1):
            found.append(self.mapped(_Map(1, halves), found[-1]))
        return found

    def seen(self, map: _Map, point: np.ndarray) -> bool:
        tracks = [track for track in self.tracks if track.map == map]
        walker, images = self.walker(map), self.images(map, point) if tracks else []
        return any(walker.passes_through(track.stations, image, self.periodic) for track in tracks for image in images)

    def follow(self, seed: _Seed) -> None:
        walker = self.walker(seed.map)
        walk = lambda first, length=0.01: self.walk(walker, seed, first, length)
        if seed.direction is None:
            start = walker.correct(seed.point, walker.axis, walker.axis)
            if start.converged and not self.seen(seed.map, start.point):
                self.tracks.append(_Track(seed.map, seed.depth, *both_ways(walk, start)))
            return
        for direction in [seed.direction] if seed.one_way else [seed.direction, -seed.direction]:
            origin = walker.evaluate(seed.point, direction)._replace(tangent=direction, error=TOLERANCE)
            first = self.leave(walker, origin)
            if first is None:
                self.tracks.append(_Track(seed.map, seed.depth, [origin], ("left a bifurcation", walking.STUCK)))
            elif not self.seen(seed.map, first.point):
                stations, end = walk(first, np.linalg.norm(first.point - origin.point))
                self.tracks.append(_Track(seed.map, seed.depth, [origin, *stations], ("left a bifurcation", end)))

    def leave(self, walker: Walker, origin: Station) -> Station | None:
        """The first point off a bifurcation, so near it that the branch is straight and no other lies between."""
        for length in 0.01 / 3.0 ** np.arange(9):
            first, _ = walker.step(origin, length)
            chord = first.point - origin.point
            straight = chord @ first.tangent >= 0.98 * np.linalg.norm(chord) > 0
            if first.converged and straight and eigenvalue_change(origin, first, np) < 0.01:
                return first
        return None

    def walk(self, walker: Walker, seed: _Seed, first: Station, length: float) -> tuple[list[Station], str]:
        def inspect(stations: list[Station], new: Station) -> tuple[list[Station], str | None]:
            found, added = events(walker, stations[-1], new), []
            for event in found:
                added.append(event.station)
                if event.name == "crossing" and (parent := self.simpler(seed.map, event.station.point)):
                    self.queue.appendleft(_Seed(parent, self.beside(event.station.point), None, seed.depth))
                    return added, _MIRROR_IMAGE_AHEAD
                known = not self.record(walker, seed, event)
                if known and event.name == "crossing" and self.seen(seed.map, new.point):
                    return added, walking.JOINED
            if walker.passes_through(stations[:-2], new.point, self.periodic):
                turns = np.append(whole_turns(self.system, ((new.point - first.point) * self.scale)[:-1]), 0)
                inside = [
                    station
                    for station in added
                    if (station.point - first.point - turns / self.scale) @ first.tangent < 0
                ]
                return [*inside, first._replace(point=first.point + turns / self.scale)], walking.CLOSED
            return [*added, new], None

        return walker.walk(first, tests, inspect, length)

    def beside(self, point: np.ndarray) -> np.ndarray:
        """A start on the parent branch, a little off the bifurcation, so that the walk along it crosses that."""
        low, high = np.array(self.bounds) / self.scale[-1]
        return np.append(point[:-1], point[-1] + (1e-3 if point[-1] < (low + high) / 2 else -1e-3))

    def record(self, walker: Walker, seed: _Seed, event: Event) -> bool:
        """Note a bifurcation and its mirror image, and queue the branches that leave it. False if it is known."""
        station, map = event.station, seed.map
        images = self.images(map, station.point)
        if any(
            other == map and self.distance(point, image) < _SAME for other, point in self._located for image in images
        ):
            return False
        self._located.append((map, station.point))
        kind = {"fold": "fold", "pair": "neimark_sacker", "crossing": "branch_point", "flip": "period_doubling"}[
            event.name
        ]
        subcritical = False
        if event.name != "fold" and not event.multiple:
            u = station.point * self.scale
            form = jax.device_get(
                normal_form(walker.equations, u, station.details.jacobian, np.complex128(event.multiplier))
            )
            subcritical = bool(form.subcritical)
            kind = "pitchfork" if event.name == "crossing" and form.symmetric else kind
        kind = "pitchfork" if event.name == "flip" and map.mirrored else kind

        stations = [station]
        if self.system.mirror is not None and not map.mirrored:
            stations.append(walker.evaluate(images[1], station.tangent))
        for each in stations:
            u, error = each.point * self.scale, np.float64(station.error + 1e-10 * self.scale[-1])
            orbit = _orbit(walker.equations, u, each.details, walker.equations.means(u), error, np.float64(TOLERANCE))
            self.bifurcations.append(
                Bifurcation(
                    kind, self.parameter, u[-1], orbit, jnp.asarray(subcritical), orbit.error, status=orbit.status
                )
            )
        if seed.depth < self.depth and event.name in ("crossing", "flip"):
            self.queue.extend(self.offspring(seed, event))
        return True

    def offspring(self, seed: _Seed, event: Event) -> list[_Seed]:
        station, count = event.station, 2 if event.multiple else 1
        if event.name == "flip":
            doubled = _Map(seed.map.periods * (1 if seed.map.mirrored else 2), False)
            vectors = np.linalg.svd(station.details.jacobian + np.eye(self.n))[2][-count:]
            # Leave toward the side on which the first state grows, so that the result is the same on any machine.
            directions = [np.append(q * np.sign(q[np.argmax(np.abs(q) > 1e-6)]), 0) for q in vectors]
            return [_Seed(doubled, station.point, direction, seed.depth + 1, one_way=True) for direction in directions]
        null = np.linalg.svd(station.jacobian)[2][-1 - count :]
        across = np.linalg.svd(null - np.outer(null @ station.tangent, station.tangent))[2][:count]
        return [_Seed(seed.map, station.point, direction, seed.depth + 1) for direction in across]

    def branches(self) -> list[Branch]:
        found = []
        for track in self.tracks:
            points = np.array([station.point for station in track.stations])
            means = np.array([self.walker(track.map).equations.means(point * self.scale) for point in points])
            multipliers = np.array([station.eigenvalues for station in track.stations]) ** (
                2 if track.map.mirrored else 1
            )
            shared = by_modulus(multipliers.T).T, np.array([float(station.error) for station in track.stations])
            versions = [points]
            if self.system.mirror is not None and not track.map.mirrored:
                versions.append(np.array([self.mapped(_Map(1, True), point) for point in points]))
            for row, u in enumerate(np.array(versions) * self.scale):
                mean, values = dict(zip(self.names, means[:, row].T, strict=True)), u[:, -1].clip(*self.bounds)
                found.append(Branch(values, u[:, :-1], mean, *shared, *track.map, track.depth, track.ends))
        return found


_orbit = compiled(Family.orbit)
