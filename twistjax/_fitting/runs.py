"""Measured runs, checked, in the form that a fit works on."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr
from scipy.interpolate import CubicSpline

from twistjax._core.paths import check_name
from twistjax._core.system import ForcedSystem, PlanarVehicle
from twistjax._tracks.choice import Needs
from twistjax._tracks.read import read_for

POSE_NAMES = ("x", "y", "theta")
_FEWEST_SAMPLES = 20
_LONGEST_GAP = 8  # in an input, in its usual steps


class MeasuredRun(NamedTuple):
    """`values` has a row for each of the times `t`, which count from `start`, and a column for each signal."""

    name: str
    start: float
    t: np.ndarray
    signals: tuple[str, ...]
    values: np.ndarray  # NaN in a gap
    inputs: CubicSpline | None = None  # through the measured ones, by those times
    notes: str = ""  # what was taken for granted when its file was read

    def rows(self, chosen: Any) -> "MeasuredRun":
        return self._replace(t=self.t[chosen], values=self.values[chosen])

    def between(self, begin: float, end: float) -> "MeasuredRun":
        """Without the `end` itself."""
        return self.rows(slice(*np.searchsorted(self.t, [begin, end])))

    def thinned(self, interval: float) -> "MeasuredRun":
        """Of each signal, the first sample in each such interval."""
        kept = np.zeros(len(self.t), bool)
        for known in map(np.flatnonzero, np.isfinite(self.values).T):
            kept[known[np.unique(self.t[known] // interval, return_index=True)[1]]] = True
        return self.rows(kept)


def signals_of(system: ForcedSystem) -> list[str]:
    """All that can be measured."""
    outputs = jax.eval_shape(lambda state: system.outputs(0.0, state), np.zeros(len(system.state_names)))
    return [*system.state_names, *sorted(outputs), *(POSE_NAMES if isinstance(system, PlanarVehicle) else ())]


def as_runs(runs: Any, system: ForcedSystem, inputs: Sequence[str] = ()) -> list[MeasuredRun]:
    """From one run or a list. Each of its signals must be one of the system's, or be among the `inputs`."""
    runs = list(runs) if isinstance(runs, list | tuple) else [runs]
    if not runs:
        raise ValueError("There is no run to fit.")
    runs = [read_run(run, system, inputs) if isinstance(run, str | os.PathLike) else run for run in runs]
    known, label = signals_of(system), type(system).__name__
    return [_as_run(run, f"run {number}", known, label, inputs) for number, run in enumerate(runs, start=1)]


def read_run(path: str | os.PathLike, system: ForcedSystem, inputs: Sequence[str], **options: Any) -> xr.Dataset:
    """The file's input columns, and those of the system's signals. If it has none of those, all that it has."""
    known = signals_of(system)
    track = read_for(Needs(known, inputs, isinstance(system, PlanarVehicle)), path, options)
    wanted = [name for name in track if name in (*known, *inputs, *(options.get("columns") or ()))]
    return track[wanted] if set(wanted) - set(inputs) else track


def _as_run(run: Any, name: str, known: Sequence[str], label: str, inputs: Sequence[str]) -> MeasuredRun:
    notes = ""
    if isinstance(run, xr.Dataset):
        name, notes = str(run.attrs.get("source", name)), str(run.attrs.get("notes", ""))
        run = {key: run[key] for key in run.variables if run[key].ndim}
    if not hasattr(run, "keys") or "t" not in run.keys():  # noqa: SIM118 (a DataFrame is no Mapping)
        raise ValueError(f"{name} must be a Dataset or a dictionary with the times `t`, or the path of a track.")
    for column in inputs:
        check_name(column, run.keys(), f"{name} lacks the input column")
    signals = tuple(key for key in run.keys() if key not in ("t", *inputs))  # noqa: SIM118
    for signal in signals:
        check_name(signal, known, f"{name} has a signal that {label} lacks,")
    t, values = _arrays(run, name, signals)
    if not np.all(np.diff(t) > 0) or not np.isfinite(t).all():
        raise ValueError(f"The times of {name} must be finite and rising.")
    counts = np.isfinite(values).sum(axis=0)
    if not signals or counts.min() < _FEWEST_SAMPLES:
        lack = f"only {counts.min()} samples of {signals[counts.argmin()]}" if signals else "no signal"
        raise ValueError(f"{name} has {lack}. A fit needs at least {_FEWEST_SAMPLES} samples, over a few periods.")
    seen, driving = np.isfinite(values).any(axis=1), _arrays(run, name, tuple(inputs))[1]
    if not inputs:
        return MeasuredRun(name, float(t[seen][0]), t[seen] - t[seen][0], signals, values[seen], None, notes)
    knots = _knots(name, t, driving)
    seen &= (t >= t[knots][0]) & (t <= t[knots][-1])
    spline = CubicSpline(t[knots] - t[seen][0], driving[knots])
    return MeasuredRun(name, float(t[seen][0]), t[seen] - t[seen][0], signals, values[seen], spline, notes)


def _knots(name: str, t: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """The rows that have all the inputs. Only a short gap can be bridged."""
    knots = np.isfinite(inputs).all(axis=1)
    if knots.sum() < _FEWEST_SAMPLES:
        raise ValueError(f"{name} has only {knots.sum()} samples of its inputs. A fit needs {_FEWEST_SAMPLES}.")
    steps = np.diff(t[knots])
    if steps.max() > _LONGEST_GAP * np.median(steps):
        raise ValueError(
            f"The input of {name} has a gap of {steps.max():.3g} s, at t = {t[knots][steps.argmax()]:.9g}. "
            "Split the run there."
        )
    return knots


def _arrays(run: Mapping, name: str, signals: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
    if any(np.asarray(run[key]).dtype.kind not in "fiu" for key in ("t", *signals)):
        raise ValueError(f"The times and signals of {name} must be plain real numbers.")
    t, *columns = (np.asarray(run[key], dtype=float) for key in ("t", *signals))
    if t.ndim != 1 or any(column.shape != t.shape for column in columns):
        raise ValueError(f"Each signal of {name} needs one number for each time, with NaN in a gap.")
    values = np.array(columns).reshape(len(columns), len(t)).T
    return t, np.where(np.isinf(values), np.nan, values)
