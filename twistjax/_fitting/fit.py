"""A system's parameters from measured runs, with their errors."""

import warnings
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
import xarray as xr

from twistjax._core.arrays import as_array, is_traced
from twistjax._core.checks import as_vector
from twistjax._core.parameters import entries_of, unit_of
from twistjax._core.paths import name_of, steps_of
from twistjax._core.status import Result, SolveError, Status
from twistjax._core.system import ForcedSystem, PlanarVehicle, with_arrays
from twistjax._fitting import doubts
from twistjax._fitting.estimate import Estimate, Unknowns, information
from twistjax._fitting.noise import OUTLIER
from twistjax._fitting.observer import Observer, signals_of
from twistjax._fitting.runs import Run, as_runs
from twistjax._fitting.search import Progress, best_estimate, first_values, unlike_noise
from twistjax._fitting.uncertainty import Uncertainty
from twistjax._flow.validity import check_varied, explained, own_guess, start_status
from twistjax._orbits.trajectory import MAX_PERIODS

OFFSET = ("offset_ahead", "offset_left")


class Fit(Result):
    """The fitted `system`, at the first run's frequency; and by name the `values` and their standard `errors`.

    An error is infinite if the runs do not decide the value. `correlation` is a matrix in the order of `values`.
    `residuals` has a `Dataset` for each run, of what was measured less the fit. Its attributes hold the run's `period`,
    and the drive's `phase` (rad), the `state` and a vehicle's `pose` and `heading_bias` at its first sample. Each
    variable's hold its `noise` and its count of `outliers`. `warnings` says why the result may mislead.
    """

    system: ForcedSystem
    values: dict[str, float]
    errors: dict[str, float]
    correlation: np.ndarray
    residuals: list[xr.Dataset]
    warnings: tuple[str, ...] = eqx.field(static=True)

    def _summary(self) -> list[str]:
        lines = [f"{name} = {value:.6g} ± {self.errors[name]:.2g}" for name, value in self.values.items()]
        return [f"Fit of {type(self.system).__name__}", *lines, *self.warnings]


def fit(
    system: ForcedSystem, runs: Any, free: str | Sequence[str], *, offset: Any = (0.0, 0.0), throw: bool = True
) -> Fit:
    """The values of the `free` parameters with which the system reproduces the runs. It starts from the system's own.

    A run is a `Dataset` or a dictionary with the times `t` and any of the system's states and outputs, and of a
    vehicle's `x`, `y` and `theta`; or the path of a file for `read_track`. Give one, or a list. Each run's start, phase
    and frequency are found too, as is each signal's noise, and outliers are let go.

    `offset` is how far a vehicle's tracked point is ahead and to the left of its reference point. To fit it, add
    "offset" to `free`, or one of "offset_ahead" and "offset_left".

    A fit that fails raises `SolveError`, or with `throw=False` is NaN and not `ok`. One whose residuals are not noise,
    or whose values the runs cannot tell apart, is returned with a warning.
    """
    try:
        result, _ = fit_with_uncertainty(system, runs, free, offset)
    except SolveError as error:
        if throw:
            raise
        nan = dict.fromkeys(_free_names(with_arrays(system), free), np.nan)
        return Fit(
            system,
            nan,
            nan,
            np.full((len(nan),) * 2, np.nan),
            [],
            (str(error),),
            status=as_array(error.status, np.int32),
        )
    for text in result.warnings:
        warnings.warn(text, stacklevel=2)
    return result


def fit_with_uncertainty(
    system: ForcedSystem, runs: Any, free: str | Sequence[str], offset: Any, progress: Progress = lambda *_: None
) -> tuple[Fit, Uncertainty]:
    """The second also covers the first run's frequency."""
    system = with_arrays(system)
    if is_traced(system):
        raise TypeError("fit cannot be traced.")
    names, runs = _free_names(system, free), as_runs(runs, signals_of(system), type(system).__name__)
    observer = Observer(system, [name for name in names if not is_offset(system, name)], runs)
    unknowns = _first_unknowns(observer, names, as_vector(("ahead", "left"), offset, "offset"))
    _check(observer, runs, unknowns)
    with np.errstate(all="ignore"):  # a trial that overflows is refused
        estimate = best_estimate(observer, runs, unknowns, progress)
        unexplained = unlike_noise(observer, runs, estimate) if estimate.misses else []
        doubts.check_success(observer, runs, estimate, unexplained)
        uncertainty = _uncertainty(observer, runs, estimate, names)

    first, count = first_values(estimate, 0), len(names)
    values = first[[_place(observer, name) for name in uncertainty.names]]
    result = Fit(
        system=observer.system.replace(**dict(zip(observer.varied, first, strict=False))),
        values=dict(zip(names, values.tolist(), strict=False)),
        errors=dict(zip(names, uncertainty.errors.tolist(), strict=False)),
        correlation=uncertainty.correlation[:count, :count],
        residuals=[_residuals(observer, run, estimate, number) for number, run in enumerate(runs)],
        warnings=(*doubts.of_residuals(unexplained), *doubts.of_values(uncertainty, values)),
        status=as_array(Status.OK, np.int32),
    )
    return result, uncertainty


def is_offset(system: ForcedSystem, name: str) -> bool:
    """Whether the name is that of the tracked point's place, and no parameter of the system."""
    return isinstance(system, PlanarVehicle) and name in ("offset", *OFFSET) and not hasattr(system, name)


def _free_names(system: ForcedSystem, free: Any) -> list[str]:
    """Of scalars. An array, a dictionary or the offset stands for its entries."""
    names: list[str] = []
    for name in [free] if isinstance(free, str) else free:
        if not isinstance(name, str):
            raise ValueError(f"free must list the names of parameters, not {name!r}.")
        if is_offset(system, name):
            names += OFFSET if name == "offset" else [name]
        else:
            names += entries_of(system, name_of(steps_of(name)))
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"{repeated[0]} is repeated among the free parameters.")
    if not names:
        raise ValueError("Name at least one free parameter.")
    return names


def _place(observer: Observer, name: str) -> int:
    """Among a stretch's unknowns."""
    return observer.varied.index(name) if name in observer.varied else observer.offset.start + OFFSET.index(name)


def _first_unknowns(observer: Observer, names: list[str], offset: np.ndarray) -> Unknowns:
    value, system = observer.own_values(), observer.system
    value[observer.offset] = offset
    among = lambda chosen: np.isin(np.arange(observer.size), [_place(observer, name) for name in chosen])
    movable = among(names)
    movable[: observer.offset.start if observer.has_pose else observer.pose.start] = True
    movable[observer.pose.stop - 1] &= observer.model.equations.heading is None
    return Unknowns(
        value=value,
        first=value,
        scale=np.full(observer.size, np.nan),
        pull=among(observer.varied) * 1.0,
        movable=movable,
        positive=among(name for name in observer.varied if name in system._positive),
        not_negative=among(name for name in observer.varied if name in system._not_negative),
    )


def _check(observer: Observer, runs: list[Run], unknowns: Unknowns) -> None:
    guess = own_guess(observer.model)
    explained(None, start_status(observer.model, guess), True, observer.model, guess)
    check_varied(observer.model, observer.free)
    tracked = observer.has_pose and any({"x", "y"} & set(run.signals) for run in runs)
    if not tracked and (unknowns.value[observer.offset].any() or unknowns.movable[observer.offset].any()):
        raise ValueError("An offset needs a vehicle whose position x, y was tracked.")
    for run in runs:
        if not 1 <= (periods := run.t[-1] / observer.period(unknowns.value)) <= MAX_PERIODS:
            raise ValueError(
                f"{run.name} lasts {periods:.3g} of the system's periods, and a fit needs from 1 to the limit of "
                f"{MAX_PERIODS:,}. Check the unit of its times, and the frequency."
            )


def _uncertainty(observer: Observer, runs: list[Run], estimate: Estimate, names: list[str]) -> Uncertainty:
    slots, matrix = information(observer, runs, estimate)
    samples = sum(np.isfinite(misses).sum() for misses in estimate.misses.values())
    matrix = matrix * np.sqrt(max(1 - len(slots) / samples, 1 / samples))  # the fit has taken up some of the noise
    first = next(piece.slots for piece in estimate.pieces if piece.run == 0)
    chosen = {name: first[_place(observer, name)] for name in (*names, *observer.varied)}
    columns = {name: int(np.searchsorted(slots, slot)) for name, slot in chosen.items()}
    return Uncertainty.of(matrix, columns, estimate.unknowns.scale[list(chosen.values())])


def _residuals(observer: Observer, run: Run, estimate: Estimate, number: int) -> xr.Dataset:
    x, variables = first_values(estimate, number), {}
    for name, misses, noise in zip(run.signals, estimate.misses[number].T, estimate.noise[number], strict=True):
        attributes = {"noise": float(noise), "outliers": int(np.sum(abs(misses) > OUTLIER * noise))}
        variables[name] = (
            "t",
            -misses,
            attributes | ({"units": unit} if (unit := unit_of(observer.system, name)) else {}),
        )
    start = {
        "period": observer.period(x),
        "phase": 2 * np.pi * (x[observer.phase].item() % 1),
        "state": x[observer.state],
    }
    if observer.has_pose:
        bias = float(np.angle(np.exp(1j * x[observer.bias].item())))
        start |= {"pose": np.append(x[observer.pose][:2], x[observer.turn]), "heading_bias": bias}
    return xr.Dataset(variables, {"t": run.start + run.t}, {"source": run.name, **start})
