"""What the bifurcation analyses return."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from twistjax._bifurcations.ends import INCOMPLETE
from twistjax._core.printing import extent, named, named_states, number
from twistjax._core.status import Result
from twistjax._core.system import ForcedSystem
from twistjax._maps.verification import is_stable
from twistjax._method import Method
from twistjax._orbits.orbit import Orbit

KINDS = ("fold", "pitchfork", "branch_point", "period_doubling", "neimark_sacker")


class Bifurcation(Result):
    """The `value` of `parameter` at which `orbit` has a multiplier on the unit circle, to within about `error`.

    `subcritical` says, from the normal form, that the orbits or tori that are born here repel along the critical
    direction, so that a loss of stability is a jump. It is False for a fold, and for a transcritical branch point.
    It is also False, and says nothing, where several multipliers cross together and at a `grazing`.

    A diagram lists a `grazing` where the orbit touches a jump of the equations, and a multiplier jumps over the circle;
    and wherever an impact begins or ceases.
    """

    kind: str = eqx.field(static=True)
    parameter: str = eqx.field(static=True)
    value: Float[Array, ""]
    orbit: Orbit
    subcritical: Bool[Array, ""]
    error: Float[Array, ""]

    @property
    def method(self) -> Method | None:
        """How it was found."""
        return self.orbit.method

    def _summary(self) -> list[str]:
        return [
            f"Bifurcation of {type(self.orbit.system).__name__}",
            f"{self.kind} at {self.parameter} = {number(self.value, 9)} (error {number(self.error, 2)})",
            f"state: {named_states(self.orbit.system, self.orbit.state)}",
            f"multipliers: {number(self.orbit.multipliers)}",
            named({"subcritical": self.subcritical}),
        ]


class Branch(eqx.Module):
    """A family of orbits of `periods` forcing periods, with a row in each array for each point along it.

    `values` are the parameter's. The other arrays are as in `Orbit`. `ends` says why the branch stops at its first
    and at its last point, and `depth` counts the switches that led to it from the starting branch.
    With no clock, `period` holds each orbit's duration.
    """

    values: Float[np.ndarray, " point"]
    states: Float[np.ndarray, "point n"]
    mean: dict[str, Float[np.ndarray, " point"]]
    multipliers: Complex[np.ndarray, "point n"]
    error: Float[np.ndarray, " point"]
    periods: int = eqx.field(static=True)
    symmetric: bool = eqx.field(static=True)
    depth: int = eqx.field(static=True)
    ends: tuple[str, str] = eqx.field(static=True)
    multiplier_error: Float[np.ndarray, " point"] | None = eqx.field(kw_only=True, default=None)
    period: Float[np.ndarray, " point"] | None = eqx.field(kw_only=True, default=None)

    @property
    def spectral_radius(self) -> Float[np.ndarray, " point"]:
        """The largest modulus of a multiplier."""
        return np.abs(self.multipliers).max(axis=1, initial=0.0)

    @property
    def stable(self) -> Bool[np.ndarray, " point"]:
        """Whether each orbit attracts: every multiplier is inside the unit circle by more than its error."""
        return is_stable(self.spectral_radius, 0.0 if self.multiplier_error is None else self.multiplier_error)

    def __repr__(self) -> str:
        first, last = (f"{self.values[end]:.9g} ({self.ends[end]})" for end in (0, -1))
        period = self.periods if self.period is None else f"{self.period.min():.6g} to {self.period.max():.6g}"
        count = f"{len(self.values)} orbits of period {period}, {self.stable.sum()} stable"
        return f"{count}, from {first} to {last}, error at most {number(np.max(self.error), 2)}"


class Diagram(eqx.Module):
    """The `branches` that connect to one orbit as `parameter` runs over `bounds`, and their `bifurcations` in order."""

    system: ForcedSystem
    parameter: str = eqx.field(static=True)
    bounds: tuple[float, float] = eqx.field(static=True)
    branches: list[Branch]
    bifurcations: list[Bifurcation]
    tolerance: float = eqx.field(static=True)

    def __repr__(self) -> str:
        name, (low, high) = self.parameter, self.bounds
        lines = [*gaps(self), f"Diagram of {type(self.system).__name__} for {name} from {low:.9g} to {high:.9g}"]
        lines += [
            f"  bifurcations[{i}]: {point.kind} at {name} = {point.value:.9g} (error {point.error:.2g})"
            for i, point in enumerate(self.bifurcations)
        ]
        lines += [f"  branches[{i}]: {branch}" for i, branch in enumerate(self.branches)]
        return "\n".join(lines)


class SpecialPoint(eqx.Module):
    """A `cusp`, or a `degenerate_<kind>` where that kind of bifurcation changes criticality, at these `values`."""

    kind: str = eqx.field(static=True)
    values: dict[str, Float[np.ndarray, ""]]
    state: Float[np.ndarray, " n"]

    def __repr__(self) -> str:
        return f"{self.kind} at {named(self.values, 9)}"


class Curve(eqx.Module):
    """Bifurcations of one `kind` in the plane of two parameters, with a row in each array for each point.

    `parameters` are the bifurcation's own and the second one, and `values` holds both by name.
    `ends` says why the curve stops at its first and at its last point. With no clock, `period` holds each orbit's.
    """

    system: ForcedSystem
    kind: str = eqx.field(static=True)
    parameters: tuple[str, str] = eqx.field(static=True)
    values: dict[str, Float[np.ndarray, " point"]]
    states: Float[np.ndarray, "point n"]
    subcritical: Bool[np.ndarray, " point"]
    error: Float[np.ndarray, " point"]
    special_points: list[SpecialPoint]
    ends: tuple[str, str] = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    period: Float[np.ndarray, " point"] | None = eqx.field(kw_only=True, default=None)

    def __repr__(self) -> str:
        lines = [*gaps(self), f"Curve of {type(self.system).__name__}: a {self.kind}, in {len(self.error)} points"]
        lines += [f"  {name}: {extent(self.values[name])}" for name in self.parameters]
        lines.append(f"  error: at most {number(np.max(self.error), 2)}")
        lines.append(f"  first end: {self.ends[0]}; last end: {self.ends[1]}")
        lines += [f"  special_points[{i}]: {point}" for i, point in enumerate(self.special_points)]
        return "\n".join(lines)


def gaps(result: Diagram | Curve) -> list[str]:
    """A sentence for each place at which a branch or the curve goes on and could not be followed."""
    if isinstance(result, Curve):
        name, subject = result.parameters[1], "This curve is incomplete: it"
        lines = [(result.values[name], result.ends)]
    else:
        name, subject = result.parameter, "This diagram is incomplete: a branch"
        lines = [(branch.values, branch.ends) for branch in result.branches]
    ends = [(values[place], end) for values, both in lines for place, end in zip((0, -1), both, strict=True)]
    return list(dict.fromkeys(f"{subject} {end}, at {name} = {value:.6g}." for value, end in ends if end in INCOMPLETE))
