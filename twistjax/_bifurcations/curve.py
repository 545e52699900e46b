"""A bifurcation followed in a second parameter."""

import numpy as np

from twistjax._bifurcations import ends as ends_by
from twistjax._bifurcations.continuation import TOLERANCE, Follower, Retry, both_ways
from twistjax._bifurcations.critical import Critical
from twistjax._bifurcations.family import RTOL, PreparedFamily
from twistjax._bifurcations.normal_form import NormalForm, critical_pair, normal_form
from twistjax._bifurcations.results import KINDS, Bifurcation, Curve, SpecialPoint
from twistjax._bifurcations.step import Solution, is_located
from twistjax._core.arrays import on_host
from twistjax._core.checks import as_bounds, as_count
from twistjax._core.parameters import ready_to_vary, value_of
from twistjax._core.status import SolveError, Status
from twistjax._core.system import is_angle, period_of, with_arrays
from twistjax._flow.validity import check_varied
from twistjax._maps.no_clock import map_for
from twistjax._maps.sections import carried_to, clear_of_impacts
from twistjax._orbits.cycles import through
from twistjax._orbits.orbit import model_along
from twistjax._parallel.progress import shows_progress

Range = tuple[float, float]

_REACH = 100.0  # how many times the first parameter or the period may grow or shrink
_MERGING = 0.03  # the scaled gap between an orbit and its image at which a fold curve is ended


@shows_progress("Bifurcation curve")
def bifurcation_curve(
    bifurcation: Bifurcation, parameter: str, bounds: tuple[float, float], *, points: int = 40
) -> Curve:
    """Follow a bifurcation through the plane of its own parameter and `parameter`, which stays within `bounds`.

    The curve may turn back in either. Its `special_points` are the cusps of a fold curve, and the points where any
    other kind changes criticality. A fold curve ends where it meets the pitchfork or doubling of its parent branch.
    """
    if not isinstance(bifurcation, Bifurcation) or np.ndim(bifurcation.value) or not bifurcation.ok:
        raise ValueError("bifurcation_curve needs one Bifurcation that was found, as from find_bifurcation.")
    if bifurcation.kind not in KINDS:
        raise ValueError(f"A {bifurcation.kind} cannot be followed in a second parameter. Try `regime_chart`.")
    system = ready_to_vary(with_arrays(bifurcation.orbit.system), bifurcation.parameter, parameter)
    if parameter == bifurcation.parameter:
        raise ValueError(f"The curve needs a second parameter, other than {parameter!r}.")
    bounds, points = as_bounds(system, parameter, bounds), as_count(points, "points", 1000, least=2)
    return curve_within(bifurcation, parameter, bounds, (-np.inf, np.inf), points)


def curve_within(bifurcation: Bifurcation, parameter: str, bounds: Range, own_bounds: Range, points: int) -> Curve:
    """The same, unchecked. It also ends at its first point beyond the `own_bounds`, of the bifurcation's parameter."""
    with np.errstate(all="ignore"):  # a step that fails is NaN, and is tried again
        return _CurveBuilder(on_host(bifurcation), parameter, bounds, own_bounds, points).curve()


class _CurveBuilder:
    """The unknowns are the state, the bifurcation's own parameter, the second one, and a branch point's shift."""

    def __init__(self, bifurcation: Bifurcation, parameter: str, bounds: Range, own_bounds: Range, points: int) -> None:
        self.own_bounds = own_bounds
        orbit, self.kind, self.bounds = bifurcation.orbit, bifurcation.kind, bounds
        self.names = bifurcation.parameter, parameter
        self.system = system = ready_to_vary(with_arrays(orbit.system), *self.names)
        self.model, state = through(model_along(orbit, *self.names), orbit.state, 1.0 * orbit.periods)
        if orbit.symmetric and self.model.mirror is None:
            raise ValueError(f"{parameter} breaks the mirror, so a symmetric orbit's {self.kind} has no curve in it.")
        return_map = map_for(self.model, int(orbit.periods), bool(orbit.symmetric))
        return_map, state = clear_of_impacts(self.model, return_map, return_map.unknowns(state))
        self.n = n = len(state)
        self.family = PreparedFamily(self.model, return_map, self.model.positions(*self.names))
        check_varied(self.model, self.family.free)
        start = np.array([*state, bifurcation.value, value_of(system, parameter)])
        unit, size = self.unit_of_first(start), 1 + np.abs(state).max()
        self.equations = Critical.of(self.family, self.kind, self.family.details(start, RTOL).jacobian, unit)
        shift = [0.0] * (self.equations.form == "crossing")
        self.start = np.append(start, shift)
        self.scale = np.array([size] * n + [unit, bounds[1] - bounds[0]] + [size] * len(shift))
        self.longest = np.array(
            [np.inf] * n + [min(4, np.ptp(own_bounds) / unit) / points, 1 / points] + [np.inf] * len(shift)
        )
        self.periodic = np.pad(is_angle(return_map.space(self.model)), (0, len(self.scale) - n))
        self.special: list[SpecialPoint] = []
        self._forms: dict[bytes, NormalForm] = {}
        self._images: dict[bytes, np.ndarray] = {}

    def unit_of_first(self, u: np.ndarray) -> float:
        """The first parameter's own size, unless it is so near zero that doubling it changes nothing."""
        value, doubled = u[self.n], u * (1 + np.eye(len(u))[self.n])
        if abs(value) < 1e-6:
            here, there = (np.column_stack(self.family.details(at, RTOL)) for at in (u, doubled))
            return 1.0 if np.abs(here - there).max() < 1e-6 else abs(value)
        return abs(value)

    def curve(self) -> Curve:
        n, own = self.n, self.start[self.n + 1]
        follower = Follower(self.equations, self.scale, n + 1, self.bounds, self.longest)
        first = follower.correct(self.start / self.scale, np.zeros_like(self.start), follower.axis)
        if not (first.converged and is_located(first.error / follower.size(first))):
            raise SolveError(Status.NO_BIFURCATION, "No curve leaves this bifurcation: it is degenerate, or isolated.")
        if not self.bounds[0] <= own <= self.bounds[1]:
            first = self.approach(first, float(np.clip(own, *self.bounds)))
        solutions, ends = both_ways(lambda start: self.walk(follower, start), first)
        u = np.array([solution.point for solution in solutions]) * self.scale
        return Curve(
            system=self.system,
            kind=self.kind,
            parameters=self.names,
            values=dict(zip(self.names, (u[:, n], u[:, n + 1].clip(*self.bounds)), strict=True)),
            states=np.array([self.state_at(row) for row in u]),
            subcritical=np.array([self.kind != "fold" and bool(self.form(each).subcritical) for each in solutions]),
            error=np.array([solution.error for solution in solutions])
            * max(self.model.restored_error(self.scale[0]), *self.scale[n:]),
            special_points=self.special,
            ends=ends,
            tolerance=TOLERANCE,
            period=None if self.model.equations.has_clock else np.array([self.period_at(row) for row in u]),
        )

    def state_at(self, u: np.ndarray) -> np.ndarray:
        """The orbit's at t = 0, in the system's units."""
        return_map, unknowns = self.family.return_map, u[: self.n]
        if return_map.start:
            unknowns = np.asarray(carried_to(0.0, self.family.at(u), return_map, unknowns)[0])
        return self.model.restored(return_map.starts(unknowns)[0])

    def period_at(self, u: np.ndarray) -> float:
        return self.family.return_map.periods * self.family.interval(u).model.unit_of_time

    def approach(self, first: Solution, edge: float) -> Solution:
        """Walk from a bifurcation outside the range to its edge."""
        own, index = self.start[self.n + 1], self.n + 1
        bounds = (edge, np.inf) if own > edge else (-np.inf, edge)
        longest = np.where(np.arange(len(self.scale)) == index, abs(edge - own) / self.scale[index] / 10, self.longest)
        follower = Follower(self.equations, self.scale, index, bounds, np.maximum(longest, self.longest))
        solutions, end = self.walk(follower, first._replace(tangent=first.tangent * np.sign(edge - own)))
        self.special.clear()
        if end != ends_by.AT_BOUND:
            name = self.names[1]
            raise SolveError(
                Status.NO_BIFURCATION, f"The curve does not reach {name} = {edge:g} from {own:g}: it {end}."
            )
        return solutions[-1]

    def form(self, solution: Solution) -> NormalForm:
        key = solution.point.tobytes()
        if key not in self._forms:
            pair = self.equations.form == "complex"
            multiplier = critical_pair(solution.eigenvalues) if pair else self.equations.multiplier
            u = (solution.point * self.scale)[: self.n + 2]
            self._forms[key] = normal_form(self.family, u, solution.details.jacobian, multiplier)
        return self._forms[key]

    def mark(self, kind: str, solution: Solution) -> None:
        u = solution.point * self.scale
        values = dict(zip(self.names, u[self.n :], strict=False))
        if not any(
            np.allclose(list(point.values.values()), list(values.values()), rtol=1e-6) for point in self.special
        ):
            self.special.append(SpecialPoint(kind, values, self.state_at(u)))

    def walk(self, follower: Follower, first: Solution) -> tuple[list[Solution], str]:
        def inspect(solutions: list[Solution], new: Solution) -> tuple[list[Solution], str | None]:
            if reason := self.obstacle(new):
                if np.linalg.norm(new.point - solutions[-1].point) > 1e-4:
                    raise Retry  # end close to it
                return [], reason
            if not is_located(new.error / follower.size(new)):
                raise Retry
            added, reason = (self.fold_events if self.kind == "fold" else self.degeneracy)(follower, solutions[-1], new)
            if reason is None and follower.returns_to(solutions, new.point, self.periodic):
                return [first], ends_by.CLOSED
            if reason is None and not self.own_bounds[0] <= (new.point * self.scale)[self.n] <= self.own_bounds[1]:
                return [*added, new], ends_by.AT_BOUND
            return (added, reason) if reason else ([*added, new], None)

        return follower.walk(
            first, lambda solution: np.array([np.linalg.norm(self.asymmetry(solution)) - _MERGING]), inspect
        )

    def obstacle(self, solution: Solution) -> str | None:
        """Why a solution of the equations is no longer a point of this curve."""
        u = solution.point * self.scale
        try:
            there = self.system.replace(**dict(zip(self.names, u[self.n :], strict=False)))
            stretch = period_of(there) / period_of(self.system)
        except ValueError:
            return f"reached the limit of {self.names[0]}"
        if not 1 / _REACH < stretch < _REACH or abs(u[self.n]) > _REACH * max(self.scale[self.n], 1):
            return ends_by.UNBOUNDED
        if self.equations.form == "crossing" and abs(solution.point[-1]) > 1e-7:
            return "broke up: the branches no longer cross"
        if self.equations.form == "complex" and not abs(abs(critical_pair(solution.eigenvalues)) - 1) < 1e-6:
            return "reached a strong resonance, where the pair of multipliers turns real"
        return None

    def fold_events(self, follower: Follower, old: Solution, new: Solution) -> tuple[list[Solution], str | None]:
        before, after = self.asymmetry(old), self.asymmetry(new)
        far, near = np.linalg.norm(before), np.linalg.norm(after)
        if near < _MERGING and far - near > np.linalg.norm(new.point - old.point):
            # The equations are singular where the orbit merges with its image. Their midpoint is an even function
            # of the gap between them, so extrapolate it in the gap's square.
            start, end = old.point + before / 2, new.point + after / 2
            solution = follower.evaluate(end + (end - start) * near**2 / (far**2 - near**2), new.tangent)
            parent = "pitchfork" if self.family.return_map.periods % 2 else "period_doubling"
            solution = solution._replace(error=np.abs(end - start).max() * near**2 + new.error)
            self.mark(f"degenerate_{parent}", solution)
            return [new, solution], f"met the {parent} curve"

        # At a cusp, the curve stops and turns back in the plane of the parameters.
        plane = slice(self.n, self.n + 2)
        onward = lambda solution: float(solution.tangent[plane] @ old.tangent[plane])
        if onward(new) >= 0:
            return [], None
        if before @ after < 0:
            raise Retry  # it stepped across to its own image
        solution = follower.locate(old, new, onward)
        if np.linalg.norm(solution.tangent[plane]) > 1e-2 * np.linalg.norm(old.tangent[plane] - new.tangent[plane]):
            return [], None  # only a sharp bend
        self.mark("cusp", solution)
        return [solution], None

    def asymmetry(self, solution: Solution) -> np.ndarray:
        """From a point to its image under the map of half the length, whose branch it may have left; or zero."""
        u, half = (solution.point * self.scale)[: self.n + 2], self.family.return_map.halved(self.system)
        if self.kind != "fold" or half is None:
            return np.zeros_like(solution.point)
        if (key := u.tobytes()) not in self._images:
            self._images[key] = half.carried(self.family.at(u), u[: self.n], RTOL)
        return np.append(self._images[key] - u[: self.n], [0.0, 0.0]) / self.scale

    def degeneracy(self, follower: Follower, old: Solution, new: Solution) -> tuple[list[Solution], str | None]:
        forms = self.form(old), self.form(new)
        if not (forms[0].symmetric and forms[1].symmetric) or forms[0].subcritical == forms[1].subcritical:
            return [], None
        solution = follower.locate(old, new, lambda solution: float(self.form(solution).cubic), within=1e-6)
        if not abs(self.form(solution).cubic) < 0.01 * max(abs(form.cubic) for form in forms):
            return [], None  # the sign changed through a pole
        self.mark(f"degenerate_{self.kind}", solution)
        return [solution], None
