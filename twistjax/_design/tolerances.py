"""The region about a design within which a built one may lie."""

import itertools
import math
import numbers
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize

from twistjax._core.arrays import is_array
from twistjax._core.parameters import by_entry, ready_to_vary, value_of
from twistjax._core.paths import steps_of
from twistjax._core.system import ForcedSystem

if TYPE_CHECKING:
    from twistjax._fitting.result import Fit

STANDARD_ERRORS = 3.0  # to which the region of a fit reaches
MOST_STEPS = 15  # of a search for a worse deviation
_ALL_CORNERS = 4  # of a box of up to so many sides are visited
_SAMPLES = 16  # of the inside, and as many of the surface


class Covariance(NamedTuple):
    """What a design needs of a fit."""

    values: dict[str, float]
    errors: dict[str, float]
    correlation: np.ndarray


class Region(NamedTuple):
    """The parameters with these `names` deviate by `spread @ u`, for any point u.

    The first `sides` entries of u lie between −1 and 1, which makes a box. The others lie in the unit ball, which
    `spread` turns into the ellipsoid of a fit's errors.
    """

    names: tuple[str, ...]
    spread: np.ndarray
    sides: int

    @property
    def half_widths(self) -> np.ndarray:
        """The largest deviation of each parameter."""
        return abs(self.spread[:, : self.sides]).sum(axis=1) + np.linalg.norm(self.spread[:, self.sides :], axis=1)

    def furthest(self, direction: np.ndarray) -> np.ndarray:
        """The point that lies furthest in a direction."""
        box, ball = np.split(direction, [self.sides])
        return np.append(np.where(box < 0, -1.0, 1.0), ball / max(np.linalg.norm(ball), 1e-300))

    def inside(self, point: np.ndarray) -> np.ndarray:
        """The nearest point of the region."""
        box, ball = np.split(point, [self.sides])
        return np.append(box.clip(-1, 1), ball / max(np.linalg.norm(ball), 1.0))

    def opposites(self, point: np.ndarray) -> list[np.ndarray]:
        """The point with each of the box's entries negated in turn, and then with the ball's."""
        parts = [*range(self.sides), *[slice(self.sides, None)] * (len(point) > self.sides)]
        found = [point.copy() for _ in parts]
        for other, part in zip(found, parts, strict=True):
            other[part] *= -1
        return found

    def descend(self, function: Callable[[np.ndarray], Any], u: np.ndarray, step: float | None = None) -> None:
        """Call the function on SLSQP's way down from u. It gives its gradient too, unless a `step` is to find that."""
        is_round = np.arange(len(u)) >= self.sides
        ball = {"type": "ineq", "fun": lambda v: 1 - v[is_round] @ v[is_round], "jac": lambda v: -2 * v * is_round}
        limits = {"bounds": [(-1, 1)] * len(u), "constraints": [ball] if is_round.any() else []}
        options = {"ftol": 1e-10, "maxiter": MOST_STEPS} | ({} if step is None else {"eps": step, "ftol": step})
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")  # by a rounding
            minimize(function, u, jac=step is None, method="SLSQP", **limits, options=options)

    def samples(self) -> list[np.ndarray]:
        """Points that are spread through the region, and on its surface. A small box has all its corners among them."""
        from scipy.stats import qmc  # slow to import

        size = self.spread.shape[1]
        points = 2 * qmc.Sobol(size, seed=0).random(2 * _SAMPLES) - 1
        corners = (
            itertools.product((-1.0, 1.0), repeat=size) if size == self.sides <= _ALL_CORNERS else points[_SAMPLES:]
        )
        return [*map(self.inside, points[:_SAMPLES]), *(self.furthest(np.array(corner)) for corner in corners)]


def region_of(system: ForcedSystem, uncertainty: Any) -> Region | None:
    """From half widths by parameter, a `Fit`, or a list with one of each. None if nothing is uncertain."""
    parts = _parts(uncertainty)
    boxes = [part for part in parts if isinstance(part, Mapping)]
    fits = [part for part in parts if _is_fit(part)]
    if len(boxes) + len(fits) < len(parts) or max(len(boxes), len(fits)) > 1:
        raise TypeError('uncertainty must be half widths such as {"delta": 0.01}, a Fit, or a list with one of each.')
    widths = _half_widths(system, boxes[0]) if boxes else {}
    fitted, factor = _ellipsoid(system, fits[0]) if fits else ([], np.zeros((0, 0)))
    # A parameter that is in both has the sum of both deviations.
    rows = [*widths, *fitted]
    names = tuple(dict.fromkeys(rows))
    spread = (np.array(names)[:, None] == np.array(rows)) @ block_diag(np.diag(list(widths.values())), factor)
    return Region(names, spread, len(widths)) if names else None


def warn_if_far_from_the_fit(system: ForcedSystem, uncertainty: Any, fixed: Collection[str]) -> None:
    """The region lies about the system's own values of the `fixed` parameters, which should be the fitted ones."""
    for fit in (part for part in _parts(uncertainty) if _is_fit(part)):
        for name in (name for name in fit.values if name in fixed):
            own, fitted = float(value_of(ready_to_vary(system, name), name)), fit.values[name]
            if abs(own - fitted) > STANDARD_ERRORS * fit.errors[name]:
                warnings.warn(
                    f"{name} is {own:.6g} here, but the fit found {fitted:.6g} ± {fit.errors[name]:.2g}. "
                    f"The design allows for that error about {own:.6g}. Start from the fitted system.",
                    stacklevel=5,
                )


def _parts(uncertainty: Any) -> list:
    is_list = isinstance(uncertainty, list | tuple) and not isinstance(uncertainty, Covariance)
    return list(uncertainty) if is_list else [uncertainty]


def _is_fit(part: Any) -> bool:
    if part is None or isinstance(part, Mapping):
        return False
    from twistjax._fitting.result import Fit  # which loads slowly

    return isinstance(part, Fit | Covariance)


def _half_widths(system: ForcedSystem, given: Mapping[str, Any]) -> dict[str, float]:
    for name, width in given.items():
        is_number = isinstance(width, numbers.Real) or is_array(width) and not np.ndim(width)
        if not is_number or not 0 <= float(width) < math.inf:
            raise ValueError(
                f"The uncertainty of {name} is a half width, one finite number of at least 0, not {width!r}."
            )
    widths = {name: float(width) for name, width in by_entry(system, given).items()}
    if len({steps_of(name) for name in widths}) < len(widths):
        raise ValueError("uncertainty names a parameter twice.")
    return {name: width for name, width in widths.items() if width}


def _ellipsoid(system: ForcedSystem, fit: "Fit | Covariance") -> tuple[list[str], np.ndarray]:
    """The fitted parameters of the system, and a square root of their covariance."""
    from twistjax._fitting.result import is_offset  # which loads slowly

    kept = [i for i, name in enumerate(fit.errors) if not is_offset(system, name)]
    names, errors = [list(fit.errors)[i] for i in kept], np.array(list(fit.errors.values()))[kept]
    if unknown := [name for name, error in zip(names, errors, strict=True) if not np.isfinite(error)]:
        raise ValueError(f"The fit does not decide {', '.join(unknown)}. Fit without that, and give it a half width.")
    variances, axes = np.linalg.eigh(np.asarray(fit.correlation)[np.ix_(kept, kept)])
    return names, STANDARD_ERRORS * errors[:, None] * axes * np.sqrt(variances.clip(min=0))
