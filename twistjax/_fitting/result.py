"""What a fit returns."""

import equinox as eqx
import numpy as np
import xarray as xr

from twistjax._core.arrays import Numbers
from twistjax._core.printing import with_error
from twistjax._core.status import Result
from twistjax._core.system import ForcedSystem, PlanarVehicle
from twistjax._fitting.colour import Remainder

OFFSET = ("offset_ahead", "offset_left")


def is_offset(system: ForcedSystem, name: str) -> bool:
    """Whether the name is that of the tracked point's place, and no parameter of the system."""
    return isinstance(system, PlanarVehicle) and name in ("offset", *OFFSET) and not hasattr(system, name)


_LEFT = {
    Remainder.WHITE_NOISE: "What is left looks like noise.",
    Remainder.CORRELATED_NOISE: "What is left looks like correlated noise, for which the errors allow.",
    Remainder.MISSING_PHYSICS: "What is left looks like missing physics, not noise.",
}


def _with_errors(values: Numbers, errors: Numbers) -> str:
    """One value, or one for each run."""
    return ", ".join(map(with_error, np.ravel(values), np.ravel(errors)))


class Fit(Result):
    """The fitted `system`, as in the first run; and by name the `values` and their standard `errors`.

    An error is infinite if the runs do not decide the value. `correlation` is a matrix in the order of `values`.
    For the parameters that each run has its own value of, those are in `per_run`, and `values` has the first run's.
    `verdict` says how well it fits, and `warnings` why the result may mislead.

    `residuals` has a `Dataset` for each run, of what was measured less the fit. Its attributes hold the run's `period`,
    and the drive's `phase` (rad), the `state` and a vehicle's `pose` and `heading_bias` at its first sample. With no
    periodic drive the first two are NaN. `notes` says what was assumed in reading its file. Each variable's attributes
    hold its `noise`, its count of `outliers`, the share of its motion that is `explained`, and what the `remainder`
    looks like.
    """

    system: ForcedSystem
    values: dict[str, float]
    errors: dict[str, float]
    correlation: np.ndarray
    residuals: list[xr.Dataset]
    warnings: tuple[str, ...] = eqx.field(static=True)
    per_run: dict[str, np.ndarray] = eqx.field(kw_only=True, default_factory=dict)
    per_run_errors: dict[str, np.ndarray] = eqx.field(kw_only=True, default_factory=dict)

    @property
    def explained(self) -> float:
        """The share of the measured motion that the fit reproduces, averaged over the signals of all runs."""
        shares = [signal.attrs["explained"] for run in self.residuals for signal in run.values()]
        return float(np.mean(shares)) if shares else np.nan

    @property
    def remainder(self) -> str:
        """What the worst of the residuals look like: "white noise", "correlated noise" or "missing physics"."""
        return self._worst.words

    @property
    def verdict(self) -> str:
        """Whether to trust the values, and then both of those in words."""
        if not self.residuals:
            return "The fit failed."
        digits = int(np.clip(np.ceil(-np.log10(max(1 - self.explained, 1e-9))) - 2, 0, 4))
        return f"{self._trust()} It explains {self.explained:.{digits}%} of the motion. {_LEFT[self._worst]}"

    def _trust(self) -> str:
        if self._worst == Remainder.MISSING_PHYSICS:
            return "The model does not fit, so do not trust its values."
        return "The model fits, but see the warnings on its values." if self.warnings else "The model fits."

    @property
    def _worst(self) -> Remainder:
        found = {signal.attrs["remainder"] for run in self.residuals for signal in run.values()}
        return max((kind for kind in Remainder if kind.words in found), default=Remainder.MISSING_PHYSICS)

    def _summary(self) -> list[str]:
        values, errors = self.values | self.per_run, self.errors | self.per_run_errors
        lines = [f"{name} = {_with_errors(value, errors[name])}" for name, value in values.items()]
        notes = [f"{run.attrs['source']}: {run.attrs['notes']}" for run in self.residuals if run.attrs.get("notes")]
        return [f"Fit of {type(self.system).__name__}", *lines, self.verdict, *self.warnings, *notes]
