"""A system's parameters from measured runs, with their errors."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from twistjax._core.arrays import as_array, is_traced
from twistjax._core.checks import as_vector
from twistjax._core.parameters import entries_of, unit_of
from twistjax._core.paths import name_of, steps_of
from twistjax._core.status import SolveError, Status
from twistjax._core.system import ForcedSystem, with_arrays
from twistjax._fitting import doubts
from twistjax._fitting.estimate import FitEstimate, Unknowns, information, scatter
from twistjax._fitting.noise import OUTLIER
from twistjax._fitting.observer import Observer
from twistjax._fitting.result import OFFSET, Fit, is_offset
from twistjax._fitting.rivals import rival
from twistjax._fitting.runs import MeasuredRun, as_runs
from twistjax._fitting.search import WindowedSearch, first_values
from twistjax._fitting.uncertainty import Uncertainty
from twistjax._flow.ranges import out_of_range
from twistjax._flow.validity import check_varied, explained, own_guess, start_status
from twistjax._orbits.trajectory import MAX_PERIODS
from twistjax._parallel.progress import shows_progress, stage


def fit(
    system: ForcedSystem,
    runs: Any,
    free: str | Sequence[str],
    *,
    offset: Any = (0.0, 0.0),
    throw: bool = True,
    inputs: Mapping[str, str] | None = None,
    per_run: str | Sequence[str] = (),
) -> Fit:
    """The values of the `free` parameters with which the system reproduces the runs. It starts from the system's own.

    A run is a `Dataset` or a dictionary with the times `t` and any of the system's states and outputs, and of a
    vehicle's `x`, `y` and `theta`; or the path of a file for `read_track`. Give one, or a list. Each run's start, phase
    and frequency are found too, as is each signal's noise, and outliers are let go.

    With `inputs={parameter: column}`, that parameter follows a measured column of each run, along a cubic spline.
    The parameters in `per_run`, such as a sensor's zero, are fitted too, and get a value in each run.
    If nothing in the equations depends on the time itself, as in a free decay, the system's period plays no part.

    `offset` is how far a vehicle's tracked point is ahead and to the left of its reference point. To fit it, add
    "offset" to `free`, or one of "offset_ahead" and "offset_left".

    A fit that fails raises `SolveError`, or with `throw=False` is NaN and not `ok`. The errors allow for correlated
    noise. There is a warning if some physics is missing, or if other values explain the runs as well.
    """
    try:
        result, _ = fit_with_uncertainty(system, runs, free, offset, inputs, per_run)
    except SolveError as error:
        if throw:
            raise
        nan = dict.fromkeys(_all_names(with_arrays(system), free, per_run)[0], np.nan)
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


@shows_progress("Fit")
def fit_with_uncertainty(
    system: ForcedSystem, runs: Any, free: Any, offset: Any, inputs: Any, per_run: Any
) -> tuple[Fit, Uncertainty]:
    """The second also covers the first run's frequency."""
    system = with_arrays(system)
    if is_traced(system):
        raise TypeError("fit cannot be traced.")
    names, of_each_run = _all_names(system, free, per_run)
    inputs = _checked_inputs(inputs, names)
    runs = as_runs(runs, system, list(inputs.values()))
    observer = Observer(
        system, [name for name in names if not is_offset(system, name)], runs, of_each_run, list(inputs)
    )
    unknowns = _first_unknowns(observer, names, as_vector(("ahead", "left"), offset, "offset"))
    _check(observer, runs, unknowns)
    # Each unknown that is reported, by its name and its run.
    reported = list(dict.fromkeys([*names, *observer.varied]))
    labels = [(name, 0) for name in reported] + [(name, run) for name in of_each_run for run in range(len(runs))]
    values_of = lambda estimate: np.array([first_values(estimate, run)[_place(observer, name)] for name, run in labels])
    with np.errstate(all="ignore"):  # a trial that overflows is refused
        search = WindowedSearch(observer, runs, unknowns)
        estimate = search.best()
        _check_ranges(observer, runs, estimate)
        grades = doubts.graded(observer, runs, estimate)
        whole, values = _uncertainty(observer, runs, estimate, labels), values_of(estimate)
        stage("looking for other explanations")
        errors = whole.errors[[reported.index(name) for name in observer.names]]
        other = rival(search, estimate, errors, whole.inflation)
    count, first = len(names), first_values(estimate, 0)
    texts = [
        *doubts.of_residuals(runs, grades),
        *doubts.of_values(whole.part(slice(len(reported))), values[: len(reported)]),
    ]
    if other is not None:
        whole = whole.widened(values_of(other) - values)
        texts.append(doubts.of_a_rival(dict(zip(names, values_of(other), strict=False))))
    by_run = lambda array: dict(zip(of_each_run, array[len(reported) :].reshape(-1, len(runs)), strict=True))
    result = Fit(
        system=observer.system.replace(**dict(zip(observer.varied, first, strict=False))),
        values=dict(zip(names, values.tolist(), strict=False)),
        errors=dict(zip(names, whole.errors.tolist(), strict=False)),
        correlation=whole.correlation[:count, :count],
        residuals=[_residuals(observer, run, estimate, number, grades[number]) for number, run in enumerate(runs)],
        warnings=tuple(texts),
        per_run=by_run(values),
        per_run_errors=by_run(whole.errors),
        status=as_array(Status.OK, np.int32),
    )
    return result, whole.part(slice(len(reported)))


def _all_names(system: ForcedSystem, free: Any, per_run: Any) -> tuple[list[str], list[str]]:
    """Those of all that is fitted, and of what has a value in each run."""
    of_each_run = _scalars(system, per_run, "per_run")
    if any(is_offset(system, name) for name in of_each_run):
        raise ValueError("The runs share the offset, so it cannot be in per_run.")
    if not (names := list(dict.fromkeys([*_scalars(system, free, "free"), *of_each_run]))):
        raise ValueError("Name at least one free parameter.")
    return names, of_each_run


def _checked_inputs(inputs: Any, free: list[str]) -> dict[str, str]:
    inputs = {} if inputs is None else inputs
    if not isinstance(inputs, Mapping) or not all(isinstance(text, str) for pair in inputs.items() for text in pair):
        raise ValueError(f'inputs must name a column for each parameter, as in {{"voltage": "V1"}}, not {inputs!r}.')
    if both := [name for name in inputs if name_of(steps_of(name)) in free]:
        raise ValueError(f"{both[0]} follows an input, so it cannot be fitted too.")
    return dict(inputs)


def _scalars(system: ForcedSystem, free: Any, option: str) -> list[str]:
    """Their names. An array, a dictionary or the offset stands for its entries."""
    names: list[str] = []
    for name in [free] if isinstance(free, str) else free:
        if not isinstance(name, str):
            raise ValueError(f"{option} must list the names of parameters, not {name!r}.")
        if is_offset(system, name):
            names += OFFSET if name == "offset" else [name]
        else:
            names += entries_of(system, name_of(steps_of(name)))
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"{repeated[0]} is repeated among the free parameters.")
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
    movable[observer.phase] = observer.is_forced
    movable[observer.pose] &= [place is None for place in observer.model.equations.pose_states]
    return Unknowns(
        value=value,
        first=value,
        scale=np.full(observer.size, np.nan),
        pull=among(observer.varied) * 1.0,
        movable=movable,
        positive=among(name for name in observer.varied if name in system._positive),
        not_negative=among(name for name in observer.varied if name in system._not_negative),
    )


def _check_ranges(observer: Observer, runs: list[MeasuredRun], estimate: FitEstimate) -> None:
    """Refuse a closed loop that fits only by taking a parameter out of its range."""
    if not observer.model.equations.set_by_a_law:
        return
    for number, run in enumerate(runs):
        x = first_values(estimate, number)
        if observer.leaves_a_range(x, run):
            raise SolveError(Status.OUT_OF_RANGE, out_of_range(observer.model_at(x)))


def _check(observer: Observer, runs: list[MeasuredRun], unknowns: Unknowns) -> None:
    guess = own_guess(observer.model)
    explained(None, start_status(observer.model, guess), True, observer.model, guess)
    check_varied(observer.model, observer.free)
    tracked = observer.has_pose and any({"x", "y"} & set(run.signals) for run in runs)
    if not tracked and (unknowns.value[observer.offset].any() or unknowns.movable[observer.offset].any()):
        raise ValueError("An offset needs a vehicle whose position x, y was tracked.")
    for run in runs:
        if observer.is_forced and not 1 <= (periods := run.t[-1] / observer.period(unknowns.value)) <= MAX_PERIODS:
            raise ValueError(
                f"{run.name} lasts {periods:.3g} of the system's periods, and a fit needs from 1 to the limit of "
                f"{MAX_PERIODS:,}. Check the unit of its times, and the frequency."
            )


def _uncertainty(
    observer: Observer, runs: list[MeasuredRun], estimate: FitEstimate, labels: list[tuple[str, int]]
) -> Uncertainty:
    """Of the unknowns with these names, in these runs."""
    slots, matrix = information(observer, runs, estimate)
    samples = sum(np.isfinite(misses).sum() for misses in estimate.misses.values())
    firsts = {piece.run: piece.slots for piece in reversed(estimate.pieces)}
    chosen = [firsts[run][_place(observer, name)] for name, run in labels]
    columns, scales = np.searchsorted(slots, chosen), estimate.unknowns.scale[chosen]
    return Uncertainty.of(
        [name for name, _ in labels], columns, scales, matrix, scatter(observer, runs, estimate), samples
    )


def _residuals(
    observer: Observer, run: MeasuredRun, estimate: FitEstimate, number: int, grades: list[doubts.Grade]
) -> xr.Dataset:
    x, variables = first_values(estimate, number), {}
    columns = zip(run.signals, estimate.misses[number].T, estimate.noise[number], grades, strict=True)
    for name, misses, noise, grade in columns:
        attributes: dict[str, Any] = {"noise": float(noise), "outliers": int(np.sum(abs(misses) > OUTLIER * noise))}
        attributes |= {"explained": grade.explained, "remainder": grade.remainder.words}
        variables[name] = (
            "t",
            -misses,
            attributes | ({"units": unit} if (unit := unit_of(observer.system, name)) else {}),
        )
    start = {
        "period": observer.period(x) if observer.is_forced else np.nan,
        "phase": 2 * np.pi * (x[observer.phase].item() % 1) if observer.is_forced else np.nan,
        "state": x[observer.state],
    }
    if observer.has_pose:
        bias = float(np.angle(np.exp(1j * x[observer.bias].item())))
        start |= {"pose": np.append(x[observer.position], x[observer.turn]), "heading_bias": bias}
    return xr.Dataset(variables, {"t": run.start + run.t}, {"source": run.name, "notes": run.notes, **start})
